"""All that the later samples say of a state, as one measurement of it with n components.

This is the backward half of the two-filter smoother, in square-root form. It inverts neither F
nor a covariance of the state, and a component may be exact, or missing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._base import diagonal_matrix, eps
from .._execution import loop
from .belief import Measurement, decorrelate
from .diffuse import without_rounded_zeros
from .numerics import abs2, adjoint, beyond_rounding, divide, ldl, outer, substitute


def silence(x: Inexact[Array, " n"]) -> Measurement:
    """What is said of a state like x after the last sample."""
    zeros = jnp.zeros_like(x)
    return Measurement(outer(zeros, zeros), zeros, zeros.real, zeros != 0)


def pull_back(later: Measurement, F: Array, Q: Array, offset: Array) -> Measurement:
    """A measurement of x′ = F x + offset + noise(Q), as one of x with independent components."""
    G, z, variances, present = later
    noise = G @ Q @ adjoint(G) + diagonal_matrix(variances).astype(G.dtype)
    return decorrelate(Measurement(G @ without_rounded_zeros(F), z - G @ offset, noise, present))[0]


def join(a: Measurement, b: Measurement) -> Measurement:
    """n components that say all that those of a and b do, by weighted Gram–Schmidt."""
    H, y, variances, present = (jnp.concatenate(pair) for pair in zip(a, b, strict=True))
    H, widest = jnp.where(present[:, None], H, 0), float(jnp.finfo(H.dtype).max) * eps(H)

    def eliminate(rest: tuple, i: Array) -> tuple[tuple, tuple]:
        # Each row that holds state i is an estimate of it. Average those, and keep what they
        # have left. They are weighed against the best of them, since that may be exact.
        H, y, magnitude = rest
        holds = variances < widest * abs2(H[:, i])
        x = jnp.where(holds, H[:, i], 0)
        inverse = divide(1.0, x)
        own = variances * abs2(inverse)
        best = jax.lax.stop_gradient(jnp.where(holds, own, widest).min())
        share = jnp.where(holds & (own == 0), 1, divide(best, own))
        whole = divide(1.0, share.sum())
        row, z = (whole * share * inverse) @ H, (whole * share * inverse) @ y
        left = beyond_rounding(H - outer(x, row), magnitude), y - x * z
        return (*left, jnp.maximum(magnitude, jnp.abs(left[0]))), (row, z, best * whole, whole > 0)

    return Measurement(*loop(eliminate, (H, y, jnp.abs(H)), range(H.shape[1]))[1])


def from_information(J: Inexact[Array, "n n"], eta: Inexact[Array, " n"]) -> Measurement:
    """The measurement whose likelihood is exp(ηᴴ x − xᴴ J x / 2)."""
    L, d = ldl(J)
    G = adjoint(L) + jnp.eye(len(J), dtype=J.dtype)
    return Measurement(G, divide(substitute(L, eta, lower=True), d), divide(1.0, d), d > 0)
