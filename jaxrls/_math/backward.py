"""All that the later samples say of a state, as one measurement of it with n components.

This is the backward half of the two-filter smoother, in square-root form. It inverts neither F
nor a covariance of the state, and a component may be exact, or missing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._base import diagonal, diagonal_matrix, eps
from .._execution import loop, mended, scan, when
from .belief import Measurement, ScalarUpdate, decorrelate
from .diffuse import eliminate, without_rounded_zeros
from .numerics import (
    abs2,
    adjoint,
    beyond_last_bits,
    beyond_rounding,
    beyond_rounding_if,
    divide,
    largest,
    ldl,
    only_derivatives,
    outer,
    product,
    straight_through,
    substitute,
    term_sizes,
)
from .start import Start


class Later(NamedTuple):
    """A `measurement`, whose likelihood is multiplied by exp(tiltᴴ x).

    The tilt is zero, but has derivatives: those of what a change in F or H would say of a state
    of which nothing is said now. A component that is missing cannot carry them.
    """

    measurement: Measurement
    tilt: Inexact[Array, " n"]


def silence(x: Inexact[Array, " n"]) -> Later:
    """What is said of a state like x after the last sample."""
    zeros = jnp.zeros_like(x)
    return Later(Measurement(outer(zeros, zeros), zeros, zeros.real, zeros != 0), zeros)


def pull_back(later: Later, F: Array, Q: Array, offset: Array) -> Later:
    """What is said of x′ = F x + offset + noise(Q), as said of x with independent components."""
    (G, z, variances, present), tilt = later
    noise = G @ Q @ adjoint(G) + diagonal_matrix(variances).astype(G.dtype)
    z -= G @ straight_through(offset, offset + Q @ tilt)
    white = decorrelate(Measurement(G @ without_rounded_zeros(F), z, noise, present))[0]
    return Later(white, adjoint(F) @ tilt)


def join(later: Later, own: Measurement, scales: Float[Array, " n"]) -> Later:
    """With one more sample, and still in n components."""
    (measurement, tilt), _ = _triangular(later.measurement, own, scales)
    return Later(measurement, later.tilt + tilt)


def _triangular(
    a: Measurement, b: Measurement, scales: Float[Array, " n"]
) -> tuple[Later, Bool[Array, "n n"]]:
    """`join` by weighted Gram–Schmidt, and the state that each component is the last to hold.

    A precise row must be spent on a state that it holds firmly, or it would swamp the other rows.
    So the states are taken in the order of how well they are known, beside their `scales`.
    """
    H, y, variances, present = (jnp.concatenate(pair) for pair in zip(a, b, strict=True))
    n, tiny = H.shape[1], float(jnp.finfo(H.dtype).tiny)
    rows = jnp.where(present[:, None], jnp.concatenate([H, y[:, None]], axis=1), 0)
    weights, least, states = divide(1.0, variances), tiny / eps(H), jnp.arange(n + 1) < n
    worth = jax.lax.stop_gradient(outer(_firmness(variances), jnp.append(scales, 0)))

    def average(rest: tuple, _: Array) -> tuple[tuple, tuple]:
        rows, magnitude, waiting = rest
        state = largest(jnp.where(waiting, jnp.abs(worth * rows).max(axis=0) + tiny, 0))
        # Each row that holds that state is an estimate of it. Average those, or take an exact
        # one if there is any, and keep what the rows have left.
        x = jnp.where(state[None, :], rows, 0).sum(axis=1)
        firm = variances <= least * abs2(x)
        exact = mended(firm.any(), largest(jnp.where(firm, jnp.abs(x), 0)), jnp.zeros_like(firm))
        shares = jnp.where(exact.any(), exact, weights) * x.conj()
        total = (shares @ x).real
        said = exact.any() | (total > least)
        variance = divide(1.0, jnp.where(said, total, 0))
        sums, waiting = shares @ rows, waiting & ~state
        row, tilt = variance * sums, jnp.where(state & ~said, sums[n], 0)
        magnitude = jnp.maximum(magnitude, jnp.where(states[None, :], jnp.abs(rows), 0))
        # Rounding left in an exact row would pass for certainty.
        left = beyond_last_bits(rows - outer(x, row), magnitude)
        cleared = beyond_rounding(left, jnp.where((variances == 0)[:, None], magnitude, 0))
        left = mended(jnp.any(variances == 0), cleared, left)
        variance = jnp.where(exact.any(), 0, variance)
        return (left, magnitude, waiting), (row, variance, said, state, tilt)

    start = rows, jnp.zeros_like(rows.real), states
    rows, variances, present, pivots, tilts = loop(average, start, range(n))[1]
    joined = Measurement(rows[:, :n], rows[:, n], variances, present)
    return Later(joined, only_derivatives(tilts.sum(axis=0)[:n])), pivots[:, :n]


def regress(
    start: Start,
    later: Measurement,
    anchor: Inexact[Array, " n"],
    P: Inexact[Array, "n n"],
    given: ScalarUpdate,
    pins: Int[Array, ""],
) -> tuple[Start, Bool[Array, " n"]]:
    """The start after `later`, with nothing free, and the states that stay unknown all the same.

    The updates `given` have led to `anchor` and P, and pin `pins` of the free directions.
    What the start knew of δ is only more rows here. It may be so vague that updating it, as the
    filter must, would cancel most of the digits.
    """
    nothing = jnp.zeros_like(start.free)
    pinned, hidden = when(
        start.free.any(), lambda: _pinning(later, start.directions, pins), lambda: (nothing,) * 2
    )

    def through(A: Array, row: tuple) -> tuple[Array, Array]:
        h, r, K = row
        x = beyond_rounding_if(r == 0, h @ A, term_sizes(h, A))
        return beyond_rounding_if(r == 0, A - outer(K, x), jnp.abs(A)), x

    A = jnp.where((start.free & ~pinned)[None, :], 0, start.columns)
    A, X = scan(through, A, (later.H, later.R, given.gain), recompute=False)
    identity = jnp.eye(len(A), dtype=A.dtype)
    known = Measurement(identity, start.estimates, start.variances, ~start.free)
    news = Measurement(X, given.error, given.variance, later.present)
    ((U, z, variances, _), _), pivots = _triangular(news, known, jnp.ones_like(start.variances))
    order = pivots.T.astype(A.dtype)
    basis = order @ substitute(jnp.triu(U @ order, 1), identity, lower=False)
    terms = jnp.abs(A) @ jnp.abs(basis)
    columns = beyond_last_bits(A @ basis, terms)
    solved = start._replace(anchor=anchor, columns=columns, estimates=z, variances=variances)
    # Columns that were all but parallel can cancel until only their rounding is left.
    rounding = abs2(eps(A) * terms) @ variances
    size = solved.spread + diagonal(P) + eps(A) * abs2(solved.mean)
    blurred = start.blurred | (rounding.max() > 1e-6 * size.max())
    return solved._replace(order=jnp.zeros_like(start.order), blurred=blurred), hidden


def _pinning(
    later: Measurement, directions: Inexact[Array, "n n"], count: Int[Array, ""]
) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """The `count` of the `directions` that are seen best, and the states that the others hide.

    The count is the filter's, since rounding leaves a trace here of what no sample ever sees.
    """
    (H, _, variances, present), A = jax.lax.stop_gradient((later, directions))

    def pick(carry: tuple, i: Array) -> tuple[tuple, None]:
        A, firmness, pinned = carry
        seen = product(H, A)
        row = largest(jnp.where(i < count, firmness * jnp.abs(seen).max(axis=1), 0))
        values = jnp.where(row[:, None], seen, 0).sum(axis=0)
        column = largest(jnp.abs(values))
        A = jnp.where(column[None, :], 0, eliminate(A, values, column))
        return (A, jnp.where(row, 0, firmness), pinned | column), None

    index, firmness = jnp.arange(len(H)), jnp.where(present, _firmness(variances), 0)
    A, _, pinned = scan(pick, (A, firmness, index < 0), index, recompute=False)[0]
    return pinned, jnp.any(beyond_rounding(A, jnp.abs(A).max(axis=0, keepdims=True)) != 0, axis=1)


def _firmness(variances: Float[Array, " m"]) -> Float[Array, " m"]:
    """One over each standard deviation, and finite."""
    return jax.lax.rsqrt(jnp.maximum(variances, jnp.finfo(variances.dtype).tiny))


def from_information(J: Inexact[Array, "n n"], eta: Inexact[Array, " n"]) -> tuple[Later, Array]:
    """The likelihood exp(ηᴴ x − xᴴ J x / 2), and the derivatives of J that it cannot carry."""
    L, d = ldl(J)
    G, d = adjoint(L) + jnp.eye(len(J), dtype=J.dtype), jnp.where(d > 0, d, 0)
    z, back = divide(substitute(L, eta, lower=True), d), adjoint(G) * d[None, :]
    tilt, rest = only_derivatives((eta - back @ z, J - back @ G))
    return Later(Measurement(G, z, divide(1.0, d), d > 0), tilt), rest
