"""Bring the scales to the right order of magnitude, by the signs of their gradients alone.

From a start in the wrong units, any method that weighs the gradients lets one variance take over,
and leaves the rest where the loss is flat.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .chart import LOG, Vector
from .problem import REACH, Point, Problem

#: A scale stops falling once it has less than this share of the loss left to gain.
SLIGHT = 2e-3


class Strides(NamedTuple):
    """Each coordinate's next `move`, its `length` when it does move, and if it has `turned`."""

    move: Vector
    length: Vector
    turned: Bool[Array, " p"]

    @staticmethod
    def first(x: Vector) -> "Strides":
        """These go nowhere, and so evaluate the start."""
        return Strides(jnp.zeros_like(x), jnp.full_like(x, 0.5), jnp.zeros(x.shape, bool))

    @property
    def done(self) -> Bool[Array, ""]:
        return jnp.all(self.turned | (jnp.abs(self.move) < 0.1))

    def after(self, problem: Problem, here: Point, trial: Point) -> tuple[Self, Bool[Array, ""]]:
        """The next strides, and whether to go to the trial."""
        accept = trial.finite & ~(trial.value > here.value + problem.noise(here))
        turns = trial.finite & (self.move * trial.gradient > 0)
        shorten = turns | (~accept & ~turns.any())
        length = jnp.where(
            accept & (self.move != 0), jnp.minimum(2 * self.length, REACH), self.length
        )
        length = jnp.where(shorten, self.length / 4, length)

        gradient = jnp.where(accept, trial.gradient, here.gradient)
        size = problem.size(jnp.where(accept, trial.value, here.value))
        # One that is too small has a slight gradient too, but that grows as it rises.
        fading = (-gradient < SLIGHT**2 * size) & (trial.gradient > here.gradient)
        heading = jnp.where(gradient > SLIGHT * size, -1, (gradient < 0) & ~fading)
        move = jnp.where(problem.chart.kinds == LOG, heading * length, 0)
        return type(self)(move, length, self.turned | turns), accept
