"""The matrix exponential and its two integrals, by a series over a short step that is doubled.

All three only ever move forwards in time. So nothing overflows that should decay, as it does in
the block matrix that holds both A and −Aᴴ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._base import diagonal_matrix
from .._execution import scan, when
from .numerics import adjoint, hermitian

#: The series is summed over a step h with ‖A‖ h at most this, which is doubled at most so often.
SHORT, DOUBLINGS = 0.25, 64


class Span(NamedTuple):
    """Over a time h: F = exp(A h), the noise ∫ F Q Fᴴ, the drive ∫ F B, and F's diagonal less one.

    Beside a fast state, a slow one moves so little in a short step that F cannot hold it.
    """

    F: Inexact[Array, "n n"]
    noise: Inexact[Array, "n n"]
    drive: Inexact[Array, "n p"]
    growth: Inexact[Array, " n"]


def integrate(A: Array, Q: Array, B: Array, dt: Float[Array, ""]) -> Span:
    """The span of dx = (A x + B u) dt + noise(Q dt) over `dt`. NaN if that is too long."""
    size = jax.lax.stop_gradient(jnp.abs(A))
    norm, rounds = jnp.maximum(size.sum(0).max(), size.sum(1).max()), jnp.arange(DOUBLINGS)

    def halve(h: Array, _: Array) -> tuple[Array, Array]:
        return jnp.where(long := norm * h > SHORT, h / 2, h), long

    def double(span: Span, wanted: Array) -> tuple[Span, None]:
        return when(wanted, lambda: _twice(span), lambda: span), None

    h, halved = scan(halve, dt, rounds, recompute=False)
    return scan(double, _series(A, Q, B, jnp.where(norm * h > SHORT, jnp.nan, h)), halved)[0]


def _series(A: Array, Q: Array, B: Array, h: Array) -> Span:
    """By Horner's rule. The noise of a chain of n integrators only begins at h²ⁿ⁻¹."""
    identity, Ah = jnp.eye(len(A), dtype=A.dtype), A * h

    def term(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        mean, spread = Ah @ sums[0] / k, Ah @ sums[1] / k
        return (identity + mean, Q + spread + adjoint(spread)), None

    orders = jnp.arange(15 + 2 * min(len(A), 8), 1, -1).astype(h.dtype)
    (mean, noise), _ = scan(term, (identity, Q), orders)
    change = Ah @ mean
    return Span(identity + change, h * noise, h * mean @ B, (change * identity).sum(axis=1))


def _twice(span: Span) -> Span:
    F, noise, drive, growth = span
    own = jnp.eye(len(F), dtype=bool)
    growth = growth * (2 + growth) + jnp.where(own, 0, F * F.T).sum(axis=1)
    squared = jnp.where(own & (jnp.abs(growth) < 0.5)[:, None], diagonal_matrix(1 + growth), F @ F)
    return Span(squared, hermitian(noise + F @ noise @ adjoint(F)), drive + F @ drive, growth)
