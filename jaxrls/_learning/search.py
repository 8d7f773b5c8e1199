"""The default search, as one compiled loop with one evaluation of the loss in each round.

It sizes the scales by `Strides`, measures the other units by a `Survey`, and descends. Wherever
the `Descent` ends, a whole survey has the last word: if that finds more, the descent goes on.
"""

import functools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._base import select
from .._execution import staged
from .chart import LOG, Vector
from .problem import Point, Problem, Progress, Scalar
from .quasi_newton import Descent
from .strides import Strides
from .survey import Survey

STRIDING, SURVEYING, DESCENDING = range(3)
#: The units are measured again once any scale has moved this far on its log scale.
DRIFT = 6.0
#: With more coordinates than this, a round is left to XLA.
SMALL = 16


class _Search(NamedTuple):
    """The state of each phase, and the one that is under way.

    Attributes:
        surveyed: Where the last survey began.
        last: The loss after the last whole survey.
        exact: Whether the descent ended with no more than rounding left of its step.
    """

    phase: Int[Array, ""]
    strides: Strides
    survey: Survey
    descent: Descent
    surveyed: Point
    last: Scalar
    exact: Bool[Array, ""]


def search(
    problem: Problem, x: Vector, task: Literal["minimise", "prepare", "verify"] = "minimise"
) -> Progress:
    """Go from x to a minimum, or only until the descent would begin, or just check x."""
    kinds, measured = problem.chart.kinds, problem.chart.measured

    def begin(problem: Problem, x: Vector) -> tuple[Progress, _Search, Vector]:
        progress, no = problem.before(x), jnp.array(False)
        here, unit = progress.best, progress.unit
        survey, descent = Survey.begin(problem, here, unit, no, no), Descent.begin(here, unit)
        phase, last = jnp.array(STRIDING), jnp.full_like(here.value, jnp.inf)
        return progress, _Search(phase, Strides.first(x), survey, descent, here, last, no), x

    def decide(
        problem: Problem, progress: Progress, state: _Search, trial: Point
    ) -> tuple[Progress, _Search, Vector]:
        """The search after a trial, and where to try next."""
        phase, strides, survey, descent, surveyed, last, exact = state
        here, unit, first = progress.best, progress.unit, jnp.isnan(progress.best.value)
        striding, surveying, descending = (phase == each for each in range(3))

        strides, by_strides = strides.after(problem, here, trial)
        survey, by_survey, found = survey.after(problem, here, trial, unit)
        onward, by_descent = descent.after(problem, here, trial, unit)
        accept = _by_phase(phase, by_strides, by_survey, by_descent)
        progress = progress.after(trial, accept, accept & ~first)
        best, unit = progress.best, jnp.where(surveying, found, unit)
        descent, flat = select(descending, onward, descent), problem.is_flat(best, unit)

        sized = striding & (strides.done | (task == "verify"))
        arrived = descending & (flat | descent.stalled)
        drifted = jnp.any((kinds == LOG) & (jnp.abs(best.x - surveyed.x) > DRIFT))
        begins = sized | arrived | (descending & drifted & measured.any())
        whole = arrived | (task != "minimise")
        survey = select(begins, Survey.begin(problem, best, unit, progress.active, whole), survey)
        surveyed = select(begins, best, surveyed)
        tiny = jnp.abs(descent.direction) <= problem.eps**0.5 * (unit + jnp.abs(best.x))
        exact = jnp.where(arrived, tiny.all() & problem.may_vanish & (best.value >= 0), exact)

        # A descent that has stalled in rounding is let off with a gradient that is nearly flat.
        ends = (begins | surveying) & survey.done
        slack = problem.noise(best) + problem.negligible(best)
        nearly = problem.steepness(best, unit) <= problem.tol**0.5 * problem.size(best.value)
        settled = flat | ((descent.stalled | (task == "verify")) & (nearly | exact))
        # Next to overflow, the slope of a scale that is running away can round to zero.
        settled &= ~jnp.any((kinds == LOG) & (best.x > 0.9 * math.log(jnp.finfo(x.dtype).max)))
        converged = ends & survey.moves & settled & (surveyed.value - best.value <= slack)
        in_vain = ends & survey.moves & ((last - best.value <= slack) | (task != "minimise"))
        last = jnp.where(ends & survey.moves, best.value, last)
        descent = select(ends, Descent.begin(best, unit), descent)

        phase = jnp.where(ends, DESCENDING, jnp.where(begins, SURVEYING, phase))
        stopped = converged | in_vain | (first & ~accept) | (progress.steps >= problem.max_steps)
        stopped |= problem.is_unbounded(best)
        progress = progress._replace(unit=unit, converged=converged, stopped=stopped)
        ahead = best.x + _by_phase(phase, strides.move, survey.move, descent.move)
        return progress, _Search(phase, strides, survey, descent, surveyed, last, exact), ahead

    def as_one(work: Callable) -> Callable:
        """A round is hundreds of tiny operations, which as one piece of work compile faster."""
        if len(x) > SMALL:
            return functools.partial(work, problem)
        # Under `shard_map`, such work must be given the problem's numbers, and not close over them.
        numbers, rest = eqx.partition(problem, lambda x: isinstance(x, jax.core.Tracer))
        whole = staged(lambda numbers, *args: work(eqx.combine(numbers, rest), *args), brief=True)
        return functools.partial(whole, numbers)

    def one_round(carry: tuple[Progress, _Search, Vector]) -> tuple:
        trial = problem.at(carry[2])
        return trial.value, as_one(decide)(*carry[:2], trial)

    return problem.until_stopped(one_round, as_one(begin)(x))


def _by_phase(phase: Array, striding: Array, surveying: Array, descending: Array) -> Array:
    return jnp.where(
        phase == STRIDING, striding, jnp.where(phase == SURVEYING, surveying, descending)
    )
