"""Comparisons that take a subnormal float64 for zero.

The equations guard their divisions and signs by comparing, and count on that: a CPU flushes such
numbers to zero in every operation. A GPU has a mode for it in float32 alone.
"""

import functools

import numpy as np

from ..scalar.builder import Builder
from ..scalar.folding import COMPARISONS
from ..scalar.program import BOOL, FLOAT64, Node

TINY = np.finfo(np.float64).tiny


def _compare(op: str, b: Builder, x: Node, y: Node) -> Node:
    def holds(op: str, x: Node, limit: float) -> Node:
        return b.shared(op, BOOL, (x, b.constant(limit, FLOAT64)))

    def flushed(x: Node) -> Node:
        return b.apply("select", holds("lt", b.apply("abs", x), TINY), b.constant(0, FLOAT64), x)

    # Beside itself or a normal constant, a subnormal number compares as zero does.
    if x.dtype != FLOAT64 or x is y or any(abs(z.value or 0) >= TINY for z in (x, y)):
        return b.shared(op, BOOL, (x, y))
    if y.value != 0:
        return b.shared(op, BOOL, (flushed(x), flushed(y)))
    # Most guards compare with zero, and cost no more than they did.
    if op in ("eq", "ne"):
        is_zero = holds("lt", b.apply("abs", x), TINY)
        return is_zero if op == "eq" else b.apply("xor", is_zero, True)
    nearest = {"gt": ("ge", 1), "le": ("lt", 1), "lt": ("le", -1), "ge": ("gt", -1)}
    return holds(nearest[op][0], x, nearest[op][1] * TINY)


EXPANSIONS = {op: functools.partial(_compare, op) for op in COMPARISONS}
