"""What a factor evaluates to, numbers or categories, and how a column's type decides which."""

import re
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetiv.errors import DataError, listing
from hetiv.linalg.segments import Bools, Floats, Ints, compact

_NUMBER_AS_TEXT = re.compile(
    r"[\s($€£¥+\-−]*(\d[\d.,'\s]*|[.,]\d+)([eE][+-]?\d+)?[\s%$€£¥)\-]*|\s*"
    r"(\.[a-z]?|-+|n/?a|nan|null|none|#n/a|)\s*",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Numbers:
    """Values as (columns, rows). `fields` name several columns; `absent` rows lack an input."""

    values: Floats
    absent: Bools
    fields: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Categories:
    """Each row's position in `levels`, or -1 where it is missing."""

    codes: Ints
    levels: pd.Index
    contrasts: Any = None


def as_values(
    values: Any, absent: Bools, name: str, options: dict[str, Any] | None, computed: bool = False
) -> Numbers | Categories:
    """Read a factor's result. `options` are those of `C()`, if it was used."""
    if isinstance(values, dict | pd.DataFrame):
        columns = [as_numbers(pd.Series(values[key]), name) for key in values]
        return Numbers(np.array(columns), absent, tuple(map(str, values)))
    if options is None and not isinstance(values.dtype, pd.CategoricalDtype):
        series = numbers_or_labels(values)
        if series.dtype.kind in "fcmM" or _text_for_numbers(series):
            return Numbers(as_numbers(series, name)[None], absent)
    codes, levels = label_codes(values)
    if computed and levels.dtype.kind == "f" and (levels % 1 == 0).all():
        levels = levels.astype(np.int64)
    if options and options["levels"] is not None:
        chosen = pd.Index(list(options["levels"]))
        if len(extra := levels.difference(chosen)):
            raise DataError(f"{name} has values that are not among its levels: {listing(extra)}.")
        codes, levels = np.append(chosen.get_indexer(levels), -1)[codes], chosen
    return Categories(codes, levels, options and options["contrasts"])


def label_codes(values: pd.Series) -> tuple[Ints, pd.Index]:
    """Number the distinct values in sorted order, or in a categorical's own; -1 is missing."""
    if isinstance(values.dtype, np.dtype) and values.dtype == np.int64 and len(values):
        numbers = values.to_numpy()
        if (span := int(numbers.max()) - int(least := numbers.min())) < len(values):
            codes, used = compact(numbers - least, span + 1)  # counting is quicker than hashing
            return codes, pd.Index(used + least)
    try:
        codes, levels = pd.factorize(values, sort=True)
    except TypeError:
        raise DataError(f"The values of {values.name!r} cannot be used as labels.") from None
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    return codes.astype(np.intp, copy=False), levels


def numbers_or_labels(series: pd.Series) -> pd.Series:
    """Return float64 if the column holds numbers of any type, and otherwise the column itself."""
    dtype = series.dtype
    if dtype == np.float64:
        return series
    if isinstance(dtype, pd.CategoricalDtype):
        return series
    if dtype.kind not in "biuf":
        present = series.dropna()
        if dtype.kind != "O" or not all(isinstance(v, Real | Decimal | np.bool_) for v in present):
            return series
        series = series.astype(object).where(series.notna(), np.nan)
    numbers = series.to_numpy(dtype=np.float64, na_value=np.nan)
    return pd.Series(numbers, series.index, name=series.name, copy=False)


def as_numbers(series: pd.Series, name: str) -> Floats:
    """Return a column as float64, or refuse it and show a value that is not a number."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    series = numbers_or_labels(series)
    if series.dtype == np.float64:
        return series.to_numpy()
    if series.dtype.kind in "cmM":
        raise DataError(
            f"{name} has type {series.dtype}, not real numbers. Convert it to a number, or write "
            f"C({name}) for one effect per value."
        )
    text = pd.Series([v for v in series.dropna().unique() if not isinstance(v, Real)], dtype=object)
    unreadable = text[pd.to_numeric(text.astype(str), errors="coerce").isna()]
    example = [*unreadable, *text, None][0]
    raise DataError(
        f"The column {name!r} holds text such as {example!r} where numbers are needed. Convert it "
        "(see pandas.to_numeric, or decimal=, thousands= and na_values= in read_csv), or write "
        f"C({name}) if its values are categories."
    )


def _text_for_numbers(series: pd.Series) -> bool:
    """Whether at least half of the distinct values are numbers, however they are spelt."""
    distinct = [str(value) for value in label_codes(series)[1]]
    numeric = [value for value in distinct if _NUMBER_AS_TEXT.fullmatch(value)]
    has_digits = any(character.isdigit() for value in numeric for character in value)
    return has_digits and 2 * len(numeric) >= len(distinct)
