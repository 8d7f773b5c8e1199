"""What each elementwise primitive does to one entry, with XLA's answers in the corners."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .builder import Builder
from .folding import COMPARISONS
from .program import BOOL, Node, Pair
from .tensors import Entry, by_part, real_type

#: These are the C library's functions of the same name.
LIBRARY = {
    "acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "cbrt", "ceil", "cos", "cosh",
    "erf", "erfc", "exp", "exp2", "expm1", "floor", "log", "log1p", "log2", "pow", "sin", "sinh",
    "sqrt", "tan", "tanh",
}  # fmt: skip
_AS_THEY_ARE = {*COMPARISONS, *LIBRARY, "abs", "add", "and", "mul", "neg", "or", "sub", "xor"}


def rule_for(name: str, dtypes: list[np.dtype], params: dict) -> Callable | None:
    """A function of the builder and an entry of each argument, if the primitive is elementwise."""
    if name == "convert_element_type":
        return functools.partial(converted, dtype=params["new_dtype"])
    if name == "integer_pow":
        return functools.partial(_power, exponent=params["y"])
    if name == "round":
        return lambda b, x: b.apply("roundeven" if params["rounding_method"] else "round", x)
    if name in _ANY_NUMBER:
        return _ANY_NUMBER[name]
    if any(dtype.kind == "c" for dtype in dtypes):
        return _COMPLEX.get(name)
    if name in _AS_THEY_ARE and len(set(dtypes)) == 1:
        ordered = name in COMPARISONS and dtypes[0] == BOOL
        widen = functools.partial(converted, dtype=np.dtype("int32")) if ordered else lambda b, x: x
        return lambda b, *args: b.apply(name, *(widen(b, x) for x in args))
    return _REAL.get(name)


def is_elementwise(name: str) -> bool:
    special = "convert_element_type", "integer_pow", "round"
    return any(name in names for names in (special, _AS_THEY_ARE, _ANY_NUMBER, _REAL, _COMPLEX))


def converted(b: Builder, x: Entry, dtype: np.dtype) -> Entry:
    real = real_type(dtype)
    if type(x) is not Pair:
        return Pair(b.convert(x, real), b.blank(real)) if dtype.kind == "c" else b.convert(x, real)
    if dtype == BOOL:
        return b.apply("or", *by_part(lambda x: b.convert(x, real), x))
    return (
        by_part(lambda x: b.convert(x, real), x) if dtype.kind == "c" else b.convert(x.real, real)
    )


def add(b: Builder, x: Entry, y: Entry) -> Entry:
    return by_part(functools.partial(b.apply, "add"), x, y)


def multiply(b: Builder, x: Entry, y: Entry) -> Entry:
    if type(x) is not Pair:
        return b.apply("mul", x, y)
    rr, ri, ir, ii = (b.apply("mul", p, q) for p in x for q in y)
    return Pair(b.apply("sub", rr, ii), b.apply("add", ri, ir))


def select(b: Builder, which: Node, *cases: Entry) -> Entry:
    chosen = cases[0]
    for i, case in enumerate(cases[1:], 1):
        taken = which if which.dtype == BOOL else b.apply("ge", which, i)
        chosen = by_part(functools.partial(b.apply, "select", taken), case, chosen)
    return chosen


def clamp(b: Builder, low: Any, x: Node, high: Any) -> Node:
    return b.apply("min", b.apply("max", x, low), high)


def _one(b: Builder, like: Entry) -> Entry:
    if type(like) is Pair:
        return Pair(_one(b, like.real), b.blank(like.real.dtype))
    return b.constant(1, like.dtype)


def _power(b: Builder, x: Entry, exponent: int) -> Entry:
    if exponent < 0:
        return _divide(b, _one(b, x), _power(b, x, -exponent))
    if exponent < 2:
        return x if exponent else _one(b, x)
    even = _power(b, multiply(b, x, x), exponent // 2)
    return multiply(b, even, x) if exponent % 2 else even


def _polynomial(b: Builder, x: Entry, *coefficients: Entry) -> Entry:
    return functools.reduce(lambda rest, c: add(b, multiply(b, rest, x), c), coefficients[::-1])


def _divide(b: Builder, x: Entry, y: Entry) -> Entry:
    if type(x) is not Pair:
        return b.apply("div", x, y) if x.dtype.kind == "f" else _whole(b, "div", x, y)
    # Smith's method squares nothing. Turning both by a right angle makes the real part the larger.
    steep = b.apply("lt", b.apply("abs", y.real), b.apply("abs", y.imag))
    x, y = (select(b, steep, z, Pair(z.imag, b.apply("neg", z.real))) for z in (x, y))
    ratio = b.apply("div", y.imag, y.real)
    size = b.apply("add", y.real, b.apply("mul", y.imag, ratio))
    turned = multiply(b, x, Pair(_one(b, ratio), b.apply("neg", ratio)))
    return by_part(lambda part: b.apply("div", part, size), turned)


def _whole(b: Builder, op: str, x: Node, y: Node) -> Node:
    """An integer quotient or remainder that cannot trap."""
    by_zero = b.apply("eq", y, 0)
    overflows = b.apply("and", b.apply("eq", x, np.iinfo(x.dtype).min), b.apply("eq", y, -1))
    safe = b.apply(op, x, select(b, b.apply("or", by_zero, overflows), y, _one(b, y)))
    return select(b, by_zero, safe, b.constant(-1, x.dtype) if op == "div" else x)


def _modulus(b: Builder, x: Pair) -> Node:
    sizes = by_part(functools.partial(b.apply, "abs"), x)
    large, small = b.apply("max", *sizes), b.apply("min", *sizes)
    ratio = b.apply("div", small, large)
    length = b.apply("mul", large, b.apply("sqrt", b.apply("add", b.apply("mul", ratio, ratio), 1)))
    return select(b, b.apply("ne", length, length), length, small)


def _exponential(b: Builder, x: Pair) -> Pair:
    size = b.apply("exp", x.real)
    real, imag = (b.apply("mul", size, b.apply(part, x.imag)) for part in ("cos", "sin"))
    return Pair(real, select(b, b.apply("eq", x.imag, 0), imag, x.imag))


def _sign(b: Builder, x: Node) -> Node:
    positive = select(b, b.apply("gt", x, 0), x, _one(b, x))
    return select(b, b.apply("lt", x, 0), positive, b.constant(-1, x.dtype))


def _extreme(op: str, on_booleans: str) -> Callable:
    return lambda b, x, y: b.apply(on_booleans if x.dtype == BOOL else op, x, y)


def _compared(op: str, both: str) -> Callable:
    return lambda b, x, y: b.apply(both, *by_part(functools.partial(b.apply, op), x, y))


_ANY_NUMBER: dict[str, Callable] = {
    "add": add,
    "add_any": add,
    "div": _divide,
    "fmuladd": lambda b, x, y, z: add(b, multiply(b, x, y), z),
    "mul": multiply,
    "polynomial": _polynomial,
    "select_n": select,
    "square": lambda b, x: multiply(b, x, x),
}
_REAL: dict[str, Callable] = {
    "clamp": clamp,
    "complex": lambda b, x, y: Pair(x, y),
    "is_finite": lambda b, x: b.apply("lt", b.apply("abs", x), math.inf),
    "logistic": lambda b, x: _power(b, b.apply("add", b.apply("exp", b.apply("neg", x)), 1), -1),
    "max": _extreme("max", "or"),
    "min": _extreme("min", "and"),
    "not": lambda b, x: b.apply("xor", x, -1),
    "one_minus_square": lambda b, x: multiply(
        b, b.apply("sub", _one(b, x), x), b.apply("add", x, 1)
    ),
    "pow": lambda b, x, y: b.apply("pow", x, b.convert(y, x.dtype)),
    "rem": lambda b, x, y: b.apply("rem", x, y) if x.dtype.kind == "f" else _whole(b, "rem", x, y),
    "rsqrt": lambda b, x: _power(b, b.apply("sqrt", x), -1),
    "sign": _sign,
}
_COMPLEX: dict[str, Callable] = {
    "abs": _modulus,
    "conj": lambda b, x: Pair(x.real, b.apply("neg", x.imag)),
    "eq": _compared("eq", "and"),
    "exp": _exponential,
    "imag": lambda b, x: x.imag,
    "ne": _compared("ne", "or"),
    "neg": lambda b, x: by_part(functools.partial(b.apply, "neg"), x),
    "real": lambda b, x: x.real,
    "sub": lambda b, x, y: by_part(functools.partial(b.apply, "sub"), x, y),
}
