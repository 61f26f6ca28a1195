"""Chooses the estimator for a formula and its options."""

from hetiv.api.options import FitOptions
from hetiv.errors import check_choice
from hetiv.formula.terms import Formula
from hetiv.inference.method import LEAST_SQUARES, Method


def choose_method(formula: Formula, options: FitOptions) -> Method:
    """Return the estimator with its covariances."""
    check_choice("method", options.method, (None, "mean_group"))
    check_choice("bias_correction", options.bias_correction, (None,))
    check_choice("min_f", options.min_f, (None,))
    return LEAST_SQUARES
