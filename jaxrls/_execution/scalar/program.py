"""The scalar program: typed scalars, each assigned once, in a tree of loops and branches."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

BOOL, INT32, INT64, FLOAT32, FLOAT64 = TYPES = tuple(
    map(np.dtype, ["bool", "int32", "int64", "float32", "float64"])
)
#: The types that an array may have.
NUMBERS = (*TYPES, np.complex64, np.complex128)


class Unsupported(Exception):
    """The work has no scalar program, for the reason given."""


class TooLarge(Unsupported):
    """It might have one with less written out."""


class Scope:
    """The whole program, the body of a loop, or an arm of a branch.

    Attributes:
        chain: The scopes from the whole program down to this one.
        floor: The innermost arm among those, or else the whole program.
        is_rare: Whether it is inside the first arm of a branch, which is expected to be rare.
        owner: Its "loop" or "branch" node.
        body: Its nodes in order, once they are scheduled.
    """

    def __init__(self, parent: "Scope | None" = None, is_loop: bool = False, is_rare: bool = False):
        self.chain: tuple[Scope, ...] = (*parent.chain, self) if parent else (self,)
        self.depth, self.is_loop = len(self.chain) - 1, is_loop
        self.is_rare: bool = is_rare or bool(parent and parent.is_rare)
        self.floor: Scope = parent.floor if parent and is_loop else self
        self.owner: Any = None
        self.body: list[Node] = []

    def holds(self, other: "Scope") -> bool:
        return self.depth <= other.depth and other.chain[self.depth] is self


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """One operation. Apart from arithmetic, which is named as in `jax.lax`, there are:

    | `op` | `args` | `detail` | Meaning |
    |---|---|---|---|
    | constant | | | Its `value` |
    | blank | | | A structural zero, which stays zero whatever multiplies it |
    | loop | | `Loop` | |
    | index | | | Counts its loop's rounds, from zero |
    | carry | first, next | | Passes from each round of its loop to the next |
    | last | value | | What that was in the last round of its loop |
    | branch | condition | The two arms | Runs the first arm if it holds, and else the second |
    | join | a value from each arm | The branch | The value from the arm that ran |
    | array | | `Buffer` | The buffer's contents, from here until it is next written |
    | load | array, position | An offset to add | |
    | store | position, value | `Buffer`, an offset | |

    `serial` is the order in which nodes were made, which is one in which they can run.
    """

    op: str
    dtype: Any
    args: tuple["Node", ...]
    scope: Scope
    serial: int
    detail: Any = None
    value: Any = None

    @property
    def inner(self) -> tuple[Scope, ...]:
        """The scopes that it owns."""
        if self.op == "loop":
            return (self.detail.scope,)
        return self.detail if self.op == "branch" else ()


class Pair(NamedTuple):
    """A complex number. Only its parts reach the program."""

    real: Node
    imag: Node


@dataclasses.dataclass(eq=False)
class Buffer:
    """A flat array in memory. Booleans take a byte each.

    Attributes:
        scope: Where it is declared. It keeps nothing from one round of that to the next.
        kind: "argument", "result", "constant" or "scratch".
        detail: The number of an argument or result, a constant's values, or the byte at which
            scratch starts.
        inside: The buffer that it has been made part of, and the `Position` there.
    """

    dtype: np.dtype
    size: int
    scope: Scope
    kind: str = "scratch"
    detail: Any = None
    inside: "tuple[Buffer, Position | int] | None" = None
    stores: list[Node] = dataclasses.field(default_factory=list)

    def resolved(self) -> "tuple[Buffer, Position | int]":
        """The buffer that has its memory, and where in that it starts."""
        if self.inside is None:
            return self, 0
        root, start = self.inside[0].resolved()
        return root, start + self.inside[1]


class Position:
    """An integer that is only known at run time: `offset`, plus a multiple of each of `terms`."""

    __slots__ = ("offset", "terms")

    def __init__(self, terms: tuple[tuple[Node, int], ...], offset: int = 0):
        self.terms, self.offset = terms, offset

    def __add__(self, other: "Position | int") -> "Position | int":
        if not isinstance(other, Position):
            return Position(self.terms, self.offset + int(other))
        sums = dict(self.terms)
        for node, times in other.terms:
            sums[node] = sums.get(node, 0) + times
        terms = sorted((x for x in sums.items() if x[1]), key=lambda x: x[0].serial)
        offset = self.offset + other.offset
        return Position(tuple(terms), offset) if terms else offset

    def __mul__(self, factor: int) -> "Position | int":
        terms = tuple((node, times * int(factor)) for node, times in self.terms)
        return Position(terms, self.offset * int(factor)) if factor else 0

    __radd__, __rmul__ = __add__, __mul__


@dataclasses.dataclass(eq=False)
class Loop:
    """At least one round of `scope`. If `independent`, its rounds may run at once.

    If all that it does is copy one whole buffer, `copies` has that, and the buffer and position
    to which it goes.
    """

    scope: Scope
    rounds: int
    index: Node
    independent: bool = False
    copies: "tuple[Buffer, Buffer, Position | int] | None" = None


@dataclasses.dataclass
class Program:
    """The work for one series. It reads its `arguments`, and fills its `results`."""

    top: Scope
    arguments: list[Buffer]
    results: list[Buffer]
    #: How many bytes its other buffers need.
    scratch: int = 0


def walk(scope: Scope) -> Iterator[Node]:
    """The scheduled nodes of `scope` at any depth, each before those that it owns."""
    for node in scope.body:
        yield node
        for inner in node.inner:
            yield from walk(inner)


def operations(scope: Scope, threads: int = 1) -> int:
    """How many one thread runs if no rare arm is taken, and so many share each independent loop."""
    total = len(scope.body)
    for node in scope.body:
        if node.op == "branch":
            total += operations(node.inner[-1], threads)
        elif node.op == "loop" and node.detail.independent:
            total += -(-node.detail.rounds // threads) * operations(node.detail.scope)
        elif node.op == "loop":
            total += node.detail.rounds * operations(node.detail.scope, threads)
    return total


def buffer_of(access: Node) -> Buffer:
    """The buffer that a load or a store names."""
    return access.args[0].detail if access.op == "load" else access.detail[0]
