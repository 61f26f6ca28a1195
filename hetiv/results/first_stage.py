"""The first stage of an instrumental-variables fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hetiv.inference.first_stage import FirstStageFit
from hetiv.linalg.segments import Floats
from hetiv.report.layout import Cell, Layout, format_number
from hetiv.report.model_column import ModelColumn
from hetiv.report.table import Table
from hetiv.results.base import Results


class FirstStage:
    """How the instruments move each endogenous term; the `first_stage` of a result.

    Coefficients are labelled by instrument; with several endogenous terms, by (term, instrument).
    Tables by unit have no columns where the first stage is common to all units. It can be a column
    of `hetiv.table`.
    """

    def __init__(self, stages: Sequence[FirstStageFit], units: pd.Index):
        self._stages, self._units = stages, units
        self._views = [
            Results(
                label="First stage",
                outcome=stage.name,
                names=stage.fit.names[-stage.n_instruments :],
                values=stage.fit.params[-stage.n_instruments :],
                covariance=stage.covariance.of_last(stage.n_instruments),
                nobs=stage.fit.design.n_rows,
            )
            for stage in stages
        ]

    @property
    def params(self) -> pd.Series:
        """The instruments' coefficients; their means where they vary."""
        return pd.Series(
            np.concatenate([v.params for v in self._views]), self._labels, name="params"
        )

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`."""
        return pd.Series(np.concatenate([v.bse for v in self._views]), self._labels, name="bse")

    @property
    def f(self) -> pd.Series:
        """The overall F of the instruments for each endogenous term, with the fit's covariance."""
        return pd.Series({s.name: s.overall_test().statistic for s in self._stages}, name="f")

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's coefficients on the instruments."""
        if not self._stages[0].varies:
            return pd.DataFrame(index=self._units)
        blocks = [
            np.where(s.fit.unit_identified[:, -s.n_instruments :], s.unit_coefficients, np.nan)
            for s in self._stages
        ]
        return pd.DataFrame(np.hstack(blocks), self._units, self._labels)

    @property
    def unit_f(self) -> pd.DataFrame:
        """Each unit's classical F of the instruments, units × endogenous terms."""
        return self._by_unit({s.name: s.unit_f() for s in self._stages if s.varies})

    def summary(self) -> Table:
        """Return the instruments' coefficients and their strength."""
        titles = ["", "Estimate", "Std. error", "t", "p", "[0.025", "0.975]"]
        sections, notes = [], []
        for stage, view in zip(self._stages, self._views, strict=True):
            rows = view._coefficient_rows(0.05, 4)
            sections.append([[Cell(f"{stage.name} on {row[0].text}"), *row[1:]] for row in rows])
            notes.append(f"{stage.overall_test()}.")
            if stage.varies:
                low, median = np.nanquantile(stage.unit_f(), [0, 0.5], method="lower")
                notes.append(
                    f"Unit F for {stage.name}: median {format_number(median, 1)}, "
                    f"least {format_number(low, 1)}."
                )
        facts = [("Std. errors", self._views[0]._describe_errors())]
        return Table(Layout([[Cell(t) for t in titles]], sections, "First stage", facts, notes))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    def _table_columns(self) -> list[ModelColumn]:
        return [column for view in self._views for column in view._table_columns()]

    @property
    def _labels(self) -> pd.Index:
        instruments = self._views[0].params.index
        if len(self._stages) == 1:
            return instruments
        return pd.MultiIndex.from_product([[stage.name for stage in self._stages], instruments])

    def _by_unit(self, columns: dict[str, Floats]) -> pd.DataFrame:
        return pd.DataFrame(columns, self._units)
