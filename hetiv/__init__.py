"""Panel estimators for effects that differ by unit and regressors that are endogenous."""

from hetiv import simulate
from hetiv.api.ces import ces_demand
from hetiv.api.compare import compare
from hetiv.api.model import Model, fit
from hetiv.api.table import table
from hetiv.errors import DataError, FormulaError, HetivError, HetivWarning, IdentificationError
from hetiv.inference.hypothesis import HypothesisTest
from hetiv.report.layout import Raw
from hetiv.report.table import Table
from hetiv.results.base import Results
from hetiv.results.ces import CESResults
from hetiv.results.first_stage import FirstStage
from hetiv.results.linear import FitResults

__version__ = "0.1.0"

__all__ = [
    "CESResults",
    "DataError",
    "FirstStage",
    "FitResults",
    "FormulaError",
    "HetivError",
    "HetivWarning",
    "HypothesisTest",
    "IdentificationError",
    "Model",
    "Raw",
    "Results",
    "Table",
    "ces_demand",
    "compare",
    "fit",
    "simulate",
    "table",
]
