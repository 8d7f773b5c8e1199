"""The unscented transform, as a regression of a function on its sigma points.

With the residual taken for noise, that line has the transform's mean, covariance and
cross-covariance. So the unscented filter is the ordinary one on that line.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import eps
from .._execution import one_triangle
from . import circle
from .numerics import beyond_last_bits, divide, ldl, outer, root, substitute

#: No sigma point strays further than this along an angle, or it would come round the other side.
REACH = 3.0
#: An angle lies on a line if it misses it by less than this.
STRAIGHT = 0.5


class SigmaPoints(NamedTuple):
    """x, and x ± radius S for each column S of the lower Cholesky factor (I + L) diag(scales).

    Attributes:
        center: x.
        L: Strictly lower triangular.
        scales: Zero where the covariance is singular.
        radius: α √(n + κ).
        excess: β − α², the weight of the mean's own shift in the covariance.
    """

    center: Float[Array, " n"]
    L: Float[Array, "n n"]
    scales: Float[Array, " n"]
    radius: Float[Array, ""]
    excess: Float[Array, ""]

    @staticmethod
    def of(
        mean: Array, cov: Array, alpha: Array, beta: Array, kappa: Array, angles: tuple[int, ...]
    ) -> "SigmaPoints":
        (L, d), size = ldl(cov), jnp.sqrt(len(mean) + kappa)
        # Points that are closer would measure the function's rounding, and not its curvature.
        alpha = jnp.maximum(alpha, 2 * eps(mean) ** 0.25)
        points = SigmaPoints(mean, L, root(d), alpha * size, beta - alpha**2)
        if not angles:
            return points
        furthest = jnp.abs(jnp.stack([points.steps[:, i] for i in angles])).max()
        alpha *= jnp.where(furthest > REACH, divide(REACH, furthest), 1)
        return points._replace(radius=alpha * size, excess=beta - alpha**2)

    @property
    def steps(self) -> Float[Array, "n n"]:
        """A row for each pair of points: how far they are from the center."""
        unit = jnp.eye(len(self.L), dtype=self.L.dtype) + self.L.T
        return (self.radius * self.scales)[:, None] * unit

    def points(self, probed: bool) -> Float[Array, "points n"]:
        """The center, and the 2n others. If `probed`, also one a little way along each step."""
        near = [_nearness(self.center) * self.steps] if probed else []
        offsets = jnp.concatenate(
            [jnp.zeros_like(self.center)[None], self.steps, -self.steps, *near]
        )
        return self.center[None, :] + offsets

    def regress(
        self, values: Float[Array, "points m"], angles: tuple[int, ...]
    ) -> tuple[Float[Array, " m"], Float[Array, "m n"], Float[Array, "m m"]]:
        """The mean of a function with these `values`, its slope, and its residual's covariance.

        If some of its components are `angles`, the points must have been probed.
        """
        n, changes = len(self.center), values[1:] - values[:1]
        ahead, behind = changes[:n], changes[n : 2 * n]
        if angles:
            ahead, behind = _unwound(ahead, behind, changes[2 * n :], angles)
        slopes = (ahead - behind) * divide(0.5, self.radius * self.scales)[:, None]
        matrix = substitute(self.L.T, slopes, lower=False).T
        # A straight line must leave nothing, or its rounding would pass for noise.
        size = jnp.abs(ahead) + (jnp.abs(values[0]) + jnp.abs(matrix) @ jnp.abs(self.center))[None]
        bends, share = beyond_last_bits(ahead + behind, 2 * size), 0.5 / self.radius**2
        shift = share * bends.sum(axis=0)
        misfit = share / 2 * (bends.T @ bends) + self.excess * outer(shift, shift)
        return values[0] + shift, matrix, one_triangle(misfit)


def _unwound(
    ahead: Array, behind: Array, near: Array, angles: tuple[int, ...]
) -> tuple[Array, Array]:
    """The changes of angles the short way round, unless they lie on the line through a near point.

    An uncertain rate can turn an angle by more than π, and the short way would give a false slope.
    """
    line = circle.wrap(near, angles) / _nearness(near)
    misses = (jnp.abs(circle.wrap(x, angles)) for x in (ahead - line, behind + line))
    line = jnp.where(jnp.maximum(*misses) < STRAIGHT, line, 0)
    return ahead - circle.turns(ahead - line, angles), behind - circle.turns(behind + line, angles)


def _nearness(x: Array) -> float:
    return eps(x) ** (1 / 3)
