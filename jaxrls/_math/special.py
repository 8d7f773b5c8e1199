"""The gamma functions behind heavy-tailed densities, in arithmetic that every back end has."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from .._execution import loop

#: Stirling's series for log Γ(z), in odd powers of 1 / z. It has every digit from z = 10 on.
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156
_SHIFT = 10

log_gamma = np.vectorize(math.lgamma, otypes=[float])


def log_rising(a: Float[Array, ""], h: np.ndarray) -> Float[Array, "*m"]:
    """log(Γ(a + h) / (Γ(a) aʰ)), which falls to zero as a grows, and keeps its digits."""

    def remainder(z: Array) -> Array:
        return sum(c * (1 / z) ** (2 * i + 1) for i, c in enumerate(_STIRLING))  # type: ignore

    z, steps = a + _SHIFT, sum(jnp.log1p(h / (a + i)) for i in range(_SHIFT))
    stirling = (z - 0.5) * jnp.log1p(h / z) - h + h * jnp.log1p((h + _SHIFT) / a)
    return stirling + remainder(z + h) - remainder(z) - steps


def log_chi_square_tail(x: Float[Array, ""], dof: np.ndarray) -> Float[Array, "*m"]:
    """log P(χ² > x) for these whole degrees of freedom, however far out x is.

    With h = x / 2, it is the sum of e⁻ʰ hᵖ / Γ(p + 1) over p = dof / 2 − 1, dof / 2 − 2, … down
    to 0. If that ends at ½ instead, erfc(√h) is added.
    """
    h, dof = jnp.maximum(x / 2, jnp.finfo(x.dtype).tiny), np.asarray(dof, int)
    tails = jnp.stack([_log_scaled_erfc(jnp.sqrt(h)), jnp.zeros_like(h)])[None]
    if len(p := np.arange(1, (dof.max() - 1) // 2 * 2 + 1).reshape(-1, 2) / 2):
        terms = p.astype(h.dtype) * jnp.log(h) - log_gamma(p + 1).astype(h.dtype)
        more = loop(lambda so_far, term: (log_of_sum(so_far, term),) * 2, tails[0], terms)[1]
        tails = jnp.concatenate([tails, more])
    tails = tails.ravel()
    return jnp.stack([tails[i - 1] for i in dof.ravel().tolist()]).reshape(dof.shape) - h


def log_of_sum(a: Array, b: Array) -> Array:
    """log(eᵃ + eᵇ), for finite a and b."""
    larger = jnp.maximum(a, b)
    return larger + jnp.log(jnp.exp(a - larger) + jnp.exp(b - larger))


@jax.custom_jvp
def _erfc(z: Array) -> Array:
    """JAX's own derivative works on the bits of z, which native code does not take."""
    return erfc(z)


_erfc.defjvps(lambda dz, _, z: -2 / math.pi**0.5 * jnp.exp(-(z**2)) * dz)


def _log_scaled_erfc(z: Array) -> Array:
    """log(erfc(z) exp(z²)). Where erfc would underflow, its continued fraction takes over."""
    near, far = jnp.minimum(z, 8), jnp.maximum(z, 8)
    fraction = far
    for k in range(12, 0, -1):
        fraction = far + k / 2 / fraction
    return jnp.where(z < 8, jnp.log(_erfc(near)) + near**2, -jnp.log(math.pi**0.5 * fraction))
