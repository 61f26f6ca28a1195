"""A factor's values on every row of a table, before any row is dropped."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hetiv.errors import FormulaError, HetivError, nearest
from hetiv.formula.expression import (
    TIME_FUNCTIONS,
    called,
    column_name,
    print_expression,
    time_arguments,
)
from hetiv.formula.scope import Scope
from hetiv.formula.terms import Factor
from hetiv.formula.values import Categories, Numbers, as_numbers, as_values, numbers_or_labels
from hetiv.linalg.segments import Bools, Ints

_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
States = dict[str, dict[str, Any]]


class Source(Protocol):
    """The table that a formula is evaluated on."""

    index: pd.Index

    def names(self) -> Iterable[str]:
        """Return the names of the columns."""

    def column(self, name: str) -> pd.Series:
        """Return one column, on the table's index."""

    def earlier_rows(self, k: int) -> Ints:
        """Return, for each row, the row of the same unit k periods earlier, or -1."""


@dataclass
class Evaluator:
    """Evaluates factors.

    Attributes
    ----------
    states : what transforms such as `center()` and `bs()` have learnt; filled where it is missing.
    sample : the rows that they learn from and apply to, outside a lag; by default all.
    used : the caller's variables that were read.
    out_of_range : a phrase for each spline that met values beyond those it learnt from.
    """

    source: Source
    scope: Scope
    states: States = field(default_factory=dict)
    sample: Bools | None = None
    used: set[str] = field(default_factory=set)
    out_of_range: list[str] = field(default_factory=list)

    def factor(self, factor: Factor, categorical: bool | None = None) -> Numbers | Categories:
        """Return the values of one factor. `categorical` fixes their kind, as it was in a fit."""
        try:
            with np.errstate(all="ignore"):
                return self._factor(factor.tree, factor.name, categorical)
        except HetivError:
            raise
        except Exception as error:
            self._refuse_text(factor.tree)
            message = f"{type(error).__name__}: {error}"
            raise FormulaError(f"Cannot evaluate {factor.name}. {message}") from error

    def _factor(self, tree: ast.expr, name: str, categorical: bool | None) -> Numbers | Categories:
        options = _category_options() if categorical else None
        if isinstance(tree, ast.Call) and called(tree) == "C" and tree.args:
            settings = ast.Call(ast.Name("_options", ast.Load()), tree.args[1:], tree.keywords)
            options = _Expression(self, None, _options=_category_options).run(settings)
            tree = tree.args[0]
        if (column := column_name(tree)) is not None:
            values = self.column(column)
            absent = values.isna().to_numpy()
        else:
            values, absent = self.expression(tree, self.sample)
        if categorical is False and isinstance(values, pd.Series):
            return Numbers(as_numbers(values, name)[None], absent)
        return as_values(values, absent, name, options, computed=column is None)

    def column(self, name: str) -> pd.Series:
        """Return a column of the table, or refuse with the nearest names."""
        if name not in self.source.names():
            hint = nearest(name, self.source.names())
            raise FormulaError(f"The data have no column {name!r}. {hint}")
        return self.source.column(name)

    def expression(self, tree: ast.expr, sample: Bools | None) -> tuple[Any, Bools]:
        """Return an expression's values, and the rows on which one of its inputs is missing."""
        nodes = list(ast.walk(tree))
        words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in nodes}
        expression = _Expression(self, sample)
        values = expression.run(tree)
        values = getattr(values, "__wrapped__", values)
        if isinstance(values, pd.Series | pd.DataFrame):
            if not values.index.equals(self.source.index):
                raise FormulaError("A term's values do not line up with the rows of the data.")
        elif not isinstance(values, dict):
            shape = pd.DataFrame if np.ndim(values) == 2 else pd.Series
            values = shape(values, index=self.source.index)
        # NaN > 0 is False, so a comparison would quietly turn a missing value into a zero.
        compares = any(isinstance(node, ast.Compare) for node in nodes)
        hides = isinstance(values, pd.Series) and (compares or values.dtype.kind != "f")
        if hides and expression.unknown.any() and not words & _HANDLES_MISSING:
            values = numbers_or_labels(values).mask(expression.unknown)
        return values, expression.absent

    def _refuse_text(self, tree: ast.expr) -> None:
        """Blame a failure on a column of text, if the factor reads one as numbers."""
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id in self.source.names():
                series = self.source.column(node.id)
                if series.dtype.kind not in "mM" and called(tree) != "C":
                    as_numbers(series, node.id)


def _category_options(contrasts: Any = None, *, levels: Any = None) -> dict[str, Any]:
    return {"contrasts": contrasts, "levels": levels}


class _Expression(ast.NodeTransformer):
    """Replaces columns, lags and stateful transforms with their values, then runs the rest."""

    def __init__(self, evaluator: Evaluator, sample: Bools | None, **bound: Any):
        self.evaluator, self.sample, self.bound = evaluator, sample, bound
        self.index = evaluator.source.index
        self.absent = np.zeros(len(self.index), dtype=bool)  # the data are missing
        self.unknown = self.absent.copy()  # missing, or computed as NaN

    def run(self, tree: ast.expr) -> Any:
        for node in ast.walk(tree):  # the variables of a lambda or a comprehension
            if isinstance(node, ast.arg):
                self.bound[node.arg] = None
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.bound[node.id] = None
        body = ast.fix_missing_locations(ast.Expression(self.visit(tree)))
        return eval(compile(body, "<formula>", "eval"), self.bound)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        evaluator = self.evaluator
        if node.id in self.bound:
            return node
        if node.id not in evaluator.source.names() and node.id in evaluator.scope:
            evaluator.used.add(node.id)
            return self._bind(evaluator.scope.get(node.id))
        return self._column(node.id)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called(node)
        if name is None or name in self.bound:
            return self.generic_visit(node)
        if (column := column_name(node)) is not None:
            return self._column(column)
        if name in TIME_FUNCTIONS:
            return self._shift(name, *time_arguments(node))
        if name == "C":
            raise FormulaError("C() must be outermost in a factor: write C(lag(x)), not lag(C(x)).")
        self.evaluator.used.add(name)
        function = self.evaluator.scope.get(name, as_function=True)
        if getattr(function, "__is_stateful_transform__", False) and node.args:
            return self._transform(function, node)
        node.func = self._bind(function)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
            node.left, node.right = self._logical(node.left), self._logical(node.right)
        elif isinstance(node.op, ast.Add | ast.Sub):  # True + True is 2, not True
            node.left = ast.Call(self._bind(_counted), [node.left], [])
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.Invert):
            node.operand = self._logical(node.operand)
        return node

    def _logical(self, node: ast.expr) -> ast.expr:
        return ast.Call(self._bind(lambda values: values != 0), [node], [])

    def _bind(self, value: Any) -> ast.Name:
        self.bound[name := f"_value_{len(self.bound)}"] = value
        return ast.Name(name, ast.Load())

    def _input(self, values: Any, absent: Bools) -> ast.Name:
        self.absent |= absent
        self.unknown |= absent
        if isinstance(values, pd.Series):
            self.unknown |= values.isna().to_numpy()
        return self._bind(values)

    def _column(self, name: str) -> ast.Name:
        series = self.evaluator.column(name)
        return self._input(numbers_or_labels(series), series.isna().to_numpy())

    def _shift(self, function: str, inner: ast.expr, periods: ast.expr) -> ast.Name:
        k = self.evaluator.scope.whole_number(periods)
        label = print_expression(inner)
        values, absent = self.evaluator.expression(inner, None)
        if not isinstance(values, pd.Series):
            raise FormulaError(f"{function}() takes one column, but {label} gives several.")
        values = numbers_or_labels(values)
        rows = self.evaluator.source.earlier_rows(-k if function == "lead" else k)
        shifted = pd.Series(values.array.take(rows, allow_fill=True), index=self.index, name=label)
        missing = absent[rows] | (rows < 0)
        if function == "diff":
            return self._input(values - shifted, absent | missing)
        return self._input(shifted, missing)

    def _transform(self, function: Any, node: ast.Call) -> ast.Name:
        """Apply a transform that learns from the data, on the finite rows of the sample alone."""
        key = print_expression(node) + ("" if self.sample is self.evaluator.sample else " lagged")
        label = print_expression(node.args[0])
        values, absent = self.evaluator.expression(node.args[0], self.sample)
        numbers = as_numbers(values, label)
        rows = np.isfinite(numbers) if self.sample is None else np.isfinite(numbers) & self.sample
        learnt = self.evaluator.states.setdefault(key, {})
        if "lower_bound" in learnt and "extrapolation" not in key:
            beyond = rows & ((numbers < learnt["lower_bound"]) | (numbers > learnt["upper_bound"]))
            if beyond.any():
                self.evaluator.out_of_range.append(f"{label} beyond the range of its spline")
                rows = rows & ~beyond
        state = ast.keyword("_state", self._bind(learnt))
        arguments = [self._bind(numbers[rows]), *node.args[1:]]
        result = self.run(ast.Call(self._bind(function), arguments, [*node.keywords, state]))
        return self._input(_on_all_rows(result, rows, self.index), absent)


def _counted(values: Any) -> Any:
    return values.astype(float) if getattr(values, "dtype", None) == np.bool_ else values


def _on_all_rows(result: Any, rows: Bools, index: pd.Index) -> pd.Series | pd.DataFrame:
    """Place a transform's output on its rows, with NaN on the others."""
    names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
    result = getattr(result, "__wrapped__", result)
    if isinstance(result, dict):
        names, result = list(result), np.column_stack(list(result.values()))
    full = np.full((len(rows), *np.shape(result)[1:]), np.nan)
    full[rows] = result
    return pd.Series(full, index) if full.ndim == 1 else pd.DataFrame(full, index, names)
