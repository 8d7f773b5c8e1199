"""The precision boundary, through which every compiled call goes.

A call works in float64 whatever `jax_enable_x64` says, and rounds its results once, to the type
that its arguments promote to. Its arguments come in as they are, so that it can see their types.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree, UInt32

from .._execution import (
    Precision,
    compiled,
    current_precision,
    in_64_bit_mode,
    is_traced,
    using_precision,
)
from . import checks
from .arrays import at_precision, common_dtype, eps_of
from .digits import rounded, unrounded, without_digits

Args = ParamSpec("Args")
Result = TypeVar("Result")

#: The `precision` of an estimator. None is float64 on a CPU or a GPU, and float32 elsewhere.
WorkingPrecision: TypeAlias = Literal["float32", "float64"] | None


def as_precision(precision: Any) -> WorkingPrecision:
    if precision is None:
        return None
    return checks.choice("precision", precision, ("float32", "float64"))


def working_dtype(precision: WorkingPrecision = None) -> str:
    """The real type to work in. By default, a call inside another works as that does."""
    if precision is None and (outer := current_precision()):
        return outer.working
    return precision or _default()


@functools.cache
def _default() -> str:
    return "float64" if jax.default_backend() in ("cpu", "gpu") else "float32"


def precision_of(model: object, /, *_: object, **__: object) -> WorkingPrecision:
    """The precision that the first argument of a call asks for, if it is one that can."""
    return getattr(model, "precision", None)


def precise(
    function: Callable[Args, Result],
    static: Sequence[str] = (),
    typed_by: Callable[..., PyTree] | None = None,
    precision: Callable[..., WorkingPrecision] = precision_of,
) -> Callable[Args, Result]:
    """`function`, compiled to work at the `precision` of its first argument, or the default one.

    Its results take the type of its arguments, or of those that `typed_by` picks.
    """

    @functools.wraps(function)
    def inside(*args: Any, **kwargs: Any) -> Any:
        asked: Any = current_precision()
        arguments = jax.tree.map(_Bits.unpack, (args, kwargs), is_leaf=_Bits.holds)
        typed = typed_by(*args, **kwargs) if typed_by else arguments
        setting: Any = with_types_of(asked, arguments, typed)
        with using_precision(setting):
            args, kwargs = with_working_digits(arguments)
            out = function(*args, **kwargs)
            if setting.result == setting.working and (asked.result or setting.result == "float64"):
                return out
            out = rounded(out, setting.result, weak=not asked.x64)
            return out if asked.x64 else jax.tree.map(_in_32_bits, out)

    @functools.wraps(function)
    def under_a_transformation(*args: Any, **kwargs: Any) -> Any:
        return in_64_bit_mode(inside)(*args, **kwargs)

    plain, sealed = compiled(inside, static), compiled(under_a_transformation, static)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        asked = requested(precision(*args, **kwargs))
        if asked.working == "float32" or jax.enable_x64.value or not is_traced():
            with using_precision(asked):
                return plain(*args, **kwargs)
        if any(map(_Bits.suit, jax.tree.leaves((args, kwargs)))):
            args, kwargs = jax.tree.map(_Bits.pack, (args, kwargs))
        with using_precision(asked), jax.enable_x64(False):
            return sealed(*args, **kwargs)

    return call


def requested(precision: WorkingPrecision) -> Precision:
    """What is known of a call before its arguments are. Inside another, its results serve that."""
    working, outer, x64 = working_dtype(precision), current_precision(), jax.enable_x64.value
    if outer is None:
        return Precision(working, None, x64, x64)
    return Precision(working, outer.working, x64, outer.user_x64, outer.input_eps)


def with_types_of(asked: Precision, arguments: PyTree, typed: PyTree) -> Precision:
    """The precision of a call with these `arguments`, whose results take the type of `typed`."""
    with using_precision(None, asked.x64):
        result = asked.result or np.finfo(common_dtype(typed if asked.x64 else ())).dtype.name
    coarsest = max(eps_of(arguments), asked.input_eps, float(np.finfo(asked.working).eps))
    return asked._replace(result=result, input_eps=coarsest, regressor_eps=coarsest)


def with_working_digits(tree: Any) -> Any:
    """`tree` with the digits that its records have kept, if the work can use them."""
    return unrounded(tree) if working_dtype() == "float64" else without_digits(tree)


@contextlib.contextmanager
def with_regressor_eps(eps: float | tuple[float, ...]) -> Iterator[None]:
    """Judge rank by this machine epsilon, and not by that of the coarsest argument."""
    setting: Any = current_precision()
    least = float(np.finfo(setting.working).eps)
    with using_precision(
        setting._replace(regressor_eps=eps if np.max(eps, initial=0) > least else least)
    ):
        yield


def as_results(tree: Any) -> Any:
    """Arrays in the type of the call's results. Inside a loop, that saves storing them twice."""
    setting: Any = current_precision()
    return at_precision(tree, min(setting.result, setting.working))


def _in_32_bits(x: Any) -> Any:
    """An integer in a type that JAX has with 64-bit mode off."""
    is_wide = eqx.is_array(x) and x.dtype in (np.int64, np.uint64)
    return x.astype(x.dtype.name.replace("64", "32")) if is_wide else x


class _Bits(eqx.Module):
    """Float64 numbers from the host, in a form that a transformation with 64-bit mode off keeps."""

    words: UInt32[Array | np.ndarray, "*shape parts 2"]

    @staticmethod
    def suit(x: Any) -> bool:
        on_host = isinstance(x, float | complex | np.ndarray)
        return on_host and np.result_type(x) in (np.float64, np.complex128)

    @staticmethod
    def holds(x: Any) -> bool:
        return isinstance(x, _Bits)

    @staticmethod
    def pack(x: Any) -> Any:
        if not _Bits.suit(x):
            return x
        parts = np.ascontiguousarray(np.asarray(x)[..., None]).view(np.float64)
        return _Bits(parts[..., None].view(np.uint32))

    @staticmethod
    def unpack(x: Any) -> Any:
        if not _Bits.holds(x):
            return x
        parts = jnp.unstack(jax.lax.bitcast_convert_type(x.words, np.float64), axis=-1)
        return parts[0] if len(parts) == 1 else jax.lax.complex(*parts)
