"""How LLVM spells types, constants and arithmetic."""

import struct
from typing import Any

import numpy as np

from ..scalar.program import BOOL, FLOAT32, FLOAT64, INT32, INT64, Node

_TYPES = {BOOL: "i1", INT32: "i32", INT64: "i64", FLOAT32: "float", FLOAT64: "double"}
#: A product may be fused with a sum. No other liberty is taken with floating point.
_FLOAT = {
    "add": "fadd contract",
    "sub": "fsub contract",
    "mul": "fmul contract",
    "div": "fdiv",
    "neg": "fneg",
    "ne": "fcmp une",
    **{op: f"fcmp o{op}" for op in ("eq", "lt", "le", "gt", "ge")},
}
_INTEGER = {
    **{op: op for op in ("add", "sub", "mul", "and", "or", "xor")},
    **{op: f"icmp {op}" for op in ("eq", "ne")},
    **{op: f"icmp s{op}" for op in ("lt", "le", "gt", "ge")},
    "div": "sdiv",
    "rem": "srem",
    "shift_right": "ashr",
}
_INTRINSICS = {
    "f": {"abs": "fabs", "max": "maximum", "min": "minimum"}
    | {op: op for op in ("sqrt", "floor", "ceil", "round", "roundeven")},
    "i": {"abs": "abs", "max": "smax", "min": "smin"},
}


def type_of(dtype: np.dtype, width: int = 1, in_memory: bool = False) -> str:
    name = "i8" if in_memory and dtype == BOOL else _TYPES[dtype]
    return name if width == 1 else f"<{width} x {name}>"


def literal(value: Any, dtype: np.dtype) -> str:
    return f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else str(int(value))


def library_function(node: Node) -> str | None:
    """The C function that it needs, if there is no instruction for it."""
    known = node.op in (*_FLOAT, *_INTRINSICS["f"], "select", "convert", "bitcast")
    if known or node.dtype.kind != "f":
        return None
    return {"rem": "fmod"}.get(node.op, node.op) + "f" * (node.dtype == FLOAT32)


def instruction(node: Node, args: list[str], width: int, declare: set[str]) -> str:
    """The right-hand side for `node`. What it calls is added to `declare`."""
    op, source = node.op, node.args[-1].dtype
    given, wanted = type_of(source, width), type_of(node.dtype, width)

    def call(name: str, *extra: tuple[str, str]) -> str:
        typed = [(given, x) for x in args] + list(extra)
        declare.add(f"declare {wanted} @{name}({', '.join(kind for kind, _ in typed)})")
        return f"call {wanted} @{name}({', '.join(map(' '.join, typed))})"

    if op == "select":
        return f"select {type_of(BOOL, width)} {args[0]}, {given} {args[1]}, {given} {args[2]}"
    if op == "convert" and source.kind == "f" and node.dtype.kind == "i":
        return call(f"llvm.fptosi.sat.{_suffix(node.dtype, width)}.{_suffix(source, width)}")
    if op in ("convert", "bitcast"):
        return (
            f"{op if op == 'bitcast' else _cast(source, node.dtype)} {given} {args[0]} to {wanted}"
        )
    if name := (_FLOAT if source.kind == "f" else _INTEGER).get(op):
        return f"{name} {given} {', '.join(args)}"
    if op == "neg":
        return f"sub {given} zeroinitializer, {args[0]}"
    if name := _INTRINSICS[source.kind].get(op):
        return call(f"llvm.{name}.{_suffix(source, width)}", *[("i1", "0")] * (name == "abs"))
    return call(str(library_function(node)))


def _cast(source: np.dtype, target: np.dtype) -> str:
    grows = target.itemsize > source.itemsize
    if source.kind == "f":
        return "fpext" if grows else "fptrunc"
    if target.kind == "f":
        return "uitofp" if source == BOOL else "sitofp"
    return "zext" if source == BOOL else "sext" if grows else "trunc"


def _suffix(dtype: np.dtype, width: int) -> str:
    return f"v{width}" * (width > 1) + f"{dtype.kind}{8 * dtype.itemsize}"
