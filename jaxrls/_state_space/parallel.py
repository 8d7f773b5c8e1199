"""The filter in logarithmic depth, after Särkkä and García-Fernández (2021)."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._base import Samples, checks, per_step, replace, select
from .._base.arrays import Tree
from .._execution import compiled, scan, when
from .._filtering import driver
from .._filtering.loops import Job, Report, Sweep
from .._filtering.state import Carry
from .._filtering.step import Step, filter_step
from .._math.forms import CovarianceForm
from .._math.riccati import Element, combine, element
from . import smoother
from .linear import LinearStages, SteadyStages
from .stages import certain


@functools.partial(compiled, static=["keep"])
def run(model: Any, state: Any, data: Samples, length: Any, keep: tuple) -> tuple[Any, checks.Flag]:
    """The result, and whether H Q Hᴴ + R was invertible."""
    job, invertible = _prepare(model, state, data, length, keep)
    return driver.result(model, job, driver.sweep), invertible


@compiled
def smooth(model: Any, data: Samples) -> tuple[Any, checks.Flag]:
    job, invertible = _prepare(model, None, data, None, ())
    filtered = driver.sweep(job, smoother.filtered_belief)
    rows = smoother.pair_up(job, filtered.reports)
    links = jax.vmap(lambda row: smoother.link(job, row))(rows)
    chain = jax.lax.associative_scan(jax.vmap(smoother.compose), links, reverse=True)
    return smoother.result(filtered, *jax.vmap(smoother.moments)(chain)), invertible


def unless_singular(out: Tree, invertible: checks.Flag) -> Tree:
    need = "parallel=True needs H Q Hᵀ + R to be invertible"
    checks.refuse_unless(invertible, f"{need}, but it is singular. Use parallel=False.")
    return out


def _prepare(model: Any, state: Any, data: Samples, length: Any, keep: tuple) -> tuple[Job, Any]:
    """A job whose loop takes every step at once, each from the carry that it would have met."""
    job = driver.prepare(model, state, data, length, keep)
    if isinstance(job.stages, SteadyStages):
        fix = "Use it on the Kalman itself."
        raise ValueError(f"parallel=True is not for a steady-state filter. {fix}")
    if type(job.stages) is not LinearStages:
        raise ValueError("parallel=True needs a linear model. Use Kalman, or parallel=False.")
    if len(data.y) == 0:
        return job, True
    before, invertible = _carries_before(job)
    loop = functools.partial(_all_at_once, before)
    return replace(job, loop=loop, valid=job.valid & invertible), invertible


def _all_at_once(before: Carry, job: Job, report: Report) -> Sweep:
    time = jnp.arange(len(job.samples.y))
    running = time < (len(time) if job.length is None else job.length)
    if job.length is not None:
        before = jax.tree.map(lambda x: x[jnp.minimum(time, job.length)], before)
    steps = jax.vmap(functools.partial(_step, job))(before, _rows(job))
    ok = jnp.all(jax.vmap(lambda step: step.ok)(steps) | ~running)
    if job.length is not None:
        steps = steps._replace(carry=jax.vmap(select)(running, steps.carry, before))
    end = jax.tree.map(lambda x: x[-1], steps.carry)
    return Sweep(end, jax.vmap(report)(steps), steps.correction.loglik.sum(), ok)


def _carries_before(job: Job) -> tuple[Carry, Bool[Array, ""]]:
    """The filter's carry before each sample, and whether they could all be found."""

    def of_sample(row: tuple) -> tuple[Element, Array]:
        (varying, (y, u, _, _)), origin = row, certain(jnp.zeros_like(job.carry.belief.mean))
        stages = per_step.with_row(job.stages, varying)
        shift, F, Q, _ = stages.transition(origin, u)
        offset, H, R, _ = stages.observation(origin, u)
        return element(F, H, Q, R, shift, y - offset)

    def as_element(done: Array, belief: CovarianceForm, own: Element) -> Element:
        known = jax.tree.map(jnp.zeros_like, own)._replace(b=belief.mean, C=belief.P)
        return select(done, known, own)

    def as_belief(done: Array, belief: CovarianceForm, total: Element) -> CovarianceForm:
        return select(done, belief, replace(belief, mean=total.b).with_cov(total.C))

    (head, done), (elements, exists) = _diffuse_start(job), jax.vmap(of_sample)(_rows(job))
    totals = jax.lax.associative_scan(jax.vmap(combine), jax.vmap(as_element)(done, head, elements))
    after = Carry(jax.vmap(as_belief)(done, head, totals), started=jnp.ones_like(done))
    before = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest[:-1]]), job.carry, after)
    return before, jnp.all(exists | done)


def _diffuse_start(job: Job) -> tuple[CovarianceForm, Bool[Array, " T"]]:
    """Filter in sequence, from the first sample for as long as a variance is infinite.

    Gives a belief for every sample, and says which of them were worked out.
    """
    steps, rows = len(job.samples.y), _rows(job)

    def body(carry: Carry, row: tuple) -> tuple[Carry, CovarianceForm]:
        carry = _step(job, carry, row).carry
        return carry, carry.belief

    def repeated(belief: CovarianceForm, count: int) -> CovarianceForm:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), belief)

    if job.carry.belief.diffuse is None:
        _, first = body(job.carry, jax.tree.map(lambda x: x[0], rows))
        return repeated(first, steps), jnp.arange(steps) == 0

    size = math.isqrt(steps)
    chunks = jnp.minimum(jnp.arange(-(-steps // size) * size), steps - 1).reshape(-1, size)

    def chunk(carry: Carry, row: tuple) -> tuple[Carry, tuple[CovarianceForm, Array]]:
        needed = row[0] | ~carry.belief.identified
        carry, beliefs = when(
            needed, lambda: scan(body, carry, row[1]), lambda: (carry, repeated(carry.belief, size))
        )
        return carry, (beliefs, jnp.broadcast_to(needed, size))

    _, out = scan(chunk, job.carry, (chunks[:, 0] == 0, jax.tree.map(lambda x: x[chunks], rows)))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], out)


def _rows(job: Job) -> tuple[list[Array], Samples]:
    return per_step.rows_of(job.stages), job.samples


def _step(job: Job, carry: Carry, row: tuple) -> Step:
    return filter_step(per_step.with_row(job.stages, row[0]), carry, row[1])
