"""The unscented transform, as a regression of a function on its sigma points.

With the residual taken for noise, that line has the transform's mean, covariance and
cross-covariance. So the unscented filter is the ordinary one on that line.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._execution import one_triangle
from . import circle
from .numerics import beyond_last_bits, divide, ldl, outer, root, substitute

#: No sigma point strays further than this along an angle, or it would come round the other side.
REACH = 3.0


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

    @property
    def offsets(self) -> Float[Array, "2n+1 n"]:
        """The same for every point, the center first."""
        return jnp.concatenate([jnp.zeros_like(self.center)[None], self.steps, -self.steps])

    def regress(
        self, values: Float[Array, "2n+1 m"], unwind: Callable[[Array], Array]
    ) -> tuple[Float[Array, " m"], Float[Array, "m n"], Float[Array, "m m"]]:
        """The mean of a function with these `values`, its slope, and its residual's covariance.

        `unwind` takes whole turns out of the values' differences from the center's.
        """
        n, changes = len(self.center), unwind(values - values[:1])
        ahead, behind = changes[1 : n + 1], changes[n + 1 :]
        slopes = (ahead - behind) * divide(0.5, self.radius * self.scales)[:, None]
        matrix = substitute(self.L.T, slopes, lower=False).T
        # A straight line must leave nothing, or its rounding would pass for noise.
        size = jnp.abs(ahead) + (jnp.abs(values[0]) + jnp.abs(matrix) @ jnp.abs(self.center))[None]
        bends, share = beyond_last_bits(ahead + behind, 2 * size), 0.5 / self.radius**2
        shift = share * bends.sum(axis=0)
        misfit = share / 2 * (bends.T @ bends) + self.excess * outer(shift, shift)
        return values[0] + shift, matrix, one_triangle(misfit)


def on_circle(angles: tuple[int, ...], expected: Array | float = 0.0) -> Callable[[Array], Array]:
    """An `unwind` that brings the differences of `angles` to within half a turn of `expected`."""
    return lambda changes: changes - circle.turns(changes - expected, angles) if angles else changes
