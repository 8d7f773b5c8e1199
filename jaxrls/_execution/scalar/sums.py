"""Reductions and matrix products: written out if small, and else as loops over tiles."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import arithmetic, tensors
from .builder import Builder, position_of
from .program import Unsupported
from .shapes import reshaped, transpose
from .tensors import ROW, Entry, Index, Tensor, by_part, grid, parts, read, spread, stored, window

#: A sum of up to this many terms in all is written out.
STRAIGHT = 1000
#: A round of a loop adds about this many terms,
TERMS = 16
#: ... to the sums of this many rows, which share what they load.
TILE = 4
#: A table is sparse if no more than this share of it is anything but structural zeros.
SPARSE = 1 / 3


def reduce(op: str, b: Builder, out: Any, x: Tensor, axes: Sequence[int], **_: Any) -> Tensor:
    combine = arithmetic.rule_for(op, [x.dtype], {})
    if combine is None:
        raise Unsupported(f"it takes the {op} of {x.dtype} values")
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    terms = transpose(b, None, x, [*kept, *axes])
    along_rows = all(x.shape[axis] == 1 for axis in kept if axis > min(axes, default=0))
    return _total(b, combine, _neutral(b, op, x.dtype), terms, len(kept), along_rows)


def accumulate(op: str, b: Builder, out: Any, x: Tensor, axis: int, reverse: bool) -> Tensor:
    combine, order = arithmetic.rule_for(op, [x.dtype], {}), slice(None, None, -1 if reverse else 1)
    if combine is None:
        raise Unsupported(f"it takes the running {op} of {x.dtype} values")
    sums: Any = tensors.allocated(b, x.shape, x.dtype)
    x, target = (transpose(b, None, t, np.roll(range(x.ndim), -axis).tolist()) for t in (x, sums))
    if not x.size:
        return sums
    firsts = [_neutral(b, op, x.dtype)] * math.prod(x.shape[1:])
    with b.loop(x.shape[0]) as loop:
        i = position_of(loop.index) * order.step + (x.shape[0] - 1 if reverse else 0)
        carries = [by_part(b.carry, first) for first in firsts]
        terms = tensors.entries_of(b, tensors.row(b, x, i))
        totals = [combine(b, *pair) for pair in zip(carries, terms, strict=True)]
        tensors.write(b, tensors.row(b, target, i), tensors.table(b, x.shape[1:], x.dtype, totals))
    for carry, total in zip(carries, totals, strict=True):
        by_part(b.last, carry, total)
    return sums


def dot(b: Builder, out: Any, x: Tensor, y: Tensor, dimension_numbers: Any, **_: Any) -> Tensor:
    """The sum of a tensor of products, whose axes are the result's and then those summed over."""
    if not x.dtype == y.dtype == out.dtype or out.dtype.kind == "b":
        raise Unsupported(f"it multiplies matrices of {x.dtype} and {y.dtype}")
    (sum_x, sum_y), (batch_x, batch_y) = dimension_numbers
    shape, free = (*out.shape, *(x.shape[i] for i in sum_x)), itertools.count(len(batch_x))

    def axes_of(x: Tensor, summed: Sequence[int], batch: Sequence[int]) -> list[int]:
        given = {i: j for j, i in enumerate(batch)} | {i: j for j, i in enumerate(summed, out.ndim)}
        return [given[i] if i in given else next(free) for i in range(x.ndim)]

    sides = [(x, axes_of(x, sum_x, batch_x)), (y, axes_of(y, sum_y, batch_y))]
    sparse = next((axes for x, axes in sides if _is_sparse(x)), None)
    along_rows = False
    if math.prod(shape) > STRAIGHT and sparse is None:
        sides, along_rows = _laid_out(b, sides, shape, out.ndim)
    elif math.prod(shape) > STRAIGHT:
        sides = [(stored(b, x) if x.cost else x, axes) for x, axes in sides]
    x, y = (spread(b, x, shape, axes) for x, axes in sides)

    def products(index: Index) -> list[Entry]:
        return list(map(functools.partial(arithmetic.multiply, b), read(b, x, index), read(b, y, index)))

    terms, zero = Tensor(shape, out.dtype, b.scope, formula=products), _neutral(b, "add", out.dtype)
    return _total(b, arithmetic.add, zero, terms, out.ndim, along_rows, sparse)


def _laid_out(b: Builder, sides: list, shape: tuple, kept: int) -> tuple[list, bool]:
    """The factors in memory, so that neighbouring sums read neighbouring entries.

    A matrix that meets only a vector is not worth turning, unless that is done outside the loop.
    Gives them, and whether it is the terms of one sum that are neighbours instead.
    """
    long = [axis for axis in range(kept) if shape[axis] > 1]
    laid, along_rows = [], not long
    for x, axes in sides:
        x = stored(b, x) if x.cost else x
        if long and long[-1] in axes and x.size > shape[long[-1]]:
            last = axes.index(long[-1])
            strides = np.abs((x if x.place else stored(b, x)).place.strides)
            if strides[last] > strides[np.array(x.shape) > 1].min():
                if x.size < math.prod(shape) or x.scope is not b.scope:
                    order = [*(i for i in range(x.ndim) if i != last), last]
                    with b.at(b.home([x])):
                        x, axes = stored(b, transpose(b, None, x, order)), [axes[i] for i in order]
                else:
                    along_rows = True
        laid.append((x, axes))
    return laid, along_rows


def _total(
    b: Builder,
    combine: Callable,
    neutral: Entry,
    terms: Tensor,
    kept: int,
    along_rows: bool,
    unrolled: Sequence[int] | None = None,
) -> Tensor:
    """Combine `terms` over all but their first `kept` axes. `unrolled` axes get no loop."""
    shape, extent = terms.shape[:kept], terms.shape[kept:]
    straight = terms.size <= STRAIGHT and math.prod(shape) <= b.small

    def add(index: Index, totals: list[Entry], chosen: list[Sequence]) -> list[Entry]:
        """`totals` with the terms at the `chosen` places on the first summed axes."""
        axis, count = len(chosen), index.shape[1]
        if axis == len(extent):
            columns = list(itertools.product(*chosen))
            places = np.array(columns, object).reshape(len(columns), axis).T
            found = read(b, terms, np.vstack([np.tile(index, len(columns)), places.repeat(count, 1)]))
            return [_fold(b, combine, neutral, [x, *found[i::count]], straight) for i, x in enumerate(totals)]
        size, group = extent[axis], max(TERMS // (count * math.prod(extent[axis + 1 :]) or 1), 1)
        rounds = size // group if size >= 2 * group and not straight and unrolled is None else 0
        if rounds:
            with b.loop(rounds) as loop:
                carries = [by_part(b.carry, total) for total in totals]
                places = [position_of(loop.index) * group + i for i in range(group)]
                totals = add(index, list(carries), [*chosen, places])
            totals = [by_part(b.last, *pair) for pair in zip(carries, totals, strict=True)]
        return add(index, totals, [*chosen, range(rounds * group, size)])

    def formula(index: Index) -> list[Entry]:
        return add(index, [neutral] * index.shape[1], []) if index.size or not kept else []

    if straight or (unrolled is not None and math.prod(shape) <= b.small):
        return tensors.table(b, shape, terms.dtype, formula(grid(shape)))
    if along_rows and unrolled is None and len(extent) == 1 and extent[0] >= 2 * ROW:
        return _by_strands(b, combine, neutral, terms)
    groups = [1] * kept
    if long := [axis for axis in range(kept) if shape[axis] > 1]:
        groups[long[-1]] = 1 if shape[long[-1]] >= ROW else shape[long[-1]]
    if len(long) > 1 and unrolled is None:
        groups[long[-2]] = TILE
    groups = [shape[axis] if axis in (unrolled or ()) else n for axis, n in enumerate(groups)]
    sums = tensors.allocated(b, shape, terms.dtype)
    tensors.write(b, sums, Tensor(shape, terms.dtype, b.scope, formula=formula), groups)
    return sums


def _fold(b: Builder, combine: Callable, neutral: Entry, terms: list[Entry], halve: bool) -> Entry:
    """Two halves can be summed side by side, which a short chain of small sums is waiting for."""
    terms = [x for x in terms if x != neutral] or [neutral]
    middle = len(terms) // 2 if halve and len(terms) >= 4 else 0
    halves = (functools.reduce(functools.partial(combine, b), x) for x in (terms[:middle], terms[middle:]) if x)
    return functools.reduce(functools.partial(combine, b), halves)


def _by_strands(b: Builder, combine: Callable, neutral: Entry, terms: Tensor) -> Tensor:
    """Sums along rows, each as `ROW` interleaved sums, which can be taken side by side."""
    *shape, n = terms.shape
    kept, whole = len(shape), n // ROW * ROW
    head = reshaped(b, window(b, terms, None, [*shape, whole]), [*shape, n // ROW, ROW])
    strands = _total(b, combine, neutral, transpose(b, None, head, [*range(kept), kept + 1, kept]), kept + 1, False)
    tail = window(b, terms, [0] * kept + [whole], [*shape, n - whole])
    sums = [_total(b, combine, neutral, x, kept, False) for x in (strands, tail) if x.size]
    return sums[0] if whole == n else tensors.mapped(b, functools.partial(combine, b), terms.dtype, *sums)


def _is_sparse(x: Tensor) -> bool:
    if x.entries is None:
        return False
    return sum(parts(entry)[0].op != "blank" for entry in x.entries) <= SPARSE * x.size


def _neutral(b: Builder, op: str, dtype: np.dtype) -> Entry:
    """The sum of no terms."""
    real = tensors.real_type(dtype)
    if op in ("max", "min") and real.kind != "b":
        low, high = (-np.inf, np.inf) if real.kind == "f" else (np.iinfo(real).min, np.iinfo(real).max)
        return b.constant(low if op == "max" else high, real)
    value = b.constant({"mul": 1, "and": -1, "min": 1}[op], real) if op in ("mul", "and", "min") else b.blank(real)
    return arithmetic.converted(b, value, dtype)


RULES: dict[str, Callable] = {
    "dot_general": dot,
    **{f"reduce_{op}": functools.partial(reduce, op) for op in ("and", "or", "max", "min")},
    **{f"cum{op}": functools.partial(accumulate, op) for op in ("max", "min")},
    "reduce_sum": functools.partial(reduce, "add"),
    "reduce_prod": functools.partial(reduce, "mul"),
    "cumsum": functools.partial(accumulate, "add"),
    "cumprod": functools.partial(accumulate, "mul"),
}
