"""Units' cross-products, and least squares from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hetiv.linalg.moments import solve_moments, unit_products
from hetiv.linalg.segments import Segments


@pytest.mark.parametrize("sizes", [[6, 6, 6], [5, 9, 5, 1]])
def test_unit_products_equal_a_loop(sizes):
    values = np.random.default_rng(0).normal(size=(2, 3, sum(sizes)))
    parts = np.split(values, np.cumsum(sizes)[:-1], axis=-1)
    expected = np.stack([part @ part.swapaxes(1, 2) for part in parts], axis=1)
    assert_allclose(unit_products(values, Segments(np.array(sizes))), expected)


@pytest.mark.parametrize("varies", [[True] * 3, [False] * 3, [True, False, True]])
def test_solve_moments_equals_a_regression_on_dummies(varies):
    segments = Segments(np.array([7, 12, 9]))
    values = np.random.default_rng(0).normal(size=(4, 28))
    products = unit_products(values, segments)
    found = solve_moments(products[:, :3, :3], products[:, :3, 3:], np.array(varies))
    dummies = np.eye(3)[:, segments.codes()]
    x = np.vstack([v * (dummies if own else 1) for v, own in zip(values, varies, strict=False)]).T
    fitted = (segments.spread(found[..., 0].T) * values[:3]).sum(axis=0)
    assert_allclose(fitted, x @ np.linalg.lstsq(x, values[3], rcond=None)[0])
