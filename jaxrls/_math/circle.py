"""Angles, in radians."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def marks(indices: tuple[int, ...], size: int) -> Bool[np.ndarray, " size"]:
    """Which of `size` components these indices name."""
    marked = np.zeros(size, bool)
    marked[list(indices)] = True
    return marked


def turns(x: Float[Array, "*rows n"], angles: tuple[int, ...]) -> Float[Array, "*rows n"]:
    """The whole turns by which the `angles` among the components of x are outside (−π, π]."""
    whole = math.tau * jnp.ceil((jax.lax.stop_gradient(x) - math.pi) / math.tau)
    return jnp.where(np.broadcast_to(marks(angles, x.shape[-1]), x.shape), whole, 0)


def wrap(x: Float[Array, "*rows n"], angles: tuple[int, ...]) -> Float[Array, "*rows n"]:
    """x with its `angles` in (−π, π]."""
    if not angles:
        return x
    x, marked = x - turns(x, angles), np.broadcast_to(marks(angles, x.shape[-1]), x.shape)
    # Rounding can leave an angle just outside.
    inside = jnp.where(x > math.pi, x - math.tau, jnp.where(x <= -math.pi, x + math.tau, x))
    return jnp.where(marked, inside, x)
