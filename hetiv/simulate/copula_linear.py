"""The linear designs of Park and Gupta, "Handling Endogenous Regressors by Joint Estimation
Using Copulas". None has an intercept, and the paper's estimator is told so."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hetiv.errors import check_choice, check_count
from hetiv.linalg.segments import Floats
from hetiv.simulate.simulated import Simulated

_KERNEL = "cdf='kernel', two_stage=False"
_FORMULA = f"y ~ 0 + copula(p, {_KERNEL})"
_ROWS = {1: 200, 2: 200, 3: 200, 6: 500, 7: 200, 8: 300, 9: 300}
_VARIANTS: dict[int, tuple[str, ...]] = {
    3: ("ali_mikhail_haq", "plackett", "farlie_gumbel_morgenstern", "clayton", "frank"),
    7: ("poisson", "bernoulli", "uniform", "negative_binomial"),
    9: ("exogenous", "endogenous"),
}


def park_gupta(
    case: int = 1, n_rows: int | None = None, *, variant: str | None = None, seed: int = 0
) -> Simulated:
    """Draw from one of Park and Gupta's linear cases, in which p is correlated with the error.

    Parameters
    ----------
    case : {1, 2, 3, 6, 7, 8, 9}
        1: uniform p, with an instrument z. 2: normal p and a uniform error. 3: normal p and a
        copula that is not Gaussian. 6: two extreme-value regressors, p1 and p2. 7: discrete p.
        8: a random slope that is correlated with p. 9: p has a latent instrument of two classes.
    n_rows : int, optional
        By default the paper's: 500 in case 6, 300 in cases 8 and 9, and otherwise 200.
    variant : str, optional
        By default the first listed. Case 3: ``"ali_mikhail_haq"``, ``"plackett"``,
        ``"farlie_gumbel_morgenstern"``, ``"clayton"``, ``"frank"``. Case 7: ``"poisson"``,
        ``"bernoulli"``, ``"uniform"``, ``"negative_binomial"``. Case 9, the latent instrument:
        ``"exogenous"``, ``"endogenous"``.
    seed : int

    Examples
    --------
    >>> draw = park_gupta(6)
    >>> draw.data.shape, draw.truth["p1"]
    ((500, 3), -1.0)
    """
    check_choice("case", case, tuple(_ROWS))
    variants = _VARIANTS.get(case, (None,))
    variant = variants[0] if variant is None else variant
    check_choice("variant", variant, variants)
    n_rows = _ROWS[case] if n_rows is None else n_rows
    check_count("n_rows", n_rows)
    return _CASES[case](np.random.default_rng(seed), n_rows, variant)


def correlated_normals(
    generator: np.random.Generator, shape: tuple[int, ...], *correlations: float
) -> Floats:
    """Return standard normals, (variables, *shape), given their correlations' upper triangle."""
    count = {1: 2, 3: 3}[len(correlations)]
    matrix = np.eye(count)
    matrix[np.triu_indices(count, 1)] = correlations
    root = np.linalg.cholesky(matrix.T)
    return np.tensordot(root, generator.standard_normal((count, *shape)), axes=1)


def unit_exponential(scores: Floats) -> Floats:
    """Return −ln(1 − Φ(z)), which is exponential; its log has the extreme-value distribution."""
    return -special.log_ndtr(-scores)


def _one_regressor(p: Floats, error: Floats, formula: str = _FORMULA, **more: Floats) -> Simulated:
    return Simulated(pd.DataFrame({"y": error - p, "p": p, **more}), {"p": -1.0}, formula)


def _uniform_regressor(generator: np.random.Generator, n: int, _: None) -> Simulated:
    error, p, z = correlated_normals(generator, (n,), 0.5, 0.0, 0.8)
    return _one_regressor(special.ndtr(p), error, z=special.ndtr(z))


def _uniform_error(generator: np.random.Generator, n: int, _: None) -> Simulated:
    error, p = correlated_normals(generator, (n,), 0.5)
    return _one_regressor(1 + p, special.ndtr(error) - 0.5)


def _other_copula(generator: np.random.Generator, n: int, family: str) -> Simulated:
    """Draw u, then v from ∂C/∂u by bisection."""
    u, level = generator.random((2, n))
    v, conditional = np.full(n, 0.5), _CONDITIONALS[family]
    for step in 0.5 ** np.arange(2, 45):
        v += np.where(conditional(u, v) < level, step, -step)
    return _one_regressor(1 + special.ndtri(u), special.ndtri(v))


def _plackett(u: Floats, v: Floats, theta: float = 20.0) -> Floats:
    total = 1 + (theta - 1) * (u + v)
    return 0.5 - 0.5 * (total - 2 * theta * v) / np.sqrt(total**2 - 4 * u * v * theta * (theta - 1))


def _frank(u: Floats, v: Floats, theta: float = 2.0) -> Floats:
    a, b = np.expm1(-theta * u), np.expm1(-theta * v)
    return (1 + a) * b / (np.expm1(-theta) + a * b)


# ∂C(u, v)/∂u at the paper's parameters.
_CONDITIONALS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "ali_mikhail_haq": lambda u, v: (v / (u + v - u * v)) ** 2,
    "plackett": _plackett,
    "farlie_gumbel_morgenstern": lambda u, v: v * (1 + (1 - 2 * u) * (1 - v)),
    "clayton": lambda u, v: u**-3 * (u**-2 + v**-2 - 1) ** -1.5,
    "frank": _frank,
}


def _two_regressors(generator: np.random.Generator, n: int, _: None) -> Simulated:
    error, first, second = correlated_normals(generator, (n,), 0.5, 0.5, 0.1)
    p1 = 1.5 + 0.2 * np.log(unit_exponential(first))
    p2 = 1.0 + 0.3 * np.log(unit_exponential(second))
    data = pd.DataFrame({"y": p2 - p1 + 0.5 * error, "p1": p1, "p2": p2})
    truth = {"p1": -1.0, "p2": 1.0, "copula(p1)": 0.25 / 1.1, "copula(p2)": 0.25 / 1.1}
    return Simulated(data, truth, f"y ~ 0 + copula(p1, {_KERNEL}) + copula(p2, {_KERNEL})")


def _discrete_regressor(generator: np.random.Generator, n: int, name: str) -> Simulated:
    from scipy import stats

    families: dict[str, tuple[Any, ...]] = {
        "bernoulli": (stats.bernoulli, 0.5),
        "uniform": (stats.randint, 0, 5),
        "poisson": (stats.poisson, 4),
        "negative_binomial": (stats.nbinom, 4, 0.5),
    }
    family, *parameters = families[name]
    error, scores = correlated_normals(generator, (n,), 0.5)
    p, sd = family.ppf(special.ndtr(scores), *parameters), float(family.std(*parameters))
    data = pd.DataFrame({"y": sd * error - p, "p": p})
    formula = "y ~ 0 + copula(p, cdf='discrete', two_stage=False)"
    return Simulated(data, {"p": -1.0, "copula(p)": sd / 2}, formula, {"seed": _seed(generator)})


def _seed(generator: np.random.Generator) -> int:
    """Give each replication its own random scores."""
    return int(generator.integers(2**32))


def _random_slope(generator: np.random.Generator, n: int, _: None) -> Simulated:
    slope, p = 1 + correlated_normals(generator, (n,), 0.5)
    data = pd.DataFrame({"y": p * slope + generator.standard_normal(n), "p": p})
    formula = f"y ~ 0 + copula(p, {_KERNEL}, slope=True)"
    return Simulated(data, {"p": 1.0, "p:copula(p)": 0.5}, formula)


def _latent_instrument(generator: np.random.Generator, n: int, instrument: str) -> Simulated:
    link = 0.5 if instrument == "endogenous" else 0.0
    error, noise, index = correlated_normals(generator, (n,), 0.5, link, 0.0)
    p = 4.0 * (index >= 0) + noise
    return Simulated(pd.DataFrame({"y": p + error, "p": p}), {"p": 1.0}, _FORMULA)


_CASES: dict[int, Callable[[np.random.Generator, int, Any], Simulated]] = {
    1: _uniform_regressor,
    2: _uniform_error,
    3: _other_copula,
    6: _two_regressors,
    7: _discrete_regressor,
    8: _random_slope,
    9: _latent_instrument,
}
