"""Bootstrap bands for a mean group VAR(2) of 9 series in 26 units × 104 weeks."""

import numpy as np
from statsmodels.tsa.api import VAR
from statsmodels.tsa.vector_ar.var_model import ma_rep

from hetiv import var
from hetiv.simulate import random_var

TITLE = "VAR(2) bands, 9 series, 26 units × 104 weeks, 1,000 draws"
PEER = "a loop that simulates and refits statsmodels VARs"
TARGET = 15
TOLERANCE = None  # the draws differ, and the loop neither corrects bias nor resamples units

DRAWS, HORIZON = 1_000, 12


def setup():
    """Return both ways from a DataFrame to the bounds of Cholesky responses."""
    coefs = np.array([0.4 * np.eye(9) + 0.02, 0.1 * np.eye(9)])
    draw = random_var(26, 104, coefs=coefs, slope_sd=0.03, seed=1)
    data, names = draw.data, [f"y{j + 1}" for j in range(9)]

    def ours():
        irf = var(draw.formula, data, time="time", lags=2).irf(HORIZON, "cholesky", reps=DRAWS)
        return np.array([irf.lower, irf.upper])

    def peer():
        fits = [VAR(rows[names].to_numpy()).fit(2) for _, rows in data.groupby("unit")]
        generator, responses = np.random.default_rng(0), []
        for _ in range(DRAWS):
            refits = [
                VAR(fit.simulate_var(104, rng=generator, initial_values=fit.endog[:2])).fit(2)
                for fit in fits
            ]
            lags = np.mean([refit.coefs for refit in refits], axis=0)
            covariance = np.mean([refit.sigma_u for refit in refits], axis=0)
            responses.append(ma_rep(lags, HORIZON) @ np.linalg.cholesky(covariance))
        return np.quantile(responses, [0.025, 0.975], axis=0)

    return ours, peer
