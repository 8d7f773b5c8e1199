"""How C spells types, constants and arithmetic, with nothing left undefined."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..scalar.program import BOOL, FLOAT32, FLOAT64, INT32, INT64, Node

TYPES = {BOOL: "uint8_t", INT32: "int32_t", INT64: "int64_t", FLOAT32: "float", FLOAT64: "double"}
_OPERATORS = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^",
    "eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=",
}  # fmt: skip
_FUNCTIONS = {"abs": "fabs", "rem": "fmod", "roundeven": "rint"}


def literal(value: Any, dtype: np.dtype) -> str:
    if dtype.kind != "f":
        least = dtype.kind == "i" and value == np.iinfo(dtype).min
        return f"INT{8 * dtype.itemsize}_MIN" if least else str(int(value))
    if np.isfinite(value):
        return str(dtype.type(value)) + "f" * (dtype == FLOAT32)
    return f"({TYPES[dtype]}){'NAN' if np.isnan(value) else '-' * int(value < 0) + 'INFINITY'}"


def table(name: str, values: Sequence[Any], dtype: np.dtype) -> list[str]:
    """The lines that declare an array of constants."""
    entries = textwrap.wrap(
        ", ".join(literal(x, dtype) for x in values), 88, break_on_hyphens=False
    )
    return [f"static const {TYPES[dtype]} {name}[{len(values)}] = {{", *entries, "};"]


def expression(node: Node, args: Sequence[str]) -> str:
    """The value of `node`, given the names of its arguments."""
    op, source, (x, *_), y = node.op, node.args[-1].dtype, args, args[-1]
    if op == "select":
        return "{} ? {} : {}".format(*args)
    if op == "convert":
        return _converted(x, source, node.dtype)
    if op in ("max", "min"):
        is_nan = f" || {x} != {x}" * (source.kind == "f")
        return f"{x} {'>' if op == 'max' else '<'} {y}{is_nan} ? {x} : {y}"
    if source.kind != "f":
        return _of_integers(op, source, x, y)
    if op == "neg":
        return f"-{x}"
    if op in _OPERATORS and op != "rem":
        return f"{x} {_OPERATORS[op]} {y}"
    return f"{_FUNCTIONS.get(op, op)}{'f' * (source == FLOAT32)}({', '.join(args)})"


def _of_integers(op: str, dtype: np.dtype, x: str, y: str) -> str:
    """They wrap round, as only unsigned ones do in C. Division has been guarded already."""
    kind = TYPES[dtype]
    if op in ("neg", "abs"):
        negative = _of_integers("sub", dtype, "0", x)
        return negative if op == "neg" else f"{x} < 0 ? {negative} : {x}"
    if op in ("add", "sub", "mul"):
        return f"({kind})((u{kind}){x} {_OPERATORS[op]} (u{kind}){y})"
    return f"{x} {_OPERATORS[op]} {y}"


def _converted(x: str, source: np.dtype, target: np.dtype) -> str:
    cast = f"({TYPES[target]}){x}"
    if source.kind != "f" or target.kind != "i":
        return cast
    bound, name = literal(-float(np.iinfo(target).min), source), f"INT{8 * target.itemsize}"
    return f"{x} != {x} ? 0 : {x} >= {bound} ? {name}_MAX : {x} <= -{bound} ? {name}_MIN : {cast}"
