"""C-GMM with bagging against the customary estimator, Fuller LIML on variety dummies."""

import numpy as np
import pandas as pd

import hetiv

TITLE = "C-GMM with bagging, 100 varieties × 50 periods"
PEER = "linearmodels' Fuller LIML on variety dummies"
TARGET = 5
TOLERANCE = None


def setup():
    from linearmodels.iv import IVLIML

    data = hetiv.simulate.ces_varieties(100, 50).data

    def ours():
        res = hetiv.ces_demand("log_value ~ log_price", data, unit="unit", time="time")
        return np.concatenate([res.theta, res.params, res.bse])

    def peer():
        changes = data.set_index(["unit", "time"]).groupby("unit").diff().dropna()
        relative = changes.drop(1).sub(changes.loc[1], level="time").reset_index()
        p, s = relative["log_price"], relative["log_value"]
        regressors = pd.DataFrame({"theta1": s**2, "theta2": p * s})
        dummies = pd.get_dummies(relative["unit"], prefix="unit", dtype=float)
        res = IVLIML(p**2, None, regressors, dummies, fuller=1).fit()
        return np.concatenate([res.params, res.std_errors])

    return ours, peer
