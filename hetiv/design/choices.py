"""Individual choices: who chose what on each occasion, and the product-markets they fall in."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hetiv.design.builder import SampleBuilder
from hetiv.design.choice_sets import SetIds, require_nested, runs, with_sets
from hetiv.design.design import Column, Design, Grouping
from hetiv.errors import DataError, FormulaError, counted
from hetiv.formula.terms import INTERCEPT, Role
from hetiv.linalg.segments import Bools, Floats, Ints, Segments, group_sums

NO_PURCHASE = "in a product-market with no purchase"
UNBOUNDED = "in a product-market with no finite mean utility"


@dataclass(frozen=True, eq=False)
class Choices:
    """A design arranged by `SetIds`, and whether buying nothing is an alternative."""

    design: Design
    outside: bool

    @property
    def sets(self) -> Segments:
        """The rows of each occasion."""
        return self.design.segments

    @cached_property
    def units(self) -> Segments:
        """The occasions of each unit; without a unit, each occasion stands alone."""
        unit = self.design.groups.get("unit")
        return runs(np.arange(len(self.sets)) if unit is None else unit.codes[self.sets.starts])

    @cached_property
    def chosen(self) -> Bools:
        """Which rows were chosen."""
        return self.design.outcomes[0].values == 1

    @cached_property
    def cells(self) -> Grouping:
        """Each row's product-market, numbered by market and then product, labelled by a row."""
        market, product = self.design.groups["market"], self.design.groups["product"]
        keys = market.codes * len(product.labels) + product.codes
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        return Grouping("product-market", codes, first)

    @cached_property
    def purchases(self) -> Floats:
        """How often each product-market was chosen."""
        return self.by_cell(self.design.outcomes[0].values)

    @cached_property
    def markets(self) -> Segments:
        """The product-markets of each market."""
        return runs(self.design.groups["market"].codes[self.cells.labels])

    @cached_property
    def own_columns(self) -> tuple[Column, ...]:
        """The regressors whose coefficients the likelihood gives.

        With markets, these are the ones that differ between buyers of a product in a market.
        """
        if "market" in self.design.groups:
            return tuple(c for c in self.design.regressors if not self.is_shared(c.values))
        return tuple(c for c in self.design.regressors if self.outside or c.term != INTERCEPT)

    def is_shared(self, values: Floats | Ints) -> bool:
        """Whether all buyers of a product in a market have one value, up to rounding."""
        first = values[self.cells.labels][self.cells.codes]
        return bool(np.abs(values - first).max() <= 1e-10 * np.ptp(values))

    def by_cell(self, values: Floats) -> Floats:
        """Sum (..., rows) to (..., product-markets)."""
        return group_sums(values, self.cells.codes, len(self.cells.labels))

    def by_unit(self, values: Floats) -> Floats:
        """Sum (..., rows) to (..., units)."""
        return self.units.sum(self.sets.sum(values))

    def market_design(self) -> Design:
        """Return step two's design: a row for each product-market, a segment for each market."""
        design = self.design
        for column in design.columns:
            if column.role is not Role.EXOGENOUS and not self.is_shared(column.values):
                raise FormulaError(
                    f"{column.name} differs between buyers of one product in one market, but the "
                    "correction works on one value for each. Use its mean by product and market; "
                    "a buyer's own deviation from that can be another term."
                )
        if (copula := design.groups.get("copula")) and not self.is_shared(copula.codes):
            raise FormulaError(f"by= must group products or markets, and {copula.name!r} does not.")
        own = {column.name for column in self.own_columns}
        shared = replace(design, columns=tuple(c for c in design.columns if c.name not in own))
        return with_sets(shared.take_rows(self.cells.labels), self.markets, "market")


def read_choices(design: Design, ids: SetIds, outside: bool | None) -> Choices:
    """Check the outcome and the ids. If `outside` is None, an occasion without a choice sets it."""
    design = ids.arrange(design)
    outcome, sets = design.outcomes[0], design.segments
    if (odd := (outcome.values != 0) & (outcome.values != 1)).any():
        raise DataError(
            f"{outcome.name} must be 1 for the chosen product and 0 for the others, but it is "
            f"{outcome.values[odd][0]:g} at {ids.describe(design.rows[odd][0])}. For counts by "
            "market use share_logit."
        )
    counts, first_rows = sets.sum(outcome.values), design.rows[sets.starts]
    if (many := counts > 1).any():
        raise DataError(
            f"{counts[many][0]:.0f} products are chosen on one occasion, at "
            f"{ids.describe(first_rows[many][0])} ({counted(many.sum(), 'such occasion')} in all). "
            "A logit allows one choice: give each purchase an occasion of its own."
        )
    if not counts.any():
        raise DataError(f"{outcome.name} is 0 in every row: no product is ever chosen.")
    if outside is False and (none := counts == 0).any():
        raise DataError(
            f"No product is chosen at {ids.describe(first_rows[none][0])} "
            f"({counted(none.sum(), 'such occasion')} in all). Remove them, or pass outside=True "
            "if buying nothing is an alternative."
        )
    if outside and counts.all():
        raise DataError(
            "outside=True, but a product is chosen on every occasion. Add the occasions without a "
            "purchase, or pass outside=False."
        )
    choices = Choices(design, not counts.all())
    _check_nesting(choices)
    return choices


def _check_nesting(choices: Choices) -> None:
    groups, sets = choices.design.groups, choices.sets
    occasions = Grouping("occasion", sets.codes(), np.arange(len(sets)))
    if "market" in groups:
        require_nested(occasions, groups["market"], "Each occasion must lie in one market.")
    if "cluster" in groups:
        inner = groups.get("market") or groups.get("unit") or occasions
        require_nested(inner, groups["cluster"], f"Each {inner.name} must lie in one cluster.")


def without_unbounded_cells(builder: SampleBuilder, choices: Choices) -> SampleBuilder:
    """Drop the product-markets whose mean utility has no finite estimate.

    Nobody buying a product in a market puts its mean utility at −∞, which is the same as leaving
    it out of those choice sets. Any other such product-market takes with it the occasions on which
    it was chosen, as does a market that is left with nothing to compare.
    """
    rows, sets, cells = choices.design.rows, choices.sets, choices.cells.codes
    unbounded = ~_bounded_cells(choices)[cells]
    unsold = (choices.purchases == 0)[cells]
    builder = builder.without_rows(rows[unsold], NO_PURCHASE)
    lost = sets.spread(sets.sum(unbounded & choices.chosen) > 0)
    return builder.without_rows(rows[unbounded | lost], UNBOUNDED)


def _bounded_cells(choices: Choices) -> Bools:
    """Mark each market's main group of alternatives, in which chains of choices run both ways.

    A chain runs from a chosen alternative to a rejected one. The main group is the one with the
    outside good, or else the largest.
    """
    from scipy import sparse
    from scipy.sparse import csgraph

    sets, cells, markets = choices.sets, choices.cells.codes, choices.markets
    nothing = markets.n_rows + markets.codes()  # one more node a market, for the outside good
    picked = nothing[cells[sets.starts]]
    picked[sets.codes()[choices.chosen]] = cells[choices.chosen]
    winners, losers = sets.spread(picked), cells
    if choices.outside:
        winners, losers = np.append(winners, picked), np.append(cells, nothing[cells[sets.starts]])
    n_nodes = markets.n_rows + len(markets)
    graph = sparse.csr_matrix((np.ones(len(winners)), (winners, losers)), (n_nodes, n_nodes))
    component = csgraph.connected_components(graph, connection="strong")[1]
    own = component[: markets.n_rows]
    if choices.outside:
        return own == component[nothing]
    sizes = np.bincount(own)[own]
    largest = own[np.lexsort([-sizes, markets.codes()])[markets.starts]]
    return (own == markets.spread(largest)) & (sizes > 1)
