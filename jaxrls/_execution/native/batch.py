"""Where each series of a batch has its arguments and results. Every array is in row-major order."""

import math
from collections.abc import Sequence
from typing import Any

import jax

from ..jaxprs import Batch
from ..scalar import Program


def sizes_of(batch: Batch) -> list[int]:
    """The size of each level. One series is a batch of one."""
    return [size for size, _ in batch] or [1]


def result_shapes(jaxpr: Any, batch: Batch) -> list[jax.ShapeDtypeStruct]:
    outer = tuple(size for size, _ in batch)
    return [jax.ShapeDtypeStruct(outer + v.aval.shape, v.aval.dtype) for v in jaxpr.outvars]


def strides_of(program: Program, batch: Batch) -> list[list[int]]:
    """For each argument and then each result, the entries that a step along each level skips."""

    def strides(size: int, mapped: Sequence[bool]) -> list[int]:
        extents = [n if is_mapped else 1 for (n, _), is_mapped in zip(batch, mapped, strict=True)]
        return [size * math.prod(extents[i + 1 :]) * m for i, m in enumerate(mapped)] or [0]

    found = [strides(x.size, [mapped[x.detail] for _, mapped in batch]) for x in program.arguments]
    return found + [strides(x.size, [True] * len(batch)) for x in program.results]


def pointer_lines(program: Program, batch: Batch, across: int | None = None) -> list[str]:
    """LLVM that points each `%buffer{i}` at the series `%row` of the array `%array{i}`.

    `%row` does not count along the level `across`, if there is one. There the series is `%first`.
    """
    sizes, lines, later = sizes_of(batch), [], 1
    for level in reversed(range(len(sizes))):
        if level == across:
            lines.append(f"%index{level} = add i64 %first, 0")
        else:
            lines.append(f"%rows{level} = udiv i64 %row, {later}")
            lines.append(f"%index{level} = urem i64 %rows{level}, {sizes[level]}")
            later *= sizes[level]
    buffers = [*program.arguments, *program.results]
    for i, (buffer, row) in enumerate(zip(buffers, strides_of(program, batch), strict=True)):
        names = [f"%array{i}", *(f"%array{i}.{k}" for k in range(1, len(row))), f"%buffer{i}"]
        for level, stride in enumerate(row):
            step = f"[{stride * buffer.dtype.itemsize} x i8]"
            moved = f"getelementptr {step}, ptr {names[level]}, i64 %index{level}"
            lines.append(f"{names[level + 1]} = {moved}")
    return lines


def table_lines(count: int, name: str) -> list[str]:
    """LLVM that loads each `%{name}{i}` from the table of pointers `%data`."""
    at = "%at{0} = getelementptr ptr, ptr %data, i64 {0}\n%{1}{0} = load ptr, ptr %at{0}"
    return [at.format(i, name) for i in range(count)]
