"""Panel estimators for effects that differ by unit and regressors that are endogenous."""

import importlib as _importlib
import typing as _typing

from hetiv.errors import DataError, FormulaError, HetivError, HetivWarning, IdentificationError

if _typing.TYPE_CHECKING:
    from hetiv import simulate
    from hetiv.api.ces import ces_demand
    from hetiv.api.choice_logit import choice_logit
    from hetiv.api.compare import compare
    from hetiv.api.group_results import GroupResults
    from hetiv.api.groups import by_group
    from hetiv.api.lags import select_lags
    from hetiv.api.model import Model, fit
    from hetiv.api.plots import plot_estimates
    from hetiv.api.share_logit import share_logit
    from hetiv.api.table import table
    from hetiv.api.var import var
    from hetiv.inference.hypothesis import HypothesisTest
    from hetiv.report.layout import Raw
    from hetiv.report.table import Table
    from hetiv.results.base import Results
    from hetiv.results.ces import CESResults
    from hetiv.results.copula import CopulaResults
    from hetiv.results.dynamics import Effect
    from hetiv.results.first_stage import FirstStage
    from hetiv.results.latent import LatentResults
    from hetiv.results.linear import FitResults
    from hetiv.results.logit import LogitResults
    from hetiv.results.responses import ImpulseResponses, plot_responses
    from hetiv.results.var import VarResults

__version__ = "0.1.0"

__all__ = [
    "CESResults",
    "CopulaResults",
    "DataError",
    "Effect",
    "FirstStage",
    "FitResults",
    "FormulaError",
    "GroupResults",
    "HetivError",
    "HetivWarning",
    "HypothesisTest",
    "IdentificationError",
    "ImpulseResponses",
    "LatentResults",
    "LogitResults",
    "Model",
    "Raw",
    "Results",
    "Table",
    "VarResults",
    "by_group",
    "ces_demand",
    "choice_logit",
    "compare",
    "fit",
    "plot_estimates",
    "plot_responses",
    "select_lags",
    "share_logit",
    "simulate",
    "table",
    "var",
]

# Each name is imported on first use, so that a script pays only for the estimators that it runs.
_MODULES = {
    "CESResults": "results.ces",
    "CopulaResults": "results.copula",
    "Effect": "results.dynamics",
    "FirstStage": "results.first_stage",
    "FitResults": "results.linear",
    "GroupResults": "api.group_results",
    "HypothesisTest": "inference.hypothesis",
    "ImpulseResponses": "results.responses",
    "LatentResults": "results.latent",
    "LogitResults": "results.logit",
    "Model": "api.model",
    "Raw": "report.layout",
    "Results": "results.base",
    "Table": "report.table",
    "VarResults": "results.var",
    "by_group": "api.groups",
    "ces_demand": "api.ces",
    "choice_logit": "api.choice_logit",
    "compare": "api.compare",
    "fit": "api.model",
    "plot_estimates": "api.plots",
    "plot_responses": "results.responses",
    "select_lags": "api.lags",
    "share_logit": "api.share_logit",
    "table": "api.table",
    "var": "api.var",
}


def __getattr__(name: str) -> object:
    if name == "simulate":
        return _importlib.import_module("hetiv.simulate")
    if name not in _MODULES:
        raise AttributeError(f"module 'hetiv' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"hetiv.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
