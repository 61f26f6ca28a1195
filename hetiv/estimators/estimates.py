"""What every linear estimator returns."""

from dataclasses import dataclass

import numpy as np

from hetiv.design.design import Column, Design
from hetiv.linalg.segments import Bools, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """Coefficients of one equation.

    Attributes
    ----------
    label : the estimator's name in a table.
    columns : the regressors whose coefficients are reported, in order.
    coefficients : one for each column: the mean over units where it varies.
    identified : which of them the data determine. The others hold one of many values that fit
        equally well; predictions may use them, reports may not.
    unit_coefficients, unit_variances, unit_identified : (units, varying columns).
    effects : the levels of each absorbed effect.
    residuals : the outcome minus the fit with the actual regressors, not weighted.
    n_parameters : all coefficients fitted, those of units and effects included.
    notes : sentences for the summary. warnings : sentences to warn of as well.
    """

    design: Design
    label: str
    columns: tuple[Column, ...]
    coefficients: Floats
    identified: Bools
    unit_coefficients: Floats
    unit_variances: Floats
    unit_identified: Bools
    effects: tuple[Floats, ...]
    residuals: Floats
    n_parameters: int
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return tuple(column.name for column in self.columns)

    @property
    def varies(self) -> Bools:
        """Which coefficients are means over units."""
        return np.array([column.varies for column in self.columns], dtype=bool)

    @property
    def params(self) -> Floats:
        """The coefficients, with NaN where they are not identified."""
        return np.where(self.identified, self.coefficients, np.nan)

    @property
    def df_resid(self) -> int:
        """Rows minus parameters."""
        return self.design.n_rows - self.n_parameters
