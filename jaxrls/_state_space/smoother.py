"""The smoother, which looks back: the state at one step, given the state at the next.

That is one more update, which takes x′ = F x + noise(Q) as a measurement of x. So the
smoother inherits every form, singular noise and the diffuse start, and it only ever
adds covariances.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact, PRNGKeyArray

from .._base import Samples, diagonal, per_step, select
from .._execution import compiled, scan, staged
from .._filtering import driver
from .._filtering.loops import Job, Sweep
from .._filtering.step import Step
from .._math.belief import Measurement, with_infinite
from .._math.diffuse import product
from .._math.forms import CovarianceForm
from .._math.numerics import adjoint, hermitian, square_root
from .results import SmoothResult


class Backward(NamedTuple):
    """x = mean + G (x′ − expected) + noise(cov), and anything along the `diffuse` columns."""

    mean: Inexact[Array, " n"]
    G: Inexact[Array, "n n"]
    expected: Inexact[Array, " n"]
    cov: Inexact[Array, "n n"]
    diffuse: Any


@compiled
def smooth(model: Any, data: Samples) -> SmoothResult:
    @staged
    def both_ways(job: Job) -> SmoothResult:
        filtered = driver.sweep(job, filtered_belief)
        rows = pair_up(job, filtered.reports)

        def body(later: Backward, row: tuple) -> tuple[Backward, tuple[Array, Array]]:
            here = compose(later, link(job, row))
            return here, moments(here)

        shapes = jax.eval_shape(jax.vmap(lambda row: link(job, row)), rows)
        end = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), shapes)
        return result(filtered, *scan(body, end, rows, reverse=True)[1])

    return both_ways(driver.prepare(model, None, data, None))


@compiled
def sample_posterior(model: Any, key: PRNGKeyArray, data: Samples) -> Inexact[Array, "T n"]:
    @staged
    def both_ways(job: Job, noise: Inexact[Array, "T n"]) -> Array:
        def body(later: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Array]:
            (x, diffuse), back = later, link(job, row[0])
            x = back.mean + back.G @ (x - back.expected) + square_root(back.cov) @ row[1]
            diffuse = diffuse if back.diffuse is None else back.diffuse + product(back.G, diffuse)
            return (x, diffuse), jnp.where(jnp.any(diffuse != 0, axis=1), jnp.nan, x)

        filtered = driver.sweep(job, filtered_belief)
        end = jnp.zeros_like(job.carry.belief.mean), jnp.zeros_like(job.carry.belief.P)
        path = scan(body, end, (pair_up(job, filtered.reports), noise), reverse=True)[1]
        return jnp.where(filtered.ok, path, jnp.nan)

    job = driver.prepare(model, None, data, None)
    return both_ways(job, jax.random.normal(key, (len(data.y), job.stages.n), job.samples.y.dtype))


def filtered_belief(step: Step) -> CovarianceForm:
    return step.carry.belief


def result(filtered: Sweep, mean: Array, cov: Array) -> SmoothResult:
    ok = filtered.ok & jnp.isfinite(mean[:1]).all() & jnp.all(jax.vmap(diagonal)(cov) >= 0)
    return SmoothResult(mean, cov, jnp.where(ok, filtered.loglik, jnp.nan), ok)


def pair_up(job: Job, filtered: CovarianceForm) -> tuple:
    """The rows for `link`: each belief, the next step's values, and whether there is one."""
    steps, values = len(filtered.mean), (per_step.rows_of(job.stages), job.samples.inputs)
    following = jax.tree.map(lambda x: jnp.roll(x, -1, axis=0), values)
    return filtered, following, jnp.arange(steps) < steps - 1


def link(job: Job, row: tuple) -> Backward:
    belief, (varying, u), has_next = row
    expected, F, Q, _ = per_step.with_row(job.stages, varying).transition(belief, u)
    given, correction = belief.update(Measurement(F, F @ belief.mean, Q, jnp.ones(len(F), bool)))
    given, G = select(has_next, given, belief), jnp.where(has_next, correction.gain, 0)
    diffuse = None if given.diffuse is None else given.diffuse.directions
    return Backward(belief.mean, G, expected, given.P, diffuse)


def compose(later: Backward, earlier: Backward) -> Backward:
    G = earlier.G
    return Backward(
        mean=earlier.mean + G @ (later.mean - earlier.expected),
        G=G @ later.G,
        expected=later.expected,
        cov=hermitian(earlier.cov + G @ later.cov @ adjoint(G)),
        diffuse=None if later.diffuse is None else earlier.diffuse + product(G, later.diffuse),
    )


def moments(back: Backward) -> tuple[Array, Array]:
    if back.diffuse is None:
        return back.mean, back.cov
    return back.mean, with_infinite(back.cov, jnp.any(back.diffuse != 0, axis=1))
