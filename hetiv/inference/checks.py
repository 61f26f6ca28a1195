"""One line of `diagnostics()`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """Something that could make an estimate wrong.

    `note` is a plain sentence that stands alone in a summary: what was found and, if the check
    fails, why it matters or what to do. A line that only informs has a NaN threshold and is ok.
    """

    name: str
    value: float
    threshold: float
    ok: bool
    note: str
