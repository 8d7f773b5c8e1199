"""The passage of `filter_step` through a series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base import Samples, per_step, replace, select
from .._execution import fits_on_tape, piece_size, scan, scan_in_chunks, seldom, when
from .state import Carry
from .step import Step, filter_step

#: From this many samples on, and this many entries of covariances in all, a second loop for after
#: the start is worth having.
LONG, ENTRIES = 128, 1024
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
    """Take the samples one by one. `recompute` is that of `scan`.

    In a long series, the pieces that come after the start leave all of it out of their loop. That
    changes the belief's structure, so it is not done beside a memory, which may hold beliefs too.
    """
    has_start = getattr(job.carry.belief, "start", None) is not None
    steps = len(job.samples.y)
    long = has_start and steps >= LONG and steps * job.carry.belief.P.size >= ENTRIES
    if not long or job.carry.memory is not None:
        return one_by_one(job, report, recompute)

    def take(piece: Job, _: Array) -> Sweep:
        carry, belief = piece.carry, piece.carry.belief

        def without_start() -> Sweep:
            plain = replace(piece, carry=carry._replace(belief=replace(belief, start=None)))
            swept = one_by_one(replace(plain, length=None) if job.length is None else plain, report)
            again = replace(swept.carry.belief, start=belief.start)
            return swept._replace(carry=swept.carry._replace(belief=again))

        short = job.length is None and piece.length < len(piece.samples.y)
        # A gradient goes through this piece again anyway, and can then keep all that it works out.
        recompute = not fits_on_tape(32 * len(piece.samples.y), carry)
        whole = seldom(lambda piece: one_by_one(piece, report, recompute))
        return when(belief.starting | short, lambda: whole(piece), without_start)

    return in_pieces(take, job)


def one_by_one(job: Job, report: Report, recompute: bool = True) -> Sweep:
    running = None if job.length is None else jnp.arange(len(job.samples.y)) < job.length

    def body(so_far: tuple[Sweep, Array], row: tuple) -> tuple[tuple[Sweep, Array], PyTree]:
        ((carry, _, total, ok), lost), (varying, sample, running) = so_far, row
        step = filter_step(per_step.with_row(job.stages, varying), carry, sample)
        ok &= step.ok if running is None else step.ok | ~running
        if running is not None:
            step = step._replace(carry=select(running, step.carry, carry))
        # A compensated sum, since float32 cannot add a million terms one by one.
        term = step.correction.total_loglik - lost
        lost = jax.lax.stop_gradient((total + term) - total - term)
        return (Sweep(step.carry, None, total + term, ok), lost), report(step)

    zero = jnp.zeros((), job.samples.y.real.dtype)
    start = Sweep(job.carry, None, zero, jnp.array(True)), zero
    rows = per_step.rows_of(job.stages), job.samples, running
    (end, _), reports = scan(body, start, rows, recompute=recompute)
    return end._replace(reports=reports, ok=end.ok & jnp.isfinite(end.loglik))


def in_pieces(take: Callable[[Job, Array], Sweep], job: Job) -> Sweep:
    """`take(piece, first)` for about √T pieces of a series, with each one's first index.

    The last piece is padded, if it must be, and then stops at its `length`.
    """
    steps = len(job.samples.y)
    size = piece_size(steps)
    end, count = steps if job.length is None else job.length, -(-steps // size)

    def cut(x: Array) -> Array:
        padding = [(0, count * size - steps)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(count, size, *x.shape[1:])

    def body(carry: Carry, row: tuple) -> tuple[Carry, Sweep]:
        varying, samples, first = row
        stages = per_step.with_row(job.stages, [per_step.PerStep(x) for x in varying])
        if job.length is not None or steps % size:
            samples = samples.missing_from(end - first)
        swept = take(
            replace(job, stages=stages, carry=carry, samples=samples, length=end - first), first
        )
        return swept.carry, swept._replace(carry=None)

    rows = *jax.tree.map(cut, (per_step.rows_of(job.stages), job.samples)), size * jnp.arange(count)
    tape = job.carry._replace(belief=replace(job.carry.belief, start=None))
    carry, swept = scan(body, job.carry, rows, recompute=not fits_on_tape(steps, tape))
    reports = jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:steps], swept.reports)
    return Sweep(carry, reports, swept.loglik.sum(), swept.ok.all())


def in_chunks(chunk: Callable[[Job], Sweep], job: Job, size: int) -> Sweep:
    """Take `size` samples at a time, from a series of at least that many, with no `PerStep`."""

    def body(carry: Any, samples: Samples, start: Array, own: Array) -> tuple:
        length = own if job.length is None else jnp.minimum(own, job.length - start)
        samples = samples.missing_from(own)
        swept = chunk(replace(job, carry=carry, samples=samples, length=length))
        return swept.carry, swept.reports, (swept.loglik, swept.ok)

    carry, reports, (loglik, ok) = scan_in_chunks(body, job.carry, job.samples, size)
    return Sweep(carry, reports, loglik.sum(), ok.all())
