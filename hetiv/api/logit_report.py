"""What `choice_logit` and `share_logit` share in turning estimates into a result."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hetiv.design.choice_sets import SetIds, named_columns
from hetiv.design.design import Column, Design
from hetiv.design.sample import Sample
from hetiv.errors import counted, listing, warn
from hetiv.estimators.control_terms import error_correlations
from hetiv.estimators.least_squares import LeastSquares
from hetiv.estimators.logit.correction import MIN_MARKETS_A_PRODUCT, Correction
from hetiv.estimators.logit.draws import balanced_draws
from hetiv.estimators.logit.optimise import Convergence, Search
from hetiv.estimators.logit.substitution import Population
from hetiv.formula.terms import Role
from hetiv.inference.checks import Check
from hetiv.inference.covariance import Covariance
from hetiv.inference.first_stage import first_stages
from hetiv.inference.logit_checks import (
    convergence_check,
    copula_checks,
    empty_cells_check,
    first_stage_check,
    spread_checks,
)
from hetiv.linalg.segments import Floats, Ints
from hetiv.results.demand import Demand, Source
from hetiv.results.logit import LogitReport, LogitResults


@dataclass(frozen=True, eq=False)
class MarketStep:
    """The equation for the mean utilities.

    Attributes
    ----------
    design : a row for each product-market, with δ as its outcome.
    controls : the copulas' columns. variance : of the shock, given them.
    empty : the rows of the caller's table that were dropped for want of a purchase.
    linear : the regression, where there was one.
    """

    design: Design
    correction: Correction
    controls: Sequence[Column]
    variance: float
    empty: Ints
    linear: LeastSquares | None = None

    @classmethod
    def of_regression(
        cls, design: Design, correction: Correction, linear: LeastSquares, empty: Ints
    ) -> "MarketStep":
        """Describe a linear step."""
        variance = linear.residuals @ linear.residuals / design.n_rows
        if correction.market_effects:
            variance *= design.n_rows / (design.n_rows - design.n_units)
        controls = linear.columns[len(design.regressors) :]
        return cls(design, correction, controls, float(variance), empty, linear)

    @property
    def effects(self) -> tuple[Floats, ...]:
        """The levels of the formula's absorbed effects."""
        return () if self.linear is None else self.linear.effects[: len(self.design.effects)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """The estimates of any route.

    Attributes
    ----------
    columns, coefficients : the regressors and control terms; `identified` marks those reported.
    spreads : by random column; a sign says only which way the draws were used.
    covariance : of the coefficients, then the absolute spreads.
    """

    method: str
    columns: Sequence[Column]
    coefficients: Floats
    identified: Sequence[bool] | None = None
    spreads: dict[str, float]
    covariance: Covariance
    convergence: Convergence
    step: MarketStep | None
    outside: bool
    counts: dict[str, int]
    facts: list[tuple[str, str]]
    log_likelihood: float = np.nan
    checks: list[Check] = field(default_factory=list)
    notes: Sequence[str] = ()
    table_notes: Sequence[str] = ()


def logit_results(
    fitted: Fitted, sample: Sample, ids: SetIds, source: Source, search: Search
) -> LogitResults:
    """Run the checks, give the warnings, and label the estimates."""
    names = [column.name for column in fitted.columns]
    coefficients = dict(zip(names, fitted.coefficients.tolist(), strict=True))
    known = np.ones(len(names), bool) if fitted.identified is None else fitted.identified
    params = dict(zip(names, np.where(known, fitted.coefficients, np.nan).tolist(), strict=True))
    params |= {f"sd({name})": abs(spread) for name, spread in fitted.spreads.items()}
    with np.errstate(invalid="ignore"):
        errors = dict(zip(params, np.sqrt(fitted.covariance.matrix.diagonal()), strict=True))
    step, hidden = fitted.step, _levels_only(fitted)
    grave = [convergence_check(fitted.convergence), *fitted.checks]
    other = spread_checks({n: abs(s) / errors[f"sd({n})"] for n, s in fitted.spreads.items()})
    stages = (
        first_stages(step.linear, "cluster") if step and step.linear and step.linear.first else []
    )
    shocks = None
    if step is not None:
        shocks = _shocks(step, coefficients, ids)
        if step.linear is not None:
            grave.append(empty_cells_check(int(np.isinf(shocks).sum()), step.design.n_rows))
        identification, distribution = copula_checks(step.design, step.correction, errors)
        grave += [*identification, *map(first_stage_check, stages)]
        other += distribution
    for message in (*(check.note for check in grave if not check.ok), *fitted.covariance.warnings):
        warn(message)
    shown = [j for j, name in enumerate(params) if name not in hidden]
    report = LogitReport(
        label=_label(fitted, sample),
        method=fitted.method,
        params={name: value for name, value in params.items() if name not in hidden},
        terms={column.name: column.term for column in fitted.columns},
        covariance=replace(
            fitted.covariance, matrix=fitted.covariance.matrix[np.ix_(shown, shown)]
        ),
        counts=fitted.counts,
        facts=fitted.facts + _facts(fitted, sample, search),
        checks=grave + other,
        log_likelihood=fitted.log_likelihood,
        rho=_rho(step, coefficients) if step and step.controls else {},
        first_stages=stages,
        notes=[*fitted.notes, *(step.linear.notes if step and step.linear else ())],
        table_notes=fitted.table_notes,
    )
    draws = balanced_draws(len(fitted.spreads), search.draws, search.seed)
    population = Population(np.array(list(fitted.spreads.values())), draws, fitted.outside)
    effects = step.effects if step else ()
    demand = Demand(
        sample, source, coefficients, effects, tuple(fitted.spreads), population, shocks
    )
    return LogitResults(report, demand)


def _levels_only(fitted: Fitted) -> set[str]:
    """Return the coefficients that mean nothing: without an outside good, the intercept."""
    return set() if fitted.outside else {"Intercept"}


def _label(fitted: Fitted, sample: Sample) -> str:
    model = "mixed logit" if fitted.spreads else "logit"
    if sample.formula.copulas:
        return f"Copula {model}"
    return f"IV {model}" if sample.formula.with_role(Role.INSTRUMENT) else model.capitalize()


def _facts(fitted: Fitted, sample: Sample, search: Search) -> list[tuple[str, str]]:
    facts, formula, step = [], sample.formula, fitted.step
    if fitted.spreads:
        draws = f"independent normals, {counted(search.draws, 'draw')}"
        facts.append(("Random", f"{listing(fitted.spreads)}; {draws}"))
    endogenous = listing(term.name for term in formula.with_role(Role.ENDOGENOUS))
    if instruments := formula.with_role(Role.INSTRUMENT):
        facts.append(("Instrumented", f"{endogenous} by {listing(t.name for t in instruments)}"))
    if step is None:
        return facts
    product, plan = step.design.groups["product"].name, step.correction.plan
    pooled = f"all products, as some are in under {MIN_MARKETS_A_PRODUCT} markets"
    if plan is not None:
        within = plan.by or (product if step.correction.by_product else None)
        ranks = f"within each {within}" if within else f"over {pooled}"
        facts.append(("Copula", f"{endogenous}, ranked {ranks}"))
    if fitted.method == "likelihood" or (fitted.method == "inversion" and fitted.spreads):
        variance = f"for each {product}" if step.correction.by_product else f"for {pooled}"
        facts.append(("Shocks", f"independent normals, one variance {variance}"))
    if effects := step.design.effects:
        facts.append(("Absorbed", listing(f"{e.name}, {len(e.labels):,} levels" for e in effects)))
    if step.linear is not None and (n_empty := len(step.empty)):
        facts.append(("No purchase", f"{counted(n_empty, 'product-market')}, left out"))
    return facts


def _rho(step: MarketStep, coefficients: dict[str, float]) -> dict[str, float]:
    """Return ρ by regressor; with ``by=``, by regressor and group, from the pooled variance."""
    plan = step.correction.plan
    assert plan is not None
    values = np.array([column.values for column in step.controls])
    gamma = np.array([coefficients[column.name] for column in step.controls])
    plain = not any(options.two_stage for options in plan.options.values())
    groups = step.design.groups["copula"] if plan.by else None
    count = len(groups.labels) if groups else 1
    rho: dict[str, float] = {}
    for j in range(count):
        own = values[j::count, groups.codes == j] if groups else values
        covariance = np.atleast_2d(np.cov(own, bias=True))
        found = error_correlations(covariance, gamma[j::count], step.variance, plain)[0]
        suffix = f"[{groups.labels[j]}]" if groups else ""
        rho |= {name + suffix: float(r) for name, r in zip(plan.options, found, strict=True)}
    return rho


def _shocks(step: MarketStep, coefficients: dict[str, float], ids: SetIds) -> pd.Series:
    """Return δ less the regressors' part, by market and product; −∞ where nobody bought."""
    design = step.design
    names = [column.name for column in design.regressors]
    explained = np.array([coefficients[name] for name in names]) @ named_columns(design, names)
    for levels, effect in zip(step.effects, design.effects, strict=True):
        explained += levels[effect.codes]
    shocks = design.outcomes[0].values - explained
    if step.correction.market_effects:
        shocks = design.segments.demean(shocks)
    rows, options = np.append(design.rows, step.empty), ("market", "product")
    index = pd.MultiIndex(
        [ids.labels[option].levels for option in options],
        [ids.labels[option].codes[rows] for option in options],
        names=[ids.names[option] for option in options],
    )
    return pd.Series(np.append(shocks, np.full(len(step.empty), -np.inf)), index, name="shocks")
