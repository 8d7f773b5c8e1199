"""The filter and the smoother in logarithmic depth, after Särkkä and García-Fernández (2021).

Joining spans of time can lose every digit: a span filters as if its first state were known, and
that filter may be unstable. So the results are checked, and are otherwise found in sequence.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._base import Samples, checks, diagonal, eps, per_step, precise, replace, select
from .._base.arrays import Tree
from .._execution import when
from .._filtering import driver
from .._filtering.loops import Job, Report, Sweep, one_by_one, through_start, through_time
from .._filtering.step import Step, filter_step
from .._math import backward
from .._math.diffuse import without_rounded_zeros
from .._math.forms import CovarianceForm
from .._math.numerics import outer, root
from .._math.riccati import Element, combine, element
from . import smoother
from .linear import LinearStages, SteadyStages
from .stages import certain


@functools.partial(precise, static=["keep"])
def run(model: Any, state: Any, data: Samples, length: Any, keep: tuple) -> tuple[Any, checks.Flag]:
    """The result, and whether H Q Hᴴ + R was invertible."""
    with driver.prepared(model, state, data, length, keep) as job:
        job, _, _, invertible = _in_parallel(job)
        return driver.result(model, job, driver.sweep), invertible


@precise
def smooth(model: Any, data: Samples) -> tuple[Any, checks.Flag]:
    with driver.prepared(model, None, data, None) as job:
        return _smooth(smoother.prepared(job))


def _smooth(job: Job) -> tuple[Any, checks.Flag]:
    job, elements, exists, invertible = _in_parallel(job)
    filtered = driver.sweep(job, smoother.Filtered.of)
    beliefs = filtered.reports.in_hindsight(job.end).belief
    rest = jax.tree.map(lambda x: jnp.concatenate([x[1:], jnp.zeros_like(x[:1])]), elements)
    rest = jax.lax.associative_scan(jax.vmap(lambda b, a: combine(a, b)), rest, reverse=True)

    def is_accurate(J: Array, precision: Array, belief: CovarianceForm) -> Array:
        """J must be well conditioned, or its rounding small beside what is known already."""
        limit = eps(J) ** (-1 / 3)
        small = diagonal(J) @ diagonal(belief.cov) < limit
        return small | jnp.all(diagonal(J) < limit * precision)

    later, J = jax.vmap(backward.from_information)(rest.J, rest.eta)
    _, z, variances, present = later.measurement
    accurate = jax.vmap(is_accurate)(rest.J, jnp.where(present, 1 / variances, 0), beliefs)
    trusted = accurate.all() & exists[1:].all() & jnp.isfinite(z).all()
    in_sequence = functools.partial(smoother.look_back, job, filtered.reports, lambda _, x, __: x)
    later, J = when(~trusted, lambda: (in_sequence(), jnp.zeros_like(J)), lambda: (later, J))
    each = functools.partial(smoother.reported, job)
    moments = jax.vmap(each)(beliefs, later, filtered.reports.later_pins(), J)
    return smoother.result(job, filtered, *moments), invertible


def unless_singular(out: Tree, invertible: checks.Flag) -> Tree:
    need = "parallel=True needs H Q Hᵀ + R to be invertible"
    checks.refuse_unless(invertible, f"{need}, but it is singular. Use parallel=False.")
    return out


def _in_parallel(job: Job) -> tuple[Job, Element, Bool[Array, " T"], Bool[Array, ""]]:
    """The job with a parallel loop, the samples' elements, which exist, and if any of use does."""
    if isinstance(job.stages, SteadyStages):
        fix = "Use it on the Kalman itself."
        raise ValueError(f"parallel=True is not for a steady-state filter. {fix}")
    if type(job.stages) is not LinearStages:
        raise ValueError("parallel=True needs a linear model. Use Kalman, or parallel=False.")
    if job.stages.robust or job.stages.angles or job.stages.state_angles:
        need = "A robust rule, or an angle, needs the estimate before each sample"
        raise ValueError(f"{need}, which parallel=True does not have. Use parallel=False.")

    def of_sample(varying: list[Array], sample: Samples) -> tuple[Element, Array]:
        origin, u = certain(jnp.zeros_like(job.carry.belief.mean)), sample.inputs
        stages = per_step.with_row(job.stages, varying)
        shift, F, Q, *_ = stages.transition(origin, u)
        offset, H, R, *_ = stages.observation(origin, u)
        return element(without_rounded_zeros(F), H, Q, R, shift, sample.y - offset)

    elements, exists = jax.vmap(of_sample)(per_step.rows_of(job.stages), job.samples)
    loop = functools.partial(_all_at_once, elements) if len(exists) else through_time
    whole = jnp.isfinite(job.samples.y).all(axis=1)
    invertible = exists[1:].all() | jnp.any((exists & whole)[1:])
    return replace(job, loop=loop, valid=job.valid & invertible), elements, exists, invertible


def _all_at_once(elements: Element, job: Job, report: Report) -> Sweep:
    """After the start, take every step at once, each from the belief that it would have met."""
    time, (head, count) = jnp.arange(len(job.samples.y)), _through_start(job, report)
    end = job.end
    first, plain = head.carry.belief, replace(head.carry.belief, start=None)
    known = jax.tree.map(lambda x: jnp.zeros_like(x[0]), elements)._replace(b=first.mean, C=first.P)
    elements = jax.vmap(select, (0, None, 0))(time < count, known, elements)
    totals = jax.lax.associative_scan(jax.vmap(combine), elements)

    def one(t: Array, varying: list[Array], sample: Samples) -> tuple:
        last = jnp.maximum(jnp.minimum(t, end) - 1, 0)
        before = replace(plain, mean=totals.b[last]).with_cov(totals.C[last])
        carry = head.carry._replace(belief=before)
        step = filter_step(per_step.with_row(job.stages, varying), carry, sample)
        counts, agrees = (t >= count) & (t < end), _agrees(step, totals.b[t], totals.C[t])
        step = step._replace(carry=select(t < end, step.carry, carry))
        swallowed = jnp.where(counts, step.correction.swallowed, 0)
        loglik = jnp.where(counts, step.correction.loglik.sum(), 0)
        return step.carry, report(step), (loglik, swallowed), ~counts | (step.ok & agrees)

    rows = time, per_step.rows_of(job.stages), job.samples
    carries, reports, (loglik, swallowed), sound = jax.vmap(one)(*rows)
    carry = jax.tree.map(lambda x: x[-1], carries)
    carry = carry._replace(swallowed=head.carry.swallowed + swallowed.sum())
    carry = carry._replace(belief=replace(carry.belief, start=first.start))
    carry = select(count < end, carry, head.carry)
    reports = jax.vmap(select)(time < count, head.reports, reports)
    swept = Sweep(carry, reports, head.loglik + loglik.sum(), head.ok)
    return when(~sound.all(), lambda: one_by_one(job, report), lambda: swept)


def _agrees(step: Step, mean: Array, P: Array) -> Bool[Array, ""]:
    """Whether one ordinary step arrives where the joined spans do."""
    after, size = step.carry.belief, root(diagonal(step.predicted.P))
    tolerance = eps(P) ** 0.55
    close = jnp.abs(after.mean - mean) <= tolerance * size + eps(P) ** 0.75 * jnp.abs(mean)
    return close.all() & jnp.all(jnp.abs(after.P - P) <= tolerance * outer(size, size))


def _through_start(job: Job, report: Report) -> tuple[Sweep, Int[Array, ""]]:
    """Filter in sequence, from the first sample for as long as the start lasts, and say how far.

    The reports have a row for every sample, but only those so far have a meaning.
    """
    if job.carry.belief.start is not None:
        return through_start(job, report, at_least=1)
    stages = per_step.map_rows(lambda x: x[:1], job.stages)
    samples = jax.tree.map(lambda x: x[:1], job.samples)
    first = one_by_one(replace(job, stages=stages, samples=samples), report)
    rows = jax.tree.map(lambda x: jnp.repeat(x, len(job.samples.y), axis=0), first.reports)
    return first._replace(reports=rows), jnp.array(1)
