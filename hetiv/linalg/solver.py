"""Least squares for y = Vᵢbᵢ + Cδ + Dα + e: varying columns, common columns, absorbed effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from hetiv.linalg.basis import UnitBasis, is_collinear
from hetiv.linalg.effects import Absorber
from hetiv.linalg.segments import Bools, Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients and residuals for m outcomes.

    Attributes
    ----------
    unit : (m, units, k).
    common : (m, p); zero for a redundant column.
    effects : (m, levels), the effects one after another.
    residuals : (m, rows).
    """

    unit: Floats
    common: Floats
    effects: Floats
    residuals: Floats


class Solver:
    """One factorised regression, ready for any number of outcomes.

    The varying columns are removed unit by unit, then the effects, and the common columns are
    solved by QR on what is left. Row weights are already multiplied into every array.

    Attributes
    ----------
    redundant : (p,), common columns that the others span. They are held at zero, and the caller
        must decide whether that is an error; see `hetiv.linalg.ambiguity`.
    """

    def __init__(
        self, basis: UnitBasis, common: Sequence[Floats] | Floats, absorber: Absorber | None = None
    ):
        self.basis, self.absorber = basis, absorber
        columns = np.array(common, dtype=float).reshape(len(common), basis.segments.n_rows)
        sizes = norms(columns)
        unit, effects, left, self.variation = self._sweep(columns)
        self._unit, self._effects = unit, effects
        self._q, self._r, self.redundant = _factorise(left, sizes, self.variation)
        self._redundant_left = left[self.redundant]

    def solve(self, outcomes: Floats, overwrite: bool = False) -> Solution:
        """Regress each row of (m, rows) on all columns; with `overwrite`, in that array's place."""
        unit, effects, left, _ = self._sweep(outcomes if overwrite else np.array(outcomes, float))
        return self._finish(unit, effects, left)

    def solve_redundant(self) -> Solution:
        """Regress each redundant common column on the columns that are kept."""
        unit, effects = self._unit[self.redundant], self._effects[self.redundant]
        return self._finish(unit, effects, self._redundant_left.copy())

    def row_weights(self, unit: Floats, common: Floats, effects: Floats) -> Floats:
        """Return h, (m, rows), with h′y = a′b + c′δ + e′α for every outcome y.

        The arguments a, c and e are shaped as the fields of a `Solution`.
        """
        return self.dual(unit, common, effects)[0]

    def dual(self, unit: Floats, common: Floats, effects: Floats) -> tuple[Floats, Solution]:
        """Return `row_weights`, and the coefficients of their regression on the columns.

        That regression fits exactly, so its solution holds no residuals.
        """
        dual = self.basis.dual_coordinates(unit)
        through_common = common - np.tensordot(dual, self._unit, axes=((1, 2), (1, 2)))
        through_common -= effects @ self._effects.T
        coordinates = _solve_triangle(self._r, through_common[:, ~self.redundant], "T")
        shape, levels = (len(dual), self.basis.segments.n_rows), np.zeros(effects.shape)
        weights = coordinates @ self._q if len(self._q) else np.zeros(shape)
        if dual.any() or effects.any():
            if self.absorber is not None:
                sums = effects - self.absorber.gather_coordinates(dual)
                levels = self.absorber.solve(sums, norms(dual.reshape(len(dual), -1)))
                self.absorber.add_scattered(weights, levels)
                dual -= self.absorber.coordinates(levels)
            self.basis.add_expanded(weights, dual)
        return weights, self._solution(dual, levels, coordinates, np.empty((len(dual), 0)))

    @cached_property
    def unscaled_covariance(self) -> Floats:
        """(C′MC)⁻¹ as (p, p), zero for redundant columns; M removes all other columns."""
        kept = np.flatnonzero(~self.redundant)
        root = _solve_triangle(self._r, np.eye(len(kept)), "T")
        result = np.zeros((len(self.redundant),) * 2)
        result[np.ix_(kept, kept)] = root @ root.T
        return result

    def _sweep(self, values: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Remove the varying columns and the effects from `values`, in place.

        Returns unit coordinates, effects, the rest, and the norms between the two removals.
        """
        basis, absorber = self.basis, self.absorber
        coordinates, squares = basis.coordinates(values), norms(values) ** 2
        rest = squares - np.einsum("muk,muk->m", coordinates, coordinates)
        pending, variation = coordinates, np.sqrt(np.abs(rest))
        if (rest < 1e-4 * squares).any():  # much cancels: remove it first, and then the rounding
            basis.add_expanded(values, -coordinates)
            pending, variation = basis.coordinates(values), norms(values)
            coordinates = coordinates + pending
        effects = np.empty((len(values), 0))
        if absorber is not None:
            sums = absorber.gather(values) - absorber.gather_coordinates(pending)
            effects = absorber.solve(sums, norms(values))
            overlap = absorber.coordinates(effects)
            coordinates, pending = coordinates - overlap, pending - overlap
            absorber.add_scattered(values, -effects)
        return coordinates, effects, basis.add_expanded(values, -pending), variation

    def _finish(self, unit: Floats, effects: Floats, left: Floats) -> Solution:
        coordinates = left @ self._q.T
        if len(self._q):
            left -= coordinates @ self._q
        return self._solution(unit, effects, coordinates, left)

    def _solution(
        self, unit: Floats, effects: Floats, coordinates: Floats, left: Floats
    ) -> Solution:
        """Turn coordinates on the two orthonormal bases into coefficients."""
        common = np.zeros((len(left), len(self.redundant)))
        if len(self._q):
            common[:, ~self.redundant] = _solve_triangle(self._r, coordinates, "N")
            unit = unit - np.tensordot(common, self._unit, axes=1)
            effects = effects - common @ self._effects
        return Solution(self.basis.coefficients(unit), common, effects, left)


def norms(values: Floats) -> Floats:
    """Return the Euclidean norm of each row of a matrix."""
    return np.sqrt(np.einsum("ij,ij->i", values, values))


def _solve_triangle(upper: Floats, sides: Floats, transpose: str) -> Floats:
    if not sides.size:
        return sides
    return linalg.solve_triangular(upper, sides.T, trans=transpose, check_finite=False).T


def _factorise(columns: Floats, sizes: Floats, variation: Floats) -> tuple[Floats, Floats, Bools]:
    """QR of the columns that are independent of those before them."""
    p = len(columns)
    redundant = np.zeros(p, dtype=bool)
    if p == 0:
        return columns, np.empty((0, 0)), redundant
    q, r = linalg.qr(columns.T, mode="economic", check_finite=False)
    if len(r) == p and not is_collinear(np.abs(r.diagonal()), sizes, variation).any():
        return q.T, r, redundant
    # Householder's diagonal is unreliable after the first zero, so choose again within R.
    chosen = np.zeros((p, len(r)))
    for j, column in enumerate(r.T):
        for _ in range(2):
            column = column - chosen[:j] @ column @ chosen[:j]
        norm = np.sqrt(column @ column)
        redundant[j] = is_collinear(norm, sizes[j], variation[j])
        if not redundant[j]:
            chosen[j] = column / norm
    chosen = chosen[~redundant]
    return chosen @ q.T, np.triu(chosen @ r[:, ~redundant]), redundant
