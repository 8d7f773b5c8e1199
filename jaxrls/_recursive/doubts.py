"""The ways in which rounding can make `RLS` wrong while all its numbers stay finite."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._base import Samples, diagonal, eps, regressor_eps
from .._execution import scan, when
from .._filtering.state import Carry
from .._filtering.step import CANCELLED, Doubts, Step
from .._math.belief import Belief
from .._math.constrained import free_part, surface_of
from .._math.diffuse import seen_but_unknown
from .._math.forms import CovarianceForm
from .._math.numerics import abs2, divide, length, outer, root
from .._math.qr import QR
from .._math.solve import LOST

SATURATED = (
    "its memory has grown so long that one more sample is lost in rounding. Work in float64, or"
    ' forget faster. Regressors far from zero bring that on sooner, except in form="qr"'
)
WOUND_UP = (
    "the covariance has wound up until its rounding passes for information. Look for a stuck input,"
    ' and use form="qr" or a strategy that bounds it'
)
OVERLOOKED = (
    "the regressors are so nearly collinear that their differences were taken for rounding. Centre"
    " them, give them in float64, or use lstsq"
)


def of_step(step: Step) -> Doubts:
    """A sample's share, 1 / count, must reach the last digit of what it should change."""
    count, belief = step.carry.residuals.count, free_part(step.predicted)
    rounding = count * eps(count) / 2
    if not isinstance(belief, CovarianceForm):
        return {SATURATED: rounding >= 1}
    # What is a difference of large terms has as many digits fewer.
    H, (S, K, *_) = step.innovation.observed.H, step.correction
    counts, own = step.correction.scored[:, 0], diagonal(belief.P)
    variances = belief.during_start(lambda start: own + start.spread, own)
    surface = surface_of(step.predicted)
    rows = surface.regressors(H) if surface else H
    terms = jnp.where(counts, abs2(rows) @ variances, 0).sum()
    left = jnp.abs(diagonal(H @ K @ jnp.where(counts[:, None] & counts[None, :], S, 0))).sum()
    after: Any = free_part(step.carry.belief)
    return {
        SATURATED: (rounding >= 1) | ((rounding**2 * terms > left) & (count > 1000)),
        WOUND_UP: (max(16 * eps(count), regressor_eps(count)) ** 2 * terms > left)
        & (left > 0)
        & ~belief.starting,
        CANCELLED: after.has_cancelled(belief, rows, step.correction.exact),
    }


def is_beyond_float32(carry: Carry, samples: Samples) -> Bool[Array, ""]:
    """Whether the regressors are too nearly collinear for float32, now that rows are to spare.

    Those that are collinear cannot be told from such, though only a whole series shows that they
    stay so. With forgetting, a pivot may rightly fade.
    """
    belief, (steps, _, n) = free_part(carry.belief), samples.inputs.shape
    blurred = jnp.array(False)
    if isinstance(belief, QR):
        d, rounding = belief.triangle.d, belief.triangle.rounding()
        blurred = (belief.age == 0) & jnp.any((d > 0) & (d * LOST**2 < rounding))
    if steps > 1:
        blurred |= seen_but_unknown(samples.inputs, belief.moments()[1])
    return blurred & (carry.residuals.count > 2 * n)


def overlooked(
    before: Belief, after: Belief, samples: Samples, end: Array | int
) -> Bool[Array, ""]:
    """Whether the samples before `end` had full rank, and some of that was taken for rounding."""
    (steps, m, n), start = samples.inputs.shape, getattr(after, "start", None)
    if steps * m <= n or (start is None and isinstance(after, CovarianceForm)):
        return jnp.array(False)
    unknown = ~after.identified if start is None else start.free.any()
    dropped = 0.0 if start is None else jnp.where(before.identified, 0, start.dropped)

    enough = 8 * n + 32

    def pick(_: None, i: Array) -> tuple[None, Samples]:
        t = i * jnp.maximum(end // enough, 1)
        row = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, t, 1), samples)
        return None, jax.tree.map(lambda x: x[0], row.missing_from(end - t))

    def judge() -> Array:
        picked = scan(pick, None, jnp.arange(min(steps, 2 * enough)), recompute=False)[1]
        y, X, weights, *_ = jax.lax.stop_gradient(picked)
        weights = jnp.isfinite(y).all(axis=2) * (1 if weights is None else root(weights))
        rows = jnp.where(jnp.isfinite(X).all(axis=2, keepdims=True), X, 0)
        rows = rows * weights[..., None].astype(X.dtype)
        clarity = _least_singular_value(rows.reshape(-1, n))
        return (clarity > max(16 * eps(X), 1.5 * regressor_eps(X))) & (
            unknown | (8 * dropped > clarity)
        )

    suspect = (unknown | (dropped > 8 * eps(samples.y))) & (end * m > n)
    return when(suspect, judge, lambda: jnp.array(False))


def _least_singular_value(X: Inexact[Array, "T n"]) -> Float[Array, ""]:
    """About that of X with columns of length one, by Gram–Schmidt, which compiles quickly."""
    steps, n = X.shape

    def orthogonalise(both: Array, j: Array) -> tuple[Array, Array]:
        size = length(both[:steps, j])
        column = divide(both[:, j], size)
        least = divide(size, length(both[steps:, j]))
        return both - outer(column, column[:steps].conj() @ both[:steps]), least

    both = jnp.concatenate([divide(X, length(X)[None, :]), jnp.eye(n, dtype=X.dtype)])
    return scan(orthogonalise, both, jnp.arange(n), recompute=False)[1].min()
