"""Panel estimators for effects that differ by unit and regressors that are endogenous."""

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
from hetiv.errors import DataError, FormulaError, HetivError, HetivWarning, IdentificationError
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
