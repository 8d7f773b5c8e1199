"""Run one function on every series, in batches of similar length that share few programs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import Padding, precise, release
from .._execution import is_brief, series_at_once
from .._learning import progress as bars
from .groups import Groups

#: All series up to this length share a program, and so do those up to each power of 4 times it.
SHORTEST = 512


class Batch(NamedTuple):
    """Some `members`, in an array for `width` series of `size` steps."""

    members: np.ndarray
    width: int
    size: int
    brief: bool = False

    @property
    def filled(self) -> np.ndarray:
        """The members, repeated to fill the width."""
        return np.resize(self.members, self.width)

    def rows(self, groups: Groups) -> tuple[np.ndarray, np.ndarray]:
        """Which entries of the array hold a step, and the places of those steps."""
        steps = np.arange(self.size)
        used = steps < groups.lengths[self.filled][:, None]
        return used, (groups.starts[self.filled][:, None] + steps)[used]

    def cut(self, groups: Groups, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each member's steps, and missing ones after them. Inputs cannot be missing."""
        (used, places), found = self.rows(groups), {}
        for name, x in columns.items():
            found[name] = np.full(
                used.shape + x.shape[1:], 0 if name == "inputs" else np.nan, x.dtype
            )
            found[name][used] = x[places]
        return found


class Task(NamedTuple):
    """What to do with each series.

    Attributes:
        work: `work(model, data, padding, own, *shared, *static)` gives what has a row for each
            step, and the rest.
        shared: Arrays, and held functions.
        static: What it is compiled for.
        own: Arrays with an entry for each group.
    """

    work: Callable
    shared: tuple = ()
    static: tuple = ()
    own: Any = None


class Models(NamedTuple):
    """One `model` for all groups, or a stack of them, and then which of those is each group's."""

    model: Any
    which: np.ndarray | None = None

    def of(self, groups: Any) -> Any:
        if (which := self.which) is None:
            return self.model
        return jax.tree.map(lambda x: np.asarray(x)[which[groups]], self.model)


def for_each(
    groups: Groups, task: Task, models: Models, columns: dict, states: int, progress: bool | None
) -> tuple[Any, Any]:
    """The rows that `task` gives for all the table's steps, and the rest for each group."""
    places, members, by_step, by_group = [], [], [], []
    shown = bars.someone_is_watching() if progress is None else progress
    bar = bars.bar(int(groups.lengths.sum()), bool(progress), task.work.__name__, "rows")
    with bar if shown else contextlib.nullcontext(0) as number:
        for batch in _batches(groups.lengths, states):
            lengths, count = groups.lengths[batch.filled].astype(np.int32), len(batch.members)
            own = jax.tree.map(lambda x, batch=batch: x[batch.filled], task.own)
            series = batch.cut(groups, columns), lengths, own
            padding, stacked = Padding(lengths.max(), None, batch.brief), models.which is not None
            how = task.work, task.static, stacked
            rows, rest = _together(models.of(batch.filled), series, padding, task.shared, *how)
            used, where = batch._replace(width=count).rows(groups)
            by_step.append(
                jax.tree.map(lambda x, n=count, used=used: np.asarray(x)[:n][used], rows)
            )
            by_group.append(jax.tree.map(lambda x, n=count: np.asarray(x)[:n], rest))
            places.append(where)
            members.append(batch.members)
            bars.advance(number, sum(map(len, places)))
    return _in_order(by_step, places), _in_order(by_group, members)


def rectangles(lengths: np.ndarray, members: np.ndarray) -> Iterator[Batch]:
    """The fewest batches, each of a shape of its own, that are not mostly padding."""
    left = members[np.argsort(-lengths[members], kind="stable")]
    while len(left):
        size = lengths[left[0]]
        fits = size * np.arange(1, len(left) + 1) <= 2 * np.cumsum(lengths[left]) + 2**16
        count = np.append(fits, False).argmin()
        yield Batch(left[:count], int(count), int(size))
        left = left[count:]


def _batches(lengths: np.ndarray, states: int) -> Iterator[Batch]:
    """The loops pass over the steps after a batch's longest series, so those cost little."""
    order = np.argsort(-lengths, kind="stable")
    sizes = SHORTEST * 4 ** np.ceil(np.log2(np.maximum(lengths[order] / SHORTEST, 1)) / 2)
    for size in map(int, np.unique(sizes)):
        members = order[sizes == size]
        width = min(1 << (len(members) - 1).bit_length(), series_at_once(size, states))
        brief = is_brief(int(lengths[members].sum()), states)
        for first in range(0, len(members), width):
            yield Batch(members[first : first + width], width, size, brief)


@functools.partial(precise, static=["work", "static", "stacked"], precision=lambda *_: None)
def _together(
    model: Any,
    series: tuple,
    padding: Padding,
    shared: tuple,
    work: Callable,
    static: tuple,
    stacked: bool,
) -> Any:
    bars.say_compiling()

    def one(model: Any, data: dict, length: Any, own: Any) -> Any:
        until = Padding(padding.count, length, padding.brief)
        return work(release(model), data, until, own, *map(release, shared), *static)

    return jax.vmap(one, (0 if stacked else None, 0, 0, 0))(model, *series)


def _in_order(pieces: list, places: list[np.ndarray]) -> Any:
    where = np.concatenate(places)

    def whole(*parts: np.ndarray) -> np.ndarray:
        found = np.empty((len(where), *parts[0].shape[1:]), parts[0].dtype)
        found[where] = np.concatenate(parts)
        return found

    return jax.tree.map(whole, *pieces)
