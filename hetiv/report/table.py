"""The one table model, which every summary and regression table uses."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import pandas as pd

from hetiv.errors import HetivError
from hetiv.report import html, latex, plain
from hetiv.report.layout import Layout

FilePath = str | PathLike[str]


@dataclass(frozen=True, repr=False)
class Table:
    """A finished table. `str` gives plain text, and a notebook shows it as HTML.

    Each ``to_`` method that returns text also writes it, as UTF-8, if it is given a path.

    Examples
    --------
    >>> import hetiv, pandas as pd
    >>> data = pd.DataFrame({"y": [1.0, 3, 2, 5], "x": [1.0, 2, 3, 4]})
    >>> hetiv.table([hetiv.fit("y ~ x", data)]).to_frame().iloc[0, 0]
    '1.100*'
    """

    _layout: Layout

    def to_text(self, path: FilePath | None = None) -> str:
        """Return the table as plain text."""
        return _write(plain.render_text(self._layout), path)

    def to_latex(self, path: FilePath | None = None) -> str:
        """Return a LaTeX table that needs only the booktabs package."""
        return _write(latex.render(self._layout), path)

    def to_html(self, path: FilePath | None = None) -> str:
        """Return the table as an HTML fragment."""
        return _write(html.render(self._layout), path)

    def to_markdown(self, path: FilePath | None = None) -> str:
        """Return a pipe table."""
        return _write(plain.render_markdown(self._layout), path)

    def to_frame(self) -> pd.DataFrame:
        """Return the printed cells as text, with the first column as the index."""
        layout = self._layout
        rows = [
            [cell.text + cell.stars for cell in row] for part in layout.sections for row in part
        ]
        header = [[str(c.text) for c in row for _ in range(c.span)][1:] for row in layout.header]
        columns = header[0] if len(header) == 1 else pd.MultiIndex.from_arrays(header)
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], columns)

    def save(self, path: FilePath) -> None:
        """Write the table in the format of the path's suffix: .tex, .html, .md or .txt."""
        writers = {
            ".tex": self.to_latex,
            ".html": self.to_html,
            ".md": self.to_markdown,
            ".txt": self.to_text,
        }
        if (suffix := Path(path).suffix.lower()) not in writers:
            raise HetivError(f"Cannot tell the format of {path}. End it in {', '.join(writers)}.")
        writers[suffix](path)

    def __str__(self) -> str:
        return self.to_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.to_html()


def _write(text: str, path: FilePath | None) -> str:
    if path is not None:
        Path(path).write_text(text + "\n", encoding="utf-8")
    return text
