"""Normal scores against their textbook definitions."""

import numpy as np
import pytest
from scipy import stats

from hetiv.linalg.ranks import normal_scores, sort_within

VALUES = np.random.default_rng(0).exponential(size=300).round(1)


def dense_kernel(values):
    quartiles = np.percentile(values, [25, 75])
    width = 0.9 * len(values) ** -0.2 * min(values.std(ddof=1), np.ptp(quartiles) / 1.34)
    u = np.clip((values[:, None] - values) / width, -1, 1)
    return stats.norm.ppf((0.5 + 0.75 * u - 0.25 * u**3).mean(axis=1))


@pytest.mark.parametrize("ties", ["average", "max"])
def test_rank_rules(ties):
    ranks, n = stats.rankdata(VALUES, ties), len(VALUES)
    levels = {
        "rank": ranks / (n + 1),
        "ecdf": np.where(ranks == n, n / (n + 1), ranks / n),
        "adjusted": 1 / (2 * n) + ranks * (n - 1) / n**2,
    }
    for cdf, expected in levels.items():
        np.testing.assert_allclose(stats.norm.cdf(normal_scores(VALUES, cdf, ties)), expected)


def test_rounding_noise_does_not_break_ties():
    noise = 1e-14 * np.random.default_rng(1).normal(size=len(VALUES))
    np.testing.assert_array_equal(normal_scores(VALUES + noise), normal_scores(VALUES))


@pytest.mark.parametrize("values", [VALUES, np.r_[VALUES, 1e9, -1e7], VALUES + 1e4])
def test_kernel_equals_the_double_sum(values):
    np.testing.assert_allclose(normal_scores(values, "kernel"), dense_kernel(values), atol=1e-10)


def test_kernel_handles_many_rows_and_a_zero_interquartile_range():
    values = np.random.default_rng(2).normal(size=200_000)
    assert np.corrcoef(values, normal_scores(values, "kernel"))[0, 1] > 0.9999
    assert len(set(normal_scores(np.r_[np.zeros(50), 1, 2], "kernel").round(9))) == 3


def test_discrete_scores_fall_within_each_jump():
    uniforms = np.random.default_rng(3).random(len(VALUES))
    below, upto = (VALUES[:, None] > VALUES).mean(1), (VALUES[:, None] >= VALUES).mean(1)
    levels = stats.norm.cdf(normal_scores(VALUES, "discrete", uniforms=uniforms))
    np.testing.assert_allclose(levels, below + uniforms * (upto - below))


@pytest.mark.parametrize("cdf", ["rank", "ecdf", "adjusted", "kernel"])
def test_each_group_has_its_own_distribution(cdf):
    groups = np.random.default_rng(4).integers(3, size=len(VALUES))
    scores = normal_scores(VALUES, cdf, groups=groups)
    for rows in (groups == group for group in range(3)):
        np.testing.assert_allclose(scores[rows], normal_scores(VALUES[rows], cdf), atol=1e-10)


def test_long_columns_sort_as_short_ones_do():
    values = np.random.default_rng(0).normal(size=60_000)
    values[:5000] = 1 + 1e-13 * values[:5000]
    values[5000:5010] = [0.0, -0.0] * 5
    order = sort_within(values, None)[0]
    assert (values[order] == np.sort(values)).all()
    assert len(set(order)) == len(values)
