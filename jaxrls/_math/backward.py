"""All that the later samples say of a state, as one measurement of it with n components.

This is the backward half of the two-filter smoother, in square-root form. It inverts neither F
nor a covariance of the state, and a component may be exact, or missing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from .._base import diagonal_matrix, eps
from .._execution import loop, scan
from .belief import Measurement, decorrelate
from .diffuse import eliminate, without_rounded_zeros
from .numerics import (
    abs2,
    adjoint,
    beyond_rounding,
    divide,
    largest,
    ldl,
    outer,
    product,
    substitute,
)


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
    n = H.shape[1]
    rows = jnp.where(present[:, None], jnp.concatenate([H, y[:, None]], axis=1), 0)
    magnitude = jnp.where(jnp.arange(n + 1)[None, :] < n, jnp.abs(rows), 0)
    weights, least = divide(1.0, variances), float(jnp.finfo(H.dtype).tiny) / eps(H)

    def average(rows: Array, i: Array) -> tuple[Array, tuple]:
        # Each row that holds state i is an estimate of it. Average those, or just the exact ones
        # if there are any, and keep what the rows have left.
        x = rows[:, i]
        exact = (x != 0) & (variances <= least * abs2(x))
        shares = jnp.where(exact.any(), exact, weights) * x.conj()
        total = (shares @ x).real
        said = exact.any() | (total > least)
        variance = divide(1.0, jnp.where(said, total, 0))
        row = variance * (shares @ rows)
        left = beyond_rounding(rows - outer(x, row), magnitude)
        return left, (row, jnp.where(exact.any(), 0, variance), said)

    rows, variances, present = loop(average, rows, range(n))[1]
    return Measurement(rows[:, :n], rows[:, n], variances, present)


def led_by(directions: Inexact[Array, "n n"], later: Measurement) -> Measurement:
    """The same components, with those first that pin `directions` best: partial pivoting.

    Others might pin them only barely, and putting that right would cost digits.
    """
    H, _, variances, present = jax.lax.stop_gradient(later)
    n, along = len(H), jnp.where(present[:, None], product(H, jax.lax.stop_gradient(directions)), 0)

    def pick(carry: tuple[Array, Array], j: Array) -> tuple[tuple, None]:
        (along, order), x = carry, jnp.abs(carry[0][:, j])
        best = largest(jnp.where(x > 0, x / jnp.sqrt(variances), 0))
        rest = jnp.where(best[None, :], 0, eliminate(along.T, along[:, j], best))
        return (rest.T, jnp.where(best, j, order)), None

    index = jnp.arange(n)
    order = scan(pick, (along, n + index), index, recompute=False)[0][1]
    places = (order[:, None] > order[None, :]).sum(axis=1)
    picks = index[:, None] == places[None, :]
    moved = (picks.astype(x.dtype) @ x for x in later[:3])
    return Measurement(*moved, jnp.any(picks & present[None, :], axis=1))


def from_information(J: Inexact[Array, "n n"], eta: Inexact[Array, " n"]) -> Measurement:
    """The measurement whose likelihood is exp(ηᴴ x − xᴴ J x / 2)."""
    L, d = ldl(J)
    G = adjoint(L) + jnp.eye(len(J), dtype=J.dtype)
    return Measurement(G, divide(substitute(L, eta, lower=True), d), divide(1.0, d), d > 0)
