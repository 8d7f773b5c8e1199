"""Keep the coefficients bounded while a regressor is stuck near zero.

Stuck regressors are collinear. Once what told them apart has faded into rounding, the first of them
takes all the noise, divided by its size. So if one is small, their coefficients are measured to be
what they were, with a weight that is just clear of that rounding.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._base.arrays import Tree
from .._execution import loop, seldom, when
from .belief import Measurement
from .numerics import abs2, divide
from .triangle import Triangle

#: A regressor is near zero when its square is below this share of its level.
QUIET = 1 / 16


class Excitation(NamedTuple):
    """How the regressors have been moving.

    Attributes:
        power: Each one's latest square.
        level: The recent mean of that, when it last changed.
        anchor: The coefficients when none was last stuck near zero.
    """

    power: Float[Array, " n"]
    level: Float[Array, " n"]
    anchor: Inexact[Array, "n k"]

    def hold(
        self, triangle: Triangle, mean: Array, white: Measurement, age: Array, rounding: Array
    ) -> tuple[Self, Triangle]:
        """Take note of a measurement, which has led to `triangle` and its solution `mean`."""
        (H, _, r, present), mean = jax.lax.stop_gradient((white, mean))
        squares = jnp.where(present[:, None], abs2(H), 0)
        power = jnp.where(present.any(), squares.sum(axis=0), self.power)
        moved = power != self.power
        level = self.level + jnp.where(moved, power - self.level, 0) * (1 / jnp.maximum(age, 1))
        quiet = ~moved & (power > 0) & (power < QUIET * level)
        stuck = quiet.any() & (age > 0) & jnp.all(triangle.d > 0)
        anchor = jnp.where(stuck, self.anchor, mean)

        def held() -> Triangle:
            weight = divide(divide(squares, r[:, None]).sum(axis=0), power)
            weights = jnp.where(moved, 0, 4 * rounding * jnp.maximum(level, power) * weight)
            samples = jnp.concatenate([jnp.eye(len(power), dtype=H.dtype), anchor], axis=1)

            def add(triangle: Triangle, row: tuple) -> tuple[Triangle, None]:
                return triangle.rotate(*row, present=row[1] > 0).triangle, None

            return loop(add, triangle, (samples, weights))[0]

        kept = when(stuck & present.any(), seldom(held), lambda: triangle)
        return type(self)(power, level, anchor), kept


def with_excitation_of(source: Tree | None, belief: Tree) -> Tree:
    """`belief`, with what `source` has noted of the regressors, or with nothing noted."""

    def is_excitation(x: object) -> bool:
        return isinstance(x, Excitation)

    def pick(own: Any, other: Any) -> Any:
        if not is_excitation(own):
            return own
        return jax.tree.map(jnp.zeros_like, own) if source is None else other

    return jax.tree.map(pick, belief, belief if source is None else source, is_leaf=is_excitation)
