"""Why a run was not ok. Nothing here is compiled unless one has failed."""

import collections
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._base import Samples, checks, fault_of_basis, owned, precise, unwrap
from .._base.arrays import Tree
from .._base.labels import Labels, continued, labelled
from . import driver
from .loops import through_time
from .state import state_is_ok
from .step import Doubts, Stages, Step

BROKEN = "the state that it began from had broken down already. Go on from an earlier one"
VAGUE = "its numbers overflowed or lost all their digits. Look for an unstable model"
#: In the order of `faults_of`, from the most telling. An estimator's own doubts come before them.
_CAUSES = (
    "the estimate or its variance overflowed or became NaN. Look for an unstable model, a function"
    " that has no value there, a long stretch without information, or extreme units",
    'rounding made a variance negative. Use form="sqrt", or no prior in place of a wide one',
    "the measurement contradicts what the model takes for certain. Give it some noise",
    "the log-likelihood overflowed. Look for a wild value, or extreme units",
)


def heard(out: Tree, model: Any, state: Any, data: Samples, length: Any = None) -> Tree:
    """`out`, with a warning if it is not ok. The rest are the arguments that `driver.run` had."""
    return checks.heard(out, lambda: cause(model, state, data, length))


def checked_step(model: Any, state: Any, sample: Samples, labels: Labels, keep: Any) -> Any:
    """All of `step` but the conversion of its data: with labels, and a warning if it is not ok."""
    driver.admit_state(model, state)
    labels, keep = continued(state, labels), checks.kept(keep, driver.keepable(model))
    after, row = driver.step(model, owned(state), sample, keep)
    checks.heard(row, lambda: cause(model, state, driver.as_series(sample)))
    return labelled(after, labels), row


def cause(model: Any, state: Any, data: Samples, length: Any = None) -> str:
    if state is not None and not state_is_ok(state):
        return BROKEN
    valid, by_cause, doubts = _faults(model, state, data, length)
    faults = np.column_stack(list(by_cause.values()))
    if not valid:
        # What could be seen has been refused already, unless the model was never constructed.
        try:
            driver.stages_of(unwrap(model)).check()
        except ValueError as error:
            return str(error).rstrip(".")
        basis = getattr(unwrap(model), "basis", None)
        return fault_of_basis(basis, data) or "an argument is invalid"
    if not faults[:length].any():
        return next((cause for cause, found in doubts.items() if found), VAGUE)
    sample, kind = np.argwhere(faults)[0]
    return f"at sample {sample}, {list(by_cause)[kind]}"


def faults_of(stages: Stages, step: Step) -> Doubts:
    """For each cause, from the most telling, whether this step shows it."""
    scored = jnp.isfinite(step.correction.loglik).all()
    sound = stages.finite(step.carry), step.carry.belief.ok, step.correction.ok, scored
    shared = {cause: ~x for cause, x in zip(_CAUSES, sound, strict=True)}
    return collections.OrderedDict(step.doubts | shared)


@precise
def _faults(
    model: driver.Estimator, state: Any, data: Samples, length: Any
) -> tuple[Bool[Array, ""], dict[str, Bool[Array, " T"]], Doubts]:
    """Whether the arguments are valid, the samples that show each cause, and the final doubts."""
    with driver.prepared(model, state, data, length) as job:
        swept = through_time(job, functools.partial(faults_of, job.stages))
        doubts = job.stages.final_doubts(job.carry, swept.carry, job.samples, job.end)
    return job.valid, swept.reports, doubts
