import numpy as np
import pytest

import hetiv
from hetiv.simulate import ces_varieties, monte_carlo
from tests.support import assert_within_simulation_error

# (α, σ, N, T): bias/σ, RMSE/σ, coverage and replications kept of 300, from an independent
# implementation of the same conventions.
CELLS = {
    (0.4, 3, 50, 25): (0.017, 0.031, 0.92, 300),
    (0.0, 3, 50, 25): (0.002, 0.016, 0.96, 300),
    (1.0, 3, 50, 25): (0.028, 0.051, 0.96, 300),
    (0.4, 10, 50, 25): (0.063, 0.127, 0.98, 300),
    (0.4, 3, 50, 10): (0.047, 0.085, 0.96, 300),
    (0.4, 3, 50, 5): (0.129, 0.232, 0.94, 294),
    (1.0, 10, 50, 5): (0.011, 0.212, 1.00, 25),
    (0.4, 3, 100, 100): (0.003, 0.006, 0.94, 300),
}


def test_the_shocks_are_independent_with_the_stated_variances():
    data = ces_varieties(20_000, 4, sigma=4, supply_slope=0.3).data
    demand = (data["log_value"] + 3 * data["log_price"]) / 3
    supply = data["log_price"] - 0.3 * data["log_value"]
    np.testing.assert_allclose(np.cov(demand, supply), [[0.56, 0], [0, 0.4]], atol=0.02)


def test_gaps_spare_the_complete_varieties():
    sizes = ces_varieties(50, 40, missing=0.25, n_complete=3).data.groupby("unit").size()
    assert list(sizes.index[sizes == 40]) == [1, 2, 3]
    assert sizes.iloc[3:].mean() == pytest.approx(30, abs=1.5)


@pytest.mark.parametrize("option", [{"sigma": 1}, {"supply_slope": 1.1}, {"missing": 1}])
def test_impossible_designs_are_refused(option):
    with pytest.raises(hetiv.HetivError, match=next(iter(option))):
        ces_varieties(**option)


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_simulation_cells(cell):
    (alpha, sigma, n_units, n_periods), (bias, rmse, coverage, kept) = cell, CELLS[cell]
    design = {"n_units": n_units, "n_periods": n_periods, "sigma": sigma, "supply_slope": alpha}
    run = monte_carlo(ces_varieties, reps=500, **design)
    ours = run.to_frame().loc["Estimate", "sigma"]
    theirs = np.sqrt(ours["kept"] / kept)  # their simulation errors, as a multiple of ours
    for name, value in (("bias", bias), ("rmse", rmse)):
        error = ours[f"{name}_error"] / sigma
        assert_within_simulation_error(ours[name] / sigma, error, value, theirs * error)
    for share, count, other, other_count in (
        (ours["coverage"], ours["kept"], coverage, kept),
        (ours["kept"] / 500, 500, kept / 300, 300),
    ):
        errors = np.sqrt([share * (1 - share) / count, other * (1 - other) / other_count])
        assert_within_simulation_error(share, errors[0], other, errors[1], rounding=0.005)
