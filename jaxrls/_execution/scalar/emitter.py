"""From JAX's arrays to the nodes of a straight-line program, and from those back to arrays."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .builder import Builder, Plan, Unrolling
from .program import BOOL, NUMBERS, Node, Pair, TooLarge, Unsupported
from .tensors import Tensor, constant, entries_of, parts, real_type, table

#: An array of up to this many entries is spelled out.
SMALL = 80
#: A program of more operations than this would take XLA minutes to compile.
BUDGET = 20_000
#: More than this get a kernel of their own. XLA would work them out again for each array that they
#: go into.
KERNEL = 100
#: An array, or a `Tensor` that is a table of its entries.
Value = Any
_RENAMED: dict[str, Callable] = {
    "and": jax.lax.bitwise_and,
    "or": jax.lax.bitwise_or,
    "xor": jax.lax.bitwise_xor,
    "roundeven": lambda x: jax.lax.round(x, jax.lax.RoundingMethod.TO_NEAREST_EVEN),
}


def is_small(aval: Any) -> bool:
    return aval.dtype in NUMBERS and aval.size <= SMALL


class Emitter(Builder):
    """A builder with no memory and no loops. A node becomes an operation once it is asked for.

    It has one more kind of node: an "entry" of an array, whose `detail` is that array, its index,
    and whether it is the imaginary part.
    """

    def __init__(self) -> None:
        fully = Unrolling(np.inf, np.inf, 1)
        super().__init__(Plan(fully, fully, 50 * BUDGET), {})
        self.emitted: collections.ChainMap[Node, Any] = collections.ChainMap()
        self.tables: dict[int, tuple[Array, Tensor]] = {}
        self.operations = 0

    def array(self, *_: Any, **__: Any) -> NoReturn:
        raise Unsupported("it needs memory")

    loop = array  # type: ignore[assignment]

    @contextlib.contextmanager
    def inside(self) -> Iterator[None]:
        """For the body of a loop or a branch, whose operations do not outlive it."""
        self.emitted = self.emitted.new_child()
        yield
        self.emitted = self.emitted.parents

    def table_of(self, x: Value) -> Tensor:
        if isinstance(x, Tensor):
            return table(self, x.shape, x.dtype, entries_of(self, x)) if x.entries is None else x
        if not isinstance(x, jax.core.Tracer):
            return constant(self, x, x.dtype)

        def entry(index: tuple[int, ...]) -> Any:
            part = functools.partial(self.node, "entry", real_type(x.dtype), (), self.top)
            real = part((x, index, False))
            return Pair(real, part((x, index, True))) if x.dtype.kind == "c" else real

        if id(x) not in self.tables:
            entries = list(map(entry, np.ndindex(x.shape)))
            self.tables[id(x)] = x, table(self, x.shape, x.dtype, entries)
        return self.tables[id(x)][1]

    def array_of(self, x: Value) -> Array:
        if not isinstance(x, Tensor):
            return x
        if not x.size:
            return jnp.zeros(x.shape, x.dtype)
        sides = map(self._emit, zip(*map(parts, entries_of(self, x)), strict=True))
        arrays = [jnp.stack(side).reshape(x.shape) if x.ndim else side[0] for side in sides]
        return jax.lax.complex(*arrays) if x.dtype.kind == "c" else arrays[0]

    def work_out(self, values: Iterable[Value]) -> None:
        """Emit these here and together, rather than each where it is used."""
        entries = (e for x in values if isinstance(x, Tensor) for e in entries_of(self, x))
        self._emit([node for entry in entries for node in parts(entry) if node.args])

    def packed(self, values: Sequence[Value], avals: Sequence[Any]) -> tuple[dict, list]:
        """The small values as one vector of each type, and the others.

        A loop that carried each scalar by itself would launch a copy for many of them.
        """
        vectors: dict[str, list[Node]] = collections.defaultdict(list)
        large = []
        for x, dtype in zip(values, _packed_types(avals), strict=True):
            if dtype is None:
                large.append(self.array_of(x))
            else:
                nodes = (node for e in entries_of(self, self.table_of(x)) for node in parts(e))
                vectors[dtype.name] += [self.convert(node, dtype) for node in nodes]
        return {name: jnp.stack(self._emit(nodes)) for name, nodes in vectors.items()}, large

    def unpacked(self, packed: tuple[dict, list], avals: Sequence[Any]) -> list[Value]:
        vectors = {name: iter(entries_of(self, self.table_of(x))) for name, x in packed[0].items()}
        large = iter(packed[1])

        def value(aval: Any, dtype: np.dtype | None) -> Value:
            if dtype is None:
                return next(large)
            take = (self.convert(node, real_type(aval.dtype)) for node in vectors[dtype.name])
            entries = map(Pair, take, take) if aval.dtype.kind == "c" else take
            return table(self, aval.shape, aval.dtype, [next(entries) for _ in range(aval.size)])

        return list(map(value, avals, _packed_types(avals)))

    def _emit(self, nodes: Sequence[Node]) -> list[Array]:
        waiting, needed = list(nodes), set()
        while waiting:
            if (node := waiting.pop()) not in needed and node not in self.emitted:
                needed.add(node)
                waiting += node.args
        self.operations += len(needed)
        if self.operations > BUDGET:
            raise TooLarge(f"it takes more than {BUDGET:,} operations")
        for node in sorted(needed, key=lambda node: node.serial):
            self.emitted[node] = _operation(node, *(self.emitted[x] for x in node.args))
        if len(needed) > KERNEL:
            new = [node for node in dict.fromkeys(nodes) if node in needed and node.args]
            found = jax.lax.optimization_barrier([self.emitted[node] for node in new])
            self.emitted.update(zip(new, found, strict=True))
        return [self.emitted[node] for node in nodes]


def _packed_types(avals: Sequence[Any]) -> list[np.dtype | None]:
    """The vector that each value goes in, if any. Flags save a kernel by joining another."""
    own = [real_type(x.dtype) if is_small(x) and x.size else None for x in avals]
    host = next((dtype for dtype in own if dtype is not None and dtype != BOOL), BOOL)
    return [host if dtype is not None and dtype == BOOL else dtype for dtype in own]


def _operation(node: Node, *args: Array) -> Any:
    if node.value is not None:
        return node.value
    if node.op == "entry":
        array, index, imaginary = node.detail
        x = array[index] if index else array
        return x.imag if imaginary else x.real if x.dtype.kind == "c" else x
    if node.op == "convert":
        return jax.lax.convert_element_type(args[0], node.dtype)
    return (_RENAMED.get(node.op) or getattr(jax.lax, node.op))(*args)
