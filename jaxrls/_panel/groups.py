"""Where each row of a long table belongs: to which series, and at which step of it."""

from collections.abc import Iterable, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_pandas_like_dataframe, is_polars_dataframe

from .._base import as_numbers, checks
from .clock import OFF, Clock, Frequency

Names = str | Sequence[str]
#: No more groups than this are named in a warning.
NAMED = 20


class Groups:
    """The series, laid end to end in the order of their keys, with a place for every step.

    Attributes:
        keys: A frame of the `by` columns, with a row for each group.
        names: The same as Python's values, or tuples of them for several columns.
        lengths: How many steps each has.
        starts: The place of its first.
        places: The place of each of the table's rows.
        last: The tick of each group's last step.
    """

    def __init__(self, frame: Any, by: Names, time: str, freq: Frequency | None):
        self.by, self.time, self.index = listed(by), time, getattr(frame, "index", None)
        self.table = table_of("frame", frame)
        if not len(self.table) or time in self.by:
            raise ValueError("frame must have rows, and a column of times apart from those of by.")
        group, self.keys = _grouped("frame", self.table, self.by)
        self.names, self.clock = _names(self.keys), Clock(_whole("frame", self.table, time), freq)

        ticks = self.clock.ticks(self.clock.like)
        order = _order(group, ticks)
        group, ticks = group[order], ticks[order]
        first = np.searchsorted(group, np.arange(len(self.names)))
        steps = np.arange(len(order)) - first[group]
        if freq is not None:
            off = ticks == OFF
            steps, rest = np.divmod(np.where(off, 0, ticks - ticks[first][group]), self.clock.step)
            fault = f"is off the steps of freq={freq!r}. Give the one that the times have."
            self._refuse(self.table, order[off if off.any() else rest != 0], fault)
        self._refuse_repeats(self.table, order, group, ticks)

        ends = np.append(first[1:], len(order)) - 1
        self.lengths, self.last = steps[ends] + 1, ticks[ends]
        if (total := self.lengths.sum()) > max(10**7, 100 * len(order)):
            fault = f"would make {total:,} steps of {len(order):,} rows"
            raise ValueError(f"freq={freq!r} {fault}. Give a longer one, or look for a stray time.")
        if (gaps := np.diff(steps)[np.diff(group) == 0]).size > 10 and gaps.min() > 1:
            fault = f"A group's rows are always {gaps.min()} or more steps of freq={freq!r} apart"
            checks.warn(f"{fault}, so most samples are missing. A longer freq may be meant.")
        self.starts, self.places = np.cumsum(self.lengths) - self.lengths, np.empty_like(order)
        self.places[order] = self.starts[group] + steps

    def numbers(self, argument: str, columns: Names) -> np.ndarray:
        """Some columns in their places, with NaN at the steps that have no row."""
        values = _numbers(argument, "frame", self.table, columns)
        return _placed(values, self.places, self.lengths.sum())

    def ahead(self, future: Any, columns: Names, steps: int) -> np.ndarray:
        """Another table's columns, `(groups, steps, ...)`, after each group's last step."""
        table, known = table_of("future", future), {name: i for i, name in enumerate(self.names)}
        values = _numbers("X", "future", table, columns)
        group, keys = _grouped("future", table, self.by)
        group = np.array([known.get(name, -1) for name in _names(keys)], int)[group]
        timed, ticks = self.time in table.columns, np.arange(len(table))
        ticks = self.clock.ticks(_whole("future", table, self.time)) if timed else ticks
        order = np.flatnonzero((group >= 0) & (ticks > self.last[group] if timed else True))
        order = order[_order(group[order], ticks[order])]
        group, ticks = group[order], ticks[order]
        self._refuse_repeats(table, order, group, ticks)
        step, rest = np.arange(len(order)) - np.searchsorted(group, group), 0
        if timed and self.clock.freq is not None:
            step, rest = np.divmod(ticks - self.last[group] - self.clock.step, self.clock.step)
        used = (step < steps) & (rest == 0)
        rows = _placed(values[order[used]], (steps * group + step)[used], steps * len(self.names))
        return rows.reshape(len(self.names), steps, *values.shape[1:])

    def warn(self, faults: dict[str, np.ndarray]) -> None:
        """One warning, which lists each group under the first of these faults that marks it."""
        lines, named = [], np.zeros(len(self.names), bool)
        for fault, marks in faults.items():
            if found := [repr(self.names[i]) for i in np.flatnonzero(marks & ~named)]:
                more = f", and {len(found) - NAMED:,} more" * (len(found) > NAMED)
                lines.append(f"{fault}: {', '.join(found[:NAMED])}{more}.")
            named |= marks
        if lines:
            count = f"{named.sum():,} of the {len(named):,} groups"
            checks.warn(" ".join([f"There is trouble with {count}.", *lines]))

    def keys_ahead(self, steps: int) -> nw.DataFrame:
        """For so many steps after each group's last: its key, the step, and the time if known."""
        group, step = np.divmod(np.arange(len(self.names) * steps), steps)
        keys, name = nw.maybe_reset_index(self.keys[group, :]), "step"
        name += "_ahead" * (name in (*self.by, self.time))
        keys = keys.with_columns(nw.new_series(name, step + 1, backend=keys.implementation))
        if self.clock.freq is None:
            return keys
        return keys.with_columns(self.clock.times(self.last[group] + self.clock.step * (step + 1)))

    def _refuse_repeats(self, table: nw.DataFrame, order: Any, group: Any, ticks: Any) -> None:
        again = (group[1:] == group[:-1]) & (ticks[1:] == ticks[:-1])
        self._refuse(table, order[1:][again], "comes twice. Combine those rows, or add to by.")

    def _refuse(self, table: nw.DataFrame, rows: np.ndarray, fault: str) -> None:
        if len(rows):
            values = {name: table.get_column(name)[int(rows[0])] for name in [*self.by, self.time]}
            row = ", ".join(f"{key}={x}".removesuffix(" 00:00:00") for key, x in values.items())
            raise ValueError(f"The row with {row} {fault}")


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str | int) else list(names)


def texts(names: Names | None) -> tuple[str, ...]:
    return () if names is None else tuple(map(str, listed(names)))


def table_of(argument: str, frame: Any) -> nw.DataFrame:
    """A frame, with the named levels of pandas' index as further columns."""
    if not (is_pandas_like_dataframe(frame) or is_polars_dataframe(frame)):
        got, fix = type(frame).__name__, " Call collect() on it." * hasattr(frame, "collect")
        raise TypeError(f"{argument} must be a pandas or polars DataFrame, but got a {got}.{fix}")
    if hasattr(frame, "index"):
        levels = [x for x in frame.index.names if x is not None and x not in frame.columns]
        frame = (frame.reset_index(levels) if levels else frame).reset_index(drop=True)
    return nw.from_native(frame, eager_only=True)


def _grouped(argument: str, table: nw.DataFrame, by: list[str]) -> tuple[np.ndarray, nw.DataFrame]:
    """The number of each row's group, and the groups' keys, in order."""
    group = np.zeros(len(table), np.int64)
    for i, name in enumerate(by):
        native = _column(argument, table, name).to_native()
        # pandas would sort all the text to rank it, where one pass of hashing does.
        ranks = native.factorize(sort=True)[0] if hasattr(native, "factorize") else None
        if ranks is None or ranks.min(initial=0) < 0:
            ranks = _whole(argument, table, name).rank("dense").to_numpy().astype(np.int64) - 1
        group = group * (ranks.max(initial=0) + 1) + ranks
        group = np.unique(group, return_inverse=True)[1] if i else group
    rows = np.empty(group.max(initial=-1) + 1, np.int64)
    rows[group] = np.arange(len(group))
    return group, nw.maybe_reset_index(_select(argument, table, by)[rows, :])


def _names(keys: nw.DataFrame) -> list:
    return [row if len(row) > 1 else row[0] for row in keys.rows()]


def _order(group: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """As `np.lexsort`, but sooner: NumPy sorts small integers in one pass."""
    order = np.argsort(ticks)
    narrow = group[order].astype(np.min_scalar_type(group.max(initial=0)))
    return order[np.argsort(narrow, kind="stable")]


def _whole(argument: str, table: nw.DataFrame, name: str) -> nw.Series:
    column = _column(argument, table, name)
    if (gaps := (column.fill_nan(None) if column.dtype.is_float() else column).is_null()).any():
        fault = f"{argument}'s column {name!r} is empty in row {gaps.to_numpy().argmax()}"
        raise ValueError(f"{fault}. Fill it in, or drop that row.")
    return column


def _select(argument: str, table: nw.DataFrame, names: list[str]) -> nw.DataFrame:
    return table[:, [table.columns.index(_column(argument, table, x).name) for x in names]]


def _column(argument: str, table: nw.DataFrame, name: str) -> nw.Series:
    if name not in table.columns:
        raise ValueError(f"{argument} has no column {name!r}. It has {table.columns!r:.300}.")
    return table.get_column(name)


def _numbers(argument: str, source: str, table: nw.DataFrame, columns: Names) -> np.ndarray:
    names = listed(columns) if isinstance(columns, str | int | Iterable) else []
    if not names or hasattr(columns, "mean") or not all(isinstance(x, str | int) for x in names):
        must = "be a column's name, or a list of them"
        raise TypeError(f"{argument} must {must}, but got {columns!r:.60}.")
    if len({*names}) < len(names):
        raise checks.wrong(argument, "name each column once", names)
    values = np.asarray(as_numbers(argument, _select(source, table, names).to_native()))
    return values[:, 0] if isinstance(columns, str | int) else values


def _placed(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    spread = np.full((size, *values.shape[1:]), np.nan, values.dtype)
    spread[places] = values
    return spread
