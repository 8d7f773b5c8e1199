"""A model's step as a `Recurrence`, and the state that it starts from."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import PerStep, at_precision, checks, common_dtype, per_step
from .._base.arrays import with_real_type
from .._base.boundary import working_dtype
from .._base.keywords import Place, value_at, with_value
from .._execution import Recurrence, compiled, current_precision
from .._filtering import driver, failure
from .._filtering.driver import Estimator
from .._filtering.loops import Job, Report, Sweep
from .._filtering.state import state_is_ok
from .keywords import for_one_step

#: The keywords of a step that replace an argument, with their places.
Places = tuple[tuple[str, Place], ...]


class Step(NamedTuple):
    """From the state, the values given by name, and the model, to the next state and a row.

    Attributes:
        causes: Why the step is not ok, for each status from 1 on.
    """

    recurrence: Recurrence
    causes: list[str]


def step_for(model: Estimator, state: Any, given: Mapping, places: Places, keep: tuple) -> Step:
    """One at the current precision. Models of one kind and size share it, whatever their values."""
    leaves, structure = jax.tree.flatten((state, given, model))
    return _traced(structure, tuple(map(jax.typeof, leaves)), places, keep, current_precision())


@functools.lru_cache(256)
def _traced(structure: Any, types: tuple, places: Places, keep: tuple, precision: Any) -> Step:
    causes: list[str] = []

    def advance(state: Any, given: dict, model: Estimator) -> tuple:
        faults = {failure.BROKEN: ~state_is_ok(state)}

        def sweep(job: Job, report: Report) -> Sweep:
            swept = driver.sweep(job, lambda x: (report(x), failure.faults_of(job.stages, x)))
            faults.update((cause, found[0]) for cause, found in swept.reports[1].items())
            faults.update(job.stages.final_doubts(job.carry, swept.carry, job.samples, job.end))
            return swept._replace(reports=swept.reports[0])

        model, sample = taking(model, given, places)
        with driver.prepared(model, state, driver.as_series(sample), None, keep) as job:
            after, row = driver.split(driver.result(model, job, sweep))
        causes[:] = *faults, failure.VAGUE
        # A state that has broken down is no fault of the sample's.
        valid = (job.valid | faults[failure.BROKEN]) & checks.not_infinite("y", job.samples.y)
        return (
            valid,
            after,
            at_precision(row, precision.result),
            _status(row.ok, [*faults.values()]),
        )

    shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types)
    return Step(Recurrence(compiled(advance), *structure.unflatten(shapes)), causes)


def taking(model: Estimator, given: Mapping, places: Places) -> tuple[Estimator, Any]:
    """The model for one step, and its sample."""
    data = {name: x for name, x in given.items() if name not in dict(places)}
    sample = driver.admit_sample(model, **data)[0]
    return for_one_step(model, dict(places), given, sample.y), sample


@functools.partial(compiled, static=["places"])
def settled(model: Estimator, state: Any, given: Mapping, places: Places) -> Any:
    """`state`, or the model's start, in the form and the precision that this step leaves it in."""
    sample, dtype = taking(model, given, places)[1], common_dtype(model, given)
    model = per_step.at(model, slice(1))
    place = dict(places).get("transition")
    if place and not isinstance(F := value_at(model, place), PerStep):
        # The start then allows for uneven steps.
        model = with_value(model, place, PerStep(F[None]))
    data = driver.as_series(sample._replace(y=jnp.asarray(sample.y, dtype)))
    ok = jnp.array(True) if state is None else state_is_ok(state)
    with driver.prepared(model, state, data, None) as job:
        return job.stages.finish(job.carry, job.samples.layout, ok)


def as_taken(given: Mapping) -> dict[str, jax.ShapeDtypeStruct]:
    """The shapes and types in which a step takes these values: no wider than the work's."""

    def taken(x: Any) -> jax.ShapeDtypeStruct:
        real = working_dtype() if jnp.finfo(x.dtype).bits == 64 else "float32"
        return jax.ShapeDtypeStruct(x.shape, with_real_type(x, real))

    return {name: taken(jax.typeof(x)) for name, x in given.items()}


def _status(ok: Array, faults: list[Array]) -> Array:
    status = jnp.int32(len(faults) + 1)
    for number, found in reversed(list(enumerate(faults, 1))):
        status = jnp.where(found, number, status)
    return jnp.where(ok, 0, status)
