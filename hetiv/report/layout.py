"""The content of a table, before any format or escaping, and how its numbers are written."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass


class Raw(str):
    r"""Text that goes into LaTeX as it is. Other formats show it as ordinary text.

    Examples
    --------
    >>> rename = {"log_price": Raw(r"$\ln p$")}
    """

    __slots__ = ()


@dataclass(frozen=True)
class Cell:
    """One cell. A `number` gets a true minus sign; `ruled` underlines a group's heading."""

    text: str = ""
    stars: str = ""
    number: bool = False
    span: int = 1
    ruled: bool = False


Row = Sequence[Cell]


@dataclass(frozen=True)
class Layout:
    """Header rows, then sections with a rule between them. The first column holds row labels.

    `facts` are (name, value) lines that stand above the table. `centred` columns suit models side
    by side; otherwise numbers are flush right.
    """

    header: Sequence[Row]
    sections: Sequence[Sequence[Row]]
    caption: str | None = None
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    label: str | None = None
    centred: bool = False

    @property
    def n_columns(self) -> int:
        """Number of columns, that of the row labels included."""
        return sum(cell.span for cell in self.header[0])


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would break a row apart."""
    return "".join(character if character.isprintable() else " " for character in text)


def escaper(replacements: dict[str, str]) -> Callable[[str], str]:
    """Return a function that escapes in one pass, so that no replacement is escaped again."""
    table = str.maketrans(replacements)
    return lambda text: one_line(text).translate(table)


def format_number(value: float, digits: int, resolution: float | None = None) -> str:
    """Write a number with `digits` decimals; a missing one is a dash.

    If `resolution`, its standard error, would print as zero, use more decimals or an exponent.
    """
    if math.isnan(value):
        return "–"
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if resolution is not None and 0 < resolution < 0.5 * 10.0**-digits:
        needed = 1 - math.floor(math.log10(resolution))
        if needed <= digits + 3:
            digits = needed
        elif abs(value) < 10.0**-digits:
            return f"{value:.2e}"
    if abs(value) >= 1e9:
        return f"{value:.{max(digits, 2)}e}"
    return f"{value:z.{digits}f}"


def format_pvalue(value: float, digits: int = 3) -> str:
    """Write a p-value; one that would round to zero shows as a bound."""
    least = 10.0 ** -max(digits, 1)
    return f"<{least:.{max(digits, 1)}f}" if value < least else format_number(value, max(digits, 1))


def value_cell(value: object, digits: int) -> Cell:
    """Return the cell for any value: a flag, a count, a number, text or nothing."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bool):
        return Cell("Yes" if value else "No")
    if isinstance(value, int):
        return Cell(f"{value:,}", number=True)
    if isinstance(value, float):
        return Cell(format_number(value, digits), number=True)
    return Cell("" if value is None else as_text(value))


def as_text(value: object) -> str:
    """Return `str(value)`, but keep the mark of `Raw` text."""
    return value if isinstance(value, str) else str(value)
