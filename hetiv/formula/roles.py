"""Checks that a formula's terms have roles that can hold together."""

from hetiv.errors import FormulaError, nearest
from hetiv.formula.instrument_free import check_instrument_free
from hetiv.formula.terms import Formula, Role, Term


def check_roles(formula: Formula) -> None:
    """Refuse a term with two roles, and a function of an endogenous variable taken as exogenous."""
    if not formula.outcomes:
        raise FormulaError("The formula has no outcome to the left of ~.")
    check_instrument_free(formula)
    roles: dict[object, Role] = {}
    for term in (*formula.outcomes, *formula.terms):
        first = roles.setdefault(term.key, term.role)
        if first is not term.role:
            raise _two_roles(term, {first, term.role})
    instruments = formula.with_role(Role.INSTRUMENT)
    for term in formula.with_role(Role.ENDOGENOUS) if not formula.copulas else ():
        sources = endogenous_sources(term, instruments)
        for other in formula.with_role(Role.EXOGENOUS, Role.INSTRUMENT):
            if sources and sources <= other.variables():
                raise _hidden_endogeneity(other, term, instruments)


def check_het(formula: Formula) -> None:
    """Refuse a `het()` that lists what is not a regressor, or leaves nothing to vary."""
    regressors = [term for term in formula.terms if term.role is not Role.INSTRUMENT]
    for term in formula.varying or ():
        if term.key in {instrument.key for instrument in formula.with_role(Role.INSTRUMENT)}:
            raise FormulaError(
                f"het() names the instrument {term.name}. Name the endogenous term: instruments "
                "get unit coefficients when it does."
            )
        if term.key not in {regressor.key for regressor in regressors}:
            hint = nearest(term.name, (regressor.name for regressor in regressors))
            raise FormulaError(f"het() names {term.name}, which is not in the model. {hint}")
    if formula.varying == () and not formula.intercept:
        raise FormulaError("het(unit, 1) lets the intercept vary, but 0 or - 1 removes it.")


def endogenous_sources(term: Term, exogenous: tuple[Term, ...]) -> set[tuple[str, int]]:
    """Return the variables that make a term endogenous, each at its latest date.

    A variable that a term known to be exogenous also reads, such as a price deflator, is not one.
    """
    variables = term.variables()
    latest = {(name, min(k for n, k in variables if n == name)) for name, _ in variables}
    return latest.difference(*(other.variables() for other in exogenous)) or latest


def _two_roles(term: Term, roles: set[Role]) -> FormulaError:
    if Role.OUTCOME in roles:
        return FormulaError(f"{term.name} is both the outcome and a term that explains it.")
    if Role.ENDOGENOUS not in roles:
        return FormulaError(
            f"{term.name} is both an instrument and an exogenous regressor. Every exogenous term "
            "is in the first stage already; an instrument is one left out of the outcome equation."
        )
    if Role.INSTRUMENT in roles:
        return FormulaError(f"{term.name} is both endogenous and an instrument.")
    return FormulaError(
        f"{term.name} is both exogenous and endogenous. Write it only inside the brackets, or "
        "only inside copula()."
    )


def _hidden_endogeneity(term: Term, source: Term, instruments: tuple[Term, ...]) -> FormulaError:
    cause = f"{term.name} is a same-period function of the endogenous {source.name}"
    if term.role is Role.INSTRUMENT:
        return FormulaError(f"{cause}, so it cannot be an instrument.")
    if source.latent:
        return FormulaError(f"{cause}, and latent() allows one such term. Use copula() instead.")
    first = instruments[0].code
    extra = "<another instrument>"
    if source.key < term.key:
        extra = ":".join([first, *(f.code for f in term.factors if f not in source.key)])
    return FormulaError(
        f"{cause}, so it is endogenous too. "
        f"Write [{source.code} + {term.code} ~ {first} + {extra}]."
    )
