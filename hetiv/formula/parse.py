"""Formula text to a `Formula`: outcomes, ``[x ~ z]`` blocks and ``het()``."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from hetiv.errors import FormulaError
from hetiv.formula.instrument_free import copula_columns, read_copulas, read_latent, unwrapped
from hetiv.formula.roles import check_roles
from hetiv.formula.syntax import (
    Constants,
    call_arguments,
    clear_errors,
    descend,
    expand,
    placeholder,
    symbol,
    syntax_tree,
)
from hetiv.formula.terms import Formula, Role, Term

_HET_FORMS = "het(unit), het(unit, 1) or het(unit, a + b)"


def parse_formula(
    text: str, columns: Iterable[str] = (), constants: Constants | None = None
) -> Formula:
    """Read a formula. `.` stands for those of `columns` that it does not use otherwise.

    `constants` evaluates the k of ``lag(x, k)``. Whether the terms that `het()` lists are in the
    model is checked when the sample is built, so a caller may add terms first.
    """
    with clear_errors(text):
        root = syntax_tree(text, constants)
        if symbol(root) != "~" or len(root.args) != 2:
            raise FormulaError(f'The formula {text!r} has no outcome. Write it as "y ~ x".')
        left, right = root.args
        unit, varying = None, None
        if symbol(right) == "|":
            right, het = right.args
            unit, varying = _read_het(het, constants)
        _refuse_structure(left, "the outcome")
        outcomes = [replace(term, role=Role.OUTCOME) for term in expand(left)[0]]
        right, blocks = _take_blocks(right)
        _refuse_structure(right, "the regressors")
        named = [*outcomes, *(term for block in blocks.values() for term in block)]
        used = {unit, *(name for term in named for name, _ in term.variables())}
        used |= copula_columns(str(node) for node in descend(right) if not symbol(node))
        written, intercept = expand(right, tuple(c for c in columns if c not in used))
        terms = [term for each in read_copulas(written) for term in blocks.get(each.name, [each])]
        terms.sort(key=lambda term: len(term.factors))
        formula = Formula(
            str(text), tuple(outcomes), tuple(dict.fromkeys(terms)), intercept, unit, varying
        )
        check_roles(formula)
    return formula


def parse_terms(text: str, constants: Constants | None = None) -> tuple[Term, ...]:
    """Read a sum of terms, such as ``"a + log(b):c"``."""
    with clear_errors(text):
        root = syntax_tree(text, constants)
        _refuse_structure(root, repr(text))
        return tuple(expand(root)[0])


def _refuse_structure(root: Any, place: str) -> None:
    for node in descend(root):
        if symbol(node) in ("~", "|"):
            raise FormulaError(
                f"Unexpected {symbol(node)} in {place}. The form is y ~ [x ~ z] + w | het(unit), "
                "with one | and no bracket inside another."
            )
        if not symbol(node) and str(node).startswith("het("):
            raise FormulaError(f"het() cannot stand in {place}. Put it last: y ~ x | het(unit).")


def _read_het(root: Any, constants: Constants | None) -> tuple[str, tuple[Term, ...] | None]:
    nodes = [node for node in descend(root) if symbol(node) != "+" and str(node) != "1"]
    if len(nodes) != 1 or not str(nodes[0]).startswith("het("):
        raise FormulaError(
            f"After | comes one of {_HET_FORMS}. For unit fixed effects write het(unit, 1); other "
            "effects go among the terms, as C(week)."
        )
    code = str(nodes[0])
    arguments = call_arguments(code)
    units = parse_terms(arguments[0]) if len(arguments) <= 2 and all(arguments) else ()
    if len(units) != 1 or len(units[0].factors) != 1 or units[0].factors[0].column is None:
        raise FormulaError(f"Cannot read {code}. Write {_HET_FORMS}, where unit is one column.")
    varying = parse_terms(arguments[1], constants) if len(arguments) == 2 else None
    return units[0].factors[0].column, varying and tuple(map(unwrapped, varying))


def _summands(root: Any) -> Iterator[tuple[Any, int]]:
    """Yield the (parent, index) of everything that is added to make up the sum."""
    pending = [root]
    while pending:
        node = pending.pop()
        if symbol(node) == "+" or (symbol(node) == "-" and len(node.args) == 2):
            node.args = list(node.args)
            for index in range(len(node.args) if symbol(node) == "+" else 1):
                yield node, index
                pending.append(node.args[index])


def _take_blocks(root: Any) -> tuple[Any, dict[str, list[Term]]]:
    """Swap each ``[x ~ z]`` for a placeholder, so that its terms keep their place."""
    blocks: dict[str, list[Term]] = {}
    for parent, index in _summands(root):
        node = parent.args[index]
        if symbol(node) == "~":
            blocks[name := f"__block_{len(blocks)}"] = _read_block(node)
            parent.args[index] = placeholder(name)
        elif symbol(node) in (":", "*") and "~" in map(symbol, descend(node)):
            raise _interacted_block(node)
    return root, blocks


def _read_block(node: Any) -> list[Term]:
    terms = []
    for side, role in zip(node.args, (Role.ENDOGENOUS, Role.INSTRUMENT), strict=True):
        _refuse_structure(side, "[ ~ ]")
        found = expand(side)[0]
        if not found:
            raise FormulaError(f"A bracket has no {role.value} term. Write [x ~ z].")
        terms += [replace(term, role=role) for term in found]
    return read_latent(terms)


def _interacted_block(node: Any) -> FormulaError:
    block, other = sorted(node.args, key=lambda side: symbol(side) != "~")
    spelling = "[x + x:w ~ z + z:w]"
    if symbol(block) == "~" and "~" not in map(symbol, descend(other)):
        by = expand(other)[0]
        sides = [[term.code for term in expand(side)[0]] for side in block.args]
        sums = [" + ".join(s + [f"{a}:{b.code}" for a in s for b in by]) for s in sides]
        spelling = f"[{sums[0]} ~ {sums[1]}]"
    return FormulaError(
        "A bracket cannot be interacted. The interaction is endogenous too and needs its own "
        f"instrument: write {spelling}."
    )
