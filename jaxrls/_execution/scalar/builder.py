"""Make the nodes of a program. Each is made once, and as far outside of loops as it can be."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .folding import COMMUTATIVE, COMPARISONS, simplified
from .program import BOOL, INT64, Buffer, Loop, Node, Position, Scope, TooLarge


class Unrolling(NamedTuple):
    """How much code is spent on speed.

    Attributes:
        small: Arithmetic on arrays of up to this many entries is written out.
        terms: So are sums of up to this many terms in all.
        round: A round of any other loop takes about this many entries or terms.
    """

    small: float
    terms: float
    round: int


class Plan(NamedTuple):
    """How to unroll the usual path and the rare arms, and how many nodes to make at most."""

    usual: Unrolling
    rare: Unrolling
    nodes: int


class Builder:
    """`scope` is where loops, branches and stores go now. Nothing is ever moved out of an arm.

    `expansions` spell out the operations that a back end would rather not call.
    """

    def __init__(self, plan: Plan, expansions: Mapping[str, Callable]):
        self.top = self.scope = Scope()
        self.plan, self.expansions, self.count = plan, expansions, 0
        #: Nodes that are known to have no minus sign.
        self.sizes: set[Node] = set()
        self.known: dict[Hashable, Any] = {}

    @property
    def unrolling(self) -> Unrolling:
        return self.plan.rare if self.scope.is_rare else self.plan.usual

    @property
    def small(self) -> float:
        return self.unrolling.small

    def node(self, op: str, dtype: Any, args: tuple, scope: Scope, detail: Any = None) -> Node:
        self.count += 1
        if self.count > self.plan.nodes:
            raise TooLarge(f"it takes more than {self.plan.nodes:,} operations to translate")
        return Node(op, dtype, args, scope, self.count, detail)

    def constant(self, value: Any, dtype: np.dtype, op: str = "constant") -> Node:
        key = op, dtype, value if value == value and value else repr(float(value))
        if (node := self.known.get(key)) is None:
            node = self.known[key] = self.node(op, dtype, (), self.top)
            node.value = dtype.type(value)
        return node

    def blank(self, dtype: np.dtype) -> Node:
        return self.constant(0, dtype, "blank" if dtype.kind == "f" else "constant")

    def apply(self, op: str, *args: Any, dtype: Any = None) -> Node:
        """An operation on nodes. Python's numbers may stand for any argument but the first."""
        if type(args[-1]) is not Node:
            args = (*args[:-1], self.constant(args[-1], args[-2].dtype))
        if op in COMMUTATIVE and _rank(args[0]) < _rank(args[1]):
            args = args[::-1]
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else args[-1].dtype
        if node := simplified(self, op, dtype, args):
            return node
        if op in self.expansions:
            return self.expansions[op](self, *args)
        return self.shared(op, dtype, args)

    def convert(self, x: Node, dtype: np.dtype) -> Node:
        return self.apply("convert", x, dtype=dtype)

    def shared(self, op: str, dtype: np.dtype, args: tuple[Node, ...], detail: Any = None) -> Node:
        key = op, dtype, args, detail
        node = self.known.get(key)
        if node is None or not node.scope.holds(self.scope):
            node = self.known[key] = self.node(op, dtype, args, self.home(args), detail)
        return node

    def home(self, things: Any) -> Scope:
        """The outermost scope for what is made of these nodes or tensors."""
        scope = self.scope.floor
        for thing in things:
            if thing.scope.depth > scope.depth:
                scope = thing.scope
        return scope

    @contextlib.contextmanager
    def at(self, scope: Scope) -> Iterator[Scope]:
        before, self.scope = self.scope, scope
        yield scope
        self.scope = before

    @contextlib.contextmanager
    def loop(self, rounds: int, independent: bool = False) -> Iterator[Loop]:
        with self.at(Scope(self.scope, is_loop=True)) as scope:
            loop = Loop(scope, rounds, self.node("index", INT64, (), scope), independent)
            yield loop
        scope.owner = self.node("loop", None, (), self.scope, loop)

    def carry(self, first: Node) -> Node:
        """A value that the current loop carries. `last` says what it goes on with."""
        return self.node("carry", first.dtype, (first,), self.scope)

    def last(self, carry: Node, following: Node) -> Node:
        """What `carry` has become once its loop, which is closed, has ended."""
        carry.args = carry.args[0], following
        if following is carry:
            return carry.args[0]
        if following.scope is not carry.scope:
            return following
        return self.node("last", carry.dtype, (following,), self.scope)

    def branch(self, condition: Node, then: Scope, otherwise: Scope) -> Node:
        node = self.node("branch", None, (condition,), self.scope, (then, otherwise))
        then.owner = otherwise.owner = node
        return node

    def join(self, branch: Node, x: Node, y: Node) -> Node:
        if x is y or (x.value == y.value == 0 and "blank" in (x.op, y.op)):
            return x
        return self.node("join", x.dtype, (x, y), self.scope, branch)

    def array(self, buffer: Buffer) -> Node:
        return self.node("array", buffer.dtype, (), self.scope, buffer)

    def load(self, array: Node, position: Position | int) -> Node:
        variable, offset = self.split(position)
        return self.shared("load", array.dtype, (array, variable), offset)

    def store(self, buffer: Buffer, position: Position | int, value: Node) -> None:
        variable, offset = self.split(position)
        store = self.node("store", None, (variable, value), self.scope, (buffer, offset))
        buffer.stores.append(store)

    def split(self, position: Position | int) -> tuple[Node, int]:
        """`position` as a node and a number to add. Neighbours share the node."""
        if not isinstance(position, Position):
            return self.constant(0, INT64), int(position)
        node = self.known.get(position.terms)
        if node is None or not node.scope.holds(self.scope):
            node = self.constant(0, INT64)
            for term, times in position.terms:
                node = self.apply("add", node, self.apply("mul", term, times))
            self.known[position.terms] = node
        return node, position.offset


def position_of(node: Node) -> Position | int:
    return Position(((node, 1),)) if node.value is None else int(node.value)


def _rank(node: Node) -> int:
    return node.serial if node.value is None else -1
