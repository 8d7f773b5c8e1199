"""What every search shares: the problem, and the record of its progress."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base import select
from .._execution import vary_together
from .chart import LOG, Chart, Vector

Scalar = Float[Array, ""]
#: The furthest that a coordinate moves in one step, in its unit. A variance that leaps further
#: can land where the loss is flat.
REACH = 3.0


class Point(NamedTuple):
    """An evaluation. It may have counted the measurements that it `scored`."""

    x: Vector
    value: Scalar
    gradient: Vector
    scored: Any = None

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class Progress(NamedTuple):
    """The best point so far. `active` marks nonzero gradients.

    `unit` is a large step for each coordinate, as last measured. Once it has stopped, it gains the
    `history` of the loss after each step, and whether that is `unbounded`.
    """

    best: Point
    unit: Vector
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    stopped: Bool[Array, ""]
    active: Bool[Array, " p"]
    history: Any = None
    unbounded: Any = None

    def after(self, point: Point, keep: Array, counts: Array) -> "Progress":
        """With an evaluation, which may be the best to `keep`, and may count as a step."""
        return self._replace(
            best=select(keep, point, self.best),
            steps=self.steps + counts.astype(jnp.int32),
            active=self.active | (jnp.abs(point.gradient) > 0),
        )


class Problem(NamedTuple):
    """What to minimise, and when to stop.

    Attributes:
        loss: A function of the chart's coordinates.
        differentiate: `jax.value_and_grad`, or its equal, which may give `scored` too.
        chart: What those are.
        unit: A large step for each of them, to begin with.
        size: What a change of the loss compares with, given the loss.
        tol: The share of that size which is negligible.
        may_vanish: Whether the loss may be one that is zero at a perfect fit.
        robust: Whether it is the likelihood of a filter with a robust rule.
        max_steps: The most steps to take.
        report: Is told of the steps so far, and the best loss.
        floor: A loss below this shows that there is no minimum.
        counts: Whether `differentiate` gives `scored`.
        eps: The machine epsilon of the loss.
    """

    loss: Callable[[Vector], Scalar]
    differentiate: Callable[[Callable], Callable]
    chart: Chart
    unit: Vector
    size: Callable[[Scalar], Scalar]
    tol: Any
    may_vanish: bool
    robust: bool
    max_steps: int
    report: Callable[[Int[Array, ""], Scalar], None]
    floor: Any
    counts: bool
    eps: float

    def at(self, x: Vector) -> Point:
        return Point(x, *self.differentiate(self.loss)(x))

    def noise(self, point: Point) -> Scalar:
        """The rounding error of the loss."""
        return 16 * self.eps * jnp.maximum(jnp.abs(point.value), self.size(point.value))

    def negligible(self, point: Point) -> Scalar:
        return self.tol * self.size(point.value)

    def steepness(self, point: Point, unit: Vector) -> Scalar:
        """The most that a large step of any coordinate would change the loss by, at first."""
        return jnp.abs(point.gradient * unit).max()

    def is_flat(self, point: Point, unit: Vector) -> Bool[Array, ""]:
        return self.steepness(point, unit) <= self.negligible(point)

    def is_unbounded(self, point: Point) -> Bool[Array, ""]:
        """Whether the loss is through its floor, and still falls steeply with the scales."""
        slope = jnp.where(self.chart.kinds == LOG, point.gradient, 0).sum()
        return (point.value < self.floor) & (slope > self.size(point.value) / 16)

    def before(self, x: Vector) -> Progress:
        """The progress before the first evaluation, at x."""
        no, steps = jnp.array(False), jnp.array(0, jnp.int32)
        unknown = jnp.array(jnp.nan, x.dtype)
        nowhere = Point(x, unknown, jnp.zeros_like(x), unknown if self.counts else None)
        return Progress(nowhere, self.unit, steps, no, no, jnp.zeros(x.shape, bool))

    def until_stopped(self, one_round: Callable, start: tuple) -> Progress:
        """Repeat `one_round`. It gives the loss that it met, and a carry led by its progress."""

        def logged(both: tuple) -> tuple:
            (value, carry), before, history = one_round(both[0]), both[0][0].steps, both[1]
            self.report(carry[0].steps, carry[0].best.value)
            place = jnp.where(carry[0].steps > before, before, self.max_steps)
            return carry, history.at[place].set(value, mode="drop")

        blank = jnp.full(self.max_steps, jnp.nan, start[0].unit.dtype)
        (progress, *_), history = jax.lax.while_loop(
            lambda both: ~both[0][0].stopped, logged, vary_together((start, blank))
        )
        return progress._replace(history=history, unbounded=self.is_unbounded(progress.best))
