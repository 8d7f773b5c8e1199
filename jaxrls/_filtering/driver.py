"""The one driver: from an estimator and its data to a result.

The functions here run under `jit`. What they are given has been converted already, and checked
as far as its values could be seen.
"""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base import (
    PerStep,
    Record,
    checks,
    common_dtype,
    is_concrete,
    per_step,
    precise,
    replace,
)
from .._base.boundary import as_results, with_regressor_eps
from .._base.digits import with_digits_of
from .._base.keywords import Place, keywords_in
from .._base.labels import Labels, continued, labelled, labels_of, of_tables
from .._base.record import partial_method
from .._base.samples import Padding, Samples, check_length, until
from .._execution import Work, numbers_in, staged, work_of
from .._tables.dates import joined, warn_of_dates
from .loops import Job, Loop, Report, Sweep, through_time
from .state import check_state, state_is_ok
from .step import Stages, Step, despite
from .working import at_working_precision

Out = TypeVar("Out")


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
    def _arrange(self, data: Samples, length: Any) -> tuple[Samples, checks.Flag]:
        """The data in the shapes that the stages take, and whether it is valid."""

    def _regressor_eps(self, samples: Samples) -> float | tuple[float, ...]:
        """The machine epsilon that the arranged regressors came with, or F and H."""
        return samples.layout.regressor_eps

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


@contextlib.contextmanager
def prepared(
    model: Estimator, state: Any, data: Samples, length: Any, keep: tuple = ()
) -> Iterator[Job]:
    """Unwrap, check and start. Meanwhile, rank is judged by the type that the regressors had."""
    given, count, brief = model, None, False
    if isinstance(length, Padding):
        count, length, brief = length.count, length.length, length.brief
    model = at_working_precision(model, whole=np.shape(data.y)[:1] != (1,))
    arranged, valid = model._arrange(data, length)
    samples = arranged.astype(common_dtype(model, state, arranged))
    per_step.check_lengths(model, len(samples.y))
    model = per_step.map_rows(lambda x: until(length, x, None), model)
    with with_regressor_eps(given._regressor_eps(samples)):
        stages = model._stages()
        valid &= _check(stages, samples) & check_length(length, samples.y)
        if state is not None:
            valid &= model._check_state(state) & state_is_ok(state)
        carry, valid = stages.start(state, samples), jnp.asarray(valid)
        job = Job(stages, carry, samples, length, valid, keep, through_time, count, brief, arranged)
        yield replace(job, loop=model._loop(job))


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
        return staged_jobs(whole, job)
    job = replace(job, given=job.given._replace(seen=jnp.isfinite(job.given.y)))
    return staged_jobs(whole, job, common=_behind_covariance)


def staged_jobs(whole: Callable[..., Out], *jobs: Job, common: Callable | None = None) -> Out:
    """`staged`, on the samples as they were given. A back end converts each as it reads it."""
    dtype = jobs[0].samples.y.dtype

    def converting(*jobs: Job) -> Out:
        return whole(*(replace(job, samples=job.samples.astype(dtype)) for job in jobs))

    given = (replace(job, samples=job.given, given=None) for job in jobs)
    return staged(converting, common, jobs[0].brief)(*given)


def _behind_covariance(job: Job) -> tuple:
    seen = job.samples.seen
    return (job.stages, job.carry, seen, job.length), (seen, job.samples.y)


def result(model: Estimator, job: Job, unstaged: Loop | None = None) -> Any:
    """Sweep, by a back end or else by an `unstaged` loop, and assemble the estimator's result."""
    layout, unwanted = job.samples.layout, set(model._keepable) - set(job.keep)

    def whole(job: Job) -> Sweep:
        def report(step: Step) -> dict[str, Array]:
            row = job.stages.report(step, layout)
            wanted = ((name, x) for name, x in row.items() if name not in unwanted)
            return as_results({name: x() if callable(x) else x for name, x in wanted})

        carry, fields, loglik, ok = (unstaged or sweep)(job, report)
        state = job.stages.finish(carry, layout, ok)
        # Rounded here, its arrays need no kernel each.
        return Sweep((state, as_results(state)), fields, as_results(loglik), ok)

    (exact, state), fields, loglik, ok = whole(job) if unstaged else _staged(whole, job)
    state = exact if unstaged or len(job.samples.y) == 1 else with_digits_of(exact, state)
    return model._result_type(**fields, state=state, loglik=loglik, ok=ok)


@functools.partial(precise, static=["keep"])
def run(model: Estimator, state: Any, data: Samples, length: Any, keep: tuple[str, ...]) -> Any:
    with prepared(model, state, data, length, keep) as job:
        return result(model, job)


@functools.partial(precise, static=["keep"])
def step(model: Estimator, state: Any, sample: Samples, keep: tuple[str, ...]) -> tuple[Any, Any]:
    """A run on one sample, split into the state and a row."""
    return split(run(model, state, as_series(sample), None, keep))


def as_series(sample: Samples) -> Samples:
    return jax.tree.map(lambda x: jnp.asarray(x)[None], sample)


def split(out: Any) -> tuple[Any, Any]:
    """The state and the row of a result of one sample."""
    rows = replace(out, state=None, loglik=None, ok=None)
    return out.state, replace(jax.tree.map(lambda x: x[0], rows), loglik=out.loglik, ok=out.ok)


def init(model: Estimator, layout: Any, y: tuple, inputs: tuple, dtype: DTypeLike | None) -> Any:
    """The state before samples whose arranged `y` and `inputs` have these shapes."""
    return _init(model, None if dtype is None else np.zeros((), dtype), layout, y, inputs)


def _typed_by(model: Estimator, like: Any, *_: object) -> Any:
    return model if like is None else like


@functools.partial(precise, static=["layout", "y", "inputs"], typed_by=_typed_by)
def _init(model: Estimator, like: Any, layout: Any, y: tuple, inputs: tuple) -> Any:
    model = at_working_precision(model, whole=False)
    dtype, stages = common_dtype(_typed_by(model, like)), model._stages()
    nothing = Samples(jnp.zeros((0, *y), dtype), jnp.zeros((0, *inputs), dtype), None, layout)
    return stages.finish(stages.start(None, nothing), layout, jnp.array(True))
