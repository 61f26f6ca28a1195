"""The names that a formula can use besides columns: built-in functions and the caller's own."""

import ast
import builtins
import importlib
import pickle
import re
from types import ModuleType
from typing import Any, Self

import numpy as np
from formulaic.transforms import TRANSFORMS

from hetiv.errors import FormulaError, HetivError, caller
from hetiv.formula.expression import print_expression
from hetiv.formula.normal_score import normal_score

# Formulaic's exp10 computes x**10.
_BUILT_IN = {
    **TRANSFORMS,
    "sqrt": np.sqrt,
    "normal_score": normal_score,
    "exp10": lambda x: np.power(10.0, x),
}


class Scope:
    """The caller's variables that a formula mentions.

    Each is pickled apart, so that one which cannot be stored or imported fails only when used.
    """

    def __init__(self, variables: dict[str, Any]):
        self._variables = variables
        self._stored: dict[str, bytes | str | None] = {}

    def __contains__(self, name: str) -> bool:
        known = (self._variables, self._stored, _BUILT_IN, vars(builtins))
        return any(name in names for names in known)

    def get(self, name: str, *, as_function: bool = False) -> Any:
        """Look a name up. A variable that cannot be called does not hide a function."""
        if name in self._stored:
            self._variables[name] = self._restore(name)
            del self._stored[name]
        if name in self._variables and (callable(self._variables[name]) or not as_function):
            return self._variables[name]
        if name in _BUILT_IN or name in vars(builtins):
            return _BUILT_IN.get(name, vars(builtins).get(name))
        raise FormulaError(f"The formula calls {name}(), but no such function is defined.")

    def only(self, names: set[str]) -> "Scope":
        """Return a scope without the variables that are not named."""
        return Scope({name: value for name, value in self._variables.items() if name in names})

    def whole_number(self, node: ast.expr) -> int:
        """Evaluate the k of ``lag(x, k)``."""
        code = print_expression(node)
        try:
            value = eval(code, dict(self._variables))
        except Exception:
            value = None
        if isinstance(value, bool) or not isinstance(value, int | np.integer):
            raise FormulaError(f"k in lag, lead and diff must be one whole number, not {code}.")
        return int(value)

    def __getstate__(self) -> dict[str, Any]:
        stored = {name: _store(value) for name, value in self._variables.items()}
        return {"_variables": {}, "_stored": self._stored | stored}

    def _restore(self, name: str) -> Any:
        stored = self._stored[name]
        try:
            if isinstance(stored, str):
                return importlib.import_module(stored)
            return pickle.loads(stored or b"")
        except Exception:
            raise HetivError(
                f"The formula uses {name}, which could not be restored with this pickled result, "
                f"so predict is not available. Define {name} in a module that can be imported, "
                "and fit again."
            ) from None


def _store(value: Any) -> bytes | str | None:
    if isinstance(value, ModuleType):
        return value.__name__
    try:
        return pickle.dumps(value)
    except Exception:
        return None


class BoundFormula(str):
    """Formula text that carries its caller's variables into other frames and processes."""

    variables: dict[str, Any]

    @classmethod
    def capture(cls, text: str, *more: str) -> Self:
        """Take the variables that `text` or `more` mention from the frame that called hetiv."""
        if isinstance(text, cls) and not more:
            return text
        frame = caller()[0]
        visible = {**frame.f_globals, **frame.f_locals, **getattr(text, "variables", {})}
        words = re.findall(r"\w+", " ".join([text, *more]))
        bound = cls(text)
        bound.variables = {word: visible[word] for word in words if word in visible}
        return bound


def caller_scope(text: str, *more: str) -> Scope:
    """Return the scope of a formula that the user passed to a public function."""
    return Scope(dict(BoundFormula.capture(text, *more).variables) if isinstance(text, str) else {})
