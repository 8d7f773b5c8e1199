"""Try the coordinates one at a time, each as far out as it takes to change the loss.

A gradient says nothing of a variance that has slid towards zero, and little of a number whose
unit is unknown. This finds the units, and what is left to gain along each value's natural scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._base import select
from .._math.numerics import divide, root
from .chart import LOG, LOGIT, PLAIN, TURN, Vector
from .problem import REACH, Point, Problem, Scalar

#: A trial is far enough out once it changes the loss by this share of its size.
FAR = 0.01
#: The most trials of one coordinate.
TRIALS = 16


class Survey(NamedTuple):
    """The first of the coordinates that are `waiting` is tried, at `offset` from the best point.

    Attributes:
        waiting: The coordinates still to try.
        offset: The trial's.
        trials: How many this coordinate has had.
        retreated: Whether it has met a loss that is not finite, or has turned round.
        moves: Whether to go to a trial that is better, or only to measure.
    """

    waiting: Bool[Array, " p"]
    offset: Scalar
    trials: Int[Array, ""]
    retreated: Bool[Array, ""]
    moves: Bool[Array, ""]

    @staticmethod
    def begin(problem: Problem, here: Point, unit: Vector, active: Array, moves: Array) -> "Survey":
        kinds = problem.chart.kinds
        waiting = active & (problem.chart.measured | (np.isin(kinds, [LOG, LOGIT, TURN]) & moves))
        # A scale is tried upwards, a logit inwards, and the others downhill.
        backwards = jnp.where(kinds == LOGIT, here.x > 0, (here.gradient > 0) & (kinds != LOG))
        far = np.select([kinds <= LOGIT, kinds == TURN], [1.5, 1], 0.1).astype(unit.dtype)
        offsets = far * jnp.where(backwards, -unit, unit)
        offset = jnp.where(_first(waiting), offsets, 0).sum()
        return Survey(waiting, offset, jnp.array(0), jnp.array(False), moves)

    @property
    def move(self) -> Vector:
        return jnp.where(_first(self.waiting), self.offset, 0)

    @property
    def done(self) -> Bool[Array, ""]:
        return ~self.waiting.any()

    def after(
        self, problem: Problem, here: Point, trial: Point, unit: Vector
    ) -> tuple["Survey", Bool[Array, ""], Vector]:
        """The survey after a trial, whether to go to that, and the units."""
        mine, ahead, far = _first(self.waiting), jnp.sign(self.offset), jnp.abs(self.offset)
        first_slope, slope = (
            ahead * jnp.where(mine, point.gradient, 0).sum() for point in (here, trial)
        )
        noise = problem.noise(here)
        probe = _Probe(
            far,
            first_slope,
            slope,
            rise=trial.value - here.value,
            noise=noise,
            negligible=problem.negligible(here),
            enough=jnp.maximum(FAR * problem.size(here.value), 100 * noise),
            finite=trial.finite,
            retreated=self.retreated,
        )

        def is_of(kind: int) -> Array:
            return jnp.any(mine & (problem.chart.kinds == kind))

        verdict = select(is_of(TURN), probe.of_turn(self.trials), probe.of_scale())
        verdict = select(is_of(PLAIN), probe.of_number(), verdict)
        accept, over = verdict.accept & self.moves, verdict.over | (self.trials >= TRIALS)
        # A number that the loss never bends round is at least as large as its value.
        found = jnp.where(probe.bend > 0, far * root(divide(probe.enough / FAR, probe.bend)), 0)
        found = jnp.where(verdict.over & (found > 0), found, jnp.maximum(unit, jnp.abs(here.x)))
        unit = jnp.where(mine & over & is_of(PLAIN), found, unit)

        best, rest = select(accept, trial, here), self.waiting & ~mine
        offset = ahead * verdict.far
        again = Survey(self.waiting, offset, self.trials + 1, verdict.retreated, self.moves)
        onward = Survey.begin(problem, best, unit, rest, self.moves)
        return select(over, onward, again), accept, unit


class _Verdict(NamedTuple):
    """Whether to go to a trial, whether the coordinate is done with, and else where to try next."""

    accept: Bool[Array, ""]
    over: Bool[Array, ""]
    far: Scalar
    retreated: Bool[Array, ""]


class _Probe(NamedTuple):
    """A trial that is `far` out along one coordinate, with the slopes that way, here and there."""

    far: Scalar
    first_slope: Scalar
    slope: Scalar
    rise: Scalar
    noise: Scalar
    negligible: Scalar
    enough: Scalar
    finite: Bool[Array, ""]
    retreated: Bool[Array, ""]

    @property
    def is_lower(self) -> Bool[Array, ""]:
        return self.finite & (self.rise < -self.noise - self.negligible)

    @property
    def is_downhill(self) -> Bool[Array, ""]:
        """The slope can tell so long before the loss can."""
        return self.finite & (self.slope < 0) & (self.rise <= self.noise)

    @property
    def bend(self) -> Scalar:
        """Twice what the loss has left its tangent by, were it a parabola."""
        by_values = 2 * (jnp.abs(self.rise - self.first_slope * self.far) - self.noise)
        bend = jnp.maximum(jnp.abs(self.slope - self.first_slope) * self.far, by_values)
        return jnp.where(self.finite, bend, 0)

    def of_number(self) -> _Verdict:
        ratio = self.bend / self.enough
        over = self.finite & (ratio < 30) & ((ratio > 1 / 30) | self.retreated)
        growth = jnp.where(self.finite, jnp.clip(ratio**-0.5, 1e-4, 1e4), 1 / 16)
        return _Verdict(self.is_lower, over, self.far * growth, self.retreated | ~self.finite)

    def of_turn(self, trials: Array) -> _Verdict:
        over = ~self.is_downhill | (trials >= 4)
        return _Verdict(self.is_downhill, over, self.far, self.retreated)

    def of_scale(self) -> _Verdict:
        """Where the loss is flat, its slope grows e-fold with each unit of the way back."""
        size, first = jnp.abs(self.slope), jnp.abs(self.first_slope)
        fades = self.finite & (size < first) & (first <= self.negligible) & ~self.is_lower
        accept = self.is_lower | (self.is_downhill & ~fades)

        def until(slope: Array, least: float) -> Array:
            return jnp.where(size > 0, jnp.clip(jnp.log(slope / size) / 2, least, 30), 2 * REACH)

        far = jnp.where(accept, until(self.negligible, REACH), self.far + until(self.enough, 1.5))
        over = ~accept & jnp.where(fades, self.retreated, ~self.finite | (self.rise >= self.enough))
        return _Verdict(accept, over, jnp.where(fades, -1.5, far), self.retreated | fades | accept)


def _first(marks: Bool[Array, " p"]) -> Bool[Array, " p"]:
    return marks & (jnp.cumsum(marks) == 1)
