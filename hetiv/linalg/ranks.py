"""Normal scores Φ⁻¹(F(x)) under several estimates of the distribution function F."""

import numpy as np
from scipy import special

from hetiv.linalg.segments import Floats, Ints, Segments

RANK_RULES = ("rank", "ecdf", "adjusted")
TIE_TOLERANCE = 1e-9  # of the SD; residuals that are equal in exact arithmetic differ by rounding
_LONG = 50_000


def normal_scores(
    values: Floats,
    cdf: str = "rank",
    ties: str = "average",
    groups: Ints | None = None,
    uniforms: Floats | None = None,
) -> Floats:
    """Return Φ⁻¹(F(x)), with one F for each group. Every group code must be in use.

    ``cdf="discrete"`` places each row within its jump of F, at F(x−) + v(F(x) − F(x−)), and
    needs the `uniforms` v.
    """
    order, segments = sort_within(values, groups)
    ordered = values[order]
    size = len(values) if groups is None else segments.spread(segments.sizes)
    if cdf == "kernel":
        levels = _kernel_sums(ordered, segments) / size
    else:
        runs = tied_runs(ordered, segments)
        below, count = segments.positions(), np.ones(1, dtype=np.intp)
        if len(runs) < len(values):
            below, count = runs.spread(below[runs.starts]), runs.spread(runs.sizes)
        if cdf == "discrete":
            assert uniforms is not None
            levels = (below + uniforms[order] * count) / size
        else:
            levels = rank_levels(doubled_ranks(below, count, ties) / 2, size, cdf)
    scores = np.empty(len(values))
    scores[order] = special.ndtri(levels, out=levels)
    return scores


def doubled_ranks(below: Ints, count: Ints, ties: str) -> Ints:
    """Return twice the rank, a whole number, of `count` equal values that exceed `below` others."""
    return 2 * below + (count + 1 if ties == "average" else 2 * count)


def rank_levels(ranks: Floats, n: int | Ints, cdf: str) -> Floats:
    """Return r/(n+1) for "rank"; r/n, but n/(n+1) at the top, for "ecdf"; or 1/2n + r(n−1)/n²."""
    if cdf == "rank":
        return ranks / (n + 1)
    if cdf == "ecdf":
        return np.where(ranks == n, n / (n + 1), ranks / n)
    return 0.5 / n + ranks / n * (n - 1) / n


def sort_within(values: Floats, groups: Ints | None) -> tuple[Ints, Segments]:
    """Return the order by group and then by value, and the groups' runs in it."""
    order = _argsort(values) if len(values) > _LONG else np.argsort(values)
    if groups is None:
        return order, Segments.whole(len(values))
    return order[np.argsort(groups[order], kind="stable")], Segments(np.bincount(groups))


def _argsort(values: Floats) -> Ints:
    """Sort integers that hold a value's leading bits and its row, which beats `np.argsort`.

    That leaves only near-ties out of order, and a stable sort mends those in linear time.
    """
    row_bits = (1 << len(values).bit_length()) - 1
    keys = np.array(values, dtype=np.float64).view(np.int64)
    keys ^= (keys >> 63) & np.iinfo(np.int64).max  # negative floats order as integers reversed
    keys &= ~row_bits
    keys |= np.arange(len(values))
    keys.sort()
    keys &= row_bits
    return keys[np.argsort(values[keys], kind="stable")]


def tied_runs(ordered: Floats, segments: Segments) -> Segments:
    """Return the runs of equal values, for values sorted within segments."""
    spread = np.sqrt(segments.mean(segments.demean(ordered) ** 2))
    least = spread if len(segments) == 1 else segments.spread(spread)
    first = np.diff(ordered, prepend=0.0) > TIE_TOLERANCE * least
    first[segments.starts] = True
    return Segments(np.diff(np.flatnonzero(first), append=len(ordered)))


def _kernel_sums(ordered: Floats, segments: Segments) -> Floats:
    """Return Σⱼ G((xᵢ − xⱼ)/b) for Epanechnikov's G(u) = ½ + ¾u − ¼u³ on [−1, 1].

    G is a cubic, so the sum over a window follows from running sums of powers of x. Measuring x
    from the edge of its cell of width b keeps those powers below one, so nothing cancels.
    """
    steps = np.diff(ordered, prepend=0.0) / segments.spread(_bandwidths(ordered, segments))
    steps[segments.starts] = 2
    place = np.cumsum(np.minimum(steps, 2))  # a gap wider than the kernel may as well be 2
    cell = np.floor(place)
    offset = place - cell
    running = np.zeros((4, len(place) + 1))
    np.cumsum([np.ones(len(place)), offset, offset**2, offset**3], axis=1, out=running[:, 1:])
    edges = np.searchsorted(place, [place - 1, cell, cell + 1, place + 1])
    total = (edges[0] - segments.spread(segments.starts)).astype(float)
    for j in range(3):  # the cell below, the row's own and the one above
        s0, s1, s2, s3 = running[:, edges[j + 1]] - running[:, edges[j]]
        a = offset + 1 - j
        cubes = ((a * s0 - 3 * s1) * a + 3 * s2) * a - s3
        total += 0.5 * s0 + 0.75 * (a * s0 - s1) - 0.25 * cubes
    return total


def _bandwidths(ordered: Floats, segments: Segments) -> Floats:
    """Return Silverman's 0.9·n^(−1/5)·min(SD, IQR/1.34), or with the SD if the IQR is zero."""
    n = segments.sizes
    sd = np.sqrt(segments.sum(segments.demean(ordered) ** 2) / np.maximum(n - 1, 1))
    places = segments.starts + np.outer([0.25, 0.75], n - 1)
    low, high = np.interp(places, np.arange(len(ordered)), ordered)
    scale = np.where(high - low > TIE_TOLERANCE * sd, np.minimum(sd, (high - low) / 1.34), sd)
    return 0.9 * n**-0.2 * np.where(scale > 0, scale, 1.0)
