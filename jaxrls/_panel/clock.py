"""A column of times as numbers that can be sorted, and with a frequency, counted."""

import datetime
import numbers
import re
from typing import Any

import narwhals as nw
import numpy as np

from .._base import checks, optional

Frequency = str | int | datetime.timedelta | np.timedelta64
#: The tick of a time that is not on the calendar.
OFF = np.iinfo(np.int64).min
#: Steps of a fixed length, as pandas and polars spell them, in NumPy's units.
_UNITS = {
    "W": "W",
    "w": "W",
    "D": "D",
    "d": "D",
    "h": "h",
    "H": "h",
    "min": "m",
    "s": "s",
    "ms": "ms",
}


class Clock:
    """With a `freq`, samples are `step` ticks apart.

    Ticks count the column's own units, or the dates of a calendar from pandas, such as months.
    """

    def __init__(self, column: nw.Series, freq: Frequency | None):
        self.like, self.freq, self.step, self.offset = column, freq, 1, None
        span = _span(freq)
        # A day is from midnight to midnight, however summer time falls.
        self.local = freq is not None and (span is None or span >= np.timedelta64(1, "D"))
        times = self._plain(column)
        self.dtype = times.dtype
        if freq is None:
            return
        if _is_period(column):
            own = column.to_native().dt.freq
            if (
                freq != 1
                and str(getattr(freq, "freqstr", freq))[:1].upper() != own.freqstr[0].upper()
            ):
                raise checks.wrong("freq", f"be that of the periods, {own.freqstr!r}", repr(freq))
            self.step = own.n
        elif times.dtype.kind not in "mM":
            if not isinstance(freq, numbers.Integral):
                fix = "For another, make them dates."
                raise checks.wrong(
                    "freq", "be an integer, since the times are numbers", repr(freq), fix
                )
            self.step, self.dtype = checks.count("freq", freq), np.dtype(np.int64)
        elif span is not None:
            tick = np.ones((), np.int64).view(times.dtype.str.replace("M", "m"))
            self.step = checks.count("freq", span // tick)
        else:
            offset = _offset(freq, times)
            self.step, self.offset = checks.count("freq", offset.n), offset.base
            self.origin = self.offset.rollforward(times.min())

    def ticks(self, column: nw.Series) -> np.ndarray:
        if _kind(column) != _kind(self.like):
            raise TypeError(f"{column.name!r} must hold {self.like.dtype}, but got {column.dtype}.")
        times = self._plain(column)
        if self.freq is None:
            return times
        if self.offset is None:
            ticks = times.astype(self.dtype)
            return np.where(ticks == times, ticks.view(np.int64), OFF)
        calendar = self._calendar(end=np.append(times, np.datetime64(self.origin)).max())
        ticks = np.minimum(np.searchsorted(calendar, times), len(calendar) - 1)
        return np.where(calendar[ticks] == times, ticks, OFF)

    def times(self, ticks: np.ndarray) -> nw.Series:
        """Undo `ticks`."""
        like, native = self.like, self.like.to_native()
        if _is_period(like):
            pandas = optional.require("pandas", "pandas")
            periods = pandas.PeriodIndex.from_ordinals(ticks, freq=native.dt.freq)
            return nw.from_native(pandas.Series(periods, name=like.name), series_only=True)
        calendar = None if self.offset is None else self._calendar(periods=ticks.max(initial=0) + 1)
        times = ticks.view(self.dtype) if calendar is None else calendar[ticks]
        if like.dtype == nw.Object and type(like[0]) is datetime.date:
            times = times.astype("datetime64[D]").astype(object)
        column = nw.new_series(like.name, times, backend=like.implementation)
        if zone := getattr(like.dtype, "time_zone", None):
            column = column.dt.replace_time_zone(zone if self.local else "UTC")
            column = column.dt.convert_time_zone(zone)
        return (
            column.cast(like.dtype)
            if like.dtype.is_temporal() or like.dtype.is_numeric()
            else column
        )

    def _calendar(self, **extent: Any) -> np.ndarray:
        pandas = optional.require("pandas", "pandas")
        return pandas.date_range(self.origin, freq=self.offset, **extent).to_numpy(self.dtype)

    def _plain(self, column: nw.Series) -> np.ndarray:
        """NumPy's numbers, dates or durations."""
        if _is_period(column):
            return column.to_native().array.asi8
        if getattr(column.dtype, "time_zone", None):
            zone = self.like.dtype.time_zone if self.local else "UTC"  # type: ignore[attr-defined]
            column = column.dt.convert_time_zone(zone).dt.replace_time_zone(None)
        times = column.to_numpy()
        if times.dtype.kind in "iufm" or times.dtype == "datetime64[ns]":
            return times
        try:
            return times.astype("datetime64[us]")
        except (TypeError, ValueError) as error:
            must = "hold dates, periods or numbers"
            fix = "Parse it first, as pandas.to_datetime does."
            raise TypeError(f"{column.name!r} must {must}, but got {times[0]!r}. {fix}") from error


def _is_period(column: nw.Series) -> bool:
    return str(column.to_native().dtype).startswith("period")


def _kind(column: nw.Series) -> tuple[bool, ...]:
    """Times can be compared if they agree in this."""
    zone = getattr(column.dtype, "time_zone", None)
    return column.dtype.is_numeric(), column.dtype == nw.Duration, _is_period(column), bool(zone)


def _span(freq: Any) -> np.timedelta64 | None:
    """The length of a step, if they all have one."""
    if isinstance(freq, datetime.timedelta | np.timedelta64):
        return np.timedelta64(freq)
    if isinstance(freq, numbers.Number):
        return None
    found = re.fullmatch(r"(\d*)([a-zA-Z]+)", str(getattr(freq, "freqstr", freq)))
    if not found or found[2] not in _UNITS:
        return None
    return np.timedelta64(int(found[1] or 1), _UNITS[found[2]])  # type: ignore[call-overload]


def _offset(freq: Any, times: np.ndarray) -> Any:
    pandas = optional.require("pandas", "pandas")
    if isinstance(freq, str) and (months := re.fullmatch(r"(\d*)(mo|M|q|Q|y|Y)", freq)):
        # These do not say which day of a month, so the dates must.
        count = int(months[1] or 1) * {"m": 1, "q": 3, "y": 12}[months[2][0].lower()]
        dates = pandas.DatetimeIndex(times)
        at_ends = dates.is_month_end.all()
        return pandas.offsets.MonthEnd(count) if at_ends else pandas.DateOffset(count, months=1)
    try:
        return pandas.tseries.frequencies.to_offset(freq)
    except (TypeError, ValueError) as error:
        must = "be a duration, or one of pandas' names, such as 'h', 'D', 'B', 'W' or 'MS'"
        raise checks.wrong("freq", must, repr(freq)) from error
