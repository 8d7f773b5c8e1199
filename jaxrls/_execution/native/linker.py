"""From LLVM's text to code that XLA or Python can call. This is the only use of llvmlite."""

import ctypes
import functools
import hashlib
import pathlib
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax

#: XLA cannot forget a target, so its code must stay for good.
_linked: dict[str, Any] = {}
_lock = threading.RLock()


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def _processor() -> dict[str, str]:
    llvm = _llvm()
    return {"cpu": llvm.get_host_cpu_name(), "features": llvm.get_host_cpu_features().flatten()}


def vector_bytes() -> int:
    features = _processor()["features"].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


@functools.cache
def _machine(level: int) -> Any:
    target = _llvm().Target.from_default_triple()
    return target.create_target_machine(**_processor(), opt=level, reloc="pic", codemodel="small")


@functools.cache
def _engine() -> Any:
    """ORC, which raises an error at a symbol that it cannot find. MCJIT would crash later."""
    return _llvm().create_lljit_compiler(use_jit_link=True, suppress_errors=True)


def _link(name: str, text: str, level: int, export: str, imports: dict[str, int]) -> int:
    if name not in _linked:
        llvm = _llvm()
        # A context of its own lets go of all that parsing made.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple = _machine(level).triple
            module.data_layout = str(_machine(level).target_data)
            module.verify()
            library = llvm.JITLibraryBuilder().add_object_img(_machine(level).emit_object(module))
        for symbol, address in imports.items():
            library.import_symbol(symbol, address)
        _linked[name] = library.add_current_process().export_symbol(export).link(_engine(), name)
    return _linked[name][export]


def _dispatcher() -> int:
    text = pathlib.Path(__file__).with_name("dispatch.ll").read_text()
    system: Any = ctypes.CDLL("kernel32" if sys.platform == "win32" else None)
    pause = system.SwitchToThread if sys.platform == "win32" else system.sched_yield
    # Only Linux is ever given advice.
    functions = {"jaxrls_yield": pause, "jaxrls_advise": getattr(system, "madvise", pause)}
    imports: Any = {name: ctypes.cast(f, ctypes.c_void_p).value for name, f in functions.items()}
    return _link("dispatch", text, 0, "jaxrls_dispatch", imports)


def _name(text: str) -> str:
    """It comes from the code, so that JAX's persistent cache can never call another program."""
    return f"jaxrls_{hashlib.sha256(text.encode()).hexdigest()[:32]}"


def _level(optimized: bool) -> int:
    return int(optimized and not jax.config.values["jax_disable_most_optimizations"])


def target_for(text: str, optimized: bool = True) -> str:
    """The name under which XLA finds the `handler` of this module."""
    with _lock:
        if (name := _name(text)) not in _linked:
            imports = {"jaxrls_dispatch": _dispatcher()}
            address = _link(name, text, _level(optimized), "handler", imports)
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(address)
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    return name


def function_for(text: str) -> Callable[[Any], int]:
    """The `entry` of this module. It keeps the GIL, which it might take far longer to get back."""
    with _lock:
        return ctypes.PYFUNCTYPE(ctypes.c_int32)(
            _link(_name(text), text, _level(True), "entry", {})
        )
