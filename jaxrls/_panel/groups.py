"""Where each row of a long table belongs: to which series, and at which step of it."""

from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np

from .._base import as_numbers, checks
from .clock import OFF, Clock, Frequency

Names = str | Sequence[str]
#: No more groups than this are named in a warning.
NAMED = 20
_GROUP, _ROW = "jaxrls: group", "jaxrls: row"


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
        self.table = table_of("frame", frame, [*self.by, time])
        if not len(self.table) or time in self.by:
            raise ValueError("frame must have rows, and a column of times apart from those of by.")
        self.keys = self.table.select(self.by).unique().sort(self.by)
        self.keys = nw.maybe_reset_index(self.keys)
        self.names = [row if len(row) > 1 else row[0] for row in self.keys.rows()]
        self.clock = Clock(self.table[time], freq)

        group, ticks = self._groups_of(self.table), self.clock.ticks(self.table[time])
        order = np.lexsort((ticks, group))
        group, ticks = group[order], ticks[order]
        first = np.searchsorted(group, np.arange(len(self.names)))
        steps = np.arange(len(order)) - first[group]
        if freq is not None:
            off = ticks == OFF
            steps, rest = np.divmod(np.where(off, 0, ticks - ticks[first][group]), self.clock.step)
            fix = "Give the frequency that the times have, or resample them."
            self._refuse(
                self.table,
                order[off if off.any() else rest != 0],
                f"is off the steps of freq={freq!r}. {fix}",
            )
        self._refuse_repeats(self.table, order, group, ticks)

        ends = np.append(first[1:], len(order)) - 1
        self.lengths, self.last = steps[ends] + 1, ticks[ends]
        if (total := self.lengths.sum()) > max(10**7, 100 * len(order)):
            fault = f"would make {total:,} steps of {len(order):,} rows"
            raise ValueError(f"freq={freq!r} {fault}. Give a longer one, or look for a stray time.")
        self.starts, self.places = np.cumsum(self.lengths) - self.lengths, np.empty_like(order)
        self.places[order] = self.starts[group] + steps

    def numbers(self, argument: str, columns: Names) -> np.ndarray:
        """Some columns in their places, with NaN at the steps that have no row."""
        values = _numbers(argument, "frame", self.table, columns)
        return _placed(values, self.places, self.lengths.sum())

    def ahead(self, future: Any, columns: Names, steps: int) -> np.ndarray:
        """`(groups, steps, ...)` of another table's columns, for the steps after each one's last."""
        timed = self.time in table_of("future", future, []).columns or self.time in _levels(future)
        table = table_of("future", future, [*self.by, *[self.time] * timed])
        values, group = _numbers("X", "future", table, columns), self._groups_of(table)
        ticks = self.clock.ticks(table[self.time]) if timed else np.arange(len(table))
        order = np.flatnonzero((group >= 0) & (ticks > self.last[group] if timed else True))
        order = order[np.lexsort((ticks[order], group[order]))]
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
        lines, listed = [], np.zeros(len(self.names), bool)
        for fault, marks in faults.items():
            if found := [repr(self.names[i]) for i in np.flatnonzero(marks & ~listed)]:
                more = f", and {len(found) - NAMED:,} more" * (len(found) > NAMED)
                lines.append(f"{fault}: {', '.join(found[:NAMED])}{more}.")
            listed |= marks
        if lines:
            count = (
                f"{listed.sum():,} of the {len(listed):,} groups of {', '.join(map(str, self.by))}"
            )
            checks.warn(" ".join([f"{count} gave no full answer.", *lines]))

    def _groups_of(self, table: nw.DataFrame) -> np.ndarray:
        """Each row's, or −1 for one that is not known."""
        keys, rows = self.keys.with_row_index(_GROUP), table.select(self.by).with_row_index(_ROW)
        for name in self.by if table is not self.table else ():
            keys, rows = (x.with_columns(_comparable(x[name])) for x in (keys, rows))
        both, group = rows.join(keys, on=self.by), np.full(len(table), -1)
        group[both[_ROW].to_numpy()] = both[_GROUP].to_numpy()
        return group

    def _refuse_repeats(self, table: nw.DataFrame, order: Any, group: Any, ticks: Any) -> None:
        again = (group[1:] == group[:-1]) & (ticks[1:] == ticks[:-1])
        self._refuse(table, order[1:][again], "comes twice. Combine those rows, or add to by.")

    def _refuse(self, table: nw.DataFrame, rows: np.ndarray, fault: str) -> None:
        if len(rows):
            values = {name: table[name][int(rows[0])] for name in [*self.by, self.time]}
            row = ", ".join(f"{key}={x}".removesuffix(" 00:00:00") for key, x in values.items())
            raise ValueError(f"The row with {row} {fault}")


def listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str | int) else list(names)


def table_of(argument: str, frame: Any, keys: list[str]) -> nw.DataFrame:
    """A frame whose `keys` are whole. They may be levels of pandas' index."""
    if not nw.dependencies.is_into_dataframe(frame):
        got, fix = type(frame).__name__, " Call collect() on it." * hasattr(frame, "collect")
        raise TypeError(f"{argument} must be a pandas or polars DataFrame, but got a {got}.{fix}")
    if levels := _levels(frame):
        frame = frame.reset_index([x for x in levels if x is not None and x not in frame.columns])
        frame = frame.reset_index(drop=True)
    table = nw.from_native(frame, eager_only=True)
    for name in keys:
        column = _column(argument, table, name)
        if (
            gaps := column.is_null() | column.is_nan()
            if column.dtype.is_float()
            else column.is_null()
        ).any():
            fault = f"{argument}'s column {name!r} is empty in row {gaps.to_numpy().argmax()}"
            raise ValueError(f"{fault}. Fill it in, or drop that row.")
    return table


def _levels(frame: Any) -> list:
    return list(getattr(getattr(frame, "index", None), "names", []))


def _column(argument: str, table: nw.DataFrame, name: str) -> nw.Series:
    if name not in table.columns:
        raise ValueError(f"{argument} has no column {name!r}. It has {table.columns!r:.300}.")
    return table.get_column(name)


def _numbers(argument: str, source: str, table: nw.DataFrame, columns: Names) -> np.ndarray:
    names = (
        listed(columns)
        if isinstance(columns, str | int | list | tuple) or hasattr(columns, "get_loc")
        else []
    )
    if not names or not all(isinstance(x, str | int) for x in names):
        raise TypeError(
            f"{argument} must be a column's name, or a list of them, but got {columns!r:.60}."
        )
    if len({*names}) < len(names):
        raise checks.wrong(argument, "name each column once", names)
    table = table[:, [table.columns.index(_column(source, table, name).name) for name in names]]
    values = np.asarray(as_numbers(argument, table.to_native()))
    return values[:, 0] if isinstance(columns, str | int) else values


def _placed(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    spread = np.full((size, *values.shape[1:]), np.nan, values.dtype)
    spread[places] = values
    return spread


def _comparable(column: nw.Series) -> nw.Series:
    """Two tables may hold the same keys in different types."""
    if column.dtype in (nw.Categorical, nw.Enum):
        column = nw.new_series(column.name, column.to_list(), backend=column.implementation)
    return column.cast(nw.Int64) if column.dtype.is_integer() else column
