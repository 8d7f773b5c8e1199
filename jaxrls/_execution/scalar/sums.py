"""Reductions: written out if they are small, and else as loops over tiles."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import arithmetic, tensors
from .builder import Builder, position_of
from .program import Unsupported
from .shapes import reshaped, transpose
from .tensors import ROW, Entry, Index, Tensor, by_part, grid, read, row, table, window, write

#: A sum of more terms than this is never written out.
LONG = 32
#: The sums of this many rows are taken together, since they share what they load.
TILE = 4


@dataclasses.dataclass(frozen=True)
class Reduction:
    """An associative operation, `op`, on entries of one type."""

    b: Builder
    op: str
    dtype: np.dtype

    @functools.cached_property
    def combine(self) -> Callable[[Entry, Entry], Entry]:
        if (rule := arithmetic.rule_for(self.op, [self.dtype], {})) is None:
            raise Unsupported(f"it reduces {self.dtype} values by {self.op}")
        return functools.partial(rule, self.b)

    @functools.cached_property
    def neutral(self) -> Entry:
        real = tensors.real_type(self.dtype)
        low, high = (0, 1) if real.kind == "b" else (-np.inf, np.inf)
        if real.kind == "i":
            low, high = np.iinfo(real).min, np.iinfo(real).max
        value = {"max": low, "min": high, "mul": 1, "and": -1}.get(self.op)
        node = self.b.blank(real) if value is None else self.b.constant(value, real)
        return arithmetic.converted(self.b, node, self.dtype)

    def of(self, terms: Tensor, kept: int, along_rows: bool = False) -> Tensor:
        """Reduce all but the first `kept` axes. `along_rows` if the last is in order in memory."""
        shape, extent = terms.shape[:kept], terms.shape[kept:]
        if is_small(self.b, terms.shape) and math.prod(shape) <= self.b.small:
            return self.written_out(terms, kept, range(kept))
        if along_rows and len(extent) == 1 and extent[0] >= 2 * ROW and self.b.unrolling.round > 1:
            return self._by_strands(terms)
        return self._in_loops(terms, kept)

    def written_out(self, terms: Tensor, kept: int, unrolled: Sequence[int]) -> Tensor:
        """With no loop over the terms of a sum, nor over the `unrolled` axes."""
        shape = terms.shape[:kept]

        def formula(index: Index) -> list[Entry]:
            whole: list[Sequence] = [range(n) for n in terms.shape[kept:]]
            return self._add(terms, index, [self.neutral] * index.shape[1], whole, halves=True)

        if math.prod(shape) <= self.b.small:
            return table(self.b, shape, self.dtype, formula(grid(shape)))
        groups = [n if axis in unrolled or n < ROW else 1 for axis, n in enumerate(shape)]
        return self._filled(shape, formula, groups)

    def _in_loops(self, terms: Tensor, kept: int) -> Tensor:
        b, shape, extent = self.b, terms.shape[:kept], terms.shape[kept:]
        most = b.unrolling.round

        def add(index: Index, totals: list[Entry], chosen: list[Sequence]) -> list[Entry]:
            if (axis := len(chosen)) == len(extent):
                return self._add(terms, index, totals, chosen, halves=False)
            size = extent[axis]
            group = max(most // max(len(totals) * math.prod(extent[axis + 1 :]), 1), 1)
            if rounds := size // group * (size >= 2 * group):
                with b.loop(rounds) as loop:
                    carries = [by_part(b.carry, total) for total in totals]
                    places = [position_of(loop.index) * group + i for i in range(group)]
                    totals = add(index, carries, [*chosen, places])
                totals = [by_part(b.last, *pair) for pair in zip(carries, totals, strict=True)]
            return add(index, totals, [*chosen, range(rounds * group, size)])

        long, groups = [axis for axis, n in enumerate(shape) if n > 1], [1] * kept
        if long and shape[long[-1]] < min(ROW, most):
            groups[long[-1]] = shape[long[-1]]
        if len(long) > 1:
            groups[long[-2]] = min(TILE, most)
        return self._filled(shape, lambda i: add(i, [self.neutral] * i.shape[1], []), groups)

    def _by_strands(self, terms: Tensor) -> Tensor:
        """Each sum as several interleaved ones, which can be taken side by side."""
        b, (*shape, n) = self.b, terms.shape
        kept, count = len(shape), ROW if n < 16 * ROW else 2 * ROW
        head = window(b, terms, None, [*shape, n - n % count])
        head = reshaped(b, head, [*shape, n // count, count])
        strands = self._in_loops(transpose(b, None, head, [*range(kept), kept + 1, kept]), kept + 1)
        if not n % count:
            return self.of(strands, kept)
        tail = window(b, terms, [0] * kept + [n - n % count], [*shape, n % count])
        return tensors.mapped(
            b, self.combine, self.dtype, *(self.of(x, kept) for x in (strands, tail))
        )

    def _filled(self, shape: tuple[int, ...], formula: Callable, groups: list[int]) -> Tensor:
        sums = tensors.allocated(self.b, shape, self.dtype)
        write(self.b, sums, Tensor(shape, self.dtype, self.b.scope, formula=formula), groups)
        return sums

    def _add(
        self, terms: Tensor, index: Index, totals: list[Entry], chosen: list[Sequence], halves: bool
    ) -> list[Entry]:
        """The `totals` at `index`, with the terms at the `chosen` places on each summed axis."""
        count, places = len(totals), tensors.combinations(chosen)
        every = np.vstack([np.tile(index, places.shape[1]), places.repeat(count, axis=1)])
        found = read(self.b, terms, every)
        return [self._fold([x, *found[i::count]], halves) for i, x in enumerate(totals)]

    def _fold(self, terms: list[Entry], halves: bool) -> Entry:
        """Two halves can be summed side by side, which shortens a chain of small products."""
        terms = [x for x in terms if x != self.neutral] or [self.neutral]
        if not halves or len(terms) < 4:
            return functools.reduce(self.combine, terms)
        middle = len(terms) // 2
        return self.combine(self._fold(terms[:middle], False), self._fold(terms[middle:], False))


def is_small(b: Builder, terms: tuple[int, ...]) -> bool:
    return math.prod(terms) <= b.unrolling.terms and max(terms, default=0) <= LONG


def reduce(op: str, b: Builder, out: Any, x: Tensor, axes: Sequence[int], **_: Any) -> Tensor:
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    along_rows = all(x.shape[axis] == 1 for axis in kept if axis > min(axes, default=0))
    return Reduction(b, op, x.dtype).of(
        transpose(b, None, x, [*kept, *axes]), len(kept), along_rows
    )


def accumulate(op: str, b: Builder, out: Any, x: Tensor, axis: int, reverse: bool) -> Tensor:
    how, n = Reduction(b, op, x.dtype), x.shape[axis]
    if x.size <= b.small:
        entries = list(tensors.entries_of(b, x))
        places = np.moveaxis(np.arange(x.size).reshape(x.shape), axis, 0)[:: -1 if reverse else 1]
        for before, here in zip(places[:-1].flat, places[1:].flat, strict=True):
            entries[here] = how.combine(entries[before], entries[here])
        return table(b, x.shape, x.dtype, entries)
    sums = target = tensors.allocated(b, x.shape, x.dtype)
    with contextlib.ExitStack() as loops:
        for size in x.shape[:axis]:
            i = position_of(loops.enter_context(b.loop(size)).index)
            x, target = row(b, x, i), row(b, target, i)
        with b.loop(n) as loop:
            i = position_of(loop.index) * -1 + (n - 1) if reverse else position_of(loop.index)
            terms = tensors.entries_of(b, row(b, x, i))
            carries = [by_part(b.carry, how.neutral) for _ in terms]
            totals = list(map(how.combine, carries, terms))
            write(b, row(b, target, i), table(b, x.shape[1:], x.dtype, totals))
        for carry, total in zip(carries, totals, strict=True):
            by_part(b.last, carry, total)
    return sums


_OPS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
RULES: dict[str, Callable] = {
    **{f"reduce_{name}": functools.partial(reduce, op) for name, op in _OPS.items()},
    **{f"reduce_{op}": functools.partial(reduce, op) for op in ("and", "or")},
    **{f"cum{name}": functools.partial(accumulate, op) for name, op in _OPS.items()},
}
