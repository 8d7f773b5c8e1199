"""The precision of arrays, and the few operations on them that every layer needs."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, PyTree

Tree = TypeVar("Tree")


def is_concrete(x: Any) -> bool:
    """Whether this process can read the values of `x`."""
    if isinstance(x, jax.core.Tracer):
        return False
    return not isinstance(x, jax.Array) or x.is_fully_addressable


def arrays_for(*values: Any) -> Any:
    """NumPy if it can read them all, since it compiles nothing, and else `jax.numpy`."""
    return np if all(map(is_concrete, values)) else jnp


def eps(x: Array) -> float:
    """The spacing of numbers near 1, in the precision of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def common_dtype(*trees: PyTree) -> np.dtype:
    """The type that the arrays of `trees` promote to, and float32 at the least."""
    leaves = [x for x in jax.tree.leaves(trees) if eqx.is_inexact_array(x)]
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.promote_types(jnp.result_type(1.0, *leaves), jnp.float32))


def at_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` at the precision of `dtype`. Real arrays stay real, and complex ones complex."""
    real = np.finfo(np.dtype(dtype)).dtype

    def cast(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return x
        wanted = np.promote_types(real, np.complex64) if jnp.iscomplexobj(x) else real
        return jnp.asarray(x).astype(wanted)

    return jax.tree.map(cast, tree)


def weakly_typed(array: Any) -> Array:
    """`array` as Python numbers would be: of the default type, and ready to adapt."""
    return typed_like(jnp.asarray(0j if jnp.iscomplexobj(array) else 0.0), array)


def typed_like(template: Array, array: Any) -> Array:
    """`array` in the type of `template`, and weakly so if that is."""
    like = jax.typeof(template)
    return jax.lax.convert_element_type_p.bind(
        array, new_dtype=like.dtype, weak_type=like.weak_type, sharding=None
    )


def diagonal(matrix: Inexact[Array, "*stack n n"]) -> Float[Array, "*stack n"]:
    """The real diagonal, as a strided slice: `jnp.diagonal` is a gather."""
    *stack, n, _ = matrix.shape
    return jax.lax.slice_in_dim(matrix.reshape(*stack, n * n), 0, None, n + 1, axis=-1).real


def diagonal_matrix(values: Inexact[Array, " n"]) -> Inexact[Array, "n n"]:
    return jnp.where(jnp.eye(len(values), dtype=bool), values[None, :], 0)


def by_row(rows: Any, like: Any) -> Any:
    """`rows` with the trailing axes that make it broadcast along the first ones of `like`."""
    return rows.reshape(rows.shape + (1,) * (like.ndim - rows.ndim))


def select(condition: Bool[Array, ""], a: Tree, b: Tree) -> Tree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), a, b)
