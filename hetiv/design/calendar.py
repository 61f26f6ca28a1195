"""Time values to whole-numbered periods, so that a lag of one means the period before."""

import re
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from hetiv.errors import DataError, HetivError, listing
from hetiv.linalg.segments import Floats, Ints

Frequency = str | float | None

_OBSERVED = 'freq="observed" takes the periods present as consecutive.'
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+(Z|[+-][\d:]+)?)?)?")
_ALIASES = {"MS": "M", "ME": "M", "QS": "Q", "QE": "Q", "YS": "Y", "YE": "Y", "A": "Y", "H": "h"}
_DAY = 86_400


@dataclass(frozen=True, eq=False)
class Calendar:
    """The rule that numbers periods, kept so that new data are read as the sample was.

    Times become ticks of a `scale` ("number", "month", "day", "second", "observed" or a pandas
    period alias); the period is (tick − origin) / step.
    """

    name: str
    scale: str
    origin: float = 0.0
    step: float = 1.0
    observed: pd.Index | None = None

    def periods(self, times: pd.Index) -> Ints:
        """Number distinct times."""
        if self.observed is not None:
            times = _comparable(times, self.name)
            return self.observed.union(times.unique(), sort=False).sort_values().get_indexer(times)
        steps = (
            _ticks(_readable(times, self.name), self.scale, self.name) - self.origin
        ) / self.step
        periods = np.rint(steps)
        if (off := np.abs(steps - periods) > 0.02).any():
            raise DataError(
                f"The times in {self.name!r} are irregular: {listing(times[off], 3)} cannot be "
                'reached in equal steps. Pass freq=, such as "D", "W", "M" or a number, to say '
                f"what one period is; {_OBSERVED}"
            )
        return periods.astype(np.intp)


def learn_calendar(times: pd.Index, name: str, freq: Frequency) -> Calendar:
    """Find the period of sorted, distinct times, or follow `freq`. Refuse to guess."""
    if freq == "observed":
        return Calendar(name, "observed", observed=_comparable(times, name).unique())
    times = _readable(times, name)
    multiple = None
    if isinstance(freq, str):
        multiple, scale = _read_alias(freq)
    elif isinstance(times, pd.PeriodIndex):
        scale = times.freqstr
    elif isinstance(times, pd.DatetimeIndex):
        scale = _date_scale(times, name)
    else:
        scale = "number"
    if isinstance(freq, Real):
        if scale != "number" or not freq > 0:
            raise DataError(
                f'freq={freq} must be positive and needs numeric times; dates take "W" or "M".'
            )
        multiple = float(freq)
    ticks = np.unique(_ticks(times, scale, name))
    if freq is None and scale == "number":
        _refuse_date_codes(ticks, name)
    return Calendar(name, scale, ticks[0], multiple or _smallest_step(ticks))


def _smallest_step(ticks: Floats) -> float:
    """Return the shortest gap, refined on the whole span for times rounded like 2020.083."""
    gaps = np.diff(ticks)
    if not len(gaps) or (ticks % 1 == 0).all():
        return float(gaps.min()) if len(gaps) else 1.0
    return float(gaps.sum() / np.rint(gaps / gaps.min()).sum())


def _read_alias(freq: str) -> tuple[float, str]:
    match = re.fullmatch(r"([1-9]\d*)?([A-Za-z]+)(-[A-Z]{3})?", freq)
    scale = _ALIASES.get(match[2], match[2]) if match else ""
    if not match or scale not in ("Y", "Q", "M", "W", "B", "D", "h", "min", "s"):
        raise HetivError(
            f'freq={freq!r} is not known. Use "Y", "Q", "M", "W", "B", "D", "h", "min" or "s", '
            'a number, or "observed".'
        )
    anchor = match[3] if match[3] and not match[2].endswith("S") else ""
    return float(match[1] or 1), scale + anchor


def _readable(times: pd.Index, name: str) -> pd.Index:
    """Return times as numbers, dates or periods."""
    if isinstance(times, pd.PeriodIndex | pd.DatetimeIndex):
        return times
    values = list(times)
    if all(isinstance(value, Real) for value in values):
        return pd.Index(values, dtype=float)
    text = [str(value).strip() for value in values]
    try:
        if all(value.isdigit() for value in text):
            return pd.Index(map(float, text))
        if all(re.fullmatch(r"\d{4}-?[Qq][1-4]", value) for value in text):
            return pd.PeriodIndex(text, freq="Q")
        if all(_ISO_DATE.fullmatch(value) for value in text):
            zoned = all(re.search(r":\d\d(\.\d+)?(Z|[+-][\d:]+)$", value) for value in text)
            return pd.to_datetime(text, format="ISO8601", utc=zoned)
    except ValueError:
        pass
    example = next((value for value in text if not _ISO_DATE.fullmatch(value)), text[-1])
    raise DataError(
        f"The time column {name!r} holds text such as {example!r}, whose order is ambiguous. "
        "Convert it, for instance with pandas.to_datetime(..., format=...)."
    )


def _comparable(times: pd.Index, name: str) -> pd.Index:
    readable = _readable(times, name)
    zoned = isinstance(readable, pd.DatetimeIndex) and readable.tz is not None
    return readable.tz_convert(None) if zoned else readable


def _date_scale(dates: pd.DatetimeIndex, name: str) -> str:
    seconds = np.sort(_ticks(dates, "second", name))
    if len(dates) > 1 and np.diff(seconds).min() < _DAY - 3600:
        return "second"
    local = dates.tz_localize(None)
    left = local.days_in_month - local.day
    one_a_month = len(np.unique(_ticks(dates, "month", name))) == len(dates)
    same_day = (local.day == np.minimum(local.day.max(), local.days_in_month)).all()
    if one_a_month and (same_day or (local.day <= 4).all() or (left <= 3).all()):
        return "month"
    gaps = np.diff(np.sort(_ticks(dates, "day", name)))
    if (gaps == 1).any() and (gaps > 1).any() and (local.day_of_week < 5).all():
        raise DataError(
            f'The dates in {name!r} are irregular: they skip weekends. Pass freq="B" if Monday '
            f'follows Friday or freq="D" if it does not; {_OBSERVED}'
        )
    return "day"


def _ticks(times: pd.Index, scale: str, name: str) -> Floats:
    if not isinstance(times, pd.PeriodIndex | pd.DatetimeIndex):
        numbers = times.to_numpy(dtype=float)
        return numbers if scale == "number" else _decode(numbers, scale, name)
    if scale == "number":
        raise DataError(f"The time column {name!r} held numbers in the fit, but now holds dates.")
    if isinstance(times, pd.PeriodIndex):
        if scale == times.freqstr:
            return times.asi8.astype(float)
        times = times.to_timestamp()
    if scale == "second":
        return times.as_unit("ms").asi8 / 1000
    local = times.tz_localize(None)
    if scale == "month":
        return np.asarray(12 * local.year + local.month, dtype=float)
    if scale == "day":
        days = local.as_unit("s").asi8 / _DAY
        # Midnights written in another zone can fall on either side of its midnight in summer.
        return np.rint(days) if (np.abs(days - np.rint(days)) < 0.1).all() else np.floor(days)
    if scale == "B":
        return np.busday_count("1970-01-01", local.to_numpy().astype("datetime64[D]")).astype(float)
    return local.to_period(scale).asi8.astype(float)


def _decode(numbers: Floats, scale: str, name: str) -> Floats:
    """Read numbers such as 202011 (freq="M"), 20204 ("Q"), 202053 ("W") or 20201130."""
    text = [f"{number:.0f}" for number in numbers]
    layout = ({len(value) for value in text}, scale[0])
    try:
        if layout == ({4}, "Y"):
            return numbers
        if layout in (({5}, "Q"), ({6}, "Q")):
            quarters = [f"{value[:4]}Q{int(value[4:])}" for value in text]
            return pd.PeriodIndex(quarters, freq="Q").asi8.astype(float)
        if layout == ({6}, "M"):
            return _ticks(pd.to_datetime(text, format="%Y%m"), scale, name)
        if layout == ({6}, "W"):
            return _ticks(pd.to_datetime([f"{v}1" for v in text], format="%G%V%u"), scale, name)
        if layout[0] == {8}:
            return _ticks(pd.to_datetime(text, format="%Y%m%d"), scale, name)
    except ValueError:
        pass
    raise DataError(
        f"The numbers in {name!r}, such as {text[-1]}, are not dates at freq={scale!r}. If they "
        "count periods, leave freq out or pass freq=1."
    )


def _refuse_date_codes(ticks: Floats, name: str) -> None:
    """Refuse 202012, 202101 and the like, where a new year would pass for a long gap."""
    gaps = np.diff(ticks)
    for base, last, least in ((100, 53, 100), (10, 4, 10_000)):
        major, minor = np.divmod(ticks, base)
        coded = ticks[0] > least and (minor >= 1).all() and (minor <= last).all()
        if coded and 1 < len(np.unique(major)) < len(ticks) and gaps.min() < gaps.max():
            at = np.flatnonzero(np.diff(major))[0]
            raise DataError(
                f"The times in {name!r} look like date codes: {ticks[at]:.0f} is followed by "
                f'{ticks[at + 1]:.0f}. Pass freq="M" for YYYYMM, "W" for YYYYWW, "Q" for YYYYQ, '
                f'"D" for YYYYMMDD or 1 for plain numbers, or convert the column; {_OBSERVED}'
            )
