"""A VAR's coefficients and tests, laid out with one column for each equation."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from hetiv.design.sample import Sample
from hetiv.errors import counted, listing
from hetiv.estimators.lag_order import LagChoice
from hetiv.estimators.system import SystemEstimates
from hetiv.linalg.segments import Bools, Floats
from hetiv.report.layout import Cell, Row, format_number
from hetiv.report.model_column import ModelColumn

_LISTED_LEVELS = 6  # a categorical term with more coefficients takes one line in the summary


def by_equation(fit: SystemEstimates, values: Any) -> Floats:
    """Spread one value for each of `fit.params` to (k, m), with NaN for excluded terms."""
    full = np.full(fit.included.shape, np.nan)
    full[fit.included] = values
    return full


def summary_rows(fit: SystemEstimates, errors: Floats, starred: Bools, digits: int) -> list[Row]:
    """Return each column's estimates over their standard errors; the arrays are (k, m)."""
    values, hidden = by_equation(fit, fit.params), _long_terms(fit)
    rows: list[Row] = []
    for j, column in enumerate(fit.design.columns):
        above, below = [Cell(column.name)], [Cell()]
        for value, error, star, shown in zip(
            values[:, j], errors[:, j], starred[:, j], fit.included[:, j], strict=True
        ):
            texts = [format_number(number, digits, error) for number in (value, error)]
            above.append(Cell(texts[0] if shown else "", "*" if star else "", number=True))
            below.append(Cell(f"({texts[1]})" if value == value else "", number=True))
        rows += [] if column.term in hidden else [above, below]
    return rows


def summary_facts(
    sample: Sample, fit: SystemEstimates, choice: LagChoice | None
) -> list[tuple[str, str]]:
    """Return the lines above the summary's table."""
    design, panel = fit.design, sample.design
    sizes = [counted(design.n_rows, "row")]
    if panel.unit_name is not None:
        means = "" if design is panel else "means of "
        sizes.append(f"{means}{counted(panel.n_units, 'unit')} ({panel.unit_name})")
    if design.times is not None:
        sizes.append(f"{counted(len(design.times.labels), 'period')} ({design.times.name})")
    lags = str(fit.order)
    if choice is not None:
        lags += f", chosen by {choice.criterion.upper()} from 1 to {len(choice.values)}"
    facts = [("Sample", ", ".join(sizes)), ("Lags", lags)]
    if design.het:
        terms = listing(dict.fromkeys(c.term for c in design.columns if c.varies), 4)
        shown = "every coefficient below" if fit.varies.all() else terms
        facts.append(("Varies by unit", f"{shown}; the table shows means"))
    if design.effects:
        effects = (f"{e.name}, {len(e.labels):,} levels" for e in design.effects)
        facts.append(("Absorbed", listing(effects)))
    if hidden := _long_terms(fit):
        facts.append(("Not listed", listing(f"{t}, {n} coefficients" for t, n in hidden.items())))
    return facts


def equation_columns(sample: Sample, fit: SystemEstimates, whole: ModelColumn) -> list[ModelColumn]:
    """Split the table column of all coefficients into one for each equation."""
    design = fit.design
    effects = [str(design.unit_name)] if design.het and design.intercept else []
    for effect in sample.encoder.effects:
        effects.append(" × ".join(f.column or f.name for f in effect.term.factors))
    n_units = None if sample.design.unit_name is None else sample.design.n_units
    columns, equations = [], np.nonzero(fit.included)[0]
    for j, (outcome, own) in enumerate(zip(design.outcomes, fit.equations, strict=True)):
        rows = equations == j
        column = ModelColumn(
            whole.title,
            outcome.name,
            own.names,
            whole.params[rows],
            whole.bse[rows],
            whole.pvalues[rows],
            partial(_interval_rows, whole, rows),
            whole.errors,
            effects,
            {"nobs": design.n_rows, "n_units": n_units},
            terms={each.name: each.term for each in own.columns},
            notes=whole.notes,
        )
        columns.append(column)
    return columns


def _interval_rows(whole: ModelColumn, rows: Bools, alpha: float) -> Floats:
    return whole.interval(alpha)[rows]


def _long_terms(fit: SystemEstimates) -> dict[str, int]:
    sizes = Counter(c.term for c in fit.design.columns if c.dummy and not c.varies)
    return {term: size for term, size in sizes.items() if size > _LISTED_LEVELS}
