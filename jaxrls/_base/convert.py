"""Turn data, as people hold it, into arrays. This happens once, at the public boundary."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .arrays import Tree, is_concrete, weakly_typed
from .rounding import check_measurements, check_range, check_stored, is_partly_float32


class Table(Protocol):
    """A pandas or polars frame or series."""

    def to_numpy(self) -> np.ndarray: ...


#: Numbers as people hold them. A list may be nested, and hold None for what is missing.
ArrayLike: TypeAlias = jax.typing.ArrayLike | Sequence | Table


def as_numbers(name: str, value: ArrayLike, ignored: np.ndarray | None = None) -> Any:
    """Data as something that a compiled call takes, with all the digits that it came with.

    Missing entries become NaN. Python numbers, lists of them and integers adapt to the precision of
    the arrays that they meet. What is `ignored`, by row, may hold any numbers. Results are in the
    units of what is named `y`, so their type must hold that. No memory is shared with `value`.
    """
    check = check_measurements if name == "y" else check_range
    array, adapts = _converted(name, value, ignored, check)
    if jax.enable_x64.value:
        return _weak(array) if adapts else array
    is_single = name == "X" and isinstance(array, np.ndarray) and is_partly_float32(array)
    return array.astype(np.float32) if is_single else array


def as_array(name: str, value: ArrayLike) -> Array:
    """A model's argument as JAX stores it. It stays concrete if `value` is."""
    value, adapts = _converted(name, value, None, check_stored)
    if isinstance(value := _weak(value) if adapts else value, jax.Array):
        return value
    with jax.ensure_compile_time_eval():
        # `jnp.asarray` is quicker, but compiles for each shape.
        return jax.device_put(value) if np.ndim(value) else jnp.asarray(value)


def _converted(
    name: str, value: Any, ignored: np.ndarray | None, check: Callable[[str, np.ndarray], None]
) -> tuple[Any, bool]:
    """The numbers, and whether they adapt. With 64-bit mode off, float64 ones pass a `check`."""
    if isinstance(value, jax.Array):
        if jnp.issubdtype(value.dtype, jnp.inexact):
            return value, False
        if not is_concrete(value):
            return weakly_typed(value), False
    elif type(value) in (float, complex):
        return value, False
    elif isinstance(value, list | tuple) and not all(map(is_concrete, jax.tree.leaves(value))):
        typed = any(map(_is_typed, jax.tree.leaves(value)))
        return jnp.asarray(value) if typed else weakly_typed(jnp.asarray(value)), False

    array = _on_host(name, value)
    adapts = isinstance(value, list | tuple) and not any(map(_is_typed, jax.tree.leaves(value)))
    if array.dtype.kind in "biu":
        array = array.astype(np.float64)
        adapts = bool(np.all(np.abs(array) <= 2**24))
    if array.dtype in (np.float64, np.complex128) and not jax.enable_x64.value:
        counted = array.real
        if ignored is not None and array.shape[: ignored.ndim] == ignored.shape:
            too_large = (np.abs(array) > np.finfo(np.float32).max).T & ignored.T
            counted, array = counted[~ignored], np.where(too_large.T, np.nan, array)
        check(name, counted)
    return _copy(array), adapts


def _weak(array: np.ndarray) -> Any:
    with jax.ensure_compile_time_eval():
        return weakly_typed(array) if array.ndim else array.item()


def owned(tree: Tree) -> Tree:
    """`tree` with copies of its NumPy arrays, which JAX may go on reading after a call."""
    if not any(isinstance(x, np.ndarray) for x in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(lambda x: _copy(x) if isinstance(x, np.ndarray) else x, tree)


def _copy(array: np.ndarray) -> np.ndarray:
    """A large one is aligned to 64 bytes, so that JAX has no need to copy it again."""
    if array.nbytes < 2**16 or array.dtype.hasobject:
        return array.copy()
    space = np.empty(array.nbytes + 64, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, space, -space.ctypes.data % 64)
    copy[...] = array
    return copy


def _is_typed(x: Any) -> bool:
    return eqx.is_inexact_array(x) and not getattr(x, "weak_type", False)


def _on_host(name: str, value: Any) -> np.ndarray:
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return _native(name, value)
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _on_host(name, np.asarray(value.data)))
    if hasattr(value, "columns") and hasattr(value, "to_numpy"):
        series = value.items() if hasattr(value, "items") else ((s.name, s) for s in value)
        columns = [_on_host(f"{name} (column {label!r})", s) for label, s in series]
        floats = [c for c in columns if c.dtype.kind in "fc"]
        whole = [c.astype(float) for c in columns if c.dtype.kind in "iu"]
        exact = all(np.all(np.abs(c) <= 2**24) for c in whole)
        if not columns:
            return np.zeros((len(value), 0))
        dtype = np.result_type(*(floats if floats and exact else columns))
        dtype = np.promote_types(dtype, np.float32) if floats else dtype
        return np.stack(columns, 1, dtype=dtype, casting="unsafe")
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = [_on_host(name, row) for row in value]
    try:
        array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length. Pad them with NaN.") from error
    if array.dtype.kind == "O" and value is not None:
        return np.array([_number(name, x) for x in array.flat]).reshape(array.shape)
    if array.dtype.kind in "biufc":
        return _native(name, array)
    if array.dtype.kind == "V" and jnp.issubdtype(array.dtype, jnp.number):  # Such as bfloat16.
        return array.astype(np.float32)
    raise _not_a_number(name, array.flat[0] if array.size else array.dtype)


def _native(name: str, array: np.ndarray) -> np.ndarray:
    """`array` in a type that JAX has. Long doubles are rounded, unless that would destroy them."""
    if array.dtype.char not in "gG":
        return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    with np.errstate(over="ignore", under="ignore"):
        double = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    if out_of_range(array, double):
        fix = "Rescale them: JAX has nothing wider."
        raise ValueError(f"{name} holds long doubles beyond the range of float64. {fix}")
    return double


def out_of_range(wide: np.ndarray, narrow: np.ndarray) -> bool:
    """Whether rounding has made an entry infinite, or so small that JAX takes it for zero."""
    vanished = (np.abs(narrow) < np.finfo(narrow.dtype).tiny) & (wide != 0)
    return bool(np.any(vanished | (np.isinf(narrow) & np.isfinite(wide))))


def _number(name: str, x: Any) -> float | complex:
    if x is None or type(x).__name__ == "NAType":
        return np.nan
    if not isinstance(x, numbers.Number | np.bool_):
        raise _not_a_number(name, x)
    return complex(x) if isinstance(x, complex) else float(x)  # type: ignore[arg-type]


def _not_a_number(name: str, x: Any) -> TypeError:
    fix = "Drop text and dates, or encode them as numbers."
    return TypeError(f"{name} must hold numbers, but got {x!r:.60}. {fix}")
