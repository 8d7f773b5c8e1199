"""The smoother: each filtered belief, updated once more by all that the later samples say.

That last update is the filter's own, so it inherits singular noise and the uninformed start. No
covariance is inverted or subtracted, which is where the usual recursions go wrong: one when
the filter grows certain of a direction, and the other when it is very unsure of one.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray

from .._base import (
    Padding,
    PerStep,
    Samples,
    as_matrix,
    diagonal,
    eps,
    per_step,
    precise,
    replace,
    until,
)
from .._base.boundary import as_results
from .._execution import scan, seldom, staged, when
from .._filtering import driver
from .._filtering.loops import Job, Sweep, through_time
from .._filtering.step import Step
from .._math import backward
from .._math.backward import Later
from .._math.belief import Measurement, ScalarUpdate, decorrelate, with_infinite
from .._math.circle import wrap
from .._math.forms import CovarianceForm, Joseph, SquareRoot, without_rounding
from .._math.numerics import abs2, outer, root, square_root, straight_through
from .._math.start import NEVER, Start
from .linear import LinearStages
from .results import SmoothResult


class Filtered(NamedTuple):
    """What the smoother needs of one step of the filter.

    Attributes:
        belief: The belief after the sample.
        measurement: What the sample said that was not certain already.
        scales: The states' standard deviations before it, as far as P holds them.
        pins: How many unknown directions it pinned.
        weight: What a robust rule gave it. `measurement` is weighted already.
    """

    belief: CovarianceForm
    measurement: Measurement
    scales: Float[Array, " n"]
    pins: Int[Array, ""]
    weight: Float[Array, ""] | None

    @staticmethod
    def of(step: Step) -> "Filtered":
        white, belief = decorrelate(step.innovation.measurement())[0], step.carry.belief
        # The other forms would gain nothing here, and can lose digits to a precise future.
        form = SquareRoot if isinstance(belief, SquareRoot) else Joseph
        news = white._replace(present=white.present & ~step.correction.foregone)
        belief, scales = form.like(belief, belief.mean.dtype), root(diagonal(step.predicted.P))
        pins = jnp.sum(news.present & ~step.correction.scored, dtype=jnp.int32)
        return Filtered(belief.with_start(), news, scales, pins, step.weight)

    def later_pins(self, lag: int | None = None) -> Int[Array, " T"]:
        """For a whole series: how many come after each sample, and within its `lag`."""
        so_far = self.pins.cumsum()
        return _ahead(so_far, lag, self.pins.sum()) - so_far

    def in_hindsight(self, end: Any, lag: int | None = None) -> "Filtered":
        """For a series of `end` samples: an estimate is blurred if the last that it hears of is."""
        start: Any = self.belief.start
        time = jnp.arange(len(start.blurred))
        last = jnp.any(start.blurred & (time == end - 1))
        start = start._replace(
            blurred=_ahead(jnp.where(time < end, start.blurred, last), lag, last)
        )
        return self._replace(belief=replace(self.belief, start=start))


@functools.partial(precise, static=["lag"])
def smooth(
    model: Any, state: None, data: Samples, padding: Padding | None, lag: int | None
) -> SmoothResult:
    with driver.prepared(model, state, data, padding) as job:
        return driver.staged_jobs(functools.partial(_both_ways, lag=lag), prepared(job))


@precise
def sample_posterior(model: Any, key: PRNGKeyArray, data: Samples) -> SmoothResult:
    """A result whose `mean` is a random path, and which has no `cov`.

    It is the smoothed mean when the prior, each transition and each measurement are all shifted
    by a draw of their own noise.
    """

    @staged
    def draw(job: Job, z: Array, w: Array, v: Array) -> SmoothResult:
        out = _both_ways(prepared(_shifted(job, w, v), z))
        known = out.ok & jnp.isfinite(diagonal(out.cov))
        path = wrap(out.mean, job.stages.state_angles)
        return replace(out, mean=jnp.where(known, path, jnp.nan), cov=None)

    with driver.prepared(model, None, data, None) as job:
        return draw(job, *standard_noise(key, job))


def standard_noise(key: PRNGKeyArray, job: Job) -> list[Array]:
    """Standard normal draws for the first state, each transition and each measurement."""
    y, n = job.samples.y, job.stages.n
    pairs = zip(jax.random.split(key, 3), [(n,), (len(y), n), y.shape], strict=True)
    return [jax.random.normal(key, shape, y.dtype) for key, shape in pairs]


def prepared(job: Job, draw: Inexact[Array, " n"] | None = None) -> Job:
    """Keep the prior out of P, and all that the start learns, until P is as wide by itself.

    They may be far wider than what the whole series leaves of them, and in P would cancel. Since
    the whole model is in view, unknown states are also put in units that give good pivots.
    """
    belief = job.carry.belief
    if belief.start is None:
        belief = belief.with_start()
    elif type(job.stages) is LinearStages:
        units = job.stages.natural_units()
        belief = replace(belief, mean=belief.mean / units, P=belief.P / outer(units, units))
        job = replace(job, stages=replace(job.stages, units=units))
    start = belief.start._replace(anchor=belief.mean).holding(belief.P, draw).waiting(NEVER)
    belief = replace(belief, mean=start.mean, start=start).with_cov(jnp.zeros_like(belief.P))
    return replace(job, carry=job.carry._replace(belief=belief))


def look_back(job: Job, filtered: Filtered, report: Any, lag: int | None = None) -> Any:
    """`report(belief, later, pins)` for each sample, where `later` is what those after it say.

    With a `lag`, only so many of them speak. What the next one, two, … `lag` samples say is then
    carried side by side, and each step lengthens every such span by a sample.
    """

    def body(said: Later, row: tuple) -> tuple[Later, Any]:
        (belief, own, scales, *_), (varying, u), pins = row
        moved = per_step.with_row(job.stages, varying).move(belief, u)
        F, Q, offset = moved.matrix, moved.cov, moved.offset_at(belief.mean)

        def lengthen(shorter: Later, span: Later) -> tuple[Later, Later]:
            return backward.pull_back(span, F, Q, offset), backward.join(shorter, own, scales)

        if lag is None:
            later = backward.pull_back(said, F, Q, offset)
            said = backward.join(later, own, scales)
        else:
            later, said = scan(lengthen, silence, said) if lag else (silence, said)
        return said, report(belief, later, pins)

    values = per_step.rows_of(job.stages), job.samples.inputs
    following = jax.tree.map(lambda x: jnp.concatenate([x[1:], x[-1:]]), values)
    end = silence = backward.silence(job.carry.belief.mean)
    if lag:
        end = jax.tree.map(lambda x: jnp.broadcast_to(x, (lag, *x.shape)), silence)
    rows = filtered, following, filtered.later_pins(lag)
    return scan(body, end, rows, reverse=True, count=job.count)[1]


def smoothed(
    belief: Any, said: Later, pins: Int[Array, ""], J: Array | None = None
) -> tuple[Array, Array, Array]:
    """The mean and the covariance given all the samples, and whether they are sound.

    J is more information which, like the tilt, is zero but has derivatives.
    """
    later = said.measurement
    anchor, P, parts = _updated(belief.at_anchor(), later)
    # A state that is all but certain holds only the rounding of those that feed it.
    P = without_rounding(P, jnp.where(diagonal(P) < 0, diagonal(belief.P).max(), 0))

    def tilted(mean: Array, cov: Array) -> tuple[Array, Array]:
        tilt, less = (said.tilt, 0) if J is None else (said.tilt - J @ mean, cov @ J @ cov)
        return straight_through((mean, cov), (mean + cov @ tilt, cov - less))

    def with_start(start: Start) -> tuple[Array, Array]:
        start, hidden = backward.regress(start, later, anchor, P, parts, pins)
        spread = start.cov()
        mean, cov = tilted(start.mean, P + spread)
        mean = jnp.where(jnp.isfinite(spread).all(), mean, jnp.nan)
        return mean, with_infinite(cov, hidden | start.unknown(P))

    mean, cov = belief.during_start(with_start, tilted(anchor, P))
    return mean, cov, jnp.all(diagonal(P) >= 0) & jnp.isfinite(mean).all()


def result(
    job: Job, filtered: Sweep, mean: Array, cov: Array, sound: Bool[Array, " T"]
) -> SmoothResult:
    ok = filtered.ok & until(job.count, sound, True).all()
    loglik = jnp.where(ok, filtered.loglik, jnp.nan)
    return SmoothResult(mean, cov, loglik, ok, filtered.reports.weight)


def reported(job: Job, *given: Any) -> tuple[Array, Array, Array]:
    """`smoothed`, in the model's own units and the type of the results."""
    mean, cov, sound = smoothed(*given)
    if (units := getattr(job.stages, "units", None)) is not None:
        mean, cov = mean * units, cov * outer(units, units)
    return as_results((wrap(mean, job.stages.state_angles), cov, sound))


def _updated(belief: CovarianceForm, later: Measurement) -> tuple[Array, Array, ScalarUpdate]:
    """The mean and P after `later`. A P that is far wider than that is updated through its root."""

    def update(belief: CovarianceForm) -> tuple[Array, Array, ScalarUpdate]:
        given, parts = belief.observe_each(later.H, later)
        return given.mean, given.P, parts

    if isinstance(belief, SquareRoot):
        return update(belief)
    rounding = eps(belief.P) ** 0.5 * (abs2(later.H) @ diagonal(belief.P))
    wide = jnp.any(later.present & (later.R > 0) & (rounding > later.R))
    rooted = seldom(lambda belief: update(SquareRoot.like(belief, belief.mean.dtype)))
    return when(wide, lambda: rooted(belief), lambda: update(belief))


def _both_ways(job: Job, lag: int | None = None) -> SmoothResult:
    filtered = driver.sweep(job, Filtered.of)
    rows = filtered.reports.in_hindsight(job.end, lag)
    return result(job, filtered, *look_back(job, rows, functools.partial(reported, job), lag))


def _ahead(rows: Array, lag: int | None, last: Array) -> Array:
    """For each row, the one that is `lag` later, or `last` if there is none."""
    known = rows[len(rows) if lag is None else lag :]
    return jnp.concatenate([known, jnp.full(len(rows) - len(known), last, rows.dtype)])


def _shifted(job: Job, w: Inexact[Array, "T n"], v: Inexact[Array, "T m"]) -> Job:
    """The job as the filter linearises it, with this standard noise added to every equation."""

    def equations(before: CovarianceForm, seen: Measurement, row: tuple) -> tuple:
        (varying, u, w, v), (H, y, R, present) = row, seen
        moved = per_step.with_row(job.stages, varying).move(before, u)
        push = moved.offset_at(before.mean) + square_root(moved.cov) @ w
        y += square_root(as_matrix("observation_cov", R, len(y))) @ v
        return (moved.cov, R, moved.matrix, H), jnp.where(present, y, jnp.nan), push

    def report(step: Step) -> tuple[CovarianceForm, Measurement]:
        return step.carry.belief.with_start(), step.innovation.measurement()

    first, (after, seen) = job.carry.belief.with_start(), job.loop(job, report).reports
    before = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs])[:-1], first, after)
    rows = per_step.rows_of(job.stages), job.samples.inputs, w, v
    matrices, y, push = jax.vmap(equations)(before, seen, rows)
    (Q, R, F, H), B = map(PerStep, matrices), jnp.eye(job.stages.n, dtype=y.dtype)
    stages = LinearStages(Q, R, None, F, H, B=B, first_step=job.stages.first_step)
    valid = job.valid & jnp.all(jnp.isfinite(y) == seen.present) & ~jnp.isinf(job.samples.y).any()
    samples = job.samples._replace(y=y, inputs=push)
    return replace(job, stages=stages, samples=samples, valid=valid, loop=through_time)
