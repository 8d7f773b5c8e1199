"""Labels ride beside the numbers. Rows and columns are taken by position, so labels only object."""

import contextlib
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import checks
from .record import Module, Record

#: The names of each table's columns, by the name of its argument.
Columns = Mapping[str, tuple[str, ...]]
#: A series that is longer than this is not taken for one row.
WIDEST = 10_000


class Labels(NamedTuple):
    """What a record remembers of the frames that it came from.

    Attributes:
        index: pandas' labels of the rows.
        columns: Those of the frames, which later calls are held to.
        names: Those that are only shown: of each single series, and of the `"estimates"`.
        library: `"polars"`, if the data came from there.
    """

    index: Any = None  # type: ignore[assignment]
    columns: Columns = {}
    names: Columns = {}
    library: str | None = None

    def of(self, argument: str) -> tuple[str, ...]:
        """The names of an argument's columns, be it a frame or a series."""
        return self.columns.get(argument) or self.names.get(argument, ())

    def naming(self, estimates: Iterable[str]) -> "Labels":
        """With these names for the coefficients or states, or with none."""
        names = {**self.names, "estimates": tuple(estimates)}
        return self._replace(names={key: x for key, x in names.items() if x})


def labels_of(x: Any) -> Labels:
    if isinstance(x, Record):
        return getattr(x, "_labels", Labels())
    return x if isinstance(x, Labels) else Labels()


def labelled(record: Module, labels: Labels) -> Module:
    """`record`, which must be new, with these labels."""
    if labels.index is not None or any(labels[1:]):
        object.__setattr__(record, "_labels", labels)
    return record


def of_tables(**tables: Any) -> Labels:
    """The labels of a call's frames, or of records made from them, with their rows checked."""
    indexes = {name: x for name, table in tables.items() if (x := _index(table)) is not None}
    for (a, first), (b, second) in itertools.combinations(indexes.items(), 2):
        if _misaligned(first, second):
            checks.warn(
                f"{a} and {b} have different indexes, and their rows are matched by position."
                " Align them, or pass .to_numpy() if that is meant."
            )
            break
    telling = sorted(indexes.values(), key=counts_rows)
    columns = {name: x for name, table in tables.items() if (x := _columns(table))}
    names = {name: x for name, table in tables.items() if (x := _name(table))}
    library = "polars" if "polars" in map(_library, tables.values()) and not telling else None
    return Labels(telling[0] if telling else None, columns, names, library)


def of_rows(**rows: Any) -> Labels:
    """The same for single rows. One from pandas has the names of its columns as its index."""
    named = {name: _columns(x) or _texts(_index(x)) for name, x in rows.items()}
    return Labels(None, {name: x for name, x in named.items() if x})


def of_query(X: Any) -> Labels:
    """The same for the inputs of a prediction, which may be a frame or one row of it."""
    short = (index := _index(X)) is not None and len(index) <= WIDEST
    return of_rows(X=X) if hasattr(X, "columns") or short else Labels()


def continued(earlier: Any, new: Labels) -> Labels:
    """The labels for what goes on from an `earlier` record. Shuffled columns are refused."""
    _, before, names, library = labels_of(earlier)
    for name, columns in new.columns.items():
        # A model's table may have moved to another of its parts.
        moved = (x for key, x in before.items() if key not in new.columns and {*x} == {*columns})
        old, now = list(before.get(name) or next(moved, columns)), list(columns)
        if old == now:
            continue
        fault = f"{name} has the columns {now}, but had {old} before. They are taken by position."
        if sorted(old) == sorted(now):
            raise ValueError(f"{fault} Put them in the same order, as frame[{old}] does.")
        if any(a != b and b in old for a, b in zip(old, now, strict=False)):
            checks.warn(f"{fault} Pass .to_numpy() if that is meant.")
    library = None if new.index is not None else new.library or library
    return Labels(new.index, {**before, **new.columns}, {**names, **new.names}, library)


def _index(table: Any) -> Any:
    index = labels_of(table).index if isinstance(table, Record) else getattr(table, "index", None)
    return index if hasattr(index, "equals") else None


def _columns(table: Any) -> tuple[str, ...]:
    if isinstance(table, Record):
        return next(iter(labels_of(table).columns.values()), ())
    return _texts(getattr(table, "columns", None))


def _name(series: Any) -> tuple[str, ...]:
    if isinstance(series, Record):
        return next(iter(labels_of(series).names.values()), ())
    is_series = hasattr(series, "to_frame") and not hasattr(series, "columns")
    return (str(series.name),) if is_series and series.name not in (None, "") else ()


def _library(table: Any) -> str | None:
    if isinstance(table, Record):
        return labels_of(table).library
    return type(table).__module__.partition(".")[0]


def _texts(names: Any) -> tuple[str, ...]:
    return () if names is None else tuple(map(str, names))


def _misaligned(a: Any, b: Any) -> bool:
    """The default index labels nothing, unless the other is the same numbers in another order."""
    if len(a) != len(b) or a.equals(b):
        return False
    with contextlib.suppress(TypeError, ValueError):  # The same labels may come in another type.
        if np.all(np.asarray(a == b, bool)):
            return False
    if not (counts_rows(a) or counts_rows(b)):
        return True
    whole = a.dtype.kind in "iu" and b.dtype.kind in "iu"
    return whole and np.array_equal(a.sort_values(), b.sort_values())


def counts_rows(index: Any) -> bool:
    """Whether it is pandas' default index."""
    return getattr(index, "start", None) == 0 and getattr(index, "step", None) == 1
