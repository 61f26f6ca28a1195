"""Lags follow calendar time within a unit, however time is written."""

import numpy as np
import pandas as pd
import pytest

import hetiv
from tests.support import assert_same, random_panel

FORMULA = "y ~ x + lag(x) + lead(w, 2) + diff(v) | het(unit, x)"
PERIODS = 24


def by_merging(data):
    def shifted(name, k):
        moved = data[["unit", "time", name]].assign(time=data.time + k)
        return data[["unit", "time"]].merge(moved, how="left")[name].to_numpy()

    return data.assign(a=shifted("x", 1), b=shifted("w", -2), c=data.v - shifted("v", 1))


def test_a_lag_across_a_gap_is_missing():
    data = random_panel(n_periods=PERIODS)
    expected = hetiv.fit("y ~ x + a + b + c | het(unit, x)", by_merging(data))
    result = hetiv.fit(FORMULA, data.sample(frac=1, random_state=0), time="time")
    assert_same(result, expected)
    assert result.nobs + result.dropped_rows.sum() == len(data)


def test_lags_are_built_before_rows_are_dropped():
    data = random_panel(missing=0)
    data.loc[data.time == 2, "y"] = np.nan
    result = hetiv.fit("y ~ lag(x) | het(unit)", data, time="time")
    assert result.resid[data.time == 3].notna().all()
    assert result.dropped_rows.to_dict() == {"missing y": 12, "missing lag(x)": 12}


CLOCKS = {
    "steps of 5": np.arange(PERIODS) * 5 + 1900,
    "floats": np.arange(PERIODS) + 1990.0,
    "month starts": pd.date_range("2019-03-01", periods=PERIODS, freq="MS"),
    "month ends": pd.date_range("2019-03-31", periods=PERIODS, freq="ME"),
    "quarter ends": pd.date_range("2019-03-31", periods=PERIODS, freq="QE"),
    "weeks": pd.date_range("2019-11-07", periods=PERIODS, freq="7D"),
    "periods": pd.period_range("2019Q2", periods=PERIODS, freq="Q"),
    "ISO text": pd.date_range("2019-03-01", periods=PERIODS, freq="MS").strftime("%Y-%m-%d"),
    "ISO months": pd.date_range("2019-03-01", periods=PERIODS, freq="MS").strftime("%Y-%m"),
    "days over a clock change": pd.date_range("2021-03-20", periods=PERIODS, tz="Europe/Berlin"),
    "dates": pd.Index(pd.date_range("2020-02-20", periods=PERIODS).date),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_any_regular_clock_gives_the_same_fit(clock):
    data = random_panel(n_periods=PERIODS).query("time != 7")
    other = data.assign(time=CLOCKS[clock][data.time.to_numpy()])
    formula = FORMULA.replace("|", "+ C(time) |")
    assert_same(hetiv.fit(formula, other, time="time"), hetiv.fit(formula, data, time="time"))


MONTHS = pd.date_range("2019-03-01", periods=PERIODS, freq="MS")
UNCLEAR = {
    "year and month as a number": MONTHS.strftime("%Y%m").astype(int),
    "irregular dates": MONTHS + pd.to_timedelta(np.arange(PERIODS) ** 2 % 23, "D"),
    "day or month first": MONTHS.strftime("%d/%m/%Y"),
}


@pytest.mark.parametrize("clock", UNCLEAR)
def test_an_unclear_clock_is_refused_with_a_remedy(clock):
    data = random_panel(n_periods=PERIODS)
    other = data.assign(time=UNCLEAR[clock][data.time.to_numpy()])
    with pytest.raises(hetiv.DataError, match="freq=|onvert"):
        hetiv.fit(FORMULA, other, time="time")
    if clock != "day or month first":
        observed = hetiv.fit(FORMULA, other, time="time", freq="observed")
        assert_same(observed, hetiv.fit(FORMULA, data, time="time"))


def test_a_repeated_unit_and_time_is_an_error_only_with_time():
    data = random_panel(missing=0)
    doubled = pd.concat([data, data.iloc[[20, 40]]])
    with pytest.raises(hetiv.DataError, match="unit = 1 and time = 5"):
        hetiv.fit("y ~ x | het(unit)", doubled, time="time")
    assert hetiv.fit("y ~ x | het(unit)", doubled).nobs == len(data) + 2


def test_a_two_level_index_supplies_unit_and_time():
    data = random_panel(n_periods=PERIODS)
    expected = hetiv.fit(FORMULA, data, time="time")
    assert_same(hetiv.fit(FORMULA, data.set_index(["unit", "time"])), expected)


def test_a_single_series_is_in_row_order_and_a_panel_needs_time():
    data = random_panel(n_units=1, n_periods=40, missing=0)
    assert_same(hetiv.fit("y ~ lag(x)", data), hetiv.fit("y ~ a", data.assign(a=data.x.shift())))
    with pytest.raises(hetiv.DataError, match="time="):
        hetiv.fit("y ~ lag(x) | het(unit)", random_panel())


def test_an_index_of_dates_that_contradicts_row_order_gets_a_warning():
    data = random_panel(n_units=1, n_periods=PERIODS, missing=0).set_index(MONTHS)
    assert hetiv.fit("y ~ lag(x)", data).nobs == PERIODS - 1
    for rows in (data.iloc[::-1], data.drop(MONTHS[5])):
        assert hetiv.fit("y ~ x", rows).nobs == len(rows)
        with pytest.warns(hetiv.HetivWarning, match="unsorted or have gaps"):
            hetiv.var("y + x ~ 1", rows)
