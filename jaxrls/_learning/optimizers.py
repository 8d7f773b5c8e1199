"""Searches by any optax optimiser: on all the data, or on minibatches."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PRNGKeyArray

from .._base import select
from .._math.numerics import divide, root
from .chart import LOG, LOGIT, Vector
from .problem import Point, Problem, Progress, Scalar
from .search import search

Optimizer = optax.GradientTransformation
#: The loss of the wrappers' own coordinates, on the minibatch that a key picks.
OnBatch = Callable[[Vector, PRNGKeyArray], Scalar]


def check_optimizer(optimizer: Any) -> None:
    if optimizer is None:
        return
    if not hasattr(optimizer, "update"):
        must = "an optax optimiser, such as optax.adam(0.05)"
        raise TypeError(f"optimizer must be {must}, but got {optimizer!r:.60}.")


def on_all_data(
    problem: Problem, loss: Callable, raw: Vector, optimizer: optax.GradientTransformation
) -> Progress:
    """Descend from `raw` until the gradient is flat, and let a survey say if that is a minimum."""
    chart, stepper = problem.chart, _Stepper(optimizer, problem)

    def one_round(carry: tuple) -> tuple:
        progress, raw, state = carry
        point, raw, state = stepper(loss, raw, state)
        best, first = progress.best, jnp.isnan(progress.best.value)
        better = point.finite & ~(point.value > best.value + problem.noise(point))
        converged = better & problem.is_flat(point, progress.unit)
        progress = progress.after(point, better, ~first)
        stopped = converged | ~point.finite | (progress.steps >= problem.max_steps)
        return point.value, (progress._replace(converged=converged, stopped=stopped), raw, state)

    progress = problem.until_stopped(one_round, (problem.before(raw), raw, stepper.init(raw)))
    checked = search(
        problem._replace(report=lambda *_: None), chart.from_raw(progress.best.x), "verify"
    )
    return progress._replace(converged=progress.converged & checked.converged, unit=checked.unit)


def on_minibatches(
    problem: Problem,
    loss: OnBatch,
    raw: Vector,
    optimizer: optax.GradientTransformation | None,
    key: PRNGKeyArray,
) -> Progress:
    """Descend until the steps only wander about one place, and give the mean of those.

    The default optimiser is Adam, once one minibatch has shown the scales and the units.
    """
    chart, progress, (key, sample) = problem.chart, problem.before(raw), jax.random.split(key)
    if optimizer is None:
        quiet = problem._replace(
            loss=lambda x: loss(chart.to_raw(x), sample), report=lambda *_: None
        )
        sized = search(quiet._replace(max_steps=200), chart.from_raw(raw), "prepare")
        raw, unit = chart.to_raw(sized.best.x), jnp.where(chart.measured, sized.unit, chart.unit)
        progress = progress._replace(unit=unit)
        scale = chart.unravel(jnp.where(chart.measured, unit, 1))
        in_units = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, scale))
        adam = optax.adam(optax.cosine_decay_schedule(0.1, problem.max_steps), b2=0.99)
        optimizer = optax.chain(in_units, adam, in_units)
    stepper, length = _Stepper(optimizer, problem), min(max(problem.max_steps // 8, 20), 100)

    def one_round(carry: tuple) -> tuple:
        progress, raw, state, key, earlier, window = carry
        key, batch = jax.random.split(key)
        point, raw, state = stepper(lambda raw: loss(raw, batch), raw, state)
        # Losses on different minibatches cannot be compared, so the latest point is the best.
        progress = progress.after(point, point.finite, ~jnp.isnan(progress.best.value))
        window, last = window.plus(point), progress.steps >= problem.max_steps
        full = (problem.max_steps - progress.steps) % length == 0
        converged = (
            full & point.finite & _is_stationary(problem, earlier, window, progress.unit, last)
        )
        best = select(converged, earlier.merged(window).mean, progress.best)
        progress = progress._replace(
            best=best, converged=converged, stopped=converged | last | ~point.finite
        )
        windows = select(full, window, earlier), select(full, empty, window)
        return point.value, (progress, raw, state, key, *windows)

    zeros = jax.tree.map(jnp.zeros_like, progress.best)
    empty = _Window(zeros.value, zeros, zeros)
    progress = problem.until_stopped(
        one_round, (progress, raw, stepper.init(raw), key, empty, empty)
    )
    value = problem.loss(chart.from_raw(progress.best.x))
    best = progress.best._replace(value=jnp.where(jnp.isnan(progress.best.value), jnp.nan, value))
    return progress._replace(best=best, converged=progress.converged & best.finite)


class _Stepper:
    """An optimiser of a flat vector. It sees the parameters as the model's own pytree."""

    def __init__(self, optimizer: optax.GradientTransformation, problem: Problem):
        self.optimizer = optax.with_extra_args_support(optimizer)
        self.unravel = problem.chart.unravel

    def init(self, raw: Vector) -> Any:
        state = self.optimizer.init(self.unravel(raw))
        if _holds(state, optax.LookaheadState):
            raise TypeError(
                "optimizer must keep one set of parameters, but optax.lookahead keeps two. Pass the"
                " optimiser that it wraps, or write the loop with partition."
            )
        return state

    def __call__(self, loss: Callable, raw: Vector, state: Any) -> tuple[Point, Vector, Any]:
        point = Point(raw, *jax.value_and_grad(loss)(raw))
        gradient = self.unravel(point.gradient)

        def of_tree(tree: Any) -> Scalar:
            return loss(ravel_pytree(tree)[0])

        extras = {"value": point.value, "grad": gradient, "value_fn": of_tree}
        if _holds(state, optax.contrib.HutchinsonState):  # A line search would refuse this name.
            extras["obj_fn"] = of_tree
        try:
            updates, state = self.optimizer.update(gradient, state, self.unravel(raw), **extras)
        except TypeError as error:
            raise TypeError(
                f"optimizer must take a step from {', '.join(extras)} alone, but it failed:"
                f" {error}. Choose another, or write the loop with partition."
            ) from error
        return point, raw + ravel_pytree(updates)[0].astype(raw.dtype), state


def _holds(state: Any, kind: type) -> bool:
    return any(isinstance(x, kind) for x in jax.tree.leaves(state, lambda x: isinstance(x, kind)))


class _Window(NamedTuple):
    """The mean of `count` points, and their variance."""

    count: Scalar  # type: ignore[assignment]
    mean: Point
    variance: Point

    def plus(self, point: Point) -> Self:
        return self.merged(
            _Window(jnp.ones_like(self.count), point, jax.tree.map(jnp.zeros_like, point))
        )

    def merged(self, other: "_Window") -> Self:
        count = self.count + other.count
        share = divide(other.count, count)

        def variance(mean: Array, var: Array, other_mean: Array, other_var: Array) -> Array:
            return var + share * (other_var - var) + share * (1 - share) * (other_mean - mean) ** 2

        mean = jax.tree.map(lambda a, b: a + share * (b - a), self.mean, other.mean)
        return type(self)(count, mean, jax.tree.map(variance, *self[1:], *other[1:]))


def _is_stationary(
    problem: Problem, earlier: _Window, later: _Window, unit: Vector, last: Array
) -> Bool[Array, ""]:
    """Whether two windows share one place, and their mean gradient is within its noise of zero.

    A scale that is on its way to a bound, with little left to gain, counts as being there. At
    the `last` step, where a schedule may have stilled the wandering, so does a slight drift.
    """
    both, kinds = earlier.merged(later), problem.chart.kinds
    x, value, gradient, _ = both.mean
    outward = jnp.where(kinds == LOG, gradient > 0, (kinds == LOGIT) & (gradient * x < 0))
    spent = outward & (jnp.abs(gradient) <= 1e-4 * problem.size(value))
    spent |= (jnp.abs(gradient * unit) <= problem.negligible(both.mean)) & (kinds > LOGIT)

    def squared(signal: Vector, noise: Vector) -> Vector:
        return jnp.where(spent | (signal == 0), 0, (signal / noise) ** 2)

    def spread(of: Callable[[Point], Vector]) -> Vector:
        return root(jnp.minimum(of(earlier.variance), of(later.variance)))

    slope = squared(gradient, spread(lambda point: point.gradient) / root(both.count))
    drift = squared(
        later.mean.x - earlier.mean.x, spread(lambda point: point.x) + last * 0.05 * unit
    )
    full = jnp.minimum(earlier.count, later.count) >= 10
    return full & (slope.mean() <= 2) & (slope.max() <= 20) & (drift.mean() <= 2)
