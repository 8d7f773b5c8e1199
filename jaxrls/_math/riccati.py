"""The covariance recursion over many steps at once, and its limit: the steady state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._base import diagonal, eps
from .belief import Measurement, measure
from .forms import Joseph
from .numerics import adjoint, hermitian, pivoted_inverse, root, stationary_cov

ROUNDS = 64


class Element(NamedTuple):
    """A span of time, as Särkkä and García-Fernández (2021) sum it up, given the state x before.

    The last state is A x + b + noise(C), and the data's likelihood is exp(ηᴴ x − xᴴ J x / 2).
    """

    A: Inexact[Array, "n n"]
    b: Inexact[Array, " n"]
    C: Inexact[Array, "n n"]
    eta: Inexact[Array, " n"]
    J: Inexact[Array, "n n"]


class SteadyState(NamedTuple):
    """The gain, the covariances after and before a sample, and whether that filter is stable."""

    gain: Inexact[Array, "n *m"]
    cov: Inexact[Array, "n n"]
    predicted_cov: Inexact[Array, "n n"]
    ok: Bool[Array, ""]


def element(
    F: Array, H: Array, Q: Array, R: Array, shift: Array, y: Array
) -> tuple[Element, Array]:
    """The element of one sample, and whether it exists: H Q Hᴴ + R must be invertible."""
    # The mean is affine in the earlier state, so update its offset and its matrix together.
    seen = measure(H, jnp.column_stack([y, jnp.zeros_like(H)]), R)
    after, correction = Joseph.of(jnp.column_stack([shift, F]), Q).update(seen)
    e, E = correction.standardized[:, 0], -correction.standardized[:, 1:]
    found = Element(after.mean[:, 1:], after.mean[:, 0], after.P, adjoint(E) @ e, adjoint(E) @ E)
    return found, jnp.all(correction.scored[:, 0] == seen.present)


def combine(first: Element, second: Element) -> Element:
    identity = jnp.eye(len(first.b), dtype=first.b.dtype)
    # Pivoting must not depend on units, so the states are scaled to like variances.
    variances = jax.lax.stop_gradient(jnp.diagonal(first.C).real)
    s = jnp.sqrt(jnp.where(variances > 0, variances, 1))
    ratio = s[:, None] / s[None, :]
    M = pivoted_inverse((identity + first.C @ second.J) / ratio) * ratio
    forward, back = second.A @ M, adjoint(M @ first.A)
    return Element(
        A=forward @ first.A,
        b=forward @ (first.b + first.C @ second.eta) + second.b,
        C=hermitian(forward @ first.C @ adjoint(second.A) + second.C),
        eta=back @ (second.eta - second.J @ first.b) + first.eta,
        J=hermitian(back @ second.J @ first.A + first.J),
    )


def solve(F: Array, H: Array, Q: Array, R: Array) -> SteadyState:
    """Newton's method on the algebraic Riccati equation (Hewer, 1971)."""
    fixed = jax.lax.stop_gradient((F, H, Q, R))

    def moving(carry: tuple) -> Array:
        P, last, rounds = carry
        scale = root(diagonal(P))
        tolerance = eps(P) ** 0.6 * scale[:, None] * scale[None, :]
        return jnp.any(jnp.abs(P - last) > tolerance) & (rounds < ROUNDS)

    # It needs a stable gain to start from. That of a noisier model is, if any is.
    noisy = *fixed[:2], _noisier(fixed[2]), _noisier(fixed[3])
    P = _under_gain(_updated(_by_doubling(*noisy), *noisy[1::2])[1], *fixed)
    P = jax.lax.while_loop(moving, lambda c: (_newton(c[0], *fixed), c[0], c[2] + 1), (P, -P, 0))[0]
    # Each further step from the solution doubles the order of the derivatives that are exact.
    P = _newton(_newton(P, F, H, Q, R), F, H, Q, R)
    cov, K = _updated(P, H, R)
    # A stable filter forgets its start within ε^(−2/3) steps.
    closed = jax.lax.stop_gradient(F - F @ K @ H)
    decay = jax.lax.fori_loop(0, jnp.finfo(F.dtype).nmant * 2 // 3, lambda _, A: A @ A, closed)
    stable = jnp.abs(jnp.diagonal(decay)).max() < 1e-3
    return SteadyState(K, cov, P, jnp.isfinite(P).all() & stable)


def _updated(P: Array, H: Array, R: Array) -> tuple[Array, Array]:
    nothing = Measurement(H, jnp.zeros(len(H), H.dtype), R, jnp.ones(len(H), bool))
    after, correction = Joseph.of(jnp.zeros(len(P), P.dtype), P).update(nothing)
    return after.P, correction.gain


def _under_gain(K: Array, F: Array, H: Array, Q: Array, R: Array) -> Array:
    """The predicted covariance of a filter that keeps the gain K for ever."""
    L = F @ K
    return stationary_cov(F - L @ H, hermitian(Q + L @ R @ adjoint(L)))


def _newton(P: Array, F: Array, H: Array, Q: Array, R: Array) -> Array:
    return _under_gain(_updated(P, H, R)[1], F, H, Q, R)


def _noisier(cov: Array) -> Array:
    variances = diagonal(cov)
    spare = jnp.where(variances.max() > 0, variances.max(), 1)
    return cov + jnp.diag(jnp.where(variances > 0, variances, spare)).astype(cov.dtype)


def _by_doubling(F: Array, H: Array, Q: Array, R: Array) -> Array:
    """The predicted covariance after 1 / ε steps."""
    one, _ = element(F, H, Q, R, jnp.zeros_like(F[0]), jnp.zeros_like(R[0]))
    C = jax.lax.fori_loop(0, jnp.finfo(F.dtype).nmant, lambda _, e: combine(e, e), one).C
    return F @ C @ adjoint(F) + Q
