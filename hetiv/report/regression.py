"""Lays models out side by side, as a journal's regression table."""

import re
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass
from itertools import groupby

from hetiv.errors import HetivError, nearest
from hetiv.formula.constraints import matching_names
from hetiv.formula.terms import INTERCEPT
from hetiv.report.layout import Cell, Layout, Row, as_text, format_number, format_pvalue, value_cell
from hetiv.report.model_column import STATISTICS, ModelColumn

Selector = str | re.Pattern[str]
Selection = Selector | Sequence[Selector] | None
Groups = Mapping[str, int | Sequence[str]]


@dataclass(frozen=True)
class TableOptions:
    """The options of `hetiv.table`, which documents them."""

    keep: Selection
    drop: Selection
    order: Selection
    rename: Mapping[str, str]
    groups: Groups | None
    digits: int
    stars: Sequence[float]
    uncertainty: str | None
    alpha: float
    stats: Sequence[str] | None
    effects: bool
    extra_rows: Mapping[str, Sequence[object]]
    notes: Sequence[str]
    caption: str | None
    label: str | None


def regression_layout(columns: Sequence[ModelColumn], options: TableOptions) -> Layout:
    """Return the table's content."""
    labels = _labels(options.rename, columns)
    footer = _effect_rows(columns, labels) if options.effects else []
    footer += _extra_rows(options.extra_rows, len(columns), options.digits)
    footer += _statistic_rows(columns, options, labels)
    sections = [_coefficient_rows(columns, options, labels), footer]
    numbers = [f"({j + 1})" for j in range(len(columns))]
    return Layout(
        _header(columns, options.groups, labels),
        [section for section in sections if section],
        options.caption,
        notes=[*_notes(columns, options, labels, numbers), *options.notes],
        label=options.label,
        centred=True,
    )


def transposed_layout(columns: Sequence[ModelColumn], options: TableOptions) -> Layout:
    """Return the table with a row for each model, which suits many models of few terms."""
    labels = _labels(options.rename, columns)
    if options.groups:
        raise HetivError("groups head columns of models, so they do not go with transpose=True.")
    coefficients = _coefficient_rows(columns, options, labels)
    step = 1 if options.uncertainty is None else 2
    extras = _extra_rows(options.extra_rows, len(columns), options.digits)
    extras += _statistic_rows(columns, options, labels)
    several = len({column.outcome for column in columns}) > 1
    rows: list[Row] = []
    for j, column in enumerate(columns, 1):
        title = labels.get(column.title, column.title)
        if several:
            title = f"{title}: {labels.get(column.outcome, column.outcome)}"
        rows.append([Cell(title), *(row[j] for row in (*coefficients[::step], *extras))])
        if step == 2:
            rows.append([Cell(), *(row[j] for row in coefficients[1::2]), *[Cell()] * len(extras)])
    header = [Cell(), *(row[0] for row in (*coefficients[::step], *extras))]
    names = [labels.get(column.title, column.title) for column in columns]
    notes = _notes(columns, options, labels, names)
    effects = [", ".join(labels.get(e, f"{e} effects") for e in c.effects) for c in columns]
    having = _names_by(effects, names) if options.effects else {}
    notes += [f"{who if len(having) > 1 else 'All rows'}: {e}." for e, who in having.items() if e]
    notes += options.notes
    return Layout([header], [rows], options.caption, notes=notes, label=options.label, centred=True)


def _labels(rename: Mapping[str, str], columns: Sequence[ModelColumn]) -> dict[str, str]:
    """Match names whatever their spacing. Unknown ones pass, so one mapping can serve a paper."""
    names = [n for c in columns for n in (*c.names, *c.effects, c.outcome, c.title, *c.statistics)]
    known = list(dict.fromkeys([*names, *STATISTICS.values()]))
    return {
        name: as_text(new) for old, new in rename.items() for name in matching_names(old, known)
    }


def _header(
    columns: Sequence[ModelColumn], groups: Groups | None, labels: dict[str, str]
) -> list[Row]:
    rows: list[list[Cell]] = [_group_cells(columns, groups)] if groups else []
    outcomes = [(o, len(list(run))) for o, run in groupby(column.outcome for column in columns)]
    if len(outcomes) > 1:
        rows.append([Cell(labels.get(o, o), span=span, ruled=True) for o, span in outcomes])
    if any(column.title for column in columns):
        rows.append([Cell(labels.get(column.title, column.title)) for column in columns])
    rows.append([Cell(f"({number + 1})") for number in range(len(columns))])
    return [[Cell(), *row] for row in rows]


def _group_cells(columns: Sequence[ModelColumn], groups: Groups) -> list[Cell]:
    titles, cells, first = [column.title for column in columns], [], 0
    for name, members in groups.items():
        span = members if isinstance(members, int) else len(members)
        if not isinstance(members, int):
            starts = [j for j in range(first, len(titles)) if titles[j : j + span] == list(members)]
            if not starts:
                raise HetivError(
                    f"The group {name!r} must list adjacent columns, in order, of {titles}."
                )
            cells += [Cell()] * (starts[0] - first)
            first = starts[0]
        if span < 1 or first + span > len(titles):
            raise HetivError(f"The groups do not fit the table's {len(titles)} columns.")
        cells.append(Cell(as_text(name), span=span, ruled=bool(name)))
        first += span
    return cells + [Cell()] * (len(titles) - first)


def _select(option: str, selection: Selection, terms: dict[str, str]) -> list[str]:
    """Return the coefficients that names, terms or compiled patterns pick, in their order."""
    chosen = []
    for item in [selection] if isinstance(selection, str | re.Pattern) else selection or ():
        if isinstance(item, re.Pattern):
            found = [name for name in terms if item.search(name)]
        else:
            hits = matching_names(item, [*terms, *terms.values()])
            found = [name for name, term in terms.items() if name in hits or term in hits]
            if not found:
                raise HetivError(
                    f"{option} names {item!r}, which no model has. {nearest(item, terms)}"
                )
        chosen += found
    return list(dict.fromkeys(chosen))


def _coefficient_rows(
    columns: Sequence[ModelColumn], options: TableOptions, labels: dict[str, str]
) -> list[Row]:
    terms = {n: c.terms.get(n, n.partition("[")[0] or n) for c in columns for n in c.names}
    names = sorted(terms, key=lambda name: name == INTERCEPT)
    if options.keep is not None:
        names = _select("keep", options.keep, terms)
    dropped = _select("drop", options.drop, terms)
    first = [name for name in _select("order", options.order, terms) if name in names]
    cells = [_coefficient_cells(column, options) for column in columns]
    rows: list[Row] = []
    for name in (name for name in dict.fromkeys(first + names) if name not in dropped):
        pairs = [each.get(name, (Cell(), Cell())) for each in cells]
        rows.append([Cell(labels.get(name, name)), *(pair[0] for pair in pairs)])
        if options.uncertainty is not None:
            rows.append([Cell(), *(pair[1] for pair in pairs)])
    return rows


def _coefficient_cells(column: ModelColumn, options: TableOptions) -> dict[str, tuple[Cell, Cell]]:
    bounds = column.interval(options.alpha) if options.uncertainty == "ci" else None
    cells, digits = {}, options.digits
    for j, name in enumerate(column.names):
        value, error, pvalue = float(column.params[j]), float(column.bse[j]), column.pvalues[j]
        if bounds is not None:
            below = "[{}, {}]".format(*(format_number(bound, digits, error) for bound in bounds[j]))
        elif options.uncertainty == "t":
            below = f"({format_number(value / error if error else float('nan'), 2)})"
        elif options.uncertainty == "p":
            below = f"({format_pvalue(pvalue, digits)})"
        else:
            below = f"({format_number(error, digits, error)})"
        stars = "*" * sum(bool(pvalue < level) for level in options.stars)
        estimate = Cell(format_number(value, digits, error), stars, number=True)
        cells[name] = estimate, Cell(below if value == value else "", number=True)
    return cells


def _effect_rows(columns: Sequence[ModelColumn], labels: dict[str, str]) -> list[Row]:
    names = [effect for column in columns for effect in column.effects]
    effects = {_factors(name): name for name in reversed(names)}
    ordered = dict.fromkeys(effects[_factors(name)] for name in names)
    return [
        [Cell(labels.get(e, f"{e} effects")), *(value_cell(_has(c, e), 0) for c in columns)]
        for e in ordered
    ]


def _factors(effect: str) -> frozenset[str]:
    return frozenset(effect.split(" × "))


def _has(column: ModelColumn, effect: str) -> bool:
    """Whether a model has an effect, absorbed or as dummies such as ``C(a)[T.1]:b[2]``."""
    starts = [(f"{name}[", f"C({name})[", f"C({name},") for name in _factors(effect)]
    dummies = (re.split(r"(?<=\]):", name) for name in column.names if name.endswith("]"))
    return _factors(effect) in map(_factors, column.effects) or any(
        len(parts) == len(starts) and all(any(p.startswith(s) for p in parts) for s in starts)
        for parts in dummies
    )


def _extra_rows(extra: Mapping[str, Sequence[object]], n_columns: int, digits: int) -> list[Row]:
    for name, values in extra.items():
        if isinstance(values, str) or not isinstance(values, Sized) or len(values) != n_columns:
            raise HetivError(
                f"The extra row {name!r} needs a list of {n_columns} values, one a column."
            )
    return [[Cell(as_text(n)), *(value_cell(v, digits) for v in vs)] for n, vs in extra.items()]


def _statistic_rows(
    columns: Sequence[ModelColumn], options: TableOptions, labels: dict[str, str]
) -> list[Row]:
    known = dict.fromkeys([*STATISTICS, *(key for column in columns for key in column.statistics)])
    default = dict.fromkeys(key for column in columns for key in column.shown)
    rows: list[Row] = []
    for key in default if options.stats is None else options.stats:
        if key not in known:
            raise HetivError(f"There is no statistic {key!r}. {nearest(key, known)}")
        values = [column.statistic(key) for column in columns]
        if any(value is not None for value in values):
            name = STATISTICS.get(key, key)
            label = labels.get(key, labels.get(name, name))
            digits = 1 if key == "first_stage_f" else options.digits
            rows.append([Cell(label), *(value_cell(value, digits) for value in values)])
    return rows


def _notes(
    columns: Sequence[ModelColumn], options: TableOptions, labels: dict[str, str], names: list[str]
) -> list[str]:
    """Return the notes, which call each model by its entry in `names`."""
    notes: list[str] = []
    if len(outcomes := {column.outcome for column in columns}) == 1:
        outcome = outcomes.pop()
        shown = labels.get(outcome, outcome)
        notes.append(type(shown)(f"Outcome: {shown}."))  # stays Raw if the user's label is
    kinds = _names_by([column.errors for column in columns], names)
    errors = "; ".join(
        kind + (f" in {where}" if len(kinds) > 1 else "") for kind, where in kinds.items()
    )
    below = {
        "se": "Standard errors in parentheses: ",
        "ci": f"{100 * (1 - options.alpha):g}% confidence intervals in brackets. Standard errors: ",
        "t": "t statistics in parentheses. Standard errors: ",
        "p": "p-values in parentheses. Standard errors: ",
    }
    notes.append(f"{below.get(options.uncertainty or '', 'Standard errors: ')}{errors}.")
    tested = any(pvalue == pvalue for column in columns for pvalue in column.pvalues)
    if tested and (levels := sorted(options.stars, reverse=True)):
        notes.append(", ".join(f"{'*' * (j + 1)} p < {p:g}" for j, p in enumerate(levels)) + ".")
    for note in dict.fromkeys(note for column in columns for note in column.notes):
        having = [name for name, column in zip(names, columns, strict=True) if note in column.notes]
        notes.append(note if len(having) == len(columns) else f"{', '.join(having)}: {note}")
    return notes


def _names_by(values: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    """Return, for each distinct value, the names of the models that have it."""
    having: dict[str, list[str]] = {}
    for value, name in zip(values, names, strict=True):
        having.setdefault(value, []).append(name)
    return {value: ", ".join(each) for value, each in having.items()}
