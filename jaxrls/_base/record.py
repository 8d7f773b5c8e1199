"""The base of everything public: a module that prints briefly."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from .._execution import on_host_if_small
from .arrays import is_concrete

Module = TypeVar("Module", bound=eqx.Module)
Method = TypeVar("Method", bound=Callable)


class Record(eqx.Module):
    """Prints small arrays in full and others by shape. Private fields give way to `_shown`."""

    # The labels of its frames, if it has any. In a slot, they are no part of the pytree.
    __slots__ = ("_labels",)
    _shown: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, **options: object):
        """Whoever wrote it, a public method must be fit to hand to `jax.jit` or `jax.lax.scan`.

        The library's own, with its constructors and properties, keep small work on the host.
        """
        super().__init_subclass__(**options)
        place: Callable = on_host_if_small if cls.__module__.startswith("jaxrls.") else lambda f: f
        for name, member in list(vars(cls).items()):
            if name in ("__init__", "__call__", "__add__", "__getitem__"):
                setattr(cls, name, place(member))
            elif inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, partial_method(place(member)))
            elif isinstance(member, property) and not name.startswith("_"):
                setattr(cls, name, member.getter(place(member.fget)))

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in (part or {}).items():
                object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        fields = [f.name for f in dataclasses.fields(self) if f.name not in self._shown]
        try:
            values = {x: getattr(self, x) for x in (*fields, *self._shown) if x[0] != "_"}
        except (AttributeError, TypeError):  # The leaves are not arrays: a tree of axes, say.
            return eqx.tree_pformat(self)
        parts = [f"{name}={_brief(value)}" for name, value in values.items() if _is_given(value)]
        line = ", ".join(parts)
        if len(line) > 80 or "\n" in line:
            line = "\n  " + ",\n".join(parts).replace("\n", "\n  ") + "\n"
        return f"{type(self).__name__}({line})"


def replace(module: Module, **changes: Any) -> Module:
    """A copy of `module` with some fields changed, and its constructor not run."""
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), **changes)
    return copy


class _PartialMethod(functools.partialmethod):
    def __get__(self, module: Any, _: Any = None) -> Any:
        if module is None:
            return self.func
        bound = jax.tree_util.Partial(self.func, module)
        vars(bound).update(__name__=self.func.__name__, __doc__=self.func.__doc__, __self__=module)
        return bound


def partial_method(method: Method) -> Method:
    """Bind a method as a `Partial`. Unlike equinox's bound methods, JAX can hash it."""
    return cast(Method, _PartialMethod(method))


def _is_given(value: Any) -> bool:
    return value is not None and not (isinstance(value, tuple) and not value)


def _brief(value: Any) -> str:
    if isinstance(value, Record):
        return repr(value)
    if isinstance(value, tuple) and value and all(isinstance(x, Record) for x in value):
        return "(\n  " + ",\n".join(map(repr, value)).replace("\n", "\n  ") + "\n)"
    if type(value) is tuple and all(isinstance(x, jax.Array | Record) for x in value):
        return f"({', '.join(map(_brief, value))})"
    if isinstance(value, jax.Array | np.ndarray) and is_concrete(value) and value.size <= 4:
        formats: Any = {"float_kind": "{:.6g}".format, "complex_kind": "{:.6g}".format}
        text = np.array2string(np.asarray(value), separator=", ", formatter=formats)
        return text.replace("\n", "")
    return eqx.tree_pformat(value)
