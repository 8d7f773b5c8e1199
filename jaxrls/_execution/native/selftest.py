"""Native code can crash a process, so it is tried once before any call relies on it."""

import concurrent.futures
import functools
import os
import pathlib
import platform
import re
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .kernel import compile_batch

#: Where the back end has been tested. Anywhere else, a child process takes the risk.
TESTED = ("linux", "x86_64")
#: The places in XLA's table of the functions that `dispatch.ll` calls.
FUNCTIONS = {0: "Error_Create", 2: "Error_Destroy", 11: "ThreadPool_Schedule"}


class SelfTest:
    """Runs `check` when it is first called, and gives the reason why `subject` cannot be used."""

    def __init__(self, subject: str, check: Callable[[], None]):
        self.subject, self.check, self.lock = subject, check, threading.Lock()

    def __call__(self) -> str | None:
        with self.lock:
            return self.fault

    @functools.cached_property
    def fault(self) -> str | None:
        try:
            import llvmlite  # noqa: F401
        except ImportError:
            return "llvmlite is not installed"
        try:
            # A new thread is outside every trace and setting of the caller's.
            with concurrent.futures.ThreadPoolExecutor(1) as pool:
                pool.submit(self.check).result()
        except Exception as error:
            found = f"its self-test failed: {error}"
            fix = "Results are the same, but slower. Set JAXRLS_NATIVE=0 to silence this."
            warnings.warn(f"jaxrls is not using {self.subject}, since {found}. {fix}", stacklevel=2)
            return found
        return None


def _check() -> None:
    check_interface(pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text())
    if (sys.platform, platform.machine()) != TESTED:
        _in_child_process()
    check_result()


fault = SelfTest("native code", _check)


def check_interface(header: str) -> None:
    """Raise an error unless XLA's C header describes the interface that we were written for."""
    major, minor = map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))
    table = re.findall(r"^\s+_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\);", header, re.MULTILINE)
    frame = header.partition("struct XLA_FFI_CallFrame {")[2].partition("};")[0]
    fields = re.findall(r"(\w+);", re.sub("//.*", "", frame))[2:7]
    if major != 0 or minor < 3:
        raise RuntimeError(f"XLA's foreign function interface has version {major}.{minor}")
    moved = any(table[i : i + 1] != [name] for i, name in FUNCTIONS.items())
    if moved or fields != ["api", "ctx", "stage", "args", "rets"]:
        raise RuntimeError("XLA's foreign function interface has a new layout")


def check_result() -> None:
    """Raise an error unless a batch comes out right, with lanes, threads, scratch and a call."""

    def series(x: jax.Array) -> jax.Array:
        sums = jax.lax.scan(lambda total, x: (total + x,) * 2, jnp.float32(0), x)[1]
        return jnp.log(sums[::-1]) + jnp.sin(x)

    x = np.arange(1, 35001, dtype=np.float32).reshape(35, 1000) % 7 + 1
    kernel = compile_batch(
        jax.make_jaxpr(series)(x[0]).jaxpr, ((len(x), (True,)),), optimized=False
    )
    found = jax.jit(kernel.call)(jax.device_put(x, jax.local_devices(backend="cpu")[0]))[0]
    if not np.allclose(found, np.log(x.cumsum(axis=1)[:, ::-1]) + np.sin(x), rtol=0, atol=1e-4):
        raise RuntimeError("it gave a wrong answer")


def _in_child_process() -> None:
    command = [sys.executable, "-c", f"import {__name__} as test; test.check_result()"]
    if getattr(sys, "frozen", False):
        raise RuntimeError("a frozen program cannot start Python")
    settings = {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    child = subprocess.run(command, env=os.environ | settings, capture_output=True, timeout=120)
    if child.returncode:
        raise RuntimeError(f"a child process that tried it ended with status {child.returncode}")
