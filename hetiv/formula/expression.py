"""The Python inside a term: its syntax tree, its printed form and the variables it reads."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Iterator

from hetiv.errors import FormulaError

TIME_FUNCTIONS = ("lag", "lead", "diff")
_STRING_OR_QUOTED_NAME = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`""")


def parse_expression(code: str) -> ast.expr:
    """Parse Python in which backticks quote names. A `Name` node holds the name itself."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[name := f"_quoted_{len(quoted)}_"] = match[1]
        return f" {name} "

    try:
        tree = ast.parse(_STRING_OR_QUOTED_NAME.sub(alias, code).strip(), mode="eval").body
    except SyntaxError as error:
        raise FormulaError(f"Cannot read {code} as Python: {error.msg}.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def quote(name: str) -> str:
    """Write a column's name as an expression, in backticks if it needs them."""
    plain = name.isidentifier() and unicodedata.is_normalized("NFKC", name)
    return name if plain and not keyword.iskeyword(name) else f"`{name}`"


def print_expression(tree: ast.expr) -> str:
    """Print a tree as formulaic does, so that spacing never matters."""
    names = [(node, node.id) for node in ast.walk(tree) if isinstance(node, ast.Name)]
    for node, name in names:
        node.id = quote(name)
    text = ast.unparse(tree)
    for node, name in names:
        node.id = name
    return text


def called(node: ast.AST) -> str | None:
    """Return the function's name if the node is a plain call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def column_name(node: ast.AST) -> str | None:
    """Return the name if the node is `name` or `Q("name")`."""
    if isinstance(node, ast.Call) and called(node) == "Q" and len(node.args) == 1:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    return node.id if isinstance(node, ast.Name) else None


def time_arguments(call: ast.Call) -> tuple[ast.expr, ast.expr]:
    """Return x and k of `lag(x, k=1)`, `lead` or `diff`."""
    rest = [*call.args[1:], *(word.value for word in call.keywords)]
    if not call.args or len(rest) > 1 or any(word.arg != "k" for word in call.keywords):
        name = called(call)
        raise FormulaError(
            f"Cannot read {print_expression(call)}. Write {name}(x) or {name}(x, 2)."
        )
    return call.args[0], rest[0] if rest else ast.Constant(1)


def literal_shift(node: ast.expr) -> int | None:
    """Return k if it is written as a whole number."""
    try:
        value = ast.literal_eval(node)
    except ValueError:
        return None
    return value if isinstance(value, int) else None


def dated_variables(node: ast.AST, back: int = 0) -> Iterator[tuple[str, int]]:
    """Yield each variable that an expression reads, with how many periods back it is read."""
    if (name := column_name(node)) is not None:
        yield name, back
    elif isinstance(node, ast.Call) and (function := called(node)) in TIME_FUNCTIONS:
        inner, shift = time_arguments(node)
        k = literal_shift(shift)
        if function == "diff":
            yield from dated_variables(inner, back)
        if k is not None:
            yield from dated_variables(inner, back - k if function == "lead" else back + k)
    else:
        for child in ast.iter_child_nodes(node):
            if not (isinstance(node, ast.Call) and child is node.func and called(node)):
                yield from dated_variables(child, back)
