"""Bring the scales to the right order of magnitude, by the signs of their gradients alone.

From a start in the wrong units, any method that weighs the gradients lets one variance take over,
and leaves the rest where the loss is flat.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base import select
from .chart import LOG, Vector
from .problem import REACH, Point, Problem

#: A scale stops falling once it has less than this share of the loss left to gain.
SLIGHT = 2e-3


class Strides(NamedTuple):
    """The next stride of each value, which multiplies it by exp(heading × length).

    Attributes:
        move: That stride, in its coordinate.
        heading: Up, down or neither.
        length: How far.
        turned: Whether it has gone too far once, and so is of about the right size.
    """

    move: Vector
    heading: Vector
    length: Vector
    turned: Bool[Array, " p"]

    @staticmethod
    def first(x: Vector) -> "Strides":
        """These go nowhere, and so evaluate the start."""
        zeros = jnp.zeros_like(x)
        return Strides(zeros, zeros, zeros + 1, jnp.zeros(x.shape, bool))

    @property
    def done(self) -> Bool[Array, ""]:
        return jnp.all(self.turned | (jnp.abs(self.heading) * self.length < 0.1))

    def after(self, problem: Problem, here: Point, trial: Point) -> tuple[Self, Bool[Array, ""]]:
        """The next strides, and whether to go to the trial."""
        if problem.robust:
            here, trial = (_rising_together(problem, point) for point in (here, trial))
        is_log, moved = problem.chart.kinds == LOG, self.heading != 0
        lower = trial.finite & ~(trial.value > here.value + problem.noise(here))
        turns = (trial.finite & (self.move * trial.gradient > 0)) | (moved & ~is_log & ~lower)
        # A plain number that overshoots may be a place, such as a centre, and is better left.
        accept = lower & ~jnp.any(turns & ~is_log)
        length = jnp.where(accept & moved, jnp.minimum(2 * self.length, REACH), self.length)
        length = jnp.where(turns | (~accept & ~turns.any()), self.length / 4, length)

        (x, value, gradient, _), turned = select(accept, trial, here), self.turned | turns
        size = problem.size(value)
        # A scale that is too small has a slight gradient too, but that grows as it rises.
        fading = (-gradient < SLIGHT**2 * size) & (trial.gradient > here.gradient)
        heading = jnp.where(gradient > SLIGHT * size, -1.0, (gradient < 0) & ~fading)
        # A plain number that is far too large acts as a scale, and shrinks like one.
        shrinks = problem.chart.measured & ~turned & (gradient * x > size / 4)
        heading = jnp.where(is_log, heading, jnp.where(shrinks, -1, 0)).astype(x.dtype)
        move = jnp.where(is_log, heading * length, x * jnp.expm1(heading * length))
        return type(self)(move, heading, length, turned), accept


def _rising_together(problem: Problem, point: Point) -> Point:
    """The point with one gradient for all the scales, while they are far too small as a whole.

    Every sample is then an outlier. Left to themselves, they would find the optimum at which the
    sensor has no noise, and the state follows it anywhere.
    """
    scales = (problem.chart.kinds == LOG) & ~problem.chart.of_rule
    total = jnp.where(scales, point.gradient, 0).sum()
    small = total < -problem.size(point.value) / 4
    return point._replace(gradient=jnp.where(small, jnp.where(scales, total, 0), point.gradient))
