"""2sCOPE-MG with week effects against pyfixest's fixed-effects IV."""

import numpy as np

import hetiv
from hetiv.simulate.copula_panels import copula_panel

TITLE = "2sCOPE-MG with week effects, 5,000 stores × 220 weeks, 10% of rows missing"
PEER = "pyfixest's fixed-effects IV, clustered"
TARGET = 1
TOLERANCE = None


def setup():
    import pyfixest

    generator = np.random.default_rng(0)
    data = copula_panel("1.3", 5000, 220).data
    data["z"] = data["p"] + generator.standard_normal(len(data))  # only its cost in time matters
    data = data[generator.random(len(data)) >= 0.1].reset_index(drop=True)

    def ours():
        res = hetiv.fit("y ~ copula(p) + w + C(time) | het(unit)", data, time="time")
        return np.array([res.params["p"], res.bse["p"]])

    def peer():
        res = pyfixest.feols("y ~ w | unit + time | p ~ z", data, vcov={"CRV1": "unit"})
        return np.array([res.coef()["p"], res.se()["p"]])

    return ours, peer
