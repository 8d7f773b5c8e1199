"""The passage of `filter_step` through a series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base import Samples, per_step, replace, select, until
from .._execution import scan, scan_in_chunks
from .state import Carry
from .step import Step, filter_step

#: Picks what to keep of each step.
Report = Callable[[Step], PyTree]


class Sweep(NamedTuple):
    """A pass through a series: the last carry, the stacked reports, and the totals."""

    carry: Any
    reports: PyTree
    loglik: Float[Array, ""]
    ok: Bool[Array, ""]


class Job(eqx.Module):
    """A call that is ready to run.

    Attributes:
        stages: The estimator.
        carry: Where it starts.
        samples: The series, which is missing from `length` on.
        length: How many samples count, or None for all.
        valid: Whether the arguments passed their checks.
        keep: The optional fields that the caller asked for.
        loop: `through_time`, or a shortcut that gives the same numbers.
    """

    stages: Any
    carry: Carry
    samples: Samples
    length: Any
    valid: Bool[Array, ""]
    keep: tuple[str, ...] = eqx.field(static=True)
    loop: "Loop" = eqx.field(static=True)


Loop = Callable[[Job, Report], Sweep]


def through_time(job: Job, report: Report, recompute: bool = True) -> Sweep:
    """Take the samples one by one. `recompute` is that of `scan`."""
    running = None if job.length is None else jnp.arange(len(job.samples.y)) < job.length

    def body(so_far: tuple[Sweep, Array], row: tuple) -> tuple[tuple[Sweep, Array], PyTree]:
        ((carry, _, total, ok), lost), (varying, sample, running) = so_far, row
        step = filter_step(per_step.with_row(job.stages, varying), carry, sample)
        ok &= step.ok if running is None else step.ok | ~running
        if running is not None:
            step = step._replace(carry=select(running, step.carry, carry))
        # A compensated sum, since float32 cannot add a million terms one by one.
        term = step.correction.loglik.sum() - lost
        lost = jax.lax.stop_gradient((total + term) - total - term)
        return (Sweep(step.carry, None, total + term, ok), lost), report(step)

    zero = jnp.zeros((), job.samples.y.real.dtype)
    start = Sweep(job.carry, None, zero, jnp.array(True)), zero
    rows = per_step.rows_of(job.stages), job.samples, running
    (end, _), reports = scan(body, start, rows, recompute=recompute)
    return end._replace(reports=reports, ok=end.ok & jnp.isfinite(end.loglik))


def in_chunks(chunk: Callable[[Job], Sweep], job: Job, size: int) -> Sweep:
    """Take `size` samples at a time, from a series of at least that many, with no `PerStep`."""

    def body(carry: Any, samples: Samples, start: Array, own: Array) -> tuple:
        length = own if job.length is None else jnp.minimum(own, job.length - start)
        samples = jax.tree.map(lambda x: until(own, x, jnp.nan), samples)
        swept = chunk(replace(job, carry=carry, samples=samples, length=length))
        return swept.carry, swept.reports, (swept.loglik, swept.ok)

    carry, reports, (loglik, ok) = scan_in_chunks(body, job.carry, job.samples, size)
    return Sweep(carry, reports, loglik.sum(), ok.all())
