"""A DataFrame that prints what it means."""

from collections.abc import Sequence
from html import escape
from textwrap import fill
from typing import Any

import pandas as pd


class ReadFrame(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame with sentences below it, kept in `attrs` as ``reading`` and ``notes``.

    Whatever is computed from it is an ordinary DataFrame.
    """

    @classmethod
    def of(cls, frame: pd.DataFrame, reading: str, notes: Sequence[str] = (), **more: Any) -> Any:
        """Attach the one-line reading, further notes, and any other `attrs`."""
        result = cls(frame)
        result.attrs = {"reading": reading, "notes": list(notes), **more}
        return result

    @property
    def _sentences(self) -> list[str]:
        return [self.attrs.get("reading", ""), *self.attrs.get("notes", ())]

    def __repr__(self) -> str:
        first, *rest = self._sentences
        return "\n".join([super().__repr__(), "", first, *(fill(text, 100) for text in rest)])

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{escape(text)}</p>" for text in self._sentences)
        return (super()._repr_html_() or "") + paragraphs
