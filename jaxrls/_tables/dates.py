"""Rows are taken by position. These warn of dates that say otherwise."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks

_DAY = np.timedelta64(1, "D")


def warn_of_dates(has_season: Callable[[], bool], **tables: Any) -> None:
    """Warn once if dates run backwards or repeat, or have a hole that would shift a season."""
    for name, table in tables.items():
        dates = _dates_of(table)
        if dates is not None and (fault := _disorder(dates) or (has_season() and _hole(dates))):
            checks.warn(f"The dates of {name} {fault}")
            return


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
    return index.dropna()  # type: ignore[union-attr]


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


def _hole(dates: Any) -> str:
    """A step half as long again as is usual. Months, years and summer time differ by less."""
    if len(dates) < 3 or dates.freq is not None:
        return ""
    steps = (dates[1:] - dates[:-1]).to_numpy()
    usual = np.sort(steps)[len(steps) // 10]
    long, days = steps > 1.5 * usual, usual / _DAY
    offsets, on_calendar = sys.modules["pandas"].offsets, hasattr(dates, "day_of_week")
    if on_calendar and 0.9 < days < 1.1 and np.all(dates.day_of_week < 5):
        local = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
        long, usual = np.busday_count(local[:-1], local[1:]) > 1, offsets.BDay()
    elif on_calendar and days > 27:
        months = round(days / 30.4)
        at_ends = dates.is_month_end.all()
        usual = offsets.MonthEnd(months) if at_ends else offsets.DateOffset(months=months)
    if not long.any() or _follows_a_rule(dates):
        return ""
    a, b = dates[np.argmax(long)], dates[np.argmax(long) + 1]
    return (
        f"have a hole at {_text(a + usual)}, between {_text(a)} and {_text(b)}. Each row is taken"
        " as the next step, which shifts the season. Fill the holes with NaN by asfreq()."
    )


def _follows_a_rule(dates: Any) -> bool:
    """Whether pandas knows the pattern, as it does business hours."""
    with warnings.catch_warnings(action="ignore"):  # It warns that the answer's type will change.
        return dates.inferred_freq is not None


def _text(date: Any) -> str:
    return str(date).removesuffix(" 00:00:00")
