"""Skip the covariance recursion wherever it has reached its steady state.

The covariance of a constant model does not depend on the data. Once it moves by no more
than rounding, a whole chunk of complete samples can share one covariance step. A gap sets
it moving again, and the filter goes sample by sample until it is steady anew.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._base import Samples, diagonal, eps, per_step, replace
from .._execution import scan, when, with_derivatives_of
from .._filtering.loops import Job, Report, Sweep, in_chunks, through_time
from .._filtering.step import Step
from .._math.forms import Joseph, Standard
from .._math.numerics import outer, root
from .linear import LinearStages, SteadyStages

#: It is worth compiling from this many states on, and this many entries of covariances in all.
STATES, ENTRIES = 11, 10**6
CHUNK = 32


class _Steadiness(NamedTuple):
    """The carry's memory between chunks: the last gain, and whether it is `steady`."""

    gain: Inexact[Array, "n m"]
    steady: Bool[Array, ""]


def pay_for(job: Job) -> bool:
    """Forms that carry more than P are left out: they can resolve what P's rounding hides."""
    n, steps = job.stages.n, len(job.samples.y)
    constant = type(job.stages) in (LinearStages, SteadyStages) and not per_step.rows_of(job.stages)
    large = n >= STATES and steps > CHUNK and steps * n**2 >= ENTRIES
    plain = not (job.stages.robust or job.stages.angles or job.stages.state_angles)
    return constant and plain and large and isinstance(job.carry.belief, Joseph | Standard)


def in_steady_chunks(job: Job, report: Report) -> Sweep:
    """A covariance can be steady while its derivatives move, so they get no shortcut."""

    def chunk(job: Job) -> Sweep:
        complete = job.samples.complete & (job.length >= CHUNK)
        moving = ~(job.carry.memory.steady & complete)
        return when(moving, lambda: _moving(job, report), lambda: _steady(job, report))

    def shortcut(job: Job) -> Sweep:
        gain = jnp.zeros((job.stages.n, job.samples.y.shape[1]), job.samples.y.dtype)
        carry = job.carry._replace(memory=_Steadiness(gain, jnp.array(False)))
        swept = in_chunks(chunk, replace(job, carry=carry), CHUNK)
        return swept._replace(carry=swept.carry._replace(memory=job.carry.memory))

    return with_derivatives_of(functools.partial(through_time, report=report), shortcut)(job)


def _moving(job: Job, report: Report) -> Sweep:
    swept = through_time(job, lambda s: (report(s), s.carry.belief.P, s.correction.gain))
    reports, P, K = swept.reports
    steady = job.samples.complete & ~job.carry.belief.starting & _alike(P, P[-1])
    carry = swept.carry._replace(memory=_Steadiness(K[-1], steady))
    return swept._replace(carry=carry, reports=reports)


def _steady(job: Job, report: Report) -> Sweep:
    stages, carry, belief = job.stages, job.carry, replace(job.carry.belief, start=None)

    def filter_mean(mean: Array, sample: Samples) -> tuple[Array, Array]:
        x = stages.transition(replace(belief, mean=mean), sample.inputs).value
        error = sample.y - stages.observation(replace(belief, mean=x), sample.inputs).value
        return x + carry.memory.gain @ error, mean

    # Only the mean is mapped, and not the test for gaps, so `vmap` updates the covariance once.
    def one(mean: Array, sample: Samples) -> Step:
        before = stages.predict(carry._replace(belief=replace(belief, mean=mean)), sample)
        observation = stages.linearize(before.belief, sample)
        innovation = stages.innovation(before.belief, observation, sample)
        complete = innovation.observed._replace(present=jnp.ones(len(sample.y), bool))
        after, correction = stages.update(before, innovation._replace(observed=complete))
        return Step(before.belief, innovation, correction, after)

    steps: Any = jax.vmap(one)(scan(filter_mean, belief.mean, job.samples)[1], job.samples)
    end, K = jax.tree.map(lambda x: x[-1], (steps.carry, steps.correction.gain))
    end = end._replace(swallowed=carry.swallowed + steps.correction.swallowed.sum())
    memory = _Steadiness(K, _alike(end.belief.P[None], belief.P))
    end = end._replace(belief=replace(end.belief, start=carry.belief.start), memory=memory)
    loglik, ok = steps.correction.loglik.sum(), jax.vmap(lambda step: step.ok)(steps).all()
    return Sweep(end, jax.vmap(report)(steps), loglik, ok & jnp.isfinite(loglik))


def _alike(many: Inexact[Array, "T n n"], P: Inexact[Array, "n n"]) -> Bool[Array, ""]:
    """Whether all are within one rounding of P for each step of a chunk."""
    scale = root(diagonal(P))
    return jnp.all(jnp.abs(many - P[None]) <= CHUNK * eps(P) * outer(scale, scale)[None])
