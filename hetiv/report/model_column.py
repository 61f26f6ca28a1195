"""One model as a column of a regression table, from hetiv or from another package."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hetiv.errors import HetivError
from hetiv.linalg.segments import Floats

STATISTICS = {
    "nobs": "Observations",
    "n_units": "Units",
    "rsquared": "R²",
    "first_stage_f": "First-stage F",
    "copula_strength": "Copula strength",
    "regressor_endogeneity": "Regressor endogeneity",
    "slope_endogeneity": "Slope endogeneity",
}


@dataclass(frozen=True, eq=False)
class ModelColumn:
    """What a table needs of a result.

    Attributes
    ----------
    interval : alpha to (coefficients, 2).
    errors : the kind of standard error, in words.
    effects : the effects that the model has, one Yes/No row each.
    statistics : values by a key of `STATISTICS`, or by their own label. A function is called only
        if its row is shown.
    shown : the statistics shown unless the user chooses.
    terms : each coefficient's term, where it has several, so that `keep` and `drop` can name it.
    notes : what a reader of the table must be told, such as a fit that did not converge.
    """

    title: str
    outcome: str
    names: Sequence[str]
    params: Floats
    bse: Floats
    pvalues: Floats
    interval: Callable[[float], Floats]
    errors: str
    effects: Sequence[str] = ()
    statistics: Mapping[str, object] = field(default_factory=dict)
    shown: Sequence[str] = ("nobs", "n_units")
    terms: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def statistic(self, key: str) -> object:
        """Return a statistic's value, or None if this model does not have it."""
        value = self.statistics.get(key)
        return value() if callable(value) else value


def model_columns(result: Any) -> list[ModelColumn]:
    """Return the columns of a hetiv, statsmodels or linearmodels result."""
    if hasattr(result, "_table_columns"):
        return list(result._table_columns())
    library = type(result).__module__.partition(".")[0]
    if library in ("statsmodels", "linearmodels") and np.ndim(getattr(result, "params", 0)) == 1:
        return [_statsmodels(result) if library == "statsmodels" else _linearmodels(result)]
    raise HetivError(
        f"Cannot put a {type(result).__name__} in a table. Pass fitted results of hetiv, or of "
        "one equation in statsmodels or linearmodels."
    )


def _names(names: Sequence[object]) -> list[str]:
    return ["Intercept" if name == "const" else str(name) for name in names]


def _errors(kind: str) -> str:
    known = {"nonrobust": "classical", "unadjusted": "classical", "cluster": "clustered"}
    return f"robust ({kind})" if kind.startswith("HC") else known.get(kind.lower(), kind)


def _statsmodels(result: Any) -> ModelColumn:
    return ModelColumn(
        type(result.model).__name__,
        str(result.model.endog_names),
        _names(getattr(result.params, "index", result.model.exog_names)),
        np.asarray(result.params),
        np.asarray(result.bse),
        np.asarray(result.pvalues),
        lambda alpha: np.asarray(result.conf_int(alpha)),
        _errors(getattr(result, "cov_type", "nonrobust")),
        statistics={"nobs": int(result.nobs), "rsquared": getattr(result, "rsquared", None)},
    )


def _linearmodels(result: Any) -> ModelColumn:
    model = result.model
    panel = hasattr(result, "entity_info")
    effects = []
    if panel:
        unit, time = model.dependent.index.names
        effects += [str(unit or "Unit")] if getattr(model, "entity_effects", False) else []
        effects += [str(time or "Time")] if getattr(model, "time_effects", False) else []
        effects += ["Other"] if getattr(model, "other_effects", False) else []
    return ModelColumn(
        type(model).__name__,
        str((model.dependent.vars if panel else model.dependent.cols)[0]),
        _names(result.params.index),
        result.params.to_numpy(),
        result.std_errors.to_numpy(),
        result.pvalues.to_numpy(),
        lambda alpha: result.conf_int(1 - alpha).to_numpy(),
        _errors(str(getattr(result, "cov_type", None) or result._cov_type).lower()),
        effects,
        {
            "nobs": int(result.nobs),
            "n_units": int(result.entity_info["total"]) if panel else None,
            "rsquared": result.rsquared,
        },
    )
