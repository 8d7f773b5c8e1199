"""Lay a batch of series out over vector lanes and cores, and call its code from XLA."""

import functools
import math
import os
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..jaxprs import Batch
from ..scalar import Program, plans, translate
from ..scalar.program import FLOAT64, Scope, operations, walk
from . import linker
from .batch import pointer_lines, result_shapes, sizes_of, strides_of, table_lines
from .expansions import EXPANSIONS
from .printer import Printer

#: Fewer operations than this, in all, are over before another thread has woken.
WORTH_A_THREAD = 200_000
#: Brief work of fewer than this takes no longer than a call does, however it is compiled.
WORTH_OPTIMIZING = 20_000
#: An independent loop of this many rounds fills the lanes well enough by itself.
LONG_ROW = 16
#: Where series share work, each lane holds this many.
GROUP = 8
#: A result of this many bytes is worth huge pages.
HUGE = 2**22 if sys.platform == "linux" else math.inf


class Kernel(NamedTuple):
    """A compiled batch: a function of its arguments, and a few words about it."""

    call: Callable[..., list[Array]]
    summary: str


def compile_batch(jaxpr: Any, batch: Batch, brief: bool = False, optimized: bool = True) -> Kernel:
    """Native code for `jaxpr` under these maps. Raises `Unsupported` if there can be none."""
    sizes = sizes_of(batch)
    ways = plans.FOR_LESS_CODE if brief else plans.FOR_ONE if max(sizes) < 8 else plans.FOR_A_BATCH
    program = plans.first_that_fits(ways, functools.partial(translate, jaxpr, EXPANSIONS))
    used = [buffer.detail for buffer in program.arguments]
    across = sizes.index(max(sizes))
    series, total, in_rows = math.prod(sizes), operations(program.top), _in_rows(program.top)
    # The few series of brief work are the directions of one gradient, which share most of it.
    workers = _cores() if series * total >= WORTH_A_THREAD and not (brief and series <= 8) else 1
    width = 1 if 2 * in_rows > total else _width(program, min(sizes[across], series // workers))
    printer, declared = printed(program, width, [x[across] for x in strides_of(program, batch)])

    units = math.prod(sizes) // sizes[across] * (sizes[across] // width)
    workers, scratch = min(workers, units), program.scratch * width
    shapes = result_shapes(jaxpr, batch)
    # XLA allocates the scratch, as one more result, and so reports it and any failure to get it.
    shapes.append(jax.ShapeDtypeStruct((workers, scratch), np.uint8))
    lengths = [x.size * x.dtype.itemsize for x in shapes]
    arrays = table_lines(len(used) + len(program.results), "array")
    text = _MODULE.format(
        declared=declared,
        huge=f"[{len(shapes)} x i64] [{_integers([n * (n >= HUGE) for n in lengths])}]",
        body="\n".join([*arrays, *pointer_lines(program, batch, across), *printer.lines]),
        blocks=sizes[across] // width,
        width=width,
        final=sizes[across] - width,
        counts=_integers([len(used), len(shapes), units, workers, scratch]),
    )
    optimized &= not brief or series * total >= WORTH_OPTIMIZING
    call = jax.ffi.ffi_call(linker.target_for(text, optimized), shapes)
    summary = f"{len(printer.lines):,} instructions; lanes: {width}; threads: {workers}"
    return Kernel(lambda *args: list(call(*(args[i] for i in used)))[:-1], summary)


def printed(program: Program, width: int, strides: Sequence[int]) -> tuple[Printer, str]:
    """Its lines, and what must be declared for them."""
    printer = Printer(program, width, strides, linker.vector_bytes())
    attributes = _ATTRIBUTES.format(bits=8 * linker.vector_bytes())
    return printer, "\n".join([*sorted(printer.declared), attributes])


def _width(program: Program, series: int) -> int:
    """How many of these series a vector holds."""
    doubles = any(node.dtype == FLOAT64 for node in walk(program.top) if node.dtype)
    most = min(linker.vector_bytes() // (8 if doubles else 4), series)
    return 1 << (max(most, 1).bit_length() - 1)


def _in_rows(scope: Scope) -> int:
    """How many of a series' `operations` are in long independent loops."""
    total = 0
    for node in scope.body:
        if node.inner:
            rounds = node.detail.rounds if node.op == "loop" else 1
            is_row = node.op == "loop" and node.detail.independent and rounds >= LONG_ROW
            total += rounds * (operations if is_row else _in_rows)(node.inner[-1])
    return total


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _integers(values: Sequence[int]) -> str:
    return ", ".join(f"i64 {n}" for n in values)


_ATTRIBUTES = (
    'attributes #0 = {{ nounwind "min-legal-vector-width"="{bits}" "probe-stack"="inline-asm" }}'
)
_MODULE = """
{declared}
declare ptr @jaxrls_dispatch(ptr, ptr, i64, i64, i64, i64, i64, ptr)
@huge = private constant {huge}

define private void @series(ptr %data, ptr noalias %scratch, i64 %row, i64 %first) #0 {{
start:
{body}
ret void
}}

; A unit is one vector of series. What a row has left over is done in a vector that overlaps the
; last, by the same thread.
define private void @unit(ptr %data, ptr %scratch, i64 %unit) nounwind {{
start:
  %row = udiv i64 %unit, {blocks}
  %block = urem i64 %unit, {blocks}
  %first = mul i64 %block, {width}
  call void @series(ptr %data, ptr %scratch, i64 %row, i64 %first)
  %after = sub i64 {final}, %first
  %some = icmp ne i64 %after, 0
  %few = icmp slt i64 %after, {width}
  %left = and i1 %some, %few
  br i1 %left, label %rest, label %leave
rest:
  call void @series(ptr %data, ptr %scratch, i64 %row, i64 {final})
  br label %leave
leave:
  ret void
}}

define ptr @handler(ptr %frame) nounwind {{
  %error = call ptr @jaxrls_dispatch(ptr %frame, ptr @unit, {counts}, ptr @huge)
  ret ptr %error
}}
"""
