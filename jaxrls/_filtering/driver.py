"""The one driver: from an estimator and its data to a result.

The functions here run under `jit`. What they are given has been converted already, and checked
as far as its values could be seen.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base import (
    PerStep,
    Record,
    at_precision,
    checks,
    common_dtype,
    is_concrete,
    per_step,
    replace,
    unwrap,
)
from .._base.keywords import Place, keywords_in
from .._base.labels import Labels, continued, labelled, labels_of, of_tables
from .._base.record import partial_method
from .._base.samples import Padding, Samples, check_length, until
from .._execution import Work, compiled, numbers_in, staged, work_of
from .._tables.dates import joined, warn_of_dates
from .loops import Job, Loop, Report, Sweep, through_time
from .state import check_state, state_is_ok
from .step import Stages, Step, despite


class Estimator(Record):
    """An immutable set of hyperparameters, with `init`, `step`, `run` and `loss`."""

    _state_type: ClassVar[type]
    _result_type: ClassVar[type]
    #: The fields of that result that are filled only when named in `keep`.
    _keepable: ClassVar[tuple[str, ...]]
    #: The names of the data, in the order in which `run` takes them.
    _data: ClassVar[tuple[str, str]]
    #: A step costs about this power of the number of states.
    _cost_exponent: ClassVar[int] = 2

    def at(self, index: int | slice | np.ndarray | Array) -> Self:
        """The model for one step (an integer) or for some (a slice) of its `PerStep` values.

        Args:
            index: The step or steps. An array picks several, as a slice does.

        Returns:
            The same kind of model. Each `PerStep` becomes that step's plain value, or a `PerStep`
                of the steps picked.

        Raises:
            ValueError: If `index` is out of range, or is a slice `a:b` that starts past the last
                entry.
        """
        return per_step.at(self, index)

    @abc.abstractmethod
    def _stages(self) -> Stages:
        """The stages of a step, on this model's values. The model is unwrapped by then."""

    @abc.abstractmethod
    def _arrange(self, data: Samples, length: Any, dtype: DTypeLike) -> tuple[Samples, checks.Flag]:
        """The data in the shapes that the stages take, and whether it is valid."""

    @abc.abstractmethod
    def _admit_sample(self, *data: Any, **named: Any) -> tuple[Samples, Labels]:
        """Convert the data arguments of `step`, and refuse what can be seen to be wrong."""

    def _keywords(self) -> dict[str, Place]:
        """The numeric arguments that one step of a stream may replace."""
        return keywords_in(self)

    def _check_state(self, state: Any) -> checks.Flag:
        """Refuse a caller's state that this model cannot go on from."""
        return True

    def _has_season(self) -> bool:
        """Whether it counts on its rows being evenly spaced through a calendar."""
        return False

    @partial_method
    def _names(self, labels: Labels) -> Sequence[str]:
        """Those of its coefficients or states, if it or the data's labels have any."""
        return ()

    @partial_method
    def _states(self) -> int:
        """How many states it has, if the shapes of its arguments do not show that."""
        return 1

    def _loop(self, job: Job) -> Loop:
        return through_time


def stages_of(model: Estimator) -> Any:
    return model._stages()


def states_of(model: Estimator, data: Any) -> int:
    """About the size of the state, with nothing traced: the longest axis other than time."""
    shapes = [np.shape(x)[1:] for x in jax.tree.leaves(data)]
    for x in jax.tree.leaves(model, lambda x: isinstance(x, PerStep)):
        shapes += [np.shape(leaf)[isinstance(x, PerStep) :] for leaf in jax.tree.leaves(x)]
    return max(model._states(), *(max(shape, default=1) for shape in shapes))


@work_of.register
def _work_of_series(model: Estimator, /, *data: object, **named: object) -> Work:
    """One series goes a step at a time, so the size of its work is that of a step."""
    if any(named.get(name) for name in ("parallel", "pooled")):
        return Work((data, named), numbers_in((model, data, named)))
    arrays = [x for x in jax.tree.leaves((data, named)) if hasattr(x, "shape")]
    return Work(arrays, states_of(model, arrays) ** model._cost_exponent)


def has_season(model: Estimator) -> bool:
    return model._has_season()


def keepable(model: Estimator) -> tuple[str, ...]:
    return model._keepable


def names_in(model: Estimator, labels: Labels) -> Sequence[str]:
    return model._names(labels)


def keywords_of(model: Estimator) -> dict[str, Place]:
    return model._keywords()


def admit_sample(model: Estimator, /, *data: Any, **named: Any) -> tuple[Samples, Labels]:
    return model._admit_sample(*data, **named)


def admit_state(model: Estimator, state: Any) -> None:
    """Refuse what can be seen to be wrong with a caller's state."""
    check_state(state, model._state_type)
    model._check_state(state)


def named_data(model: Estimator, /, *data: Any, **named: Any) -> dict[str, Any]:
    return dict(zip(model._data, data, strict=False)) | named


def check_labels(model: Estimator, state: Any, /, *data: Any, **named: Any) -> Labels:
    """The labels of a call's data and its model's `PerStep`s, once all objections are made."""
    tables = named_data(model, *data, **named)
    warn_of_dates(model._has_season, **{name: tables.get(name) for name in ("y", *model._data)})
    labels = continued(state, of_tables(**tables, **per_step.by_path(model)))
    return labels.naming(model._names(labels))


def with_labels(out: Any, labels: Labels, earlier: Any = None, length: Any = None) -> Any:
    """A result with the labels of the call. Its state's index ends at the last sample taken."""
    index = labels.index if length is None else None
    if length is not None and labels.index is not None and is_concrete(length):
        index = labels.index[: int(length)]
    labelled(out.state, labels._replace(index=joined(labels_of(earlier).index, index)))
    return labelled(out, labels)


def loss_of(model: object, name: str) -> Callable[..., Array]:
    """The estimator's method `_nll` or `_residual`. Each kind has those that make sense for it."""
    if not hasattr(model, f"_{name}"):
        raise TypeError(
            f"The {name} loss is not defined for model, which is a {type(model).__name__}."
            " Use losses.prediction_error, or a loss of your own."
        )
    return getattr(model, f"_{name}")


def prepare(model: Estimator, state: Any, data: Samples, length: Any, keep: tuple = ()) -> Job:
    """Unwrap, choose one precision, check, and start."""
    model, count, brief = unwrap(model), None, False
    if isinstance(length, Padding):
        count, length, brief = length.count, length.length, length.brief
    samples, valid = model._arrange(data, length, common_dtype(model, state, data))
    per_step.check_lengths(model, len(samples.y))
    model = per_step.map_rows(lambda x: until(length, x, None), model)
    stages = at_precision(model, samples.y.dtype)._stages()
    valid &= _check(stages, samples) & check_length(length, samples.y)
    if state is not None:
        valid &= model._check_state(state) & state_is_ok(state)
    carry = stages.start(state, samples)
    job = Job(stages, carry, samples, length, jnp.asarray(valid), keep, through_time, count, brief)
    return replace(job, loop=model._loop(job))


def _check(stages: Stages, samples: Samples) -> checks.Flag:
    """As one piece of work, which is one kernel to compile. A single sample is left to XLA."""
    if len(samples.y) == 1:
        return stages.check(samples)
    return staged(lambda stages: stages.check(samples), brief=True)(stages)


def sweep(job: Job, report: Report) -> Sweep:
    """Pass through the series. If anything is not ok, the log-likelihood is NaN."""
    swept = job.loop(job, report)
    ok = swept.ok & job.valid & job.stages.finite(swept.carry)
    ok = despite(job.stages.final_doubts(job.carry, swept.carry, job.samples, job.end), ok)
    return swept._replace(loglik=jnp.where(ok, swept.loglik, jnp.nan), ok=ok)


def staged_sweep(job: Job, report: Report) -> Sweep:
    """`sweep`, as one piece of work for the back end."""
    return _staged(functools.partial(sweep, report=report), job)


def _staged(whole: Callable[[Job], Sweep], job: Job) -> Sweep:
    """A pass through the series, by a back end. A single sample is not worth that."""
    if len(job.samples.y) == 1:
        return whole(job)
    if not job.stages.is_linear or job.stages.robust:
        return staged(whole, brief=job.brief)(job)
    job = replace(job, samples=job.samples._replace(seen=jnp.isfinite(job.samples.y)))
    return staged(whole, _behind_covariance, job.brief)(job)


def _behind_covariance(job: Job) -> tuple:
    seen = job.samples.seen
    return (job.stages, job.carry, seen, job.length), (seen, job.samples.y)


def result(model: Estimator, job: Job, unstaged: Loop | None = None) -> Any:
    """Sweep, by a back end or else by an `unstaged` loop, and assemble the estimator's result."""
    layout, unwanted = job.samples.layout, set(model._keepable) - set(job.keep)

    def whole(job: Job) -> Sweep:
        def report(step: Step) -> dict[str, Array]:
            return {k: x for k, x in job.stages.report(step, layout).items() if k not in unwanted}

        return (unstaged or sweep)(job, report)

    carry, fields, loglik, ok = whole(job) if unstaged else _staged(whole, job)
    state = job.stages.finish(carry, layout, ok)
    return model._result_type(**fields, state=state, loglik=loglik, ok=ok)


@functools.partial(compiled, static=["keep"])
def run(model: Estimator, state: Any, data: Samples, length: Any, keep: tuple[str, ...]) -> Any:
    return result(model, prepare(model, state, data, length, keep))


@functools.partial(compiled, static=["keep"])
def step(model: Estimator, state: Any, sample: Samples, keep: tuple[str, ...]) -> tuple[Any, Any]:
    """A run on one sample, split into the state and a row."""
    return split(run(model, state, as_series(sample), None, keep))


def as_series(sample: Samples) -> Samples:
    return jax.tree.map(lambda x: jnp.asarray(x)[None], sample)


def split(out: Any) -> tuple[Any, Any]:
    """The state and the row of a result of one sample."""
    rows = replace(out, state=None, loglik=None, ok=None)
    return out.state, replace(jax.tree.map(lambda x: x[0], rows), loglik=out.loglik, ok=out.ok)


@functools.partial(compiled, static=["layout", "y", "inputs", "dtype"])
def init(model: Estimator, layout: Any, y: tuple, inputs: tuple, dtype: DTypeLike | None) -> Any:
    """The state before samples whose arranged `y` and `inputs` have these shapes."""
    model = unwrap(model)
    dtype = common_dtype(model if dtype is None else jnp.zeros((), dtype))
    stages = at_precision(model, dtype)._stages()
    nothing = Samples(jnp.zeros((0, *y), dtype), jnp.zeros((0, *inputs), dtype), None, layout)
    return stages.finish(stages.start(None, nothing), layout, jnp.array(True))
