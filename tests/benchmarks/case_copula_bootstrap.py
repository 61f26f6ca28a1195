"""2sCOPE with its bootstrap against copulaendog."""

import numpy as np
import pandas as pd

import hetiv
from hetiv.simulate.copula_linear import correlated_normals, unit_exponential

TITLE = "2sCOPE, 10,000 rows, 999 bootstrap draws, one process"
PEER = "copulaendog"
TARGET = 8
TOLERANCE = 0.1  # the estimates are equal, but the standard errors come from different draws


def setup():
    import copulaendog

    p, w, error = correlated_normals(np.random.default_rng(0), (10_000,), 0.5, 0.5, 0.0)
    p, w = unit_exponential(p), unit_exponential(w)
    data = pd.DataFrame({"y": 1 + p - w + error, "p": p, "w": w})

    def ours():
        res = hetiv.fit("y ~ copula(p, cdf='ecdf', ties='max') + w", data, reps=999)
        return np.r_[res.params[["p", "w"]], res.bse[["p", "w"]]]

    def peer():
        res = copulaendog.CopReg2sCOPE("y ~ p | w", data, nboots=999, seed=0, verbose=False)
        return np.r_[res.params[["p", "w"]], res.bse[["p", "w"]]]

    return ours, peer
