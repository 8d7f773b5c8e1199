"""The primitives that only move entries about. On a small array they cost nothing at run time.

Each rule takes the builder, the type of the first result, the arguments and the parameters.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from . import arithmetic, tensors
from .builder import Builder, position_of
from .program import BOOL, INT64, Node, Unsupported
from .tensors import Entry, Index, Tensor, entries_of, grid, read, spread, stored, table, window

#: A gather or a scatter is written out, up to this many entries.
LOOKUPS = 4096


def reshape(b: Builder, out: Any, x: Tensor, dimensions: Any = None, **_: Any) -> Tensor:
    x = x if dimensions is None else transpose(b, None, x, permutation=dimensions)
    return reshaped(b, x, out.shape)


def reshaped(b: Builder, x: Tensor, shape: Sequence[int]) -> Tensor:
    if x.entries is not None or not x.size:
        return table(b, shape, x.dtype, x.entries or [])
    # Where the axes of x are only split, the old index is a linear function of the new.
    matrix, axis, left = np.zeros((x.ndim, len(shape)), int), -1, 1
    for j, n in enumerate(shape):
        while left == 1 < n:
            axis, left = axis + 1, x.shape[axis + 1]
        if left % n:
            return tensors.contiguous(b, shape, x.dtype, *stored(b, x).place[:2])
        if n > 1:
            left = matrix[axis, j] = left // n
    return tensors.view(b, x, shape, matrix)


def broadcast(b: Builder, out: Any, x: Tensor, broadcast_dimensions: Any, **_: Any) -> Tensor:
    if x.is_empty:
        return empty(b, out)
    repeated = x.cost > 1 and math.prod(out.shape) > x.size
    return spread(b, stored(b, x) if repeated else x, out.shape, broadcast_dimensions)


def transpose(b: Builder, out: Any, x: Tensor, permutation: Sequence[int]) -> Tensor:
    return spread(b, x, [x.shape[i] for i in permutation], np.argsort(permutation).tolist())


def reverse(b: Builder, out: Any, x: Tensor, dimensions: Sequence[int]) -> Tensor:
    starts = [n - 1 if i in dimensions else 0 for i, n in enumerate(x.shape)]
    return window(b, x, starts, x.shape, [-1 if i in dimensions else 1 for i in range(x.ndim)])


def part(b: Builder, out: Any, x: Tensor, start_indices: Any, strides: Any, **_: Any) -> Tensor:
    return window(b, x, start_indices, out.shape, strides or 1)


def split(b: Builder, out: Any, x: Tensor, sizes: Sequence[int], axis: int) -> list[Tensor]:
    along, starts = np.arange(x.ndim) == axis, itertools.accumulate(sizes, initial=0)
    shapes = (np.where(along, size, x.shape).tolist() for size in sizes)
    return [window(b, x, along * i, shape) for i, shape in zip(starts, shapes, strict=False)]


def unstack(b: Builder, out: Any, x: Tensor, axis: int) -> list[Tensor]:
    return [reshaped(b, row, out.shape) for row in split(b, out, x, [1] * x.shape[axis], axis)]


def tile(b: Builder, out: Any, x: Tensor, reps: Sequence[int]) -> Tensor:
    shape = [n for pair in zip(reps, x.shape, strict=True) for n in pair]
    return reshaped(b, spread(b, x, shape, range(1, len(shape), 2)), out.shape)


def iota(b: Builder, out: Any, dimension: int, **_: Any) -> Tensor:
    def formula(index: Index) -> list[Entry]:
        counts = (b.apply("add", *b.split(i)) for i in index[dimension].tolist())
        return [arithmetic.converted(b, count, out.dtype) for count in counts]

    return Tensor(out.shape, out.dtype, b.scope, formula=formula)


def empty(b: Builder, out: Any, **_: Any) -> Tensor:
    zeros = spread(b, tensors.constant(b, 0, out.dtype), out.shape, [])
    return dataclasses.replace(zeros, is_empty=True)


def concatenate(b: Builder, out: Any, *xs: Tensor, dimension: int) -> Tensor:
    along = np.arange(out.ndim) == dimension
    starts = itertools.accumulate((x.shape[dimension] for x in xs), initial=0)
    return _assembled(b, out, [(x, along * i, 1) for x, i in zip(xs, starts, strict=False)])


def stack(b: Builder, out: Any, *xs: Tensor, axis: int) -> Tensor:
    shape = (*out.shape[:axis], 1, *out.shape[axis + 1 :])
    return concatenate(b, out, *(reshaped(b, x, shape) for x in xs), dimension=axis)


def pad(b: Builder, out: Any, x: Tensor, filler: Tensor, padding_config: Any) -> Tensor:
    low, high, gaps = np.array(padding_config, int).reshape(-1, 3).T
    # Padding may be negative, which cuts entries off.
    first, last = (-(np.minimum(side, 0) // (gaps + 1)) for side in (low, high))
    x = window(b, x, first, np.maximum(x.shape - first - last, 0).tolist())
    # A zero that a constant has chosen is structural.
    zero = [arithmetic.select(b, b.constant(True, BOOL), x, x) for x in entries_of(b, filler)]
    rest = spread(b, table(b, (), x.dtype, zero), out.shape, [])
    return _assembled(b, out, [(rest, 0 * low, 1), (x, low + first * (gaps + 1), gaps + 1)])


def dynamic_slice(b: Builder, out: Any, x: Tensor, *starts: Tensor, **_: Any) -> Tensor:
    firsts = [entries_of(b, start)[0] for start in starts]
    return window(b, x, _clamped(b, firsts, x.shape, out.shape), out.shape)


def dynamic_update(b: Builder, out: Any, x: Tensor, new: Tensor, *starts: Tensor) -> Tensor:
    firsts = _clamped(b, [entries_of(b, start)[0] for start in starts], x.shape, new.shape)
    return _assembled(b, out, [(x, [0] * x.ndim, 1), (new, firsts, 1)])


def gather(b: Builder, out: Any, x: Tensor, indices: Tensor, **params: Any) -> Tensor:
    window_axes, collapsed, targets, x_batch, index_batch = params["dimension_numbers"]
    how = window_axes, collapsed, targets, x_batch, index_batch, params["slice_sizes"]
    found = []
    for where, inside in _lookups(b, x, indices, out.shape, how):
        entry = read(b, x, np.array(where, object)[:, None])[0]
        if params["mode"] == GatherScatterMode.FILL_OR_DROP:
            filler = entries_of(b, tensors.constant(b, params["fill_value"], x.dtype))[0]
            entry = arithmetic.select(b, inside, filler, entry)
        found.append(entry)
    return table(b, out.shape, x.dtype, found)


def scatter(
    combine: Callable, b: Builder, out: Any, x: Tensor, indices: Tensor, new: Tensor, **params: Any
) -> Tensor:
    window_axes, inserted, targets, x_batch, index_batch = params["dimension_numbers"]
    sizes = (new.shape[axis] for axis in window_axes)
    extent = [1 if axis in (*inserted, *x_batch) else next(sizes) for axis in range(x.ndim)]
    how = window_axes, inserted, targets, x_batch, index_batch, extent
    entries, clips = list(entries_of(b, x)), params["mode"] == GatherScatterMode.CLIP
    lookups = _lookups(b, x, indices, new.shape, how)
    for (where, inside), value in zip(lookups, entries_of(b, new), strict=True):
        flat = sum(i * math.prod(x.shape[axis + 1 :]) for axis, i in enumerate(where))
        place = b.apply("add", *b.split(flat))
        for i in range(x.size) if place.value is None else [place.value]:
            hit = b.apply("and", b.apply("eq", place, i), True if clips else inside)
            entries[i] = arithmetic.select(b, hit, entries[i], combine(b, entries[i], value))
    return table(b, x.shape, x.dtype, entries)


def _lookups(b: Builder, x: Tensor, indices: Tensor, shape: tuple, how: tuple) -> list[tuple]:
    """For each entry of `shape`, where in x it belongs once clamped, and whether it was inside."""
    window_axes, collapsed, targets, x_batch, index_batch, extent = how
    if math.prod(shape) > LOOKUPS or not x.size:
        raise Unsupported("it looks up a long list of indices")
    wide = [axis for axis in range(x.ndim) if axis not in (*collapsed, *x_batch)]
    lookups = []
    for index in grid(tuple(shape)).T.tolist():
        batch = [i for axis, i in enumerate(index) if axis not in window_axes]
        given = read(b, indices, np.array([[*batch, k] for k in range(len(targets))], int).T)
        starts = [b.constant(0, INT64)] * x.ndim
        for axis, start in zip(targets, given, strict=True):
            starts[axis] = b.convert(start, INT64)
        where, inside = _clamped(b, starts, x.shape, extent), b.constant(True, BOOL)
        for start, kept in zip(starts, where, strict=True):
            inside = b.apply("and", inside, b.apply("eq", start, b.apply("add", *b.split(kept))))
        for axis, source in zip(wide, window_axes, strict=True):
            where[axis] += index[source]
        for axis, source in zip(x_batch, index_batch, strict=True):
            where[axis] += batch[source]
        lookups.append((where, inside))
    return lookups


def _clamped(b: Builder, starts: Sequence[Node], shape: Any, extent: Any) -> list[Any]:
    """The nearest starts from which a window of `extent` stays inside `shape`."""
    return [
        position_of(arithmetic.clamp(b, 0, b.convert(start, INT64), n - size)) if n > size else 0
        for start, n, size in zip(starts, shape, extent, strict=True)
    ]


def _assembled(b: Builder, out: Any, pieces: list[tuple[Tensor, Any, Any]]) -> Tensor:
    """Lay down each tensor in turn, from its starts and at its steps."""
    pieces = [piece for piece in pieces if piece[0].size]
    if pieces and pieces[-1][0].shape == out.shape:
        return pieces[-1][0]
    fixed = all(np.array(starts).dtype != object for _, starts, _ in pieces)
    if fixed and out.size <= b.small:
        entries: list = [None] * out.size
        for x, starts, steps in pieces:
            index = (grid(x.shape).T * steps + starts).T
            places = np.ravel_multi_index(tuple(index), out.shape).tolist()
            for i, entry in zip(places, entries_of(b, x), strict=True):
                entries[i] = entry
        return table(b, out.shape, out.dtype, entries)
    whole = tensors.allocated(b, out.shape, out.dtype)
    for x, starts, steps in pieces:
        tensors.write(b, window(b, whole, starts, x.shape, steps), x)
    return whole


RULES: dict[str, Callable] = {
    "broadcast_in_dim": broadcast,
    "concatenate": concatenate,
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update,
    "empty": empty,
    "empty2": empty,
    "gather": gather,
    "iota": iota,
    "pad": pad,
    "reshape": reshape,
    "rev": reverse,
    "scatter": functools.partial(scatter, lambda b, old, new: new),
    "scatter-add": functools.partial(scatter, arithmetic.add),
    "scatter-mul": functools.partial(scatter, arithmetic.multiply),
    "slice": part,
    "split": split,
    "squeeze": lambda b, out, x, **_: reshaped(b, x, out.shape),
    "stack": stack,
    "tile": tile,
    "transpose": transpose,
    "unstack": unstack,
}
