"""Lay a batch of series out over a GPU's threads, and have XLA launch it as one kernel."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..jaxprs import Batch, executed
from ..native.batch import pointer_lines, result_shapes, sizes_of
from ..native.expansions import logarithm
from ..native.kernel import Kernel
from ..scalar import Program, Unsupported, plans, translate
from ..scalar.program import operations
from . import ptx, subnormals
from .printer import ThreadPrinter, WarpPrinter

#: XLA launches a kernel for every few operations on arrays, and has the whole card for each. A
#: thread is no match for that if it takes more than this many scalar operations for each of those.
WIDEST = 48
#: The threads of a warp, and of a block.
WARP, BLOCK = 32, 64
#: No more threads than this are launched, which is about as many as a large card runs at once.
THREADS = 2**17
#: A kernel's scratch takes at most this many bytes, and at most this share of the card's memory.
SCRATCH_BYTES, SCRATCH_SHARE = 7 * 10**9, 1 / 8
#: CUDA passes a kernel 4 KiB of parameters.
POINTERS = 512


class Card(NamedTuple):
    """What a kernel is compiled for: a compute capability, and a budget of scratch in bytes."""

    capability: int = ptx.CAPABILITY
    scratch: int = SCRATCH_BYTES

    @staticmethod
    def of(devices: Sequence[Any]) -> "Card":
        """One that suits all of these. With none, it is for a large card that is elsewhere."""
        capabilities = (int(x.compute_capability.replace(".", "")) for x in devices)
        limits = ((x.memory_stats() or {}).get("bytes_limit") for x in devices)
        shares = (int(SCRATCH_SHARE * limit) for limit in limits if limit)
        return Card(min([ptx.CAPABILITY, *capabilities]), min([SCRATCH_BYTES, *shares]))


class Grid(NamedTuple):
    """So many `blocks`, each of which works on `slots` series at once, with `threads` for each."""

    blocks: int
    slots: int
    threads: int

    @staticmethod
    def of(series: int, threads: int, scratch: int, budget: int) -> "Grid":
        """The smallest that takes the series in as few turns as their `scratch` allows."""
        most = max(min(THREADS // threads, budget // max(scratch, 1)), 1)
        # A small batch is spread over more multiprocessors by blocks of one warp.
        slots = min((BLOCK if series * threads > THREADS // 16 else WARP) // threads, most, series)
        turns = -(-series // (most // slots * slots))
        return Grid(-(-series // (turns * slots)), slots, threads)


def compile_batch(
    jaxpr: Any, batch: Batch, card: Card, brief: bool = False, warps: bool = True
) -> Kernel:
    """A kernel for `jaxpr` under these maps. Raises `Unsupported` if it is not to have one.

    Each series has a thread. One that is too wide for that has part of a warp, if `warps` allows.
    """
    program = translated(jaxpr, brief)
    threads = _threads_for(program, executed(jaxpr), warps)
    return compile_program(program, result_shapes(jaxpr, batch), batch, card, threads)


def translated(jaxpr: Any, brief: bool = False) -> Program:
    ways = plans.FOR_LESS_CODE if brief else plans.FOR_A_BATCH
    expansions: dict[str, Callable] = {"log": logarithm, **subnormals.EXPANSIONS}
    return plans.first_that_fits(ways, functools.partial(translate, jaxpr, expansions))


def compile_program(
    program: Program, shapes: Sequence[jax.ShapeDtypeStruct], batch: Batch, card: Card, threads: int
) -> Kernel:
    """A kernel whose results have these `shapes`, with so many `threads` for each series."""
    used = [buffer.detail for buffer in program.arguments]
    if len(used) + len(shapes) >= POINTERS:
        raise Unsupported(f"it has more arrays than the {POINTERS} that a kernel can be passed")

    series = math.prod(sizes_of(batch))
    grid = Grid.of(series, threads, program.scratch, card.scratch)
    printer = WarpPrinter(program, threads) if threads > 1 else ThreadPrinter(program, grid.slots)
    # LLVM would move accesses to what is `noalias` past a barrier.
    qualifiers = ["noalias readonly"] * len(used) + ["noalias" * (threads == 1)] * (len(shapes) + 1)
    text = _MODULE.format(
        declared="\n".join(sorted(printer.declared)),
        parameters=", ".join(f"ptr {x} align 16 %array{i}" for i, x in enumerate(qualifiers)),
        last=len(qualifiers) - 1,
        bytes=grid.slots * program.scratch,
        ones=2**threads - 1,
        series=series,
        stride=grid.blocks * grid.slots,
        body="\n".join([*pointer_lines(program, batch), *printer.lines]),
        **grid._asdict(),
    )
    # XLA allocates the scratch, as one more result, and so reports it and any failure to get it.
    scratch = jax.ShapeDtypeStruct((grid.blocks, max(grid.slots * program.scratch, 1)), np.uint8)
    call = launcher(text, grid, card, [*shapes, scratch])
    summary = (
        f"{len(printer.lines):,} instructions; threads for each series: {threads};"
        f" series at once: {min(grid.blocks * grid.slots, series):,};"
        f" scratch: {grid.blocks * grid.slots * program.scratch:,} bytes"
    )
    return Kernel(lambda *args: list(call(*(args[i] for i in used)))[:-1], summary)


def _threads_for(program: Program, array_operations: int, warps: bool) -> int:
    """One thread for a series if it is narrow enough, and else half a warp or a whole one."""
    widths = {n: operations(program.top, n) / array_operations for n in (1, WARP // 2, WARP)}
    if widths[1] <= WIDEST:
        return 1
    if warps and widths[WARP] <= WIDEST:
        return WARP // 2 if widths[WARP // 2] <= 1.25 * widths[WARP] else WARP
    width, each = widths[WARP if warps else 1], "thread of a warp" if warps else "thread"
    load = f"{width:,.0f} scalar operations for each array operation, and the limit is {WIDEST}"
    raise Unsupported(f"its arrays are large: each {each} would do {load}")


def launcher(
    text: str, grid: Grid, card: Card, shapes: Sequence[jax.ShapeDtypeStruct]
) -> Callable[..., Sequence[Array]]:
    """XLA's custom call for PTX, which passes a pointer to each argument and then each result."""
    code = ptx.compile_ptx(text, card.capability)
    escaped = code.translate({ord(x): f"\\{ord(x):02X}" for x in '\\"\n\t'})
    config = (
        f'{{name = "jaxrls", kernel_type = "ptx", kernel_data = "{escaped}", shared_mem_bytes = 0,'
        f" grid_x = {grid.blocks}, grid_y = 1, grid_z = 1,"
        f" block_x = {grid.slots * grid.threads}, block_y = 1, block_z = 1}}"
    )
    return jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx", shapes, custom_call_api_version=2, legacy_backend_config=config
    )


_MODULE = """
{declared}
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()

; As on a CPU, a subnormal float32 counts as zero. For float64, see subnormals.py.
attributes #0 = {{ nounwind "denormal-fp-math-f32"="preserve-sign,preserve-sign" }}

define ptx_kernel void @jaxrls({parameters}) #0 {{
entry:
  %block.32 = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread.32 = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block = zext i32 %block.32 to i64
  %thread = zext i32 %thread.32 to i64
  %slot = udiv i64 %thread, {threads}
  %rank = urem i64 %thread, {threads}
  %lane = urem i32 %thread.32, 32
  %leader = and i32 %lane, -{threads}
  %mask = shl i32 {ones}, %leader
  %scratch = getelementptr [{bytes} x i8], ptr %array{last}, i64 %block
  %before = mul i64 %block, {slots}
  %first = add i64 %before, %slot
  br label %take
; Each slot takes series in turn, until there are none left.
take:
  %row = phi i64 [%first, %entry], [%following, %done]
  %more = icmp ult i64 %row, {series}
  br i1 %more, label %start, label %leave
start:
{body}
  br label %done
done:
  %following = add i64 %row, {stride}
  br label %take
leave:
  ret void
}}
"""
