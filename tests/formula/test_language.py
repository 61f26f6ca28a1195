"""What a formula means, and what its coefficients are called."""

import numpy as np
import pytest
from formulaic import model_matrix

import hetiv
from hetiv.formula.lags import periods_back
from hetiv.formula.parse import parse_terms
from tests.support import assert_same, random_panel


@pytest.mark.parametrize(
    "terms",
    [
        "x * g",
        "0 + g + x",
        "g:x + np.exp(w) - 1",
        "(x + w + v)**2",
        "g / x",
        "C(g, contr.sum) + C(region)",
        "C(g, contr.treatment(base='b')):C(region)",
        "bs(x, df=4) + poly(w, 2) + center(v) + scale(z)",
        "I(x>0) + {w * 2}",
    ],
)
def test_terms_have_formulaics_columns_and_names(terms):
    data = random_panel()
    matrix = model_matrix(terms, data)
    expected = np.linalg.lstsq(matrix.to_numpy(float), data.y.to_numpy(), rcond=None)[0]
    result = hetiv.fit(f"y ~ {terms}", data)
    assert sorted(result.params.index) == sorted(matrix.columns)
    np.testing.assert_allclose(result.params[matrix.columns], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("het", "varying"),
    [
        ("unit", ["Intercept", "x", "I(w * 2)", "x:v"]),
        ("unit, 1", ["Intercept"]),
        ("unit, v:x + I(w*2)", ["Intercept", "I(w * 2)", "x:v"]),
        ("unit, g", ["Intercept", "g[T.b]", "g[T.c]"]),
    ],
)
def test_het_says_what_varies(het, varying):
    result = hetiv.fit(f"y ~ x + I(w * 2) + g + x:v | het({het})", random_panel(n_periods=40))
    assert list(result.unit_params.columns) == varying


def test_the_callers_functions_and_variables_are_visible():
    def doubled(values):
        return 2 * values

    order, data = 2, random_panel()  # noqa: F841
    result = hetiv.fit("y ~ doubled(x) + lag(w, order)", data, unit="unit", time="time")
    assert_same(result, hetiv.fit("y ~ I(2 * x) + lag(w, 2)", data, unit="unit", time="time"))


def test_a_lag_of_an_endogenous_term_is_exogenous_unless_bracketed():
    data, options = random_panel(missing=0), {"unit": "unit", "time": "time"}
    plain = hetiv.fit("y ~ [x ~ z] + lag(x)", data, **options)
    bracketed = hetiv.fit("y ~ [x + lag(x) ~ z + lag(z)]", data, **options)
    assert list(plain.first_stage.f.index) == ["x"]
    assert list(bracketed.first_stage.f.index) == ["x", "lag(x)"]


@pytest.mark.parametrize(
    ("term", "base", "k"),
    [
        ("lag(log(x), 2)", "log(x)", 2),
        ("log(lag(x))", "log(x)", 1),
        ("lead(x / w)", "I(x / w)", -1),
        ("lag(lag(x), k=3)", "x", 4),
        ("lead(x):lead(w)", "w:x", -1),
        ("lag(diff(x))", "diff(x)", 1),
        ("lag(np.log(x))", "log(x)", 1),
        ("diff(x)", "x", None),
        ("lag(x):w", "x:w", None),
        ("lag(log(x))", "x", None),
    ],
)
def test_leads_and_lags_are_recognised_however_written(term, base, k):
    assert periods_back(*parse_terms(term), *parse_terms(base)) == k


def test_a_contrast_may_be_named_without_calling_it():
    data = random_panel()
    assert_same(hetiv.fit("y ~ C(g, Treatment)", data), hetiv.fit("y ~ g", data))
