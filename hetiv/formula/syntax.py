"""Formulaic's tokenizer and parser, with hetiv's limits and errors."""

import ast
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from hetiv.errors import FormulaError, HetivError
from hetiv.formula.expression import (
    TIME_FUNCTIONS,
    called,
    parse_expression,
    print_expression,
    quote,
)
from hetiv.formula.terms import Factor, Term

MAX_DEPTH = 50
MAX_LENGTH = 100_000
MAX_TERMS = 20_000

Constants = Callable[[ast.expr], int]
_PARSER = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.ALL)


@contextmanager
def clear_errors(text: str) -> Iterator[None]:
    """Refuse an oversized formula, and turn the parser's failures into `FormulaError`."""
    if not isinstance(text, str):
        raise FormulaError(
            f'The formula must be text such as "y ~ x", not {type(text).__name__}. '
            "It comes first, before the data."
        )
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"The formula is longer than the limit of {MAX_LENGTH:,} characters.")
    too_deep = FormulaError(
        f"The formula is nested too deep; the limit is {MAX_DEPTH} levels. Compute the expression "
        "as a column first."
    )
    depth = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if depth > MAX_DEPTH:
            raise too_deep
    try:
        yield
    except HetivError:
        raise
    except (RecursionError, MemoryError):
        raise too_deep from None
    except (FormulaicError, NotImplementedError, ValueError, TypeError, AttributeError) as error:
        message = str(error).replace("\x1b[1;31m", "").replace("\x1b[0m", "")
        raise FormulaError(f"Cannot read the formula. {message}") from None


def syntax_tree(text: str, constants: Constants | None = None) -> Any:
    """Parse text to formulaic's tree.

    Formulaic would read the arguments of ``het(store, a:b)`` as Python, and it draws from numpy's
    global generator when a quoted name repeats. So each Python token is hidden behind a name of
    the same length while it parses, which keeps its error messages pointing at the right place.
    """
    hidden, masked = {}, list(text)
    for token in tokenize(text):
        if token.kind is Token.Kind.PYTHON:
            start = token.source_start
            stop = token.source_end + 1 + (text[start] == "{")
            masked[start:stop] = "_" * (stop - start)
            hidden[start] = token.token
    tokens = list(_PARSER.get_tokens("".join(masked)))
    for token in tokens:
        token.source = text if token.source else None
        if token.source_start in hidden and token.kind is Token.Kind.NAME:
            code = hidden[token.source_start]
            token.kind = Token.Kind.PYTHON
            token.token = code if code.startswith("het(") else _printed(code, constants)
    return _PARSER.get_ast_from_tokens(tokens, context={})


def _printed(code: str, constants: Constants | None) -> str:
    """Print an expression, with the k of `lag(x, k)` as a number if it is a variable."""
    tree = parse_expression(code)
    for node in ast.walk(tree):
        if constants and isinstance(node, ast.Call) and called(node) in TIME_FUNCTIONS:
            node.args[1:] = [ast.Constant(constants(k)) for k in node.args[1:]]
            for word in node.keywords:
                word.value = ast.Constant(constants(word.value))
    return print_expression(tree)


def symbol(node: Any) -> str | None:
    """Return a node's operator, or None for a token."""
    return node.operator.symbol if isinstance(node, ASTNode) else None


def descend(root: Any) -> list[Any]:
    """Return every node, parents before children. A long sum is too deep for recursion."""
    nodes = [root]
    for node in nodes:
        nodes.extend(node.args if symbol(node) else ())
    return nodes


def placeholder(name: str) -> Any:
    """Return a node that expands to one term of this name."""
    return Token(name, kind=Token.Kind.NAME)


def expand(node: Any, others: tuple[str, ...] = ()) -> tuple[list[Term], bool]:
    """Multiply a node out; return its terms and whether 1 is among them. `.` is `others`."""
    _check_size(node, len(others))
    context = {"__formulaic_variables_used_lhs__": (), "__formulaic_variables_available__": others}
    terms, intercept = [], False
    for term in _PARSER.get_terms_from_ast(node, context=context).root:
        kinds = [(factor.expr, factor.eval_method.value) for factor in term.factors]
        codes = [quote(e) if kind == "lookup" else e for e, kind in kinds]
        if factors := tuple(Factor(code) for code in codes if code != "1"):
            terms.append(Term(factors))
        else:
            intercept = True
    return terms, intercept


def _check_size(root: Any, n_others: int) -> None:
    sizes: dict[int, float] = {}
    for node in reversed(descend(root)):
        parts = [sizes[id(child)] for child in node.args] if symbol(node) else []
        if symbol(node) in (":", "*"):
            size = parts[0] * parts[1] + (symbol(node) == "*") * sum(parts)
        elif symbol(node) in ("**", "^") and str(node.args[1]).isdigit():
            size = max(parts[0], 2) ** min(int(str(node.args[1])), 50)
        else:
            size = n_others if symbol(node) == "." else sum(parts) or 1
        if size > MAX_TERMS:
            raise FormulaError(
                f"The formula expands to more than the limit of {MAX_TERMS:,} terms."
            )
        sizes[id(node)] = size


def call_arguments(code: str) -> list[str]:
    """Split ``name(a, b)`` at its top-level commas, with the formula tokenizer."""
    inside = code[code.index("(") + 1 : -1]
    cuts = [
        inside.index(",", token.source_start)
        for token in tokenize(inside)
        if token.kind is Token.Kind.OPERATOR and "," in token.token
    ]
    edges = zip([-1, *cuts], [*cuts, len(inside)], strict=True)
    return [inside[start + 1 : stop].strip() for start, stop in edges]
