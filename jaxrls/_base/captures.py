"""A fingerprint of a function: its code, and the present values of all that the code can reach.

`jax.jit` knows a function by its identity. So it goes on using what the function once captured,
and compiles again for an equal one. Known by its fingerprint, a function suffers from neither.
"""

import contextlib
import contextvars
import hashlib
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .arrays import is_concrete
from .bytecode import code_of, looks_outside

#: What these define is taken never to change.
LIBRARIES = sys.stdlib_module_names | {
    *("equinox", "flax", "jax", "jaxlib", "jaxrls", "jaxtyping", "ml_dtypes", "numpy", "optax"),
    *("pandas", "paramax", "polars", "scipy", "sklearn"),
}
_PLAIN = {type(None), bool, int, float, complex, str, bytes}
#: With these, code can reach an attribute that it does not name.
_DYNAMIC = {"getattr", "globals", "vars", "__dict__"}
#: With these, JAX keeps a function, and reads what it captures long after tracing.
_LATE = {"custom_gradient", "custom_jvp", "custom_vjp", "io_callback", "pure_callback"}


class Fingerprint:
    """What `root` holds and reaches, as it is now.

    Attributes:
        digest: Equal for two roots that would compute the same.
        has_code: Whether it met a function or a class that is not from one of the `LIBRARIES`.
        complete: False if that code reads files or the like, so that the digest proves nothing.
    """

    def __init__(self, root: Any):
        self.has_code = False
        # These are known by their address, which nothing else may take over.
        self._opaque: list[Any] = []
        # Of a user's module, only the attributes count that some code names.
        self._names, self._readers = {"__call__"}, set[str]()
        self._modules: dict[types.ModuleType, set[str]] = {}
        self.digest = self._walk(root)
        self.complete = not self._readers & self._names

    def _walk(self, root: Any) -> bytes:
        digest, waiting = hashlib.sha256(), [root]
        seen: dict[int, tuple[int, Any]] = {}
        while waiting:
            x = waiting.pop()
            if type(x) in _PLAIN:
                digest.update(f"{x!r},".encode())
            elif type(x) is tuple:
                digest.update(b"(%d" % len(x))
                waiting += x
            elif id(x) in seen:
                digest.update(b"@%d" % seen[id(x)][0])
            else:
                seen[id(x)] = len(seen), x
                waiting.append(self._parts(x))
            if not waiting:
                waiting += _named_attributes(self._modules, self._names)
        return digest.digest()

    def _parts(self, x: Any) -> tuple:
        if isinstance(x, types.ModuleType):
            if not _is_library(x.__name__):
                self._modules[x] = set()
        elif isinstance(x, type):
            if not _is_library(x.__module__):
                self.has_code = True
                return self._address(x), x.__bases__, tuple(_members(x))
        elif isinstance(x, types.FunctionType):
            return self._function(x)
        elif isinstance(x, types.MethodType):
            self._names.add(getattr(x, "__name__", ""))
            return "method", x.__func__, x.__self__
        elif isinstance(x, jax.custom_jvp | jax.custom_vjp):
            return self._address(x), vars(x)
        elif (contents := _contents(x)) is not None:
            return contents
        return self._address(x), _within(x)

    def _function(self, f: types.FunctionType) -> tuple:
        closure = tuple(map(_in_cell, f.__closure__ or ()))
        if _is_library(f.__globals__.get("__name__")):
            return self._address(f.__code__), closure, f.__defaults__, f.__kwdefaults__
        code, self.has_code = code_of(f.__code__), True
        # An import inside the function reaches a module by its name alone.
        package = f.__globals__.get("__package__")
        imported = [sys.modules.get(f"{package}.{x}") for x in code.names]
        scope = {x: f.__globals__.get(x, sys.modules.get(x)) for x in code.names}
        scope |= zip(f.__code__.co_freevars, closure, strict=True)
        everything = f.__globals__ if "globals" in code.names else None
        self._names.update(code.names)
        if looks_outside(code, scope):
            # A method that nothing calls, such as one that loads or plots, does not count.
            is_method = f.__qualname__.rpartition(".")[0].rpartition(".")[2] not in ("", "<locals>")
            self._readers.add(f.__name__ if is_method else "__call__")
        kept = self._address(f) if closure and _LATE & set(code.names) else None
        defaults = f.__defaults__, f.__kwdefaults__
        return code.text, *defaults, vars(f), (*scope.values(), *imported), everything, kept

    def _address(self, x: Any) -> tuple:
        self._opaque.append(x)
        return "at", id(x)


def _contents(x: Any) -> tuple | None:
    """What a value consists of, or None if it cannot be looked into."""
    if isinstance(x, jax.tree_util.PyTreeDef):
        return "tree", x.node_data(), *x.children()
    if isinstance(x, jax.Array):
        if not is_concrete(x) or x.is_deleted():
            return None
        is_key = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        with jax.ensure_compile_time_eval():
            values = jax.random.key_data(x) if is_key else x
            return str(x.dtype), values.weak_type, np.asarray(values)
    if type(x) in (np.ndarray, np.memmap) and not x.dtype.hasobject:
        return str(x.dtype), x.shape, hashlib.sha256(x.ravel().view(np.uint8)).digest()
    if type(x) is list:
        return "list", *x
    if type(x) in (dict, types.MappingProxyType):
        return "dict", *x.items()
    if isinstance(x, property | staticmethod | classmethod):
        return type(x), x.fget if isinstance(x, property) else x.__func__
    # A compiled function keeps what it has read, so its identity counts too.
    if isinstance(x, jax.stages.Wrapped):
        return None
    try:
        recipe = x.__reduce_ex__(4)
    except Exception:  # Whatever cannot be pickled says so in a way of its own.
        own = getattr(x, "__dict__", None)
        return (type(x), own) if isinstance(own, Mapping) and own else None
    if isinstance(recipe, str):
        return None
    return *recipe[:3], *(tuple(items or ()) for items in recipe[3:5])


def _within(x: Any) -> Any:
    """What can be seen of an object that cannot be looked into as a whole."""
    if isinstance(x, contextvars.ContextVar):
        with contextlib.suppress(LookupError):
            return x.get()
    caches = isinstance(x, jax.stages.Wrapped) or hasattr(type(x), "cache_info")
    return getattr(x, "__wrapped__", None) if caches else None


def _named_attributes(modules: dict[types.ModuleType, set[str]], names: set[str]) -> list[tuple]:
    """Those that have not been given yet. `modules` keeps count."""
    found = []
    for module, given in modules.items():
        wanted = {x for x in vars(module) if x in names or (names & _DYNAMIC and x[:2] != "__")}
        found += [(x, vars(module)[x]) for x in sorted(wanted - given)]
        given |= wanted
    return found


def _members(cls: type) -> Iterable[tuple[str, Any]]:
    """A class's methods and attributes, apart from Python's own bookkeeping."""
    for name, x in vars(cls).items():
        special = name.startswith("__")
        if not special or (callable(x) and name not in ("__repr__", "__annotate__")):
            yield name, x


def _in_cell(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The name is not bound yet.
        return None


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in LIBRARIES
