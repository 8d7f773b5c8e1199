"""Arrays during translation: small ones as their scalars, and large ones as how to get them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .builder import Builder, position_of
from .program import NUMBERS, Buffer, Node, Pair, Position, Scope, Unsupported

#: A row this long gets a loop of its own.
ROW = 8
#: Entries that take more operations than this are stored, and not worked out at each use.
COST = 16

#: A row for each axis, and a column for each entry wanted. It holds integers or `Position`s.
Index = np.ndarray
Entry = Any  # A `Node`, or a `Pair` of them.


class Place(NamedTuple):
    """Where entries are in a buffer. A complex one takes two numbers."""

    array: Node
    start: Position | int
    strides: np.ndarray

    def moved(self, matrix: np.ndarray, offset: Any) -> "Place":
        return Place(self.array, self.start + self.strides @ offset, self.strides @ matrix)


@dataclasses.dataclass(eq=False)
class Tensor:
    """An array, which is one of: a table of `entries`, a `place` in memory, or a `formula`.

    Attributes:
        scope: The outermost scope in which it exists.
        cost: How many operations the formula takes for an entry.
        is_empty: Whether nothing depends on its entries, so that they need not be stored.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    scope: Scope
    entries: list[Entry] | None = None
    place: Place | None = None
    formula: Any = None
    cost: int = 0
    is_empty: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def is_contiguous(self) -> bool:
        if self.place is None:
            return False
        pairs = zip(self.place.strides, _strides(self.shape) * _parts(self.dtype), strict=True)
        return all(n == 1 or a == b for n, (a, b) in zip(self.shape, pairs, strict=True))

    @property
    def buffer(self) -> Buffer | None:
        """The buffer that it is the whole of, in order."""
        if self.place is None or not self.is_contiguous or self.place.start != 0:
            return None
        buffer = self.place.array.detail
        return buffer if buffer.size == self.size * _parts(self.dtype) else None


def real_type(dtype: Any) -> np.dtype:
    """The type of a number's parts."""
    if not isinstance(dtype, np.dtype) or dtype not in NUMBERS:
        raise Unsupported(f"it has values of type {dtype}")
    return np.finfo(dtype).dtype if dtype.kind == "c" else dtype


def parts(entry: Entry) -> tuple[Node, ...]:
    return entry if type(entry) is Pair else (entry,)


def by_part(function: Callable, *entries: Entry) -> Entry:
    return Pair(*map(function, *entries)) if type(entries[0]) is Pair else function(*entries)


def table(b: Builder, shape: Sequence[int], dtype: np.dtype, entries: list[Entry]) -> Tensor:
    return Tensor(tuple(shape), dtype, b.scope, entries)


def constant(b: Builder, value: Any, dtype: Any) -> Tensor:
    real, value = real_type(dtype), np.asarray(value, dtype)
    nodes = [b.constant(x, real) for x in value.ravel().view(real).tolist()]
    entries = list(map(Pair, nodes[::2], nodes[1::2])) if dtype.kind == "c" else nodes
    return Tensor(value.shape, dtype, b.top, entries)


def allocated(b: Builder, shape: Sequence[int], dtype: np.dtype, *how: Any) -> Tensor:
    """A tensor in a new buffer, which is to be written before it is read."""
    buffer = Buffer(real_type(dtype), math.prod(shape) * _parts(dtype), b.scope, *how)
    return contiguous(b, shape, dtype, b.array(buffer))


def contiguous(
    b: Builder, shape: Sequence[int], dtype: np.dtype, array: Node, start: Any = 0
) -> Any:
    place = Place(array, start, _strides(tuple(shape)) * _parts(dtype))
    return Tensor(tuple(shape), dtype, b.scope, place=place)


def renewed(b: Builder, x: Any) -> Tensor:
    """What the buffer of x holds from here on."""
    return contiguous(b, x.shape, x.dtype, b.array(x.buffer))


@functools.lru_cache(256)
def grid(shape: tuple[int, ...]) -> Index:
    return np.indices(shape).reshape(len(shape), math.prod(shape))


def combinations(chosen: Sequence[Sequence[Position | int]]) -> Index:
    """Every entry that is at one of the chosen places on each axis."""
    if all(type(places) is range for places in chosen):
        return grid(tuple(map(len, chosen))) + np.array([[x[0] if x else 0 for x in chosen]], int).T
    columns = list(itertools.product(*chosen))
    return np.array(columns, object).reshape(len(columns), len(chosen)).T


def read(b: Builder, x: Tensor, index: Index) -> list[Entry]:
    if x.formula:
        kept = _kept(b, x)
        return read(b, kept, index) if kept else x.formula(index)
    if x.place:
        array, start, strides = x.place
        positions = (strides @ index + start).tolist()
        if x.dtype.kind == "c":
            return [Pair(b.load(array, i), b.load(array, i + 1)) for i in positions]
        return [b.load(array, i) for i in positions]
    entries, positions = entries_of(b, x), (_strides(x.shape) @ index).tolist()
    if index.dtype == object and any(type(i) is Position for i in positions):
        return read(b, stored(b, x), index)
    return [entries[i] for i in positions]


def entries_of(b: Builder, x: Tensor) -> list[Entry]:
    return read(b, x, grid(x.shape)) if x.entries is None else x.entries


def view(b: Builder, x: Tensor, shape: Sequence[int], matrix: Any, offset: Any = None) -> Tensor:
    """The tensor whose entry i is that of x at `matrix @ i + offset`."""
    shape, offset = tuple(shape), np.zeros(x.ndim, int) if offset is None else offset
    moves = any(type(i) is Position for i in offset)
    offset = np.array(offset, object if moves else int)
    if 0 in shape:
        return table(b, shape, x.dtype, [])
    x = stored(b, x) if x.entries is not None and moves else (x.formula and _kept(b, x)) or x
    if x.place:
        return Tensor(shape, x.dtype, b.scope, place=x.place.moved(matrix, offset))

    def formula(index: Index) -> list[Entry]:
        return read(b, x, matrix @ index + offset[:, None])

    if x.entries is not None and math.prod(shape) <= max(b.small, x.size):
        return table(b, shape, x.dtype, formula(grid(shape)))
    return Tensor(shape, x.dtype, b.scope, formula=formula, cost=x.cost)


def window(b: Builder, x: Tensor, starts: Any, shape: Sequence[int], steps: Any = 1) -> Tensor:
    return view(b, x, shape, np.eye(x.ndim, dtype=int) * np.array(steps, int), starts)


def row(b: Builder, x: Tensor, i: Position | int) -> Tensor:
    matrix = np.eye(x.ndim, dtype=int)[:, 1:]
    return view(b, x, x.shape[1:], matrix, [i, *[0] * (x.ndim - 1)])


def spread(b: Builder, x: Tensor, shape: Sequence[int], axes: Sequence[int]) -> Tensor:
    """x with its axes at `axes` of `shape`, and repeated along the others."""
    matrix = np.zeros((x.ndim, len(shape)), int)
    matrix[range(x.ndim), list(axes)] = [n != 1 for n in x.shape]
    return view(b, x, shape, matrix)


def mapped(b: Builder, function: Callable, dtype: np.dtype, *args: Tensor) -> Tensor:
    """`function` of each entry of `args`, which have one shape."""
    shape, size = args[0].shape, args[0].size
    if size <= b.small or all(x.entries is not None for x in args):
        return table(b, shape, dtype, list(map(function, *(entries_of(b, x) for x in args))))

    def formula(index: Index) -> list[Entry]:
        return list(map(function, *(read(b, x, index) for x in args)))

    x = Tensor(shape, dtype, b.scope, formula=formula, cost=1 + sum(x.cost for x in args))
    return stored(b, x) if x.cost > COST else x


def stored(b: Builder, x: Tensor) -> Any:
    """x in memory, in order."""
    if x.is_contiguous:
        return x
    if (known := _kept(b, x)) is None:
        nodes = [node for entry in x.entries or () for node in parts(entry)]
        with b.at(b.home([x] if x.entries is None else nodes)):
            if nodes and all(node.value is not None for node in nodes):
                known = allocated(b, x.shape, x.dtype, "constant", [node.value for node in nodes])
            else:
                write(b, known := allocated(b, x.shape, x.dtype), x)
        b.known[x] = known
    return known


def write(b: Builder, target: Any, x: Tensor, groups: Sequence[int] | None = None) -> None:
    """Store x at the place of `target`, taking `groups[axis]` of each axis a round."""
    if not x.size or x.is_empty:
        return
    x = (x.formula and _kept(b, x)) or x
    (array, start, strides), source = target.place, x.buffer
    long = x.size > min(b.small, 2 * b.unrolling.round)
    if source and target.is_contiguous and (long or source.kind == "scratch"):
        return _copy(b, x, array.detail, start)

    def nest(chosen: list[Sequence]) -> None:
        if (axis := len(chosen)) == x.ndim:
            index = combinations(chosen)
            for i, entry in zip((strides @ index + start).tolist(), read(b, x, index), strict=True):
                for j, node in enumerate(parts(entry)):
                    b.store(array.detail, i + j, node)
            return
        size, group = x.shape[axis], taken[axis]
        rounds = size // group if size >= 2 * group else 0
        if rounds:
            with b.loop(rounds, independent=group == math.prod(x.shape[axis + 1 :]) == 1) as loop:
                nest([*chosen, [position_of(loop.index) * group + i for i in range(group)]])
        if size > rounds * group:
            nest([*chosen, range(rounds * group, size)])

    taken = groups or (x.shape if x.entries is not None else _usual_groups(b, x.shape))
    nest([])


def _usual_groups(b: Builder, shape: tuple[int, ...]) -> list[int]:
    """A loop for each axis, apart from a few short ones at the end."""
    long, most = [n for n in shape if n > 1], 2 * b.unrolling.round
    limit = 1 if long and long[-1] >= ROW and math.prod(shape) > most else most
    return [n if math.prod(shape[i:]) <= limit else 1 for i, n in enumerate(shape)]


def _kept(b: Builder, x: Tensor) -> Tensor | None:
    """The copy of x in memory, if one has been made that can be seen from here."""
    known = b.known.get(x)
    return known if known and known.scope.holds(b.scope) else None


def _copy(b: Builder, x: Any, target: Buffer, start: Position | int) -> None:
    with b.loop(x.buffer.size, independent=True) as loop:
        i, loop.copies = position_of(loop.index), (x.buffer, target, start)
        b.store(target, i + start, b.load(x.place.array, i))


def _parts(dtype: np.dtype) -> int:
    return 2 if dtype.kind == "c" else 1


@functools.lru_cache(256)
def _strides(shape: tuple[int, ...]) -> np.ndarray:
    return np.array([math.prod(shape[i + 1 :]) for i in range(len(shape))], int)
