"""The passage of `filter_step` through a series."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import Samples, per_step, replace, select
from .._execution import fits_on_tape, piece_size, scan, scan_in_chunks, seldom, unread, when
from .state import Carry
from .step import Step, filter_step

#: From this many samples on, and this many entries of covariances in all, a second loop for after
#: the start is worth having.
LONG, ENTRIES = 128, 1024
#: The start is taken in pieces of at least this many samples.
PIECE = 6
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
        count: How many rows are not padding, or None for all. Reports of the rest mean nothing.
        brief: Whether the work is too little to be worth compiling the fastest code.
        given: The `samples` in the types that they came in.
    """

    stages: Any
    carry: Carry
    samples: Samples
    length: Any
    valid: Bool[Array, ""]
    keep: tuple[str, ...] = eqx.field(static=True)
    loop: "Loop" = eqx.field(static=True)
    count: Any = None
    brief: bool = eqx.field(static=True, default=False)
    given: Any = None

    @property
    def end(self) -> Any:
        """How many samples count."""
        return next(x for x in (self.length, self.count, len(self.samples.y)) if x is not None)

    def count_from(self, first: Array) -> Any:
        """`count`, for the piece that begins at this row."""
        return None if self.count is None else self.count - first


Loop = Callable[[Job, Report], Sweep]


def through_time(job: Job, report: Report, recompute: bool = True) -> Sweep:
    """Take the samples one by one. `recompute` is that of `scan`.

    In a long series, the samples after the start have a loop that leaves all of it out. That
    changes the belief's structure, so it is not done beside a memory, which may hold beliefs too.
    """
    has_start = getattr(job.carry.belief, "start", None) is not None
    steps = len(job.samples.y)
    long = has_start and steps >= LONG and steps * job.carry.belief.P.size >= ENTRIES
    if not long or job.brief or job.carry.memory is not None:
        return one_by_one(job, report, recompute)
    early, count = through_start(job, report)
    rest = replace(job, carry=_with_start(early.carry, None))
    late = one_by_one(rest, report, recompute, after=(count, early.reports))
    carry = _with_start(late.carry, early.carry.belief.start)
    return Sweep(carry, late.reports, early.loglik + late.loglik, early.ok & late.ok)


def one_by_one(job: Job, report: Report, recompute: bool = True, after: Any = None) -> Sweep:
    """One scan, which may come `after` some samples: their count, and reports that hold theirs."""
    count, known = after or (None, None)

    def advance(stages: Any, so_far: Any, sample: Samples, t: Array) -> tuple[Any, PyTree]:
        (carry, _, total, ok), lost = so_far
        step = filter_step(stages, carry, sample)
        ok &= step.ok if job.length is None else step.ok | (t >= job.length)
        if job.length is not None:
            step = step._replace(carry=select(t < job.length, step.carry, carry))
        # A compensated sum, since float32 cannot add a million terms one by one.
        term = step.correction.total_loglik - lost
        lost = jax.lax.stop_gradient((total + term) - total - term)
        return (Sweep(step.carry, None, total + term, ok), lost), report(step)

    def body(so_far: Any, row: tuple) -> tuple[Any, PyTree]:
        varying, sample, t, known = row
        given = per_step.with_row(job.stages, varying), so_far, sample
        if count is None:
            return advance(*given, t)
        # A step that is not wanted may have no derivatives, and nothing times those is NaN.
        found = advance(*select(t < count, jax.lax.stop_gradient(given), given), t)
        return when(t < count, lambda: (so_far, known), lambda: found)

    zero = jnp.zeros((), job.samples.y.real.dtype)
    start = Sweep(job.carry, None, zero, jnp.array(True)), zero
    rows = per_step.rows_of(job.stages), job.samples, jnp.arange(len(job.samples.y)), known
    (end, _), reports = scan(body, start, rows, recompute=recompute, count=job.count)
    return end._replace(reports=reports, ok=end.ok & jnp.isfinite(end.loglik))


def through_start(job: Job, report: Report, at_least: int = 0) -> tuple[Sweep, Int[Array, ""]]:
    """Take pieces of the series for as long as the start lasts, and say how many samples that is.

    The reports have a row for every sample, but only those so far have a meaning. The last piece
    is padded, if it must be, and then stops at its `length`.
    """
    steps = len(job.samples.y)
    size = piece_size(steps, max(math.isqrt(steps) // 4, PIECE))
    end, pieces = job.end, -(-steps // size)
    # A gradient goes through a piece again anyway, and can then keep all that it works out.
    recompute = not fits_on_tape(32 * size, job.carry)

    def cut(x: Array) -> Array:
        padding = [(0, pieces * size - steps)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding, mode="edge").reshape(pieces, size, *x.shape[1:])

    @seldom
    def take(carry: Carry, varying: list, samples: Samples, first: Array) -> Sweep:
        stages = per_step.with_row(job.stages, [per_step.PerStep(x) for x in varying])
        piece = replace(
            job, stages=stages, carry=carry, samples=samples, count=job.count_from(first)
        )
        if job.length is not None or steps % size:
            piece = replace(piece, samples=samples.missing_from(end - first), length=end - first)
        return one_by_one(piece, report, recompute)

    def body(carry: Carry, row: tuple) -> tuple[Carry, tuple]:
        def skip() -> Sweep:
            like = jax.eval_shape(take, carry, *row)
            reports = jax.tree.map(unread, like.reports)
            return Sweep(carry, reports, jnp.zeros_like(like.loglik), jnp.array(True))

        wanted = carry.belief.starting | (row[-1] < at_least)
        swept = when(wanted, lambda: take(carry, *row), skip)
        return swept.carry, (swept._replace(carry=None), wanted)

    rows = jax.tree.map(cut, (per_step.rows_of(job.stages), job.samples))
    rows = *rows, size * jnp.arange(pieces)
    carry, (swept, taken) = scan(body, job.carry, rows, recompute=False)
    reports = jax.tree.map(lambda x: x.reshape(pieces * size, *x.shape[2:])[:steps], swept.reports)
    count = jnp.minimum(size * taken.sum(), steps)
    return Sweep(carry, reports, swept.loglik.sum(), swept.ok.all()), count


def _with_start(carry: Carry, start: Any) -> Carry:
    return carry._replace(belief=replace(carry.belief, start=start))


def in_chunks(chunk: Callable[[Job], Sweep], job: Job, size: int) -> Sweep:
    """Take `size` samples at a time, from a series of at least that many, with no `PerStep`."""

    def body(carry: Any, samples: Samples, start: Array, own: Array) -> tuple:
        length, count = jnp.minimum(own, job.end - start), job.count_from(start)
        samples = samples.missing_from(own)
        swept = chunk(replace(job, carry=carry, samples=samples, length=length, count=count))
        return swept.carry, swept.reports, (swept.loglik, swept.ok)

    carry, reports, (loglik, ok) = scan_in_chunks(body, job.carry, job.samples, size)
    return Sweep(carry, reports, loglik.sum(), ok.all())
