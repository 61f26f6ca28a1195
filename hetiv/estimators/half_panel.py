"""The half-panel jackknife: θ becomes 2θ − (θ₁ + θ₂)/2, which removes a bias of order 1/T.

Each unit's rows are cut after floor(Tᵢ/2) (Dhaene and Jochmans, "Split-panel Jackknife Estimation
of Fixed-effect Models").
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from hetiv.design.design import Design, UnusableUnits
from hetiv.errors import HetivError, IdentificationError, listing
from hetiv.estimators.estimates import Estimates
from hetiv.estimators.stage import build_stage
from hetiv.formula.terms import INTERCEPT
from hetiv.linalg.segments import Bools, Floats

T = TypeVar("T")

_REMEDY = "The half-panel correction fits each half of a unit alone; without it they may be kept."


def half_rows(design: Design) -> tuple[Bools, Bools]:
    """Mark the earlier and the later half of each unit's rows."""
    if design.unit_name is None:
        raise HetivError('bias_correction="half_panel" needs a unit: add het(unit) or unit=.')
    design.calendar("the half-panel correction")
    segments = design.segments
    UnusableUnits.raise_for(segments.sizes < 2, "too few rows to halve", _REMEDY)
    early = segments.positions() < segments.spread(segments.sizes // 2)
    return early, ~early


def on_halves(estimator: Callable[[Design], T], design: Design) -> tuple[T, T]:
    """Run an estimator on both halves. Every unit keeps its position in both."""
    early, late = half_rows(design)
    try:
        return estimator(design.take_rows(early)), estimator(design.take_rows(late))
    except UnusableUnits as problem:
        reasons = {unit: f"{reason} in a half panel" for unit, reason in problem.reasons.items()}
        raise UnusableUnits(reasons, _REMEDY) from None
    except IdentificationError as error:
        raise IdentificationError(f"A half panel cannot be fitted alone. {error}") from None


def corrected(full: Floats, early: Floats, late: Floats) -> Floats:
    """Return 2θ − (θ₁ + θ₂)/2."""
    return 2 * full - (early + late) / 2


@dataclass(frozen=True, eq=False, kw_only=True)
class HalfPanel(Estimates):
    """Corrected estimates. `correctable` marks the coefficients that both halves identify."""

    halves: tuple[Estimates, Estimates]
    correctable: Bools


def half_panel(estimator: Callable[[Design], Estimates], design: Design) -> HalfPanel:
    """Fit the whole panel and its halves, estimating everything anew in each."""
    full = estimator(design)
    early, late = on_halves(estimator, design)
    correctable = early.identified & late.identified
    means = corrected(full.coefficients, early.coefficients, late.coefficients)
    means = np.where(correctable, means, full.coefficients)
    units = corrected(full.unit_coefficients, early.unit_coefficients, late.unit_coefficients)
    units = np.where(correctable[full.varies], units, full.unit_coefficients)
    moves = full.linear_part(means - full.coefficients, units - full.unit_coefficients)
    effects, residuals = _readjust_effects(full, moves)
    notes = full.notes
    if left := np.array(full.names)[full.identified & ~correctable].tolist():
        notes += (f"Not corrected, as a half panel does not identify them: {listing(left, 4)}.",)
    fields = full.adjusted(
        label=f"{full.label}, half-panel",
        coefficients=means,
        unit_coefficients=units,
        # Exact for strictly exogenous columns, where the whole fit is the efficient one.
        unit_variances=np.maximum(
            full.unit_variances, (early.unit_variances + late.unit_variances) / 4
        ),
        effects=effects,
        residuals=residuals,
        notes=notes,
    )
    return HalfPanel(**fields, halves=(early, late), correctable=correctable)


def _readjust_effects(full: Estimates, moves: Floats) -> tuple[tuple[Floats, ...], Floats]:
    """Let the absorbed effects take up their share of a change in the fitted values."""
    design = full.design
    if not design.effects:
        return (), full.residuals - moves
    stage = build_stage(design, [column for column in design.columns if column.term == INTERCEPT])
    absorber = stage.solver.absorber
    assert absorber is not None
    levels = stage.solver.solve(design.weighted(moves[None])).effects[0]
    effects = tuple(old - levels[b] for old, b in zip(full.effects, absorber.blocks, strict=True))
    return effects, full.residuals - moves + design.unweighted(absorber.scatter(levels))
