"""What can be worked out before the program runs. Every rule keeps NaN, bar those for blanks."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .program import BOOL, Node

COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
COMMUTATIVE = {"add", "mul", "and", "or", "xor", "eq", "ne", "max", "min"}
#: These give the same bits here as at run time.
EXACT: dict[str, Callable] = {
    **{name: getattr(operator, name) for name in (*COMPARISONS, "add", "sub", "mul", "neg", "abs")},
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "max": np.maximum,
    "min": np.minimum,
    "sqrt": np.sqrt,
    "rem": np.fmod,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // (b or 1),
}


def simplified(b: Any, op: str, dtype: np.dtype, args: tuple[Node, ...]) -> Node | None:
    """Something simpler that equals this operation, from the builder `b`, if there is any.

    A commutative operation has its constant, if it has one, on the right.
    """
    if (rule := _RULES.get(op)) and (node := rule(b, dtype, *args)):
        return node
    if op in COMPARISONS and args[0] is args[1] and args[0].dtype.kind != "f":
        return b.constant(op in ("eq", "le", "ge"), BOOL)
    if op in ("max", "min") and args[0] is args[1]:
        return args[0]
    if op in EXACT and args[0].value is not None and args[-1].value is not None:
        with np.errstate(all="ignore"):
            return b.constant(EXACT[op](*(x.value for x in args)), dtype)
    return None


def _add(b: Any, dtype: np.dtype, x: Node, y: Node) -> Node | None:
    return x if y.value == 0 else y if x.value == 0 else None


def _sub(b: Any, dtype: np.dtype, x: Node, y: Node) -> Node | None:
    return x if y.value == 0 else b.apply("neg", y) if x.op == "blank" else None


def _mul(b: Any, dtype: np.dtype, x: Node, y: Node) -> Node | None:
    if x.op == "blank" or y.op == "blank":
        return b.blank(dtype)
    return x if y.value == 1 else b.apply("neg", x) if y.value == -1 else None


def _div(b: Any, dtype: np.dtype, x: Node, y: Node) -> Node | None:
    if x.op == "blank" or y.value == 1:
        return x
    halves = y.value == 2 and dtype.kind == "f"
    return b.apply("mul", x, b.constant(0.5, dtype)) if halves else None


def _neg(b: Any, dtype: np.dtype, x: Node) -> Node | None:
    return x if x.op == "blank" else x.args[0] if x.op == "neg" else None


def _abs(b: Any, dtype: np.dtype, x: Node) -> Node | None:
    return x if x.op in ("blank", "abs") else None


def _and(b: Any, dtype: np.dtype, x: Node, y: Node) -> Node | None:
    if x is y or dtype != BOOL or y.value is None:
        return x if x is y else None
    return x if y.value else y


def _or(b: Any, dtype: np.dtype, x: Node, y: Node) -> Node | None:
    if x is y or dtype != BOOL or y.value is None:
        return x if x is y else None
    return y if y.value else x


def _extreme(comparison: str, b: Any, dtype: np.dtype, x: Node, y: Node) -> Node | None:
    """Most of the cost of a maximum is in telling −0 from 0, which these cannot be."""
    if dtype.kind != "f" or x.value is not None:
        return None
    sizes = [z.op in ("abs", "blank") or z in b.sizes for z in (x, y)]
    if y.op == "blank" and sizes[0] and comparison == "gt":
        return x
    positive = any(z.op == "max" and (z.args[1].value or 0) > 0 for z in (x, y))
    if not all(sizes) and not positive:
        return None
    chosen = b.apply("select", b.apply(comparison, x, y), x, y)
    chosen = b.apply("select", b.apply("ne", x, x), x, chosen)
    b.sizes.update([chosen] * all(sizes))
    return chosen


def _convert(b: Any, dtype: np.dtype, x: Node) -> Node | None:
    if x.dtype == dtype:
        return x
    if x.op == "blank" or (x.dtype == BOOL and x.value == 0):
        return b.blank(dtype)
    if x.value is not None and (x.dtype.kind != "f" or dtype.kind == "f"):
        with np.errstate(all="ignore"):
            return b.constant(x.value.astype(dtype), dtype)
    if dtype == BOOL:
        came_from_bool = x.op == "convert" and x.args[0].dtype == BOOL
        return x.args[0] if came_from_bool else b.apply("ne", x, b.constant(0, x.dtype))
    return None


def _select(b: Any, dtype: np.dtype, condition: Node, x: Node, y: Node) -> Node | None:
    if condition.value is not None:
        chosen = x if condition.value else y
        return b.blank(dtype) if chosen is b.constant(0, dtype) else chosen
    if x is y or {x, y} == {b.blank(dtype), b.constant(0, dtype)}:
        return x if x.op == "blank" else y
    known = _given(b, condition, x, 1), _given(b, condition, y, 2)
    return None if known == (x, y) else b.apply("select", condition, *known)


def _given(b: Any, condition: Node, x: Node, side: int) -> Node:
    """x, without a choice on `condition` that is made already. Guards on a divisor are such."""
    if x.op == "select" and x.args[0] is condition:
        return x.args[side]
    if x.op == "div" and x.dtype.kind == "f":
        return b.apply("div", x.args[0], _given(b, condition, x.args[1], side))
    return x


_RULES: dict[str, Callable] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "neg": _neg,
    "abs": _abs,
    "and": _and,
    "or": _or,
    "max": functools.partial(_extreme, "gt"),
    "min": functools.partial(_extreme, "lt"),
    "convert": _convert,
    "select": _select,
}
