"""Levenberg–Marquardt with a trust region, after Moré, for parameters that may have bounds."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base import eps, select
from .numerics import divide, length
from .solve import beyond_rank, triangular

Vector = Float[Array, " p"]
Scalar = Float[Array, ""]
#: A step goes at most this share of the way to a bound.
TOWARDS = 0.99


class Local(NamedTuple):
    """The problem near `p`: a step δ leaves residuals of square ‖z − R δ‖² + `rest`².

    `rounding` is the length of the error in the residuals.
    """

    p: Vector
    R: Float[Array, "p p"]
    z: Vector
    rest: Scalar
    rounding: Scalar

    @staticmethod
    def of(p: Vector, residuals: Array, fitted: Array, J: Float[Array, "T p"]) -> "Local":
        R, n = triangular(jnp.column_stack([J, residuals])), len(p)
        rounding = eps(p) * length(jnp.abs(fitted) + jnp.abs(residuals) + jnp.abs(J) @ jnp.abs(p))
        return Local(p, R[:n, :n], R[:n, n], jnp.abs(R[n, n]), rounding)

    @property
    def misfit(self) -> Scalar:
        """The length of the residuals, or `inf` if they or their derivatives are not finite."""
        misfit = jnp.hypot(length(self.z), self.rest)
        return jnp.where(jnp.isfinite(misfit) & jnp.isfinite(self.R).all(), misfit, jnp.inf)


class Box(NamedTuple):
    """The bounds of the parameters. Those that are `wrapped` may have one at infinity."""

    low: Vector
    high: Vector
    wrapped: Bool[Array, " p"]

    def pressed(self, at: Local, start: Vector) -> tuple[Bool[Array, " p"], Vector]:
        """The parameters whose own best step would cross a bound, and how far that is."""
        sizes = length(at.R)
        alone = divide(at.z @ divide(at.R, sizes[None, :]), sizes)
        room = jnp.where(alone < 0, self.low, self.high) - at.p
        faded = self.wrapped & (sizes <= eps(sizes) ** 0.5 * at.misfit) & (at.p != start)
        faded &= alone * (at.p - start) >= 0
        pressed = jnp.abs(alone) >= jnp.abs(room)
        return pressed | faded, jnp.where(pressed, room, 0)

    def inside(self, p: Vector, step: Vector) -> Vector:
        return jnp.clip(step, TOWARDS * (self.low - p), TOWARDS * (self.high - p))


class Found(NamedTuple):
    """Where a search ended. It is `determined` if the data fix all but those `held` at a bound."""

    at: Local
    held: Bool[Array, " p"]
    converged: Bool[Array, ""]
    determined: Bool[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.converged & self.determined


class _Region(NamedTuple):
    """A step δ is trusted while ‖scale δ‖ ≤ radius. `across` lies beyond the last kink."""

    at: Local
    across: Local
    scale: Vector
    radius: Scalar
    steps: Int[Array, ""]
    stopped: Bool[Array, ""]


def minimise(
    local: Callable[[Vector], Local], start: Vector, box: Box, count: Array, max_steps: int
) -> Found:
    """Go from `start` to a minimum of the `count` residuals that `local` describes.

    Steps are measured by the Jacobian's columns, so that neither units nor the start's size matter.
    That lets a parameter with a faint column leap onto a plateau. So if it finds no minimum, it
    tries again with steps that are measured by the start, and then with plain ones.
    """
    blank = jax.tree.map(
        lambda x: jnp.full(x.shape, jnp.nan, x.dtype), jax.eval_shape(local, start)
    )
    fixed = jnp.stack([jnp.zeros_like(start), divide(1.0, jnp.abs(start)), jnp.ones_like(start)])
    fixed = fixed.at[1].set(jnp.where(start == 0, 1, fixed[1]))

    def attempt(carry: tuple[Found, Array]) -> tuple[Found, Array]:
        best, i = carry

        def one_step(region: _Region) -> _Region:
            return _step(local, region, start, box, by_columns=i == 0)

        zero = jnp.zeros((), start.dtype)
        region = _Region(blank._replace(p=start), blank, fixed[i], zero, jnp.array(0), no)
        end = jax.lax.while_loop(lambda r: ~r.stopped & (r.steps <= max_steps), one_step, region)
        found = _verdict(end.at, end.across, start, box, count)
        # A minimum that is worse than where another search ended is not the one to give.
        slack = jnp.where(found.ok, 1e-3 * best.at.misfit + 4 * best.at.rounding, 0)
        return select((i == 0) | (found.at.misfit < best.at.misfit + slack), found, best), i + 1

    no = jnp.array(False)
    nothing = Found(blank, jnp.zeros(len(start), bool), no, no), jnp.array(0)
    return jax.lax.while_loop(lambda c: ~c[0].ok & (c[1] < len(fixed)), attempt, nothing)[0]


def _step(local: Callable, region: _Region, start: Vector, box: Box, by_columns: Array) -> _Region:
    at, across, scale, radius, steps, _ = region
    first = steps == 0
    held, room = box.pressed(at, start)
    aside = jnp.clip(TOWARDS * room, -divide(radius, scale), divide(radius, scale))
    within = _Directions.of(at._replace(z=at.z - at.R @ aside), jnp.where(held, 0, scale))
    step, is_newton = within.step(radius)
    p = jnp.where(first, start, at.p + box.inside(at.p, step + aside))
    trial, step = local(p), p - at.p

    # Gains are shares of the loss. Those below `noise` are lost in its rounding.
    moved, z = divide(at.R @ step, at.misfit), divide(at.z, at.misfit)
    hoped, gained = moved @ (2 * z - moved), 1 - divide(trial.misfit, at.misfit) ** 2
    noise = divide(2 * at.rounding, at.misfit)
    fine = (jnp.abs(hoped) <= noise) & (gained >= -noise)
    # There the slope still has digits, and Gauss–Newton's steps go on while they flatten it.
    flatter = length(trial.z @ divide(trial.R, jnp.where(held, 0, scale)[None, :]))
    flatter = flatter < length(at.z @ divide(at.R, jnp.where(held, 0, scale)[None, :]))
    flatter |= length(trial.z) < 0.9 * length(at.z)
    accept = first | jnp.where(fine, ~is_newton | flatter, (hoped > 0) & (gained > 1e-4 * hoped))
    good = jnp.where(fine, flatter, (hoped > 0) & (gained > 0.75 * hoped))
    poor = ~accept | jnp.where(fine, ~flatter, gained < 0.25 * hoped)

    size = length(scale * step)
    radius = jnp.where(poor, size / 4, jnp.where(good, jnp.maximum(radius, 2 * size), radius))
    sizes = length(at.R)
    jump = length(divide(trial.z @ trial.R - at.z @ at.R, sizes))
    kinked = jump > 100 * (length(sizes * step) + at.rounding)
    across = select(kinked, select(accept, at, trial), across)
    at = select(accept, trial, at)
    scale = jnp.where(by_columns, jnp.maximum(scale, length(at.R)), scale)
    widest = jnp.maximum(length(scale * start), jnp.where(by_columns, at.misfit, 1))
    stopped = ~first & ((fine & is_newton & ~flatter) | ~(size > 0)) | (at.misfit == jnp.inf)
    return _Region(at, across, scale, jnp.where(first, widest, radius), steps + 1, stopped)


class _Directions(NamedTuple):
    """The singular values of R / scale, z along each, and the step that each stands for."""

    s: Vector
    z: Vector
    steps: Float[Array, "p p"]

    @classmethod
    def of(cls, at: Local, scale: Vector) -> Self:
        """A parameter whose `scale` is zero stays where it is."""
        scaled = divide(at.R, scale[None, :])
        U, s, Vh = jnp.linalg.svd(jnp.where(jnp.isfinite(scaled), scaled, 0))
        s = jnp.where(s > eps(s) * s[0], s, 0)
        return cls(s, U.T @ at.z, divide(Vh.T, scale[:, None]))

    def step(self, radius: Scalar) -> tuple[Vector, Bool[Array, ""]]:
        """The best step within the radius, and whether that is Gauss–Newton's own."""
        s, z = divide(self.s, self.s[0]), divide(self.z, self.s[0] * radius)

        def damped(damping: Array) -> Array:
            return divide(s * z, s**2 + damping)

        def closer(_: int, damping: Array) -> Array:
            # Newton's method on 1 / length, which is nearly linear in the damping.
            size = length(damped(damping))
            bend = divide(divide(damped(damping), size) ** 2, s**2 + damping).sum()
            return damping + jnp.maximum(divide(size - 1, bend), 0)

        damping = jax.lax.fori_loop(0, 12, closer, jnp.zeros_like(radius))
        return radius * (self.steps @ damped(damping)), damping == 0


def _verdict(at: Local, across: Local, start: Vector, box: Box, count: Array) -> Found:
    """It has converged if Gauss–Newton's step is far below a standard error, or is rounding.

    At a kink, such as a knot that lies on a sample, the slopes of its two sides need only cancel.
    """
    held, room = box.pressed(at, start)
    s, z, steps = _Directions.of(at, jnp.where(held, 0, length(at.R)))
    rank, z = jnp.sum(~beyond_rank(s), dtype=s.dtype), jnp.where(beyond_rank(s), 0, z)
    left = length(z) + length(at.R @ room)
    noise = jnp.where(count > rank, at.misfit / jnp.sqrt(count - rank), 0)
    jump = jnp.where(beyond_rank(s), 0, divide(across.z @ across.R @ steps, s) - z)
    between = z + jnp.clip(-divide(z @ jump, jump @ jump), 0, 1) * jump
    close = length(at.R @ (across.p - at.p)) <= 1e-2 * jnp.minimum(length(jump), noise)
    kinked = close & (length(between) + length(at.R @ room) <= 0.2 * noise)
    converged = ((left <= 1e-3 * noise + 8 * at.rounding) | kinked) & (at.misfit < jnp.inf)
    return Found(at, held, converged, rank == jnp.sum(~held, dtype=s.dtype))
