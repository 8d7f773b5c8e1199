"""Call one step from Python, with no XLA between."""

import ctypes
import functools
import platform
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..scalar import Unsupported, plans, translate_in_place
from . import kernel, linker
from .batch import table_lines
from .expansions import EXPANSIONS


class Routine:
    """Native code for a jaxpr that `translate_in_place` takes, which has so many `states`."""

    def __init__(self, jaxpr: Any, states: int):
        if (mode := _MODES.get(platform.machine().lower())) is None:
            raise Unsupported("this processor's floating-point mode is unknown")
        translation = functools.partial(translate_in_place, jaxpr, states, (), EXPANSIONS)
        program = plans.first_that_fits(plans.FOR_LESS_CODE, translation)
        count = len(program.arguments) + len(program.results)
        printer, declared = kernel.printed(program, 1, [0] * count)
        body = "\n".join([*table_lines(count, "buffer"), *printer.lines])
        text = _MODULE.format(declared=declared, body=body, last=count - 1, count=count, **mode)
        self.entry, self.scratch = linker.function_for(text), program.scratch
        self.used = [buffer.detail for buffer in program.arguments]
        self.summary = f"{len(printer.lines):,} instructions"

    def on(self, given: Sequence[np.ndarray], results: Sequence[np.ndarray]) -> Callable[[], int]:
        """A call that works on this memory, and gives the status."""
        scratch = np.zeros(self.scratch, np.uint8)
        arrays = [*(given[i] for i in self.used), *results, scratch]
        table: Any = (ctypes.c_void_p * len(arrays))(*(x.ctypes.data for x in arrays))
        table.arrays = arrays  # They live as long as it does.
        return functools.partial(self.entry, ctypes.byref(table))


#: XLA's mode, for the length of a step: round to nearest, trap nothing, flush subnormal numbers.
_X86 = {
    "enter": """
  %theirs = alloca i32
  %ours = alloca i32
  store i32 u0x9FC0, ptr %ours
  call void @llvm.x86.sse.stmxcsr(ptr %theirs)
  call void @llvm.x86.sse.ldmxcsr(ptr %ours)""",
    "leave": "call void @llvm.x86.sse.ldmxcsr(ptr %theirs)",
    "intrinsics": """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)""",
}
_ARM = {
    "enter": """
  %theirs = call i64 @llvm.aarch64.get.fpcr()
  call void @llvm.aarch64.set.fpcr(i64 u0x1000000)""",
    "leave": "call void @llvm.aarch64.set.fpcr(i64 %theirs)",
    "intrinsics": """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)""",
}
_MODES = {"x86_64": _X86, "amd64": _X86, "aarch64": _ARM, "arm64": _ARM}
_MODULE = """
{declared}
{intrinsics}

; As a function of its own, none of its arithmetic can be moved past a change of mode.
define private i32 @step(ptr %data, ptr noalias %scratch) noinline #0 {{
start:
{body}
%status = load i32, ptr %buffer{last}
ret i32 %status
}}

define i32 @entry(ptr %data) nounwind {{
  {enter}
  %scratch.at = getelementptr ptr, ptr %data, i64 {count}
  %scratch = load ptr, ptr %scratch.at
  %status = call i32 @step(ptr %data, ptr %scratch)
  {leave}
  ret i32 %status
}}
"""
