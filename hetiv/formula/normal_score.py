"""``normal_score(x)``, a transform that formulas can call."""

from typing import Any

import numpy as np
from formulaic.utils.stateful_transforms import stateful_transform

from hetiv.linalg.ranks import normal_scores
from hetiv.linalg.segments import Floats


def _normal_score(values: Floats, _state: Any = None) -> Floats:
    """Return Φ⁻¹(average rank/(n+1)) over the sample; new values interpolate between its scores."""
    if "values" not in _state:
        _state["values"], first = np.unique(values, return_index=True)
        _state["scores"] = normal_scores(values)[first] if len(values) else values
    return np.interp(values, _state["values"], _state["scores"]) if len(values) else values


normal_score = stateful_transform(_normal_score)
