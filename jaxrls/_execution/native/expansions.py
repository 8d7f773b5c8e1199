"""Operations that native code has a faster way to work out."""

import math
from collections.abc import Callable

import numpy as np

from ..scalar.builder import Builder
from ..scalar.program import BOOL, FLOAT64, INT32, INT64, Node


def logarithm(b: Builder, x: Node) -> Node:
    """The logarithm, as k log 2 + log m, where x = 2ᵏ m and m is near one.

    It is good to about the last bit. A call to the C library's would take the lanes one by one.
    """
    real, info, do = x.dtype, np.finfo(x.dtype), b.apply
    whole = INT64 if real == FLOAT64 else INT32
    least = int(real.type(math.sqrt(0.5)).view(whole))
    above = do("sub", do("bitcast", x, dtype=whole), least)
    k = b.convert(b.convert(do("shift_right", above, info.nmant), INT32), real)
    m = do("bitcast", do("add", do("and", above, 2**info.nmant - 1), least), dtype=real)

    # With f = m − 1 and s = f / (f + 2), log m = 2 artanh s = f − s (f − 2 s² / 3 − 2 s⁴ / 5 − …).
    f = do("sub", m, 1)
    s = do("div", f, do("add", f, 2))
    square, series = do("mul", s, s), b.blank(real)
    for power in range(info.nmant // 5, 0, -1):
        series = do("mul", do("add", series, 2 / (2 * power + 1)), square)
    near_one = do("sub", f, do("mul", s, do("sub", f, series)))
    value = do("add", do("mul", k, math.log(2)), near_one)

    # XLA takes subnormal numbers for zero.
    is_zero = do("lt", do("abs", x), info.tiny)
    other = do("select", is_zero, b.constant(-math.inf, real), math.nan)
    return do(
        "select", do("ge", x, info.tiny), do("select", do("lt", x, math.inf), value, x), other
    )


def less(b: Builder, x: Node, y: Node) -> Node:
    """x < y. A CPU takes subnormal numbers for zero, so a test for either is one for zero."""
    if x.op == "abs" and x.dtype.kind == "f" and y.value == np.finfo(x.dtype).tiny:
        return b.apply("eq", x.args[0], 0)
    return b.shared("lt", BOOL, (x, y))


EXPANSIONS: dict[str, Callable] = {"log": logarithm, "lt": less}
