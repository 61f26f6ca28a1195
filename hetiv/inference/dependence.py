"""Dependence among residuals: over time, and across units."""

import numpy as np

from hetiv.design.design import Design
from hetiv.design.shifts import earlier_rows
from hetiv.errors import DataError
from hetiv.inference.hypothesis import HypothesisTest
from hetiv.linalg.segments import Floats, Ints, compact

MAX_PAIRS = 2_000_000  # of units in an unbalanced panel: all pairs of 2,000 units


def serial_correlation(design: Design, residuals: Floats) -> float:
    """Return the correlation of residuals with those of one period before; 0 if there are none."""
    rows = earlier_rows(design, 1)
    later, earlier = residuals[rows >= 0], residuals[rows[rows >= 0]]
    scale = np.sqrt(later @ later) * np.sqrt(earlier @ earlier)
    return float(later @ earlier / scale) if scale else 0.0


def cd_test(design: Design, residuals: Floats, weighted: bool) -> HypothesisTest:
    """Return Pesaran's CD = Σ√Tᵢⱼ ρᵢⱼ / √pairs, each ρᵢⱼ over the pair's common periods.

    `weighted` gives each unit a random sign, as period effects require (Juodis and Reese, "The
    Incidental Parameters Problem in Testing for Remaining Cross-Section Correlation"). The signs
    are fixed by the rank of each unit's residual variance, so they repeat. An unbalanced panel with
    more than `MAX_PAIRS` pairs uses those within random groups of units.
    """
    if design.times is None or design.n_units < 2:
        raise DataError(
            "The CD test compares units period by period, so it needs a unit and time=."
        )
    segments, count = design.segments, design.n_units
    residuals = segments.demean(residuals)
    squares = segments.sum(residuals**2)
    generator = np.random.default_rng(0)
    order = np.argsort(squares, kind="stable")[generator.permutation(count)]
    varied = squares > 1e-24 * squares.max()
    scale = np.where(varied, 1 / np.sqrt(np.where(varied, squares, 1.0)), 0.0)
    if weighted:
        scale[order] *= 2.0 * generator.integers(2, size=count) - 1
    residuals = residuals * segments.spread(scale)
    n_periods = len(design.times.labels)
    if design.n_rows == count * n_periods:
        used = int(varied.sum())
        sums = np.bincount(design.times.codes, residuals)
        total, pairs = np.sqrt(n_periods) * (sums @ sums - used) / 2, used * (used - 1) // 2
    else:
        groups = np.array_split(order, -(-count * count // (2 * MAX_PAIRS)))
        parts = [_pair_sums(design, design.times.codes, residuals, units) for units in groups]
        total, pairs = np.sum(parts, axis=0)
    if not pairs:
        raise DataError("The CD test needs two units that share two or more periods.")
    return HypothesisTest.normal(total / np.sqrt(pairs), "No correlation across units")


def _pair_sums(design: Design, times: Ints, residuals: Floats, units: Ints) -> tuple[float, int]:
    """Return Σ√Tᵢⱼ ρᵢⱼ over the pairs of these units that have a correlation, and their number."""
    segments, rows = design.segments.take(units)
    shared = np.bincount(times[rows])[times[rows]] > 1
    periods, present = compact(times[rows][shared], int(times[rows].max()) + 1)
    values, mask = np.zeros((2, len(units), len(present)))
    cells = segments.codes()[shared], periods
    values[cells], mask[cells] = residuals[rows][shared], 1.0
    counts, sums = mask @ mask.T, values @ mask.T
    means = sums / np.maximum(counts, 1)
    variation = values**2 @ mask.T - sums * means
    defined = np.triu((counts > 1) & (variation > 1e-14) & (variation.T > 1e-14), 1)
    products = (values @ values.T - sums * means.T)[defined]
    terms = products * np.sqrt(counts[defined] / (variation[defined] * variation.T[defined]))
    return float(terms.sum()), len(terms)
