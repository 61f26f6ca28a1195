"""Awkward models: units that cannot be fitted, terms that cannot be told apart, sizes refused."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import hetiv
from hetiv import DataError, FormulaError, HetivError, HetivWarning, IdentificationError
from tests.support import assert_same, random_panel

IV = "y ~ [x ~ z] + w + C(time) | het(unit)"


def test_unusable_units_are_named_in_one_warning_and_leave_no_trace():
    data = random_panel()
    data = data[(data.unit != 0) | (data.groupby("unit").cumcount() < 3)]
    data = data.assign(w=data.w.mask(data.unit == 4, 0), z=data.z.mask(data.unit == 9, 0.1))
    with pytest.warns(HetivWarning, match=r"Dropped 3 of 12 units.*To keep") as caught:
        result = hetiv.fit(IV, data, time="time")
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert result.dropped_units.to_dict() == {
        0: "too few rows (under 4)",
        4: "no variation in w",
        9: "no variation in z",
    }
    assert_same(result, hetiv.fit(IV, data[~data.unit.isin([0, 4, 9])], time="time"))
    assert result.nobs + result.dropped_rows.sum() == len(data)


def test_no_unit_or_one_unit_is_an_error_with_the_reason():
    data = random_panel(missing=0)
    with pytest.raises(IdentificationError, match="No unit.*too few rows"):
        hetiv.fit("y ~ x + w | het(unit)", data[data.time < 3])
    with pytest.raises(IdentificationError, match="Only one unit.*too few rows"):
        hetiv.fit("y ~ x + w | het(unit)", data[(data.time < 3) | (data.unit == 0)])


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ x + size | het(unit)", IdentificationError, "size is constant within every unit"),
        ("y ~ x + size | het(unit, 1)", IdentificationError, "size is constant within every"),
        ("y ~ x + w + I(2 * w) | het(unit, x)", IdentificationError, r"I\(2 \* w\).*with w"),
        ("y ~ x + w + I(x - w) | het(unit)", IdentificationError, "collinear with x, w"),
        ("y ~ x + time + C(time) | het(unit, x)", IdentificationError, r"time.*C\(time\)"),
        ("y ~ [trend ~ z] + C(time) | het(unit)", IdentificationError, "endogenous trend"),
        ("y ~ [x ~ time] + C(time) | het(unit)", IdentificationError, "instrument time"),
        ("y ~ [x + x2 ~ z]", IdentificationError, "fewer instruments"),
        ("y ~ [x ~ z] + x", FormulaError, "both exogenous and endogenous"),
        ("y ~ [x ~ z] + z", FormulaError, "both an instrument and"),
        ("y ~ x | het(unit, w)", FormulaError, "w, which is not in the model"),
        ("y ~ [x ~ z] + x:w", FormulaError, r"\[x \+ x:w ~ z \+ z:w\]"),
        ("y ~ [x ~ z]:w", FormulaError, r"\[x \+ x:w ~ z \+ z:w\]"),
        ("y ~ [x ~ z] + I(x**2)", FormulaError, "endogenous too"),
        ("y ~ wieght", HetivError, "Did you mean 'weight'"),
        ("y ~ x | het(region)", FormulaError, "pass cluster="),
        ("y + x ~ w", FormulaError, "several outcomes"),
        ("y ~ x +", FormulaError, "."),
        ("y ~ x | unit", FormulaError, "het"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, FormulaError, "deep"),
        ("y ~ " + "log(" * 500 + "x" + ")" * 500, FormulaError, "deep"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_model_that_cannot_be_fitted_is_refused_with_its_cause(formula, error, message):
    with pytest.raises(error, match=message):
        hetiv.fit(formula, random_panel().eval("trend = time"), time="time", unit="unit")


def test_a_varying_trend_beside_period_effects_fits_without_its_mean():
    data = random_panel()
    result = hetiv.fit("y ~ [x ~ z] + time + C(time) | het(unit)", data, time="time")
    assert np.isnan([result.params["time"], result.bse["time"]]).all()
    assert "Not identified" in str(result.summary())
    deviations = data.assign(**{f"t{u}": data.time * (data.unit == u) for u in range(1, 12)})
    trends = " + ".join(f"t{u}" for u in range(1, 12))
    dense = hetiv.fit(f"y ~ [x ~ z] + {trends} + C(time) | het(unit, x)", deviations, time="time")
    assert result.params["x"] == pytest.approx(dense.params["x"])
    assert result.pooling_tests().loc["slopes", "df"][0] == 22


def test_a_unit_too_short_to_halve_leaves_all_three_fits():
    data = random_panel(missing=0).query("unit != 5 or time < 5")
    options = {"time": "time", "bias_correction": "half_panel"}
    with pytest.warns(HetivWarning, match="in a half panel: 5"):
        result = hetiv.fit("y ~ x + C(time) | het(unit)", data, **options)
    assert_same(result, hetiv.fit(result.formula, data[data.unit != 5], **options))


def test_large_and_small_columns_and_a_year_with_its_square():
    data = random_panel(n_periods=30)
    other = data.assign(x=data.x + 1e9, w=data.w * 1e-4, time=data.time + 1990)
    formula = "y ~ x + w + time + I(time**2) | het(unit)"
    result, expected = hetiv.fit(formula, other), hetiv.fit(formula, data)
    assert result.params["x"] == pytest.approx(expected.params["x"], rel=1e-6)
    assert result.bse["w"] * 1e-4 == pytest.approx(expected.bse["w"], rel=1e-6)


def test_weights():
    data = random_panel()
    fit = lambda rows: hetiv.fit(IV, rows, time="time", weights="weight")  # noqa: E731
    assert_same(fit(data.assign(weight=data.weight * 1e7)), fit(data))
    zero = fit(data.assign(weight=data.weight.mask(data.index < 2, 0)))
    assert_same(zero, fit(data.iloc[2:]))
    assert zero.dropped_rows.to_dict() == {"zero weight": 2}
    assert_same(fit(data.assign(z=data.z.mask(data.index < 2))), zero)
    assert_same(fit(data.assign(weight=data.weight.mask(data.index < 2))), zero)
    with pytest.raises(DataError, match="not negative.*'weight'"):
        fit(data.assign(weight=data.weight - 1))


def test_unused_levels_change_nothing():
    data = random_panel()
    other = data.assign(g=pd.Categorical(data.g, ["_", "a", "b", "c", "d"]))
    for formula in ("y ~ x + g | het(unit)", "y ~ x:g + C(g)"):
        assert_same(hetiv.fit(formula, other), hetiv.fit(formula, data))


def test_ids_that_differ_only_in_case_or_spaces_get_a_warning():
    data = random_panel()
    names = data.unit.map(lambda unit: {0: "Ohio", 1: "ohio "}.get(unit, f"s{unit}"))
    with pytest.warns(HetivWarning, match="'Ohio' and 'ohio '"):
        assert hetiv.fit("y ~ x | het(unit)", data.assign(unit=names)).n_units == 12


def test_an_empty_table_and_too_many_levels_are_refused():
    with pytest.raises(DataError, match="no rows|empty"):
        hetiv.fit("y ~ x", random_panel().iloc[:0])
    data = pd.DataFrame({"y": np.arange(200_000.0), "code": np.arange(200_000) // 2})
    with pytest.raises(HetivError, match="absorb"):
        hetiv.fit("y ~ C(code)", data, absorb=[])


def test_period_effects_take_memory_of_the_order_of_the_data():
    data = hetiv.simulate.common_price_shock(2000, 500).data
    tracemalloc.start()
    hetiv.fit("y ~ [x ~ z] + C(time) | het(unit)", data, time="time")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * data.memory_usage().sum()


def test_names_and_values_are_never_evaluated():
    data = random_panel()
    trap = "exit(1)"
    other = data.rename(columns={"w": trap}).assign(g=data.g.replace("b", "{1/0}"))
    result = hetiv.fit(f"y ~ `{trap}` + g", other)
    assert list(result.params.index) == ["Intercept", trap, "g[T.c]", "g[T.{1/0}]"]
