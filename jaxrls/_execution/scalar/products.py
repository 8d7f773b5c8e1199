"""Matrix products, as the sum of a tensor whose axes are the result's and then those summed."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import arithmetic
from .builder import Builder
from .program import Unsupported
from .shapes import transpose
from .sums import Reduction, is_small
from .tensors import Entry, Index, Tensor, parts, read, spread, stored

#: A table is sparse if no more than this share of it is anything but structural zeros.
SPARSE = 1 / 3


class Factor(NamedTuple):
    """One side of a product, and which axis of the terms each of its own is."""

    tensor: Tensor
    axes: list[int]


def dot(b: Builder, out: Any, x: Tensor, y: Tensor, dimension_numbers: Any, **_: Any) -> Tensor:
    if not x.dtype == y.dtype == out.dtype or out.dtype.kind == "b":
        raise Unsupported(f"it multiplies matrices of {x.dtype} and {y.dtype}")
    (sum_x, sum_y), (batch_x, batch_y) = dimension_numbers
    shape, free = (*out.shape, *(x.shape[i] for i in sum_x)), itertools.count(len(batch_x))

    def factor(x: Tensor, summed: Sequence[int], batch: Sequence[int]) -> Factor:
        given = {i: j for j, i in enumerate(batch)} | {i: j for j, i in enumerate(summed, out.ndim)}
        axes = [given[i] if i in given else next(free) for i in range(x.ndim)]
        return Factor(stored(b, x) if x.cost and x.size < math.prod(shape) else x, axes)

    factors = [factor(x, sum_x, batch_x), factor(y, sum_y, batch_y)]
    sparse = next((side.axes for side in factors if is_sparse(side.tensor)), None)
    if sparse is None and not is_small(b, shape) and b.unrolling.round > 1:
        factors = [_turned(b, side, shape, out.ndim) for side in factors]
    x, y = (spread(b, side.tensor, shape, side.axes) for side in factors)

    def products(index: Index) -> list[Entry]:
        multiply = functools.partial(arithmetic.multiply, b)
        return list(map(multiply, read(b, x, index), read(b, y, index)))

    terms = Tensor(shape, out.dtype, b.scope, formula=products)
    total = Reduction(b, "add", out.dtype)
    if sparse is not None:
        return total.written_out(terms, out.ndim, sparse)
    along_rows = out.size == 1 or any(_is_across(side, shape, out.ndim) for side in factors)
    return total.of(terms, out.ndim, along_rows)


def is_sparse(x: Tensor) -> bool:
    if x.entries is None:
        return False
    return sum(parts(entry)[0].op != "blank" for entry in x.entries) <= SPARSE * x.size


def _turned(b: Builder, side: Factor, shape: tuple[int, ...], kept: int) -> Factor:
    """Laid out so that neighbouring sums read neighbouring entries.

    A matrix that meets only a vector is not worth turning, unless that can be done before a loop.
    """
    x, home = side.tensor, b.home([side.tensor])
    if not _is_across(side, shape, kept) or (x.size == math.prod(shape) and home is b.scope):
        return side
    order = sorted(range(x.ndim), key=lambda i: side.axes[i] == _last(shape, kept))
    with b.at(home):
        return Factor(stored(b, transpose(b, None, x, order)), [side.axes[i] for i in order])


def _is_across(side: Factor, shape: tuple[int, ...], kept: int) -> bool:
    """Whether neighbouring sums read entries that are far apart. A formula counts as in order."""
    x, last = side.tensor, _last(shape, kept)
    steps = np.abs(x.place.strides) if x.place else -np.arange(x.ndim)
    long = [(step, axis) for step, axis, n in zip(steps, side.axes, x.shape, strict=True) if n > 1]
    return last in side.axes and bool(long) and min(long)[1] != last


def _last(shape: tuple[int, ...], kept: int) -> int | None:
    return max((axis for axis in range(kept) if shape[axis] > 1), default=None)
