"""Rebuilds a design's outcomes, and the columns that are their lags, from other errors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from hetiv.design.design import Column, Design
from hetiv.design.shifts import earlier_rows, outcome_lags
from hetiv.errors import IdentificationError
from hetiv.linalg.segments import Floats, Ints


@dataclass(frozen=True, eq=False)
class Recursion:
    """The links from each lag column to the rows that it repeats.

    A lag whose row is not in the design, at the start or after a gap, keeps its observed value.

    Attributes
    ----------
    names : the lag columns. outcomes : the position of the outcome that each one repeats.
    sources : (lag columns, rows), the row that is repeated, or -1.
    """

    design: Design
    names: tuple[str, ...]
    outcomes: tuple[int, ...]
    sources: Ints

    @classmethod
    def of(cls, design: Design) -> Self:
        """Find the design's lag columns; a static design has none."""
        lags = outcome_lags(design)
        rows = {k: earlier_rows(design, k) for k in {k for _, k in lags.values()}}
        sources = np.array([rows[k] for _, k in lags.values()], dtype=np.intp)
        outcomes = tuple(position for position, _ in lags.values())
        return cls(design, tuple(lags), outcomes, sources.reshape(len(lags), design.n_rows))

    @classmethod
    def of_var(cls, design: Design, order: int) -> Self:
        """Link a VAR's last columns: every outcome at lag 1, then at lag 2, and so on."""
        k = len(design.outcomes)
        names = tuple(column.name for column in design.columns[-k * order :])
        sources = np.repeat([earlier_rows(design, lag + 1) for lag in range(order)], k, axis=0)
        return cls(design, names, tuple(range(k)) * order, sources)

    def band(self, coefficients: Floats) -> Floats:
        """Return dₜ − Σⱼ Cⱼdₜ₋ⱼ as one banded triangular matrix, for `solve_band`.

        `coefficients` are (lag columns, outcomes, rows), or broadcast to that.
        """
        k, n = len(self.design.outcomes), self.design.n_rows
        coefficients = np.broadcast_to(coefficients, (len(self.names), k, n))
        reach = np.where(self.sources >= 0, np.arange(n) - self.sources, 0).max()
        band = np.zeros(((reach + 1) * k, n * k), order="F")
        for outcome, sources, own in zip(self.outcomes, self.sources, coefficients, strict=True):
            rows = np.flatnonzero(sources >= 0)
            cause, effect = sources[rows] * k + outcome, rows * k + np.arange(k)[:, None]
            band[effect - cause, cause] -= own[:, rows]
        return band

    def propagate(self, shocks: Floats, coefficients: Floats) -> Floats:
        """Solve dₜ = shockₜ + Σⱼ Cⱼdₜ₋ⱼ for (outcomes, rows)."""
        if not self.names:
            return shocks
        changes = solve_band(self.band(coefficients), shocks.T[None])[0].T
        if not (np.abs(changes) < 1e150).all():
            raise IdentificationError("The lag coefficients are explosive.")
        return changes

    def rebuild(self, shocks: Floats, coefficients: Floats) -> Design:
        """Return the design that the model would have given with `shocks` added to its errors."""
        changes = self.propagate(shocks, coefficients)
        moves = {
            name: np.where(sources >= 0, changes[outcome, sources], 0.0)
            for name, outcome, sources in zip(self.names, self.outcomes, self.sources, strict=True)
        }
        design = self.design
        outcomes = tuple(
            replace(c, values=c.values + change)
            for c, change in zip(design.outcomes, changes, strict=True)
        )
        return replace(design, outcomes=outcomes, columns=moved(design.columns, moves))


def solve_band(band: Floats, shocks: Floats) -> Floats:
    """Propagate many sets of shocks, (sets, rows, outcomes), through a `Recursion.band`."""
    changes = lapack.dtbtrs(band, shocks.reshape(len(shocks), -1).T, uplo="L", diag="U")[0]
    return changes.T.reshape(shocks.shape)


def moved(columns: tuple[Column, ...], moves: dict[str, Floats]) -> tuple[Column, ...]:
    """Add amounts to the columns that `moves` names."""
    return tuple(
        replace(c, values=c.values + moves[c.name]) if c.name in moves else c for c in columns
    )
