"""The store panel that several cases share, and the fits that they time."""

import numpy as np

import hetiv

PER_CLUSTER = "y ~ [x ~ z] + C(time) | het(unit)"


def stores(n_units=5000, n_periods=220):
    data = hetiv.simulate.common_price_shock(n_units, n_periods).data
    return data[np.random.default_rng(0).random(len(data)) >= 0.1].reset_index(drop=True)


def ours(formula, data):
    def fit():
        result = hetiv.fit(formula, data, time="time")
        return np.array([result.params["x"], result.bse["x"]])

    fit.column_bytes = data.memory_usage(index=False).sum()
    return fit


def fixed_effects_iv(data):
    import pyfixest

    def fit():
        result = pyfixest.feols("y ~ 1 | unit + time | x ~ z", data, vcov={"CRV1": "unit"})
        return np.array([result.coef()["x"], result.se()["x"]])

    return fit
