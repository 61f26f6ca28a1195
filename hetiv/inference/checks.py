"""One line of `diagnostics()`."""

from dataclasses import dataclass

from hetiv.design.design import Design
from hetiv.errors import counted, listing
from hetiv.linalg.segments import Bools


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


def unit_check(name: str, design: Design, marked: Bools, problem: str, advice: str = "") -> Check:
    """Count and name the units that have a problem; any such unit fails the check."""
    if not (count := int(marked.sum())):
        return Check(name, 0, 0, True, f"No unit has {problem}.")
    note = (
        f"{count:,} of {counted(design.n_units, 'unit')} {'has' if count == 1 else 'have'} "
        f"{problem}: {listing(design.unit_labels[marked], 20 if count <= 20 else 8)}. {advice}"
    )
    return Check(name, count, 0, False, note.strip())
