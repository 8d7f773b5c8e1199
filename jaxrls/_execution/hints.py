"""Ways to write an equation that leave its value alone, and let the compiler do less."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir
from jaxtyping import Array, Bool

from .scalar import RARE

#: No back end writes out a matrix with more rows than this.
WRITTEN_OUT = 14


def after(i: Array | int, size: int, row: Array) -> Array:
    """The end of a row of `size`: at least the entries after `i`, which counts a `loop`'s rounds.

    Straight-line code can drop the others, and so skip half of a triangle.
    """
    return row[i + 1 - size :] if isinstance(i, int) else row


def zeros_until(i: Array | int, size: int, end: Array) -> Array:
    """A whole row again from what `after` gave, with zeros up to and including `i`."""
    if isinstance(i, int):
        return jnp.pad(end, (i + 1, 0))
    return jnp.where(jnp.arange(size) > i, end, 0)


def with_row(i: Array | int, matrix: Array, row: Array) -> Array:
    """`matrix` with another row `i`, which counts a `loop`'s rounds."""
    if isinstance(i, int):
        return jnp.concatenate([matrix[:i], row[None], matrix[i + 1 :]])
    return jax.lax.dynamic_update_index_in_dim(matrix, row, i, 0)


def within_triangle(i: Array | int, row: Array, lower: bool) -> Array:
    """Row `i` of a strict triangle, in a form that lets straight-line code skip its zeros."""
    if not isinstance(i, int):
        return row
    return jnp.where(jnp.arange(len(row)) < i if lower else jnp.arange(len(row)) > i, row, 0)


def mended(rare: Bool[Array, ""], repaired: Array, usual: Array) -> Array:
    """`jnp.where`, for a guard. Native code only works out `repaired` when it is needed."""
    with jax.named_scope(RARE):
        return jax.lax.select(rare, repaired, usual)


def one_triangle(matrix: Array) -> Array:
    """A Hermitian matrix from its upper triangle, so that the lower need not be worked out.

    That only pays where each entry is a scalar of its own. Elsewhere the matrix is left as it is.
    """
    n = len(matrix)
    if n > WRITTEN_OUT:
        return matrix
    upper = jnp.where(jnp.tri(n, dtype=bool), matrix.conj().T, matrix)
    if jnp.iscomplexobj(matrix):
        upper = jnp.where(jnp.eye(n, dtype=bool), matrix.real, upper)
    return jax.lax.select(written_out_p.bind(size=n * n), upper, matrix)


def unread(like: jax.ShapeDtypeStruct) -> Array:
    """Zeros that nothing will depend on, so that native code need not store them."""
    return jnp.broadcast_to(unread_p.bind(dtype=like.dtype), like.shape)


# `lax.empty` would do, but `vmap` maps it, and with it all that `jacfwd` expects to be unmapped.
unread_p = core.Primitive("jaxrls_unread")
unread_p.def_impl(lambda dtype: jnp.zeros((), dtype))
unread_p.def_abstract_eval(lambda dtype: jax.core.ShapedArray((), dtype))
mlir.register_lowering(unread_p, lambda _, dtype: [mlir.ir_constant(np.zeros((), dtype))])

# Whether an array of `size` entries is written out as scalars here. On XLA, none is.
written_out_p = core.Primitive("jaxrls_written_out")
written_out_p.def_impl(lambda size: jnp.array(False))
written_out_p.def_abstract_eval(lambda size: jax.core.ShapedArray((), np.bool_))
mlir.register_lowering(written_out_p, lambda _, size: [mlir.ir_constant(np.False_)])
