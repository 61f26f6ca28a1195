"""Scrambled quasi-random normal draws."""

import numpy as np
from scipy import linalg, special

from hetiv.linalg.segments import Floats

MAX_DRAW_SETS = 1024  # further units reuse these in turn, which bounds the memory


def unit_draws(n_units: int, dimensions: int, count: int, seed: int) -> Floats:
    """Return (sets, dimensions, count): consecutive runs of one scrambled Halton sequence.

    With no dimension there is nothing to integrate, and one draw stands for all.
    """
    if dimensions == 0:
        return np.zeros((1, 0, 1))
    from scipy.stats import qmc

    n_sets = min(n_units, MAX_DRAW_SETS)
    uniform = qmc.Halton(dimensions, seed=np.random.default_rng(seed)).random(n_sets * count)
    normal = special.ndtri(np.clip(uniform, 1e-12, 1 - 1e-12))
    return np.ascontiguousarray(normal.reshape(n_sets, count, dimensions).transpose(0, 2, 1))


def balanced_draws(dimensions: int, count: int, seed: int) -> Floats:
    """Return (dimensions, draws) in mirrored pairs, with a covariance of exactly the identity.

    All markets share these draws, so their error does not average out; matching the first three
    moments removes most of it. There are `count` draws, rounded up to an even number and to four
    a dimension.
    """
    half = unit_draws(1, dimensions, max(-(-count // 2), 2 * dimensions), seed)[0]
    if dimensions == 0:
        return half
    root = linalg.cholesky(half @ half.T / half.shape[1], lower=True)
    half = linalg.solve_triangular(root, half, lower=True)
    return np.hstack([half, -half])
