"""Run the text of a CUDA kernel on the CPU, a thread at a time.

Only the thread's indices and the warp's barrier are replaced. Results and scratch start as rubbish,
as they do on a card, and every array lies between guards that no thread may change.
"""

import contextlib
import ctypes
import ctypes.util
import functools
import re
import threading
from unittest import mock

import jax
import numpy as np

from jaxrls._execution import backends
from jaxrls._execution.cuda import kernel, ptx
from jaxrls._execution.native import linker

GUARD, RUBBISH = 256, 0xFF
LIBC, LIBM = ctypes.CDLL(None), ctypes.CDLL(ctypes.util.find_library("m"))
#: Whether a kernel in float64 keeps subnormal numbers, as on a card. XLA's threads flush them.
SUBNORMALS = True
#: What went wrong inside XLA's calls, which cannot raise it.
faults = []
_callbacks = []
_HANDLER = """
declare ptr @jaxrls_dispatch(ptr, ptr, i64, i64, i64, i64, i64, ptr)
@huge = private constant [{results} x i64] zeroinitializer
define ptr @handler(ptr %frame) {{
  %error = call ptr @jaxrls_dispatch(ptr %frame, ptr inttoptr (i64 {callback} to ptr),
    i64 {arguments}, i64 {results}, i64 1, i64 1, i64 0, ptr @huge)
  ret ptr %error
}}"""


class Context(ctypes.Structure):
    """glibc's `ucontext_t`, which lets threads take turns on one of the host's."""

    _fields_ = [
        ("flags", ctypes.c_ulong),
        ("link", ctypes.c_void_p),
        ("stack", ctypes.c_void_p),
        ("stack_flags", ctypes.c_int),
        ("stack_size", ctypes.c_size_t),
        ("rest", ctypes.c_byte * 8192),
    ]


@functools.cache
def _stacks(host_thread):
    return np.empty((32, 2**21), np.uint8)


class Emulated:
    """A kernel, whose threads are run on arrays in the host's memory."""

    def __init__(self, text, grid):
        text = re.sub(r".*@llvm.nvvm.read.*\n", "", text)
        text = re.sub(r"declare .*warp.sync.*", "declare i32 @swapcontext(ptr, ptr)", text)
        text = re.sub(r"call .*warp.sync.*", "call i32 @swapcontext(ptr %own, ptr %next)", text)
        text = text.replace("ret void", "store i32 %mask, ptr %mask.out\nret void")
        more = "i32 %block.32, i32 %thread.32, ptr %own, ptr %next, ptr %mask.out"
        text = text.replace("ptx_kernel void @jaxrls(", f"void @entry({more}, ")
        self.entry, self.grid = linker.function_for(text), grid
        self.keeps_subnormals = SUBNORMALS and " double " in text

    def run_slot(self, block, slot, arrays):
        """The threads of one slot. Each runs alone until a barrier, and then the next one does."""
        count = self.grid.threads
        threads = range(slot * count, (slot + 1) * count)[:: (-1) ** slot]
        contexts, masks = (Context * (count + 1))(), np.zeros((count, 1), np.uint32)
        stacks = _stacks(threading.get_ident())[:count]
        at = [ctypes.c_void_p(ctypes.addressof(x)) for x in contexts]
        mode = ctypes.create_string_buffer(64)
        LIBM.fegetenv(mode)
        if self.keeps_subnormals:
            LIBM.fesetenv(ctypes.c_void_p(-1))  # FE_DFL_ENV
        for i, (thread, stack) in enumerate(zip(threads, stacks, strict=True)):
            LIBC.getcontext(at[i])
            own = contexts[i]
            own.link, own.stack, own.stack_size = at[i + 1], stack.ctypes.data, len(stack)
            pointers = (ctypes.c_void_p(x.ctypes.data) for x in (masks[i], *arrays))
            args = block, thread, at[i], at[(i + 1) % count], *pointers
            LIBC.makecontext(at[i], self.entry, len(args), *args)
        LIBC.swapcontext(at[count], at[0])
        LIBM.fesetenv(mode)
        assert (masks == sum(1 << i % 32 for i in threads)).all(), "a barrier names other threads"

    def run(self, arrays, results):
        """Every slot in turn, on arrays of bytes, of which so many at the end are results."""
        spaces = [np.full(len(x) + 2 * GUARD, RUBBISH, np.uint8) for x in arrays]
        copies = [x[GUARD:-GUARD] for x in spaces]
        for copy, x in zip(copies[:-results], arrays, strict=False):
            copy[:] = x
        for block, scratch in enumerate(copies[-1].reshape(self.grid.blocks, -1)):
            taken = np.zeros(len(scratch), bool)
            for slot in range(self.grid.slots):
                self.run_slot(block, slot, copies)
                # On a card the slots run at once, so each must keep to bytes of its own.
                written = scratch != RUBBISH
                assert not (taken & written).any(), "two series share scratch"
                taken, scratch[:] = taken | written, RUBBISH
        assert (copies[-1] == RUBBISH).all(), "a block wrote to another's scratch"
        for space in spaces:
            assert (np.r_[space[:GUARD], space[-GUARD:]] == RUBBISH).all(), "out of bounds"
        for copy, x in zip(copies[:-results], arrays, strict=False):
            assert (copy == x).all(), "an argument was changed"
        for copy, x in zip(copies[-results:], arrays[-results:], strict=True):
            x[:] = copy


def launcher(text, grid, card, shapes):
    """In place of the library's. The kernel must also become PTX."""
    assert ".entry jaxrls(" in ptx.compile_ptx(text, card.capability)
    emulated = Emulated(text, grid)

    def call(*args):
        sizes = [x.size * x.dtype.itemsize for x in (*args, *shapes)]

        @ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_void_p))
        def callback(data):
            memory = ((ctypes.c_uint8 * n).from_address(data[i] or 1) for i, n in enumerate(sizes))
            try:
                emulated.run([np.frombuffer(x, np.uint8) for x in memory], len(shapes))
            except Exception as error:
                faults.append(error)

        _callbacks.append(callback)
        address = ctypes.cast(callback, ctypes.c_void_p).value
        handler = _HANDLER.format(callback=address, arguments=len(args), results=len(shapes))
        return jax.ffi.ffi_call(linker.target_for(handler), shapes)(*args)

    return call


@contextlib.contextmanager
def emulating():
    """Meanwhile, what is compiled for the CPU gets the back end of an NVIDIA GPU."""

    def as_cuda(_, *args, compiled=backends.compiled):
        return compiled("cuda", *args)

    with (
        mock.patch.object(backends, "compiled", as_cuda),
        mock.patch.object(kernel, "launcher", launcher),
    ):
        yield
    check()


def check():
    if faults:
        error, faults[:] = faults[0], []
        raise error
