"""The precision of arrays, and the few operations on them that every layer needs."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from .._execution import current_precision

Tree = TypeVar("Tree")


def is_concrete(x: Any) -> bool:
    """Whether this process can read the values of `x`."""
    if isinstance(x, jax.core.Tracer):
        return False
    return not isinstance(x, jax.Array) or x.is_fully_addressable


def arrays_for(*values: Any) -> Any:
    """NumPy if it can read them all, since it compiles nothing, and else `jax.numpy`."""
    return np if all(map(is_concrete, values)) else jnp


def eps(x: Array | np.ndarray | np.generic) -> float:
    """The machine epsilon of `x`. It judges arithmetic in that type."""
    return float(jnp.finfo(x.dtype).eps)


def eps_of(tree: PyTree) -> float:
    """The machine epsilon of the coarsest array in `tree`, or zero if it has none."""
    return max((eps(x) for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)), default=0.0)


def input_eps(x: Array) -> float:
    """The machine epsilon that judges the call's arguments, where they have led to `x`."""
    return max(eps(x), getattr(current_precision(), "input_eps", 0.0))


def regressor_eps(x: Array) -> float:
    """`input_eps` for rank, which hangs on the regressors alone. For a filter, they are F and H."""
    return max(eps(x), float(np.max(getattr(current_precision(), "regressor_eps", 0.0))))


def coarser_regressor_eps(x: Array) -> Float[np.ndarray, " *n"] | None:
    """`regressor_eps` for all the states or for each, if any is coarser than the type of `x`."""
    if regressor_eps(x) == eps(x):
        return None
    return np.atleast_1d(np.asarray(current_precision().regressor_eps, x.real.dtype))  # type: ignore


def common_dtype(*trees: PyTree) -> np.dtype:
    """The type to compute with the arrays of `trees` in, which is complex if any of them is.

    It has the working precision. Outside a call, it is what they promote to, or float32.
    """
    leaves = [x for x in jax.tree.leaves(trees) if eqx.is_inexact_array(x)]
    with jax.numpy_dtype_promotion("standard"):
        dtype = np.dtype(jnp.promote_types(jnp.result_type(1.0, *leaves), jnp.float32))
    precision = current_precision()
    return dtype if precision is None else with_real_type(dtype, precision.working)


def with_real_type(like: Any, dtype: DTypeLike) -> np.dtype:
    """The type with the precision of `dtype` that is complex if the array or type `like` is."""
    real = np.finfo(np.dtype(dtype)).dtype
    is_complex = np.dtype(getattr(like, "dtype", like)).kind == "c"
    return np.promote_types(real, np.complex64) if is_complex else real


def at_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """`tree` at the precision of `dtype`. Real arrays stay real, and complex ones complex."""

    def cast(x: Any) -> Any:
        return jnp.asarray(x).astype(with_real_type(x, dtype)) if eqx.is_inexact_array(x) else x

    return jax.tree.map(cast, tree)


def weakly_typed(array: Any) -> Array:
    """`array` as Python numbers would be: of the default type, and ready to adapt."""
    return typed_like(jnp.asarray(0j if jnp.iscomplexobj(array) else 0.0), array)


def as_weak(array: Any, dtype: DTypeLike) -> Array:
    """`array` in this type, and ready to adapt."""
    convert = jax.lax.convert_element_type_p.bind
    return convert(array, new_dtype=np.dtype(dtype), weak_type=True, sharding=None)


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
