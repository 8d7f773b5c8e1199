"""Rows are taken by position. These warn of dates that say otherwise, and carry an index on."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._base.labels import counts_rows

_DAY = np.timedelta64(1, "D")
#: So many dates tell days from business days, and hours from business hours.
_ENOUGH = 48


def warn_of_dates(has_season: Callable[[], bool], **tables: Any) -> None:
    """Warn once if dates run backwards or repeat, or have a hole that would shift a season."""
    for name, table in tables.items():
        dates = _dates_of(table)
        if dates is not None and (fault := _disorder(dates) or (has_season() and _hole(dates))):
            checks.warn(f"The dates of {name} {fault}")
            return


def first_hole(series: list[np.ndarray]) -> tuple[int, str, str] | None:
    """For the rising times of many series: the first that has a hole, and the times around that."""
    for i, (times, long) in enumerate(zip(series, _long_steps(series)[1], strict=True)):
        if long.any():
            around, dated = times[long.argmax() :][:2], times.dtype.kind == "M"
            return i, *(np.datetime_as_string(around, "auto") if dated else map(str, around))  # type: ignore
    return None


def ahead_of(past: Any, given: Any, steps: int) -> Any:
    """A forecast's index. It goes on from the `past`, or else is the one `given` with its rows."""
    later = following(past, steps)
    if given is None or counts_rows(given) or len(given) != steps:
        return later
    alike = later is not None and _is_numbers(later) == _is_numbers(given)
    if later is None or (not alike and _is_numbers(later)):
        return given
    if alike and (wrong := np.flatnonzero(_stamps(later) != _stamps(given))).size:
        checks.warn(
            f"Step {wrong[0] + 1} of the forecast is at {_text(later[wrong[0]])}, but its row of"
            f" regressors or inputs is from {_text(given[wrong[0]])}. Rows are taken by position."
            " Give those of the steps ahead, or pass .to_numpy() if that is meant."
        )
    return later


def following(index: Any, steps: int) -> Any:
    """The labels of the steps after a regular index of dates, periods or numbers, or else None."""
    if index is None or not len(index) or index.nlevels > 1 or index.hasnans:
        return None
    pandas, kind, ahead = sys.modules["pandas"], index.inferred_type, np.arange(1, steps + 1)
    if kind in ("date", "datetime"):
        dates = following(pandas.to_datetime(index, utc=kind == "datetime"), steps)
        return (
            dates if dates is None or kind != "date" else pandas.Index(dates.date, name=index.name)
        )
    if kind in ("datetime64", "timedelta64"):
        if (freq := _frequency(index := _with_frequency(index))) is None:
            return None
        span = pandas.date_range if kind == "datetime64" else pandas.timedelta_range
        return span(index[-1], periods=steps + 1, freq=freq, name=index.name, unit=index.unit)[1:]
    if kind not in ("period", "integer", "floating"):
        return None
    ticks = index.asi8 if kind == "period" else index.to_numpy(float if kind == "floating" else int)
    gaps = np.diff(ticks) if len(ticks) > 1 else np.array([getattr(index, "step", 1)])
    gap = gaps.mean() if kind == "floating" else gaps[0]
    if not gap > 0 or np.abs(gaps - gap).max() > 1e-6 * gap * (kind == "floating"):
        return None
    if kind == "period":
        return pandas.PeriodIndex.from_ordinals(
            ticks[-1] + gap * ahead, freq=index.freq, name=index.name
        )
    return pandas.Index(ticks[-1] + gap * ahead, name=index.name)


def joined(earlier: Any, index: Any) -> Any:
    """A state's index. A short one is led by the `earlier` labels, which show its frequency."""
    if earlier is None or index is None or len(index) >= _ENOUGH or earlier.dtype != index.dtype:
        return index
    both = earlier[-_ENOUGH:].append(index)
    return both if both.is_monotonic_increasing and both.is_unique else index


def _is_numbers(index: Any) -> bool:
    return index.dtype.kind in "iuf"


def _stamps(index: Any) -> np.ndarray:
    """Labels that are equal if they mean the same, in whatever type."""
    dates = _dates_of(index.to_series())
    return np.asarray(index if dates is None or len(dates) < len(index) else dates, object)


def _with_frequency(times: Any) -> Any:
    """Arrow's dates and durations as pandas' own, which know of frequencies."""
    pandas, dated = sys.modules["pandas"], times.inferred_type != "timedelta64"
    kind = pandas.DatetimeIndex if dated else pandas.TimedeltaIndex
    return times if isinstance(times, kind) else kind(times)


def _frequency(dates: Any) -> Any:
    """The step of rising dates or durations, if they have one. It may be a day of each month."""
    if not (dates.is_monotonic_increasing and dates.is_unique):
        return None
    if (freq := dates.freq or _inferred(dates)) or len(dates) < 3 or not hasattr(dates, "month"):
        return freq
    months = np.diff(12 * dates.year + dates.month)
    if not months[0] or np.any(months != months[0]) or np.any(dates.day != dates.day[0]):
        return None
    return sys.modules["pandas"].DateOffset(months=int(months[0]), day=int(dates.day[0]))


def _dates_of(table: Any) -> Any:
    """The table's index as pandas' dates or durations, if that is what it holds."""
    index = getattr(table, "index", None)
    kind = getattr(index, "inferred_type", None)
    if kind == "period":
        index = index.to_timestamp()  # type: ignore[union-attr]
    elif kind in ("date", "datetime"):
        index = sys.modules["pandas"].to_datetime(index, utc=kind == "datetime")
    elif kind not in ("datetime64", "timedelta64"):
        return None
    return _with_frequency(index).dropna()  # type: ignore[union-attr]


def _disorder(dates: Any) -> str:
    wrong = np.flatnonzero(dates[1:] <= dates[:-1])
    if not wrong.size:
        return ""
    a, b = dates[wrong[0]], dates[wrong[0] + 1]
    if a == b:
        fault, fix = f"repeat: {_text(a)} comes twice", "Combine the rows of each date"
    else:
        fault, fix = f"run backwards, from {_text(a)} to {_text(b)}", "Call sort_index()"
    return (
        f"{fault}. Each row is taken as the next step. {fix}, or pass .to_numpy() if that is meant."
    )


def _long_steps(series: list[np.ndarray]) -> tuple[Any, list[np.ndarray]]:
    """The usual step, or None for a business day, and in each series those half as long again.

    Months, years and summer time differ by less.
    """
    steps = [np.diff(times) for times in series]
    if not len(every := np.concatenate(steps)):
        return None, steps
    usual = np.sort(every)[len(every) // 10]
    if series[0].dtype.kind == "M" and 0.9 < usual / _DAY < 1.1:
        days = [times.astype("datetime64[D]") for times in series]
        if np.is_busday(np.concatenate(days)).all():
            return None, [np.busday_count(x[:-1], x[1:]) > 1 for x in days]
    return usual, [step > 1.5 * usual for step in steps]


def _hole(dates: Any) -> str:
    if len(dates) < 3 or dates.freq is not None:
        return ""
    offsets, on_calendar = sys.modules["pandas"].offsets, hasattr(dates, "day_of_week")
    # Days are counted by the local clock, and shorter steps as time passes.
    local = on_calendar and (dates[1:] - dates[:-1]).median() > np.timedelta64(12, "h")
    times = dates.tz_localize(None) if local else dates
    usual, (long,) = _long_steps([times.values])
    if not long.any() or _inferred(dates):
        return ""
    if usual is None:
        usual = offsets.BDay()
    elif on_calendar and usual / _DAY > 27:
        months = round(usual / _DAY / 30.4)
        at_ends = dates.is_month_end.all()
        usual = offsets.MonthEnd(months) if at_ends else offsets.DateOffset(months=months)
    a, b = dates[np.argmax(long)], dates[np.argmax(long) + 1]
    return (
        f"have a hole at {_text(a + usual)}, between {_text(a)} and {_text(b)}. Each row is taken"
        " as the next step, which shifts the season. Fill the holes with NaN by asfreq()."
    )


def _inferred(dates: Any) -> Any:
    """The pattern, if pandas knows it, as it does business hours."""
    with warnings.catch_warnings(action="ignore"):  # It warns that the answer's type will change.
        return dates.inferred_freq


def _text(date: Any) -> str:
    return str(date).removesuffix(" 00:00:00")
