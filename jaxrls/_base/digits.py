"""Round a result to its type, and keep the float64 digits that a later call will need.

With 64-bit mode off, `jnp.where`, `jnp.stack` and a trip through NumPy all cut a float64 array to
float32. So a record holds such a field rounded, and beside it the 64 bits of each number as three
whole float32 numbers. The bits count only while they round to the field, which may thus be edited.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PyTree

from .arrays import Tree, arrays_for, as_weak, is_concrete, with_real_type
from .labels import labelled, labels_of
from .record import Record, replace

#: The bits of a float64 are cut into pieces of this many, which a float32 holds exactly.
PIECE = 22


class KeepsDigits(Record):
    """A record whose `_unrounded` fields keep their float64 digits while they are in float32.

    Attributes:
        _digits: None, or for each of those fields an array `(*batch, 3, numbers)`.
    """

    _digits: PyTree = eqx.field(default=None, kw_only=True)
    _unrounded: ClassVar[tuple[str, ...]]
    #: Whether it has `_digits` even with nothing to keep, so that a loop's carry has one structure.
    _is_carried: ClassVar[bool] = False

    def _encoded(self, field: PyTree) -> PyTree:
        """The digits of one of those fields."""
        return encoded(field, np.ndim(self.ok))  # type: ignore[attr-defined]


def rounded(tree: Tree, dtype: DTypeLike, weak: bool = False) -> Tree:
    """`tree` at the precision of `dtype`, with its records' digits kept.

    Weak types adapt by themselves, and are left unless `weak`. So are types below float32.
    """
    other = 64 if np.dtype(dtype) == np.float32 else 32

    def leaf(x: Any) -> Any:
        if isinstance(x, KeepsDigits):
            inner = _map_children(lambda child: rounded(child, dtype, weak), x)
            return replace(inner, _digits=_digits_of(x)) if other == 64 else inner
        if not eqx.is_inexact_array(x) or jnp.finfo(x.dtype).bits != other:
            return x
        if getattr(x, "weak_type", False):
            return as_weak(x, with_real_type(x, dtype)) if weak else x
        with np.errstate(over="ignore", under="ignore"):
            return x.astype(with_real_type(x, dtype))

    return jax.tree.map(leaf, tree, is_leaf=_keeps_digits)


def with_digits_of(exact: Any, near: Any) -> Any:
    """A record, given both as it is and at the precision of the results."""
    return (
        near if _is_wide(near) or not _is_wide(exact) else replace(near, _digits=_digits_of(exact))
    )


def unrounded(tree: Tree) -> Tree:
    """`tree` with float64 arrays in place of digits: NumPy's, or under 64-bit mode traced ones."""

    def restore(x: Any) -> Any:
        if not has_digits(x):
            return x
        pairs = zip(x._unrounded, x._digits, strict=True)
        fields = {name: _decoded(getattr(x, name), digits) for name, digits in pairs}
        for name, field in fields.items():
            labelled(field, labels_of(getattr(x, name)))
        return labelled(replace(x, **fields, _digits=None), labels_of(x))

    return jax.tree.map(restore, tree, is_leaf=_keeps_digits)


def as_computed(record: KeepsDigits) -> KeepsDigits:
    """A concrete record with no `_digits`, in the type that it was worked out in."""
    is_single = record._is_carried and not any(map(np.any, jax.tree.leaves(record._digits)))
    return without_digits(record) if is_single else unrounded(record)


def without_digits(tree: Tree) -> Tree:
    """`tree` as float32 arithmetic takes it."""

    def drop(x: Any) -> Any:
        return replace(x, _digits=None) if has_digits(x) else x

    return jax.tree.map(drop, tree, is_leaf=_keeps_digits)


def has_digits(x: Any) -> bool:
    return isinstance(x, KeepsDigits) and x._digits is not None


def _keeps_digits(x: Any) -> bool:
    return isinstance(x, KeepsDigits)


def _map_children(function: Callable, node: Tree) -> Tree:
    return jax.tree.map(function, node, is_leaf=lambda x: x is not node)


def _floats(tree: PyTree) -> list[Any]:
    return [x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]


def _is_wide(tree: PyTree) -> bool:
    return any(jnp.finfo(x.dtype).bits == 64 for x in _floats(tree))


def _digits_of(record: KeepsDigits) -> PyTree:
    fields = [getattr(record, name) for name in record._unrounded]
    if not _is_wide(fields) and (record._digits is not None or not record._is_carried):
        return record._digits
    return tuple(record._encoded(x) if _floats(x) else None for x in fields)


def _flat(field: PyTree, axes: int, dtype: DTypeLike) -> Float[Array, "*batch numbers"]:
    """All its real numbers in a row."""
    xp = arrays_for(*(arrays := _floats(field)))
    parts = [part for x in arrays for part in ([x.real, x.imag] if jnp.iscomplexobj(x) else [x])]
    rows = [xp.asarray(x, dtype).reshape(*x.shape[:axes], math.prod(x.shape[axes:])) for x in parts]
    return xp.concatenate(rows, axis=-1)


def encoded(field: PyTree, axes: int) -> Float[Array, "*batch 3 numbers"]:
    """The digits of a field whose arrays have so many batch axes. One in float32 has only zeros."""
    x = _flat(field, axes, np.float64 if _is_wide(field) else np.float32)
    xp = arrays_for(x)
    if not _is_wide(field):
        zeros = xp.zeros((*x.shape[:-1], 3, x.shape[-1]), np.float32)
        return jax.device_put(zeros) if xp is np else zeros
    bits = x.view(np.uint64)
    pieces = [(bits >> np.uint64(i * PIECE)) & np.uint64(2**PIECE - 1) for i in range(3)]
    digits = xp.stack(pieces, axis=-2).astype(np.float32)
    return digits if is_concrete(x) else _with_derivatives(digits, x)


def _decoded(field: PyTree, digits: PyTree) -> PyTree:
    if not _floats(field) or not _floats(digits):
        return field
    (digits,) = _floats(digits)
    axes, xp = digits.ndim - 2, arrays_for(digits, *_floats(field))
    if any(x.shape[:axes] != digits.shape[:axes] for x in _floats(field)):
        return field
    near, digits = xp.asarray(_flat(field, axes, np.float64)), xp.asarray(digits)
    if near.shape[-1] != digits.shape[-1]:
        return field
    with np.errstate(all="ignore"):
        pieces = (digits[..., i, :].astype(np.uint64) << np.uint64(i * PIECE) for i in range(3))
        exact = (next(pieces) | next(pieces) | next(pieces)).view(np.float64)
        x = xp.where(exact.astype(np.float32) == near, exact, near)
    x = x if xp is np else _from_derivatives(jax.lax.stop_gradient(x), near, digits)
    end = 0

    def take(like: Any) -> Any:
        nonlocal end
        start, end = end, end + math.prod(like.shape[axes:])
        return x[..., start:end].reshape(like.shape)

    def leaf(like: Any) -> Any:
        if not eqx.is_inexact_array(like):
            return like
        if not jnp.iscomplexobj(like):
            return take(like)
        pair = take(like), take(like)
        return np.stack(pair, -1).view(complex)[..., 0] if xp is np else jax.lax.complex(*pair)

    return jax.tree.map(leaf, field)


# A derivative needs more than 24 bits too. What rounding takes from a tangent passes through the
# first row of the digits, and what it takes from a cotangent through the second.
def _rounding_error(x: Array) -> Array:
    """It is linear to JAX, and its own transpose."""
    return x - jax.lax.reduce_precision(x, 8, 23)


@jax.custom_jvp
def _with_derivatives(digits: Array, x: Array) -> Array:
    return digits


@_with_derivatives.defjvp
def _with_derivatives_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    dx = tangents[1]
    rows = jnp.stack([_rounding_error(dx), dx, jnp.zeros_like(dx)], axis=-2)
    return _with_derivatives(*primals), rows.astype(np.float32)


@jax.custom_jvp
def _from_derivatives(x: Array, near: Array, digits: Array) -> Array:
    return x


@_from_derivatives.defjvp
def _from_derivatives_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    _, near, digits = tangents
    rows = digits.astype(near.dtype)
    return _from_derivatives(*primals), near + rows[..., 0, :] + _rounding_error(rows[..., 1, :])
