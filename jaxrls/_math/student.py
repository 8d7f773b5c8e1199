"""Student's t distribution, for p-values and intervals. With infinite `dof` it is the normal.

JAX has no quantile of it, and its tail loses digits as `dof` grows, so both come from SciPy.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._base import is_concrete
from .special import log_rising


def reach(level: Any, dof: Any = math.inf) -> Any:
    """The t that |T| stays within, with probability `level`. With no `dof`, that is any t."""

    def quantile(level: np.ndarray, dof: np.ndarray) -> np.ndarray:
        return np.where(dof <= 0, np.inf, -scipy.special.stdtrit(dof, (1 - level) / 2))

    return _on_host(quantile, level, dof if is_concrete(dof) else jax.lax.stop_gradient(dof))


@jax.custom_jvp
def two_sided(t: Float[Array, "..."], dof: Float[Array, "..."]) -> Float[Array, "..."]:
    """P(|T| > |t|)."""
    return jnp.asarray(_on_host(lambda t, dof: 2 * scipy.special.stdtr(dof, -np.abs(t)), t, dof))


@two_sided.defjvp
def _two_sided_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    t, dof = primals[0], jnp.minimum(primals[1], 1e15)
    log_scale = log_rising(dof / 2, np.array(0.5, t.dtype))
    log_density = log_scale - (dof + 1) / 2 * jnp.log1p(t**2 / dof)
    slope = -math.sqrt(2 / math.pi) * jnp.sign(t) * jnp.exp(log_density)
    return two_sided(*primals), slope * tangents[0]


def _on_host(function: Callable, *args: Any) -> Any:
    """An elementwise function of NumPy's doubles, in the precision of its arguments."""
    like = jax.ShapeDtypeStruct(np.broadcast_shapes(*map(np.shape, args)), jnp.result_type(*args))

    def call(*args: Any) -> np.ndarray:
        return np.asarray(function(*(np.asarray(x, float) for x in args)), like.dtype)

    if all(map(is_concrete, args)):
        return call(*args)
    args = tuple(jnp.broadcast_to(x, like.shape) for x in args)
    return jax.pure_callback(call, like, *args, vmap_method="broadcast_all")
