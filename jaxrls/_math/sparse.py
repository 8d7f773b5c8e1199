"""The lasso's search, which finds the coefficients that are not zero, and their signs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base import eps
from .numerics import divide, length
from .solve import beyond_rank

#: Coordinate descent proposes signs in this many sweeps, between two exact solutions.
SWEEPS = 16


class _Search(NamedTuple):
    """`b` is `settled` if it is the best with its signs, and `optimal` if no other signs beat it.

    `close` counts the rounds that were optimal but for what may be rounding.
    """

    b: Float[Array, " n"]
    residual: Float[Array, " n"]
    settled: Bool[Array, ""]
    optimal: Bool[Array, ""]
    close: Int[Array, ""]
    rounds: Int[Array, ""]


def sparse_solve(
    R: Float[Array, "n n"], z: Float[Array, " n"], threshold: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """Minimise ½ ‖z − R b‖² + Σ threshold |b|, for columns of length one, and say if it did.

    It never forms Rᵀ R, which would halve the digits of columns that are far from zero.
    """
    n, free = len(z), threshold == 0

    def descend(i: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
        (b, residual), j = at, i % n
        slope = R[:, j] @ residual
        # The move is worked out by itself, since it may be far below the last digit of b.
        up, down = slope - threshold[j], slope + threshold[j]
        move = jnp.where(b[j] + up > 0, up, jnp.where(b[j] + down < 0, down, -b[j]))
        return b.at[j].add(move), residual - move * R[:, j]

    def one_round(at: _Search) -> _Search:
        sweeps = jnp.where(at.settled, jnp.where(at.rounds % 2 == 0, SWEEPS, 1), 0)
        b, _ = jax.lax.fori_loop(0, sweeps * n, descend, (at.b, at.residual))
        active, tilt = (b != 0) | free, threshold * jnp.sign(b)
        U, s, Vh = jnp.linalg.svd(jnp.where(active[None, :], R, 0))
        null = beyond_rank(s)
        c, pull, s = U.T @ (z - R @ b), Vh @ tilt, jnp.where(null, 0, s)
        residual = jnp.where(null, c, divide(pull, s))
        step = Vh.T @ divide(c - residual, s)

        # Where the active columns are dependent, the penalty alone may have a way down.
        downhill = jnp.where(active, -Vh.T @ jnp.where(null, pull, 0), 0)
        slides = length(downhill) > 8 * eps(z) * length(tilt)
        slides &= length(jnp.where(free, 0, downhill)) > 1e-2 * length(downhill)
        step = jnp.where(slides, downhill, jnp.where(active, step, 0))
        # Go as far as the first coefficient that would change its sign.
        reach = jnp.where(~free & (step * b < 0), divide(-b, step), jnp.inf)
        share = jnp.minimum(reach.min(), jnp.where(slides, jnp.inf, 1))
        b = jnp.where(reach <= share, 0, b + share * step)
        settled = jnp.all(reach > share)

        columns = U.T @ R
        beyond = length(jnp.where(null[:, None], columns, 0))
        excess = jnp.where(active, 0, jnp.abs(residual @ columns) - threshold)
        slight = threshold / 100 + 8 * eps(z) * (length(residual) + beyond * length(z))
        close = settled & jnp.all(excess <= slight)
        stalled = at.settled & jnp.all(jnp.sign(b) == jnp.sign(at.b))
        optimal = close & (jnp.all(excess <= 0) | stalled | (at.close >= 64))
        return _Search(b, U @ residual, settled, optimal, at.close + close, at.rounds + 1)

    def goes_on(at: _Search) -> Array:
        return ~at.optimal & (at.rounds < 100 + 20 * n) & jnp.isfinite(at.b).all()

    start = _Search(jnp.zeros_like(z), z, jnp.array(True), jnp.array(False), *jnp.zeros(2, int))
    end = jax.lax.while_loop(goes_on, one_round, start)
    return end.b, end.optimal & jnp.isfinite(end.b).all()
