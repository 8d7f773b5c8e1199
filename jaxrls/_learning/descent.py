"""Minimisation as one compiled loop, with one evaluation of the loss in each round."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._base import eps, select
from .._execution import vary_together

Vector = Float[Array, " p"]
#: The furthest that a parameter moves in one step. A variance that leaps further can land
#: where the loss is flat, and never come back.
REACH = 3.0
#: How many trial steps a line search takes before it gives up.
TRIALS = 25


class Point(NamedTuple):
    x: Vector
    value: Float[Array, ""]
    gradient: Vector

    @property
    def finite(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()


class Progress(NamedTuple):
    """The best point so far, and the loss after each step. `active` marks nonzero gradients."""

    best: Point
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    stopped: Bool[Array, ""]
    active: Bool[Array, " p"]
    history: Float[Array, " max_steps"]


class Problem(NamedTuple):
    """What to minimise and when to stop. `flat(point)` says whether the gradient is negligible."""

    loss: Callable[[Vector], Float[Array, ""]]
    start: Vector
    flat: Callable[[Point], Bool[Array, ""]]
    max_steps: int
    report: Callable[[Int[Array, ""], Float[Array, ""]], None]

    def at(self, x: Vector) -> Point:
        return Point(x, *jax.value_and_grad(self.loss)(x))

    def before(self) -> Progress:
        """The progress before the first evaluation."""
        x, no = self.start, jnp.array(False)
        nowhere = Point(x, jnp.array(jnp.nan, x.dtype), jnp.zeros_like(x))
        history = jnp.full(self.max_steps, jnp.nan, x.dtype)
        return Progress(nowhere, jnp.array(0, jnp.int32), no, no, jnp.zeros(x.shape, bool), history)


class Search(NamedTuple):
    """A search along `direction` for a step that lies between `low` and `high`.

    `idle` counts the latest steps that gained nothing, and `sizing` marks the first phase.
    """

    memory: Any
    direction: Vector
    step: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    trials: Int[Array, ""]
    idle: Int[Array, ""]
    sizing: Bool[Array, ""]


def quasi_newton(problem: Problem, unit: Vector, scales: Bool[Array, " p"]) -> Progress:
    """L-BFGS, on parameters measured in `unit`, of which `scales` are logarithms.

    Those first stride together until one is of the right size. Otherwise, from a start
    in the wrong units, one variance takes over and leaves the rest where the loss is flat.

    optax's own line search is a loop within the loop, and under `vmap` every step would
    then wait for the slowest search of the batch. This one bisects for the weak Wolfe
    conditions, one trial a round, so each series moves on at its own pace.
    """
    lbfgs = optax.scale_by_lbfgs()
    zero, none, no = jnp.zeros((), unit.dtype), jnp.array(0), jnp.array(False)

    def aim(memory: Any, point: Point, idle: Array, afresh: Array) -> Search:
        gradient = point.gradient * unit
        direction, memory = lbfgs.update(gradient, memory, point.x / unit)
        downhill = ~afresh & (direction @ gradient > 0) & jnp.isfinite(direction).all()
        direction = -jnp.where(downhill, direction, 0.1 * gradient / jnp.abs(gradient).max())
        step = jnp.minimum(1, REACH / jnp.abs(direction).max())
        return Search(memory, direction * unit, step, zero, zero + jnp.inf, none, idle, no)

    def one_round(carry: tuple[Progress, Search]) -> tuple[Progress, Search]:
        progress, search = carry
        here, first, sizing = progress.best, jnp.isnan(progress.best.value), search.sizing
        trial = problem.at(here.x + search.step * search.direction)
        slope, new_slope = here.gradient @ search.direction, trial.gradient @ search.direction

        # Near the minimum the loss is lost in rounding, and only its slope can be trusted.
        noise = 16 * eps(zero) * jnp.abs(here.value)
        lower = trial.value <= here.value + 1e-4 * search.step * slope
        lower |= (trial.value <= here.value + noise) & (new_slope <= -0.8 * slope)
        lower &= trial.finite
        furthest = REACH / jnp.abs(search.direction / unit).max()
        far_enough = (new_slope >= 0.9 * slope) | (search.step >= furthest)
        far_enough |= search.trials >= TRIALS // 2
        accept = jnp.where(first, trial.finite, lower & (far_enough | sizing))
        idle = jnp.where(here.value - trial.value <= noise, search.idle + 1, 0)

        low = jnp.where(lower, search.step, search.low)
        high = jnp.where(lower, search.high, search.step)
        shorter = jnp.where(low > 0, (low + high) / 2, high / 4)
        step = jnp.where(jnp.isinf(high), jnp.minimum(4 * low, furthest), shorter)
        again = search._replace(step=step, low=low, high=high, trials=search.trials + 1)
        onward = aim(search.memory, select(accept, trial, here), idle, sizing)
        heading = jnp.where(scales, -jnp.sign(trial.gradient), 0)
        stride = search._replace(direction=heading, step=jnp.clip(2 * search.step, 0.25, REACH))
        steady = first | (jnp.all(heading == search.direction) & (idle == 0))
        strides = sizing & accept & steady & jnp.any(heading != 0)
        following = select(strides, stride, select(accept | sizing, onward, again))

        # With no gain left to be measured, stopping is right only if little was promised.
        stuck = ~accept & (first | (following.trials >= TRIALS))
        spent = -slope <= eps(zero) ** 0.5 * jnp.abs(here.value)
        exact = jnp.all(jnp.abs(search.direction) <= eps(zero) ** 0.5 * unit) & ~first
        converged = jnp.where(accept, problem.flat(trial) | (idle >= 4), stuck & (spent | exact))
        progress = _record(problem, progress, trial, accept, accept & ~first, converged, stuck)
        return progress, following

    search = Search(lbfgs.init(unit), jnp.zeros_like(unit), zero, zero, zero, none, none, ~no)
    return _until_stopped(one_round, (problem.before(), search))


def gradient_descent(
    problem: Problem,
    optimizer: optax.GradientTransformation,
    unravel: Callable[[Vector], Any],
    on_batch: Callable[[Vector, PRNGKeyArray], Float[Array, ""]] | None,
    key: PRNGKeyArray | None,
) -> Progress:
    """Any optax optimiser, which sees the parameters as the pytree that `unravel` makes."""
    optimizer = optax.with_extra_args_support(optimizer)

    def one_round(carry: tuple) -> tuple:
        progress, x, state, key = carry
        current, first = problem, jnp.isnan(progress.best.value)
        if on_batch is not None:
            key, this_batch = jax.random.split(key)
            current = problem._replace(loss=lambda x: on_batch(x, this_batch))
        point = current.at(x)
        gradient = unravel(point.gradient)
        updates, state = optimizer.update(
            gradient,
            state,
            unravel(x),
            value=point.value,
            grad=gradient,
            value_fn=lambda tree: current.loss(ravel_pytree(tree)[0]),
        )
        # Losses on different minibatches cannot be compared, so there the latest point is the best.
        noise = 16 * eps(x) * jnp.abs(point.value)
        better = first | (on_batch is not None) | (point.value <= progress.best.value + noise)
        better &= point.finite
        converged = better & (on_batch is None) & problem.flat(point)
        progress = _record(problem, progress, point, better, ~first, converged, ~point.finite)
        return progress, x + ravel_pytree(updates)[0].astype(x.dtype), state, key

    start = problem.before(), problem.start, optimizer.init(unravel(problem.start)), key
    progress = _until_stopped(one_round, start)
    if on_batch is None:
        return progress
    whole = problem.at(progress.best.x)
    return progress._replace(best=whole, converged=whole.finite & problem.flat(whole))


def _until_stopped(one_round: Callable, start: tuple) -> Progress:
    return jax.lax.while_loop(lambda carry: ~carry[0].stopped, one_round, vary_together(start))[0]


def _record(
    problem: Problem,
    progress: Progress,
    point: Point,
    keep: Array,
    counts: Array,
    converged: Array,
    stuck: Array,
) -> Progress:
    steps = progress.steps + counts.astype(jnp.int32)
    problem.report(steps, point.value)
    place = jnp.where(counts, progress.steps, problem.max_steps)
    return Progress(
        best=select(keep, point, progress.best),
        steps=steps,
        converged=converged,
        stopped=converged | stuck | (steps >= problem.max_steps),
        active=progress.active | (point.gradient != 0),
        history=progress.history.at[place].set(point.value, mode="drop"),
    )
