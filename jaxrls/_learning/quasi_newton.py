"""L-BFGS, one trial at a time.

optax's own line search is a loop within the loop, and under `vmap` every step would then wait for
the slowest search of the batch. This one bisects for the weak Wolfe conditions, one trial a round,
so each series moves on at its own pace.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Int

from .._base import select
from .chart import Vector
from .problem import REACH, Point, Problem, Scalar

#: How many trial steps a line search takes before it gives up.
TRIALS = 25
_LBFGS = optax.scale_by_lbfgs()


class Descent(NamedTuple):
    """A search along `direction` for a step that lies between `low` and `high`.

    `idle` counts the latest steps that gained nothing.
    """

    memory: Any
    direction: Vector
    step: Scalar
    low: Scalar
    high: Scalar
    trials: Int[Array, ""]
    idle: Int[Array, ""]

    @staticmethod
    def begin(here: Point, unit: Vector) -> "Descent":
        return _aim(_LBFGS.init(unit), here, unit, jnp.array(0), True)

    @property
    def move(self) -> Vector:
        return self.step * self.direction

    @property
    def stalled(self) -> Bool[Array, ""]:
        """Whether no gain is left that can be measured."""
        return (self.trials >= TRIALS) | (self.idle >= 4)

    def after(
        self, problem: Problem, here: Point, trial: Point, unit: Vector
    ) -> tuple[Self, Bool[Array, ""]]:
        """The search after a trial, and whether to go to that."""
        slope, new_slope = here.gradient @ self.direction, trial.gradient @ self.direction
        # Near the minimum the loss is lost in rounding, and only its slope can be trusted.
        noise = problem.noise(here)
        lower = trial.value <= here.value + 1e-4 * self.step * slope
        lower |= (trial.value <= here.value + noise) & (new_slope <= -0.8 * slope)
        lower &= trial.finite
        # A measured unit says how the loss bends, and not how far away its minimum is.
        limited = jnp.where(problem.chart.measured, 0, self.direction / unit)
        furthest = REACH / jnp.abs(limited).max()
        far_enough = (new_slope >= 0.9 * slope) | (self.step >= furthest)
        accept = lower & (far_enough | (self.trials >= TRIALS // 2))
        gain = -self.step * (slope + new_slope) / 2
        by_slopes = gain > jnp.minimum(noise, problem.negligible(here) / 100)
        idle = jnp.where((here.value - trial.value > noise) | by_slopes, 0, self.idle + 1)

        low, high = jnp.where(lower, self.step, self.low), jnp.where(lower, self.high, self.step)
        shorter = jnp.where(low > 0, (low + high) / 2, high / 4)
        step = jnp.where(jnp.isinf(high), jnp.minimum(4 * low, furthest), shorter)
        again = self._replace(step=step, low=low, high=high, trials=self.trials + 1)
        return select(accept, _aim(self.memory, trial, unit, idle, False), again), accept


@jax.jit  # So that it is traced once.
def _aim(memory: Any, point: Point, unit: Vector, idle: Array, afresh: bool) -> Any:
    gradient, zero = point.gradient * unit, jnp.zeros((), unit.dtype)
    direction, memory = _LBFGS.update(gradient, memory, point.x / unit)
    downhill = jnp.logical_not(afresh) & (direction @ gradient > 0) & jnp.isfinite(direction).all()
    direction = -jnp.where(downhill, direction, 0.3 * gradient / jnp.abs(gradient).max())
    step = jnp.minimum(1, REACH / jnp.abs(direction).max())
    return Descent(memory, direction * unit, step, zero, zero + jnp.inf, jnp.array(0), idle)
