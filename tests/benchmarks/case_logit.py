"""The mixed logit on Ecdat/Yogurt: five coefficients, all normal, 500 draws a household."""

import warnings

import numpy as np
import pandas as pd

from hetiv import HetivWarning, choice_logit
from tests.logit_support import YOGURT_BRANDS, yogurt

TITLE = "Mixed logit on Ecdat/Yogurt, 500 draws"
PEER = "xlogit"
TARGET = 1
TOLERANCE = None  # the two use different draws
DRAWS = 500


def setup():
    from xlogit import MixedLogit

    warnings.filterwarnings("ignore", "Another set of draws", HetivWarning)  # 500 are few here
    data = yogurt()
    terms = ["price", "feat", *YOGURT_BRANDS[1:]]

    def ours():
        result = choice_logit(
            f"chosen ~ {' + '.join(terms)}",
            data,
            unit="id",
            occasion="trip",
            product="brand",
            random=terms,
            draws=DRAWS,
        )
        return pd.concat([result.params, result.bse]).to_numpy()

    def peer():
        model = MixedLogit()
        model.fit(
            data[terms],
            data["chosen"],
            terms,
            alts=data["brand"],
            ids=data["trip"],
            panels=data["id"],
            randvars=dict.fromkeys(terms, "n"),
            n_draws=DRAWS,
            verbose=0,
        )
        return np.concatenate([model.coeff_, model.stderr])

    return ours, peer
