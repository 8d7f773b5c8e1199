"""What a function's code does and names, as far as can be told without running it."""

import dis
import functools
import itertools
import types
from typing import Any, NamedTuple

#: These read what no fingerprint holds: files, clocks, the environment and global random numbers.
_MODULES = ("datetime", "numpy.random", "os", "posix", "random", "scipy.io", "secrets", "time")
_BUILTINS = {"__import__", "eval", "exec", "input", "open"}
_READERS = ("fromfile", "genfromtxt", "import_module", "load", "read_", "scan_")


class Code(NamedTuple):
    """A function's code, with that of the functions inside it.

    Attributes:
        text: What it does, wherever it was written.
        names: The globals and attributes that it names.
        chains: Each global or captured name that it loads, with the attribute that it then takes.
    """

    text: str
    names: tuple[str, ...]
    chains: frozenset[tuple[str, str]]


@functools.lru_cache(1024)
def code_of(code: types.CodeType) -> Code:
    inner = [
        code_of(x) if isinstance(x, types.CodeType) else Code(repr(x), (), frozenset())
        for x in code.co_consts
    ]
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    flags = code.co_flags & 0b101100  # Whether it has *args, has **kwargs, and is a generator.
    text = code.co_code, code.co_exceptiontable, code.co_names, code.co_varnames, counts, flags
    chains = frozenset(
        (a.argval, b.argval if b.opname in ("LOAD_ATTR", "LOAD_METHOD") else "")
        for a, b in itertools.pairwise(dis.get_instructions(code))
        if a.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
    )
    return Code(
        repr((text, [x.text for x in inner])),
        tuple(sorted({*code.co_names, *(name for x in inner for name in x.names)})),
        chains.union(*(x.chains for x in inner)),
    )


def looks_outside(code: Code, scope: dict[str, Any]) -> bool:
    """Whether it reads from outside the program. `scope` has the values of its names."""

    def reads(name: str, attribute: str) -> bool:
        x = scope.get(name)
        if isinstance(x, types.ModuleType):
            owner, name = x.__name__, attribute
        elif isinstance(x, types.FunctionType | types.BuiltinFunctionType):
            owner, name = str(x.__module__), x.__name__
        else:
            return (x is None and name in _BUILTINS) or attribute in ("now", "today")
        return owner in _MODULES or f"{owner}.{name}" in _MODULES or name.startswith(_READERS)

    methods = {"read_bytes", "read_text"} & set(code.names)
    return bool(methods) or any(reads(*chain) for chain in code.chains)
