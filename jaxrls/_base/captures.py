"""A fingerprint of a function: its code, and the present values of all that the code can reach.

`jax.jit` knows a function by its identity. So it goes on using what the function once captured,
and compiles again for an equal one. Known by its fingerprint, a function suffers from neither.
"""

import functools
import hashlib
import sys
import types
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from .arrays import is_concrete

#: What these define is taken never to change.
LIBRARIES = sys.stdlib_module_names | {
    *("equinox", "flax", "jax", "jaxlib", "jaxrls", "jaxtyping", "ml_dtypes", "numpy", "optax"),
    *("pandas", "paramax", "polars", "scipy", "sklearn"),
}
_PLAIN = {type(None), bool, int, float, complex, str, bytes}


class Fingerprint:
    """What `root` holds and reaches, as it is now.

    Attributes:
        digest: Equal for two roots that would compute the same.
        has_code: Whether it met a function or a class that is not from one of the `LIBRARIES`.
    """

    def __init__(self, root: Any):
        self.has_code = False
        # These are known by their address, which nothing else may take over.
        self._opaque: list[Any] = []
        self.digest = self._walk(root)

    def _walk(self, root: Any) -> bytes:
        digest, waiting = hashlib.sha256(), [root]
        seen: dict[int, tuple[int, Any]] = {}
        # Of a user's module, only the attributes count that some code names.
        names: set[str] = set()
        modules: dict[types.ModuleType, set[str]] = {}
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
                waiting.append(self._parts(x, names, modules))
            if not waiting:
                waiting += _named_attributes(modules, names)
        return digest.digest()

    def _parts(self, x: Any, names: set[str], modules: dict) -> tuple:
        if isinstance(x, types.ModuleType):
            if not _is_library(x.__name__):
                modules[x] = set()
        elif isinstance(x, type):
            if not _is_library(x.__module__):
                self.has_code = True
                return self._address(x), x.__bases__, tuple(_members(x))
        elif isinstance(x, types.FunctionType):
            return self._function(x, names)
        elif isinstance(x, types.MethodType):
            return "method", x.__func__, x.__self__
        elif (contents := _contents(x)) is not None:
            return contents
        return self._address(x)

    def _function(self, f: types.FunctionType, names: set[str]) -> tuple:
        closure = tuple(map(_in_cell, f.__closure__ or ()))
        if _is_library(f.__globals__.get("__name__")):
            return self._address(f.__code__), closure, f.__defaults__, f.__kwdefaults__
        code, used = _read(f.__code__)
        self.has_code = True
        names.update(used)
        reached = tuple((x, f.__globals__.get(x, sys.modules.get(x))) for x in used)
        return code, closure, f.__defaults__, f.__kwdefaults__, vars(f), reached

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
            return str(x.dtype), x.weak_type, np.asarray(jax.random.key_data(x) if is_key else x)
    if type(x) in (np.ndarray, np.memmap) and not x.dtype.hasobject:
        return str(x.dtype), x.shape, hashlib.sha256(x.ravel().view(np.uint8)).digest()
    if type(x) is list:
        return "list", *x
    if type(x) in (dict, types.MappingProxyType):
        return "dict", *x.items()
    if isinstance(x, property | staticmethod | classmethod):
        return type(x), x.fget if isinstance(x, property) else x.__func__
    # A compiled function keeps what it has read, so that only its identity tells what it computes.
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


@functools.lru_cache(1024)
def _read(code: types.CodeType) -> tuple[str, tuple[str, ...]]:
    """What the code does, wherever it was written, and the globals and attributes that it names."""
    inner = [_read(x) if isinstance(x, types.CodeType) else (repr(x), ()) for x in code.co_consts]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    flags = code.co_flags & 0b101100  # Whether it has *args, has **kwargs, and is a generator.
    text = code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, counts, flags
    strings = [x for x in code.co_consts if isinstance(x, str) and x.isidentifier()]
    by_string = {"getattr", "globals", "vars"} & set(code.co_names)
    names = {*code.co_names, *(strings if by_string else ()), *(x for _, n in inner for x in n)}
    return repr((text, [text for text, _ in inner])), tuple(sorted(names))


def _named_attributes(modules: dict[types.ModuleType, set[str]], names: set[str]) -> list[tuple]:
    """Those that have not been given yet. `modules` keeps count."""
    found = []
    for module, given in modules.items():
        found += [(x, vars(module)[x]) for x in sorted((names - given) & vars(module).keys())]
        given |= names
    return found


def _members(cls: type) -> Iterable[tuple[str, Any]]:
    """A class's methods and attributes, apart from Python's own bookkeeping."""
    for name, x in vars(cls).items():
        special = name.startswith("__")
        if not special or (callable(x) and name not in ("__init__", "__repr__", "__annotate__")):
            yield name, x


def _in_cell(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The name is not bound yet.
        return None


def _is_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in LIBRARIES
