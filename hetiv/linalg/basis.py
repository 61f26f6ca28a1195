"""A QR factorisation of the varying columns within every unit at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetiv.linalg.segments import Bools, Floats, Segments

# A column is collinear when what other columns leave of it is under ROUNDING times its size, or
# under COLLINEAR times its variation about the mean. The first lets 1e9 + x through; the second
# catches a total that was summed in single precision.
ROUNDING = 1e-13
COLLINEAR = 1e-7


def is_collinear(left: Floats, size: Floats, variation: Floats) -> Bools:
    """Apply the package's one rank rule to norms of columns."""
    return left <= np.maximum(ROUNDING * size, COLLINEAR * variation)


@dataclass(frozen=True, eq=False)
class UnitBasis:
    """Xᵢ = QᵢRᵢ for every unit i.

    Attributes
    ----------
    q : (k, rows) orthonormal within each unit; zero where a column is deficient.
    r : (units, k, k) upper triangles.
    deficient : (units, k), whether the earlier columns span this one in this unit.
    level : (units,), the first column of q if it is constant within units, which saves passes.
    """

    segments: Segments
    q: Floats
    r: Floats
    deficient: Bools
    level: Floats | None = None

    def coordinates(self, values: Floats) -> Floats:
        """Return Qᵢ′vᵢ: (..., rows) to (..., units, k)."""
        result = np.empty((*values.shape[:-1], len(self.segments), len(self.q)))
        for j, column in enumerate(self.q):
            if j == 0 and self.level is not None:
                result[..., j] = self.segments.sum(values) * self.level
            else:
                result[..., j] = self.segments.dot(values, column)
        return result

    def expand(self, coordinates: Floats) -> Floats:
        """Return Qᵢcᵢ: (..., units, k) to (..., rows)."""
        return self.add_expanded(
            np.zeros((*coordinates.shape[:-2], self.segments.n_rows)), coordinates
        )

    def add_expanded(self, total: Floats, coordinates: Floats) -> Floats:
        """Add Qᵢcᵢ to `total` in place, and return it."""
        for j, column in enumerate(self.q):
            if j == 0 and self.level is not None:
                self.segments.add_spread(total, coordinates[..., 0] * self.level)
            else:
                self.segments.add_spread(total, coordinates[..., j], column)
        return total

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the coordinates of `values` and the residual from each unit's columns."""
        coordinates = self.coordinates(values)
        return coordinates, self.add_expanded(np.array(values, dtype=float), -coordinates)

    def coefficients(self, coordinates: Floats) -> Floats:
        """Solve Rᵢbᵢ = cᵢ for (..., units, k)."""
        result = np.array(coordinates)
        for j in reversed(range(len(self.q))):
            result[..., j] /= self.r[:, j, j]
            result[..., :j] -= result[..., j, None] * self.r[:, :j, j]
        return result

    def dual_coordinates(self, targets: Floats) -> Floats:
        """Solve Rᵢ′cᵢ = aᵢ, so that aᵢ′bᵢ = (Qᵢcᵢ)′yᵢ."""
        result = np.array(targets)
        for j in range(len(self.q)):
            result[..., j] /= self.r[:, j, j]
            result[..., j + 1 :] -= result[..., j, None] * self.r[:, j, j + 1 :]
        return result

    @cached_property
    def unscaled_covariance(self) -> Floats:
        """(Xᵢ′Xᵢ)⁻¹ as (units, k, k), by two triangular solves."""
        k = len(self.q)
        identity = np.broadcast_to(np.eye(k)[:, None, :], (k, len(self.segments), k))
        return self.coefficients(self.dual_coordinates(identity)).transpose(1, 0, 2)

    @property
    def unscaled_variance(self) -> Floats:
        """The diagonals of (Xᵢ′Xᵢ)⁻¹ as (units, k)."""
        return np.diagonal(self.unscaled_covariance, axis1=1, axis2=2)


def orthogonalise(columns: Sequence[Floats] | Floats, segments: Segments) -> UnitBasis:
    """Factorise by modified Gram–Schmidt on segment sums, repeating a pass that cancels much."""
    k, n_units = len(columns), len(segments)
    q = np.zeros((k, segments.n_rows))
    r = np.zeros((n_units, k, k))
    deficient = np.zeros((n_units, k), dtype=bool)
    level = None
    for j, column in enumerate(columns):
        if j == 0 and (column == 1).all():
            r[:, 0, 0] = np.sqrt(segments.sizes)
            level = 1 / r[:, 0, 0]
            segments.add_spread(q[0], level)
            continue
        q[j] = column
        squares = segments.dot(q[j], q[j])
        left = squares
        for _ in range(2 if j else 0):
            for i in range(j):
                if i == 0 and level is not None:
                    overlap = segments.sum(q[j]) * level
                    segments.add_spread(q[j], -overlap * level)
                else:
                    overlap = segments.dot(q[i], q[j])
                    segments.add_spread(q[j], -overlap, q[i])
                r[:, i, j] += overlap
            left = segments.dot(q[j], q[j])
            if (left > 1e-4 * squares).all():
                break
        # A unit's values can all be rounding noise about zero, so the whole column sets a floor.
        size = np.sqrt(np.maximum(squares, segments.sizes * (squares.sum() / segments.n_rows)))
        variation = np.sqrt(left + (r[:, 1:j, j] ** 2).sum(axis=1))
        deficient[:, j] = is_collinear(np.sqrt(left), size, variation)
        r[:, j, j] = np.where(deficient[:, j], 1.0, np.sqrt(left))
        scale = np.where(deficient[:, j], 0.0, 1 / r[:, j, j])
        for units, rows, part in segments.blocks:
            q[j, rows] *= part.spread(scale[units])
    return UnitBasis(segments, q, r, deficient, level)
