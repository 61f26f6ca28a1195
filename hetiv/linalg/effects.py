"""Absorbed effects: the levels × levels system D′MD, without ever forming dense dummies D.

M removes each unit's varying columns. The system is singular whenever those columns can mimic
the effects, as an intercept always can. Solutions are those with the least row-weighted sum of
squares, so each effect sums to zero beside an intercept; `null_part` shows what else is open.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from hetiv.errors import IdentificationError
from hetiv.linalg.basis import UnitBasis
from hetiv.linalg.segments import BLOCK_ROWS, Floats, Ints, group_sums

DIRECT_LIMIT = 1500  # more levels than this go to conjugate gradients
_PIVOT = 1e-10  # on a system scaled so that D′D has a unit diagonal


class Absorber:
    """Solves for the levels of several effects at once, given the units' basis.

    Parameters
    ----------
    codes : each effect's level for every row; every level occurs.
    root_weights : square roots of the row weights, which scale the dummies.
    """

    def __init__(self, codes: Sequence[Ints], basis: UnitBasis, root_weights: Floats | None):
        self.codes, self.basis, self.root_weights = codes, basis, root_weights
        self.sizes = [int(level.max()) + 1 for level in codes]
        edges = np.cumsum([0, *self.sizes])
        self.blocks = [slice(*edges[j : j + 2]) for j in range(len(codes))]
        self.n_levels = int(edges[-1])
        self.row_weights = None if root_weights is None else root_weights**2
        self.mass = np.concatenate([np.bincount(c, self.row_weights) for c in codes]).astype(float)
        self._scale = 1 / np.sqrt(self.mass)
        self.direct = self.n_levels <= DIRECT_LIMIT
        self._overlaps = [self._overlap(column) for column in basis.q]
        if self.direct:
            self._factorise()

    def gather(self, values: Floats) -> Floats:
        """Return D′v: (..., rows) to (..., levels)."""
        if self.root_weights is not None:
            values = values * self.root_weights
        sums = [group_sums(values, *pair) for pair in zip(self.codes, self.sizes, strict=True)]
        return np.concatenate(sums, axis=-1)

    def scatter(self, levels: Floats) -> Floats:
        """Return Dα: (..., levels) to (..., rows)."""
        return self.add_scattered(np.zeros((*levels.shape[:-1], len(self.codes[0]))), levels)

    def add_scattered(self, total: Floats, levels: Floats) -> Floats:
        """Add Dα to `total` in place, and return it."""
        for start in range(0, total.shape[-1], BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            for block, codes in zip(self.blocks, self.codes, strict=True):
                part = levels[..., block].take(codes[rows], axis=-1)
                total[..., rows] += (
                    part if self.root_weights is None else part * self.root_weights[rows]
                )
        return total

    def coordinates(self, levels: Floats) -> Floats:
        """Return Qᵢ′Dᵢα, (m, levels) to (m, units, k), without a pass over the rows."""
        result = np.empty((len(levels), len(self.basis.segments), len(self._overlaps)))
        for j, overlap in enumerate(self._overlaps):
            result[..., j] = (overlap @ levels.T).T
        return result

    def gather_coordinates(self, coordinates: Floats) -> Floats:
        """Return ΣDᵢ′Qᵢcᵢ, (m, units, k) to (m, levels), without a pass over the rows."""
        total = np.zeros((len(coordinates), self.n_levels))
        for j, overlap in enumerate(self._overlaps):
            total += (overlap.T @ coordinates[..., j].T).T
        return total

    def solve(self, sums: Floats, sizes: Floats) -> Floats:
        """Solve D′MDα = s for (m, levels); `sizes` are the norms of the vectors that gave s."""
        scaled = sums * self._scale
        if not self.direct:
            solved = [self._iterate(*pair) for pair in zip(scaled, sizes, strict=True)]
            return np.reshape(solved, scaled.shape) * self._scale
        scaled -= scaled @ self._null @ self._null.T
        result = np.zeros_like(scaled)
        if len(self._pivots) and len(scaled):
            chosen = scaled[:, self._pivots].T
            result[:, self._pivots] = linalg.cho_solve((self._factor, False), chosen).T
        return (result - result @ self._null @ self._null.T) * self._scale

    def null_part(self, levels: Floats) -> Floats:
        """Return the part of (m, levels) that changes no fitted value."""
        scaled = levels / self._scale
        if self.direct:
            return scaled @ self._null @ self._null.T * self._scale
        seen = [self._iterate(self._apply(row), np.linalg.norm(row)) for row in scaled]
        return (scaled - np.array(seen)) * self._scale

    @property
    def nullity(self) -> int | None:
        """How many directions change no fitted value; unknown for the iterative solver."""
        return self._null.shape[1] if self.direct else None

    @cached_property
    def _gram(self) -> sparse.csr_array:
        """D′D."""
        weights = np.ones(len(self.codes[0])) if self.row_weights is None else self.row_weights
        gram = sparse.csr_array(sparse.diags(self.mass))
        for j, (codes, block) in enumerate(zip(self.codes, self.blocks, strict=True)):
            for other, other_block in zip(self.codes[:j], self.blocks, strict=False):
                cells = (codes + block.start, other + other_block.start)
                cross = sparse.csr_array((weights, cells), shape=gram.shape)
                gram = gram + cross + cross.T
        return gram

    def _overlap(self, column: Floats) -> sparse.csr_array | Floats:
        """Return qᵢ′Dᵢ as units × levels: dense when that is no larger than a few columns."""
        segments = self.basis.segments
        weighted = column if self.root_weights is None else column * self.root_weights
        parts = [
            sparse.csr_array((weighted, codes, segments.offsets), shape=(len(segments), size))
            for codes, size in zip(self.codes, self.sizes, strict=True)
        ]
        overlap = parts[0] if len(parts) == 1 else sparse.hstack(parts, format="csr")
        if len(segments) * self.n_levels <= 3 * overlap.nnz:
            return overlap.toarray()
        return overlap.copy()  # scipy may sort indices in place, and these are the caller's codes

    def _factorise(self) -> None:
        system = self._gram.toarray() if self.codes[1:] else np.diag(self.mass)
        for overlap in self._overlaps:
            product = overlap.T @ overlap
            system -= product if isinstance(product, np.ndarray) else product.toarray()
        system *= np.outer(self._scale, self._scale)
        factor, order, rank, _ = linalg.lapack.dpstrf(system, tol=_PIVOT)
        if system.diagonal().max() <= _PIVOT:  # LAPACK accepts any positive first pivot
            rank = 0
        order -= 1
        self._factor, self._pivots = np.triu(factor[:rank, :rank]), order[:rank]
        null = np.zeros((self.n_levels, self.n_levels - rank))
        null[order[rank:]] = np.eye(self.n_levels - rank)
        if 0 < rank < self.n_levels:
            null[self._pivots] = -linalg.solve_triangular(self._factor, factor[:rank, rank:])
        self._null = np.linalg.qr(null)[0]

    def _apply(self, scaled: Floats) -> Floats:
        levels = scaled * self._scale
        removed = self.gather_coordinates(self.coordinates(levels[None]))[0]
        return (self._gram @ levels - removed) * self._scale

    def _iterate(self, scaled: Floats, size: float | np.floating) -> Floats:
        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator((self.n_levels,) * 2, matvec=self._apply, dtype=float)
        solution, failed = cg(operator, scaled, rtol=1e-13, atol=1e-13 * size, maxiter=20_000)
        if failed:
            raise IdentificationError(
                "The absorbed effects did not converge: too few rows link their levels to one "
                "another. Use coarser effects."
            )
        return solution
