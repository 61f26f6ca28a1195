"""One draw from a simulation design."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hetiv.api.model import fit


@dataclass(frozen=True, eq=False)
class Simulated:
    """Simulated data with the truth behind them, and the paper's own estimator for them.

    Attributes
    ----------
    data : pandas.DataFrame
    truth : dict
        True values by their label in a result's `params`.
    formula, options, function
        The paper's estimator is ``function(formula, data, **options)``.

    Examples
    --------
    >>> import hetiv
    >>> draw = hetiv.simulate.per_cluster_iv(n_units=50, n_periods=100, seed=1)
    >>> draw.truth, draw.fit().estimator
    ({'x': 1.0}, 'Per-cluster IV')
    """

    data: pd.DataFrame
    truth: Mapping[Any, float]
    formula: str
    options: Mapping[str, Any] = field(default_factory=dict)
    function: Callable[..., Any] = fit

    def fit(self, formula: str | None = None, **options: Any) -> Any:
        """Fit the design's own formula or another, with its options and any that are given."""
        return self.function(formula or self.formula, self.data, **{**self.options, **options})
