"""Which coefficients of a rank-deficient regression can move without changing the fit."""

from dataclasses import dataclass

import numpy as np

from hetiv.linalg.effects import Absorber
from hetiv.linalg.segments import Bools, Floats
from hetiv.linalg.solver import Solver

_MOVES = 1e-5  # of a direction of unit length; rounding gives about 1e-12


@dataclass(frozen=True, eq=False)
class Ambiguity:
    """One direction along which the coefficients are not determined.

    Attributes
    ----------
    column : the redundant common column that gives it, or None if the effects alone do.
    unit, mean, common, effects : which unit coefficients (units, k), means of them (k,), common
        coefficients (p,) and absorbed effects move along it.
    """

    column: int | None
    unit: Bools
    mean: Bools
    common: Bools
    effects: Bools


def find_ambiguities(solver: Solver, unit_weights: Floats, intercept: bool) -> list[Ambiguity]:
    """List the open directions, apart from the constant that each effect gives the intercept."""
    found = []
    if solver.redundant.any():
        spans = solver.solve_redundant()
        for index, column in enumerate(np.flatnonzero(solver.redundant)):
            direction = spans.unit[index], spans.common[index], spans.effects[index]
            found.append(_describe(solver, unit_weights, int(column), *direction))
    if solver.absorber is not None:
        for levels in _open_effects(solver.absorber, intercept):
            unit = solver.basis.coefficients(solver.absorber.coordinates(levels[None]))[0]
            common = np.zeros(len(solver.redundant))
            found.append(_describe(solver, unit_weights, None, unit, common, levels))
    return found


def _open_effects(absorber: Absorber, intercept: bool) -> list[Floats]:
    """Return random directions in the null space; almost surely they move all that can move."""
    if absorber.nullity == intercept * len(absorber.blocks):
        return []
    probes = np.random.default_rng(0).standard_normal((2, absorber.n_levels))
    null = absorber.null_part(probes / np.sqrt(absorber.mass))
    for block in absorber.blocks if intercept else []:
        null[:, block] -= np.average(null[:, block], 1, absorber.mass[block])[:, None]
    return [levels for levels in null if levels**2 @ absorber.mass > 1e-8]


def _describe(
    solver: Solver,
    weights: Floats,
    column: int | None,
    unit: Floats,
    common: Floats,
    levels: Floats,
) -> Ambiguity:
    """Measure each move in standard errors, which makes the verdict free of the columns' scales."""
    effect_sizes = np.empty(0)
    if (absorber := solver.absorber) is not None:
        effect_sizes = np.sqrt([levels[b] ** 2 @ absorber.mass[b] for b in absorber.blocks])
    variance = solver.basis.unscaled_variance
    unit_moves = np.abs(unit) / np.sqrt(variance)
    mean_moves = np.abs(weights @ unit) / np.sqrt(weights**2 @ variance)
    common_moves = np.abs(common) / np.sqrt(
        solver.unscaled_covariance.diagonal() + solver.redundant
    )
    moves = (unit_moves, mean_moves, common_moves, effect_sizes)
    least = _MOVES * max(part.max(initial=0) for part in moves)
    in_common = common_moves > least
    if column is not None:
        in_common[column] = True
    return Ambiguity(
        column, unit_moves > least, mean_moves > least, in_common, effect_sizes > least
    )
