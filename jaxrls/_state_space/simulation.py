"""Running a model with no data: forecasts and simulations."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._base import Samples, as_matrix, common_dtype, per_step, precise, select, unwrap
from .._execution import scan, staged
from .._filtering import driver
from .._filtering.loops import Job
from .._math.circle import wrap
from .._math.numerics import square_root
from .angles import check_indices
from .results import KalmanResult, KalmanState, Sample
from .smoother import standard_noise
from .stages import certain


@functools.partial(precise, static=["steps"])
def forecast(model: Any, state: KalmanState, steps: int, inputs: Any) -> KalmanResult:
    return driver.run(model, state, missing(model, state, steps, inputs), None, ())


@functools.partial(precise, static=["steps"])
def sample(
    model: Any, state: Any, key: PRNGKeyArray, steps: int, inputs: Any
) -> tuple[Sample, Any, Any]:
    """A simulated series; whether it had a finite covariance to start from; and if it was valid."""
    data = missing(model, state, steps, inputs)
    with driver.prepared(model, state, data, None) as job:
        belief, (z, w, v) = job.carry.belief, standard_noise(key, job)
        paths = staged(_simulate)(job, belief.mean + square_root(belief.moments()[0]) @ z, w, v)
    states, observations = (jnp.where(job.valid & belief.identified, x, jnp.nan) for x in paths)
    return Sample(states, observations.reshape(data.y.shape)), belief.identified, job.valid


def _simulate(job: Job, x: Array, w: Array, v: Array) -> Sample:
    """From x, with standard normal noise w for the states and v for the measurements."""

    def body(carry: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], Sample]:
        (x, started), (varying, u, w, v) = carry, row
        stages = per_step.with_row(job.stages, varying)
        mean, _, Q, *_ = stages.move(certain(x), u)
        x = select(started | (stages.first_step == "predict"), mean + square_root(Q) @ w, x)
        y, H, R, *_ = stages.observation(certain(x), u)
        check_indices("angles", stages.angles, len(y))
        y = wrap(y + square_root(as_matrix("observation_cov", R, len(v))) @ v, stages.angles)
        present = jnp.isfinite(H).all(axis=1)
        sound = jnp.all(jnp.isfinite(y) | ~present)
        return (x, jnp.array(True)), Sample(
            jnp.where(sound, wrap(x, stages.state_angles), jnp.nan), jnp.where(present, y, jnp.nan)
        )

    rows = per_step.rows_of(job.stages), job.samples.inputs, w, v
    return scan(body, (x, job.carry.started), rows)[1]


def missing(model: Any, state: KalmanState | None, steps: int, inputs: Any) -> Samples:
    """A series of `steps` samples, none of them present."""
    x = (model.init() if state is None else state).mean
    u = None if inputs is None else jnp.zeros(inputs.shape[1:], common_dtype(inputs))
    shape = driver.stages_of(unwrap(model)).measurement_shape(x, u)
    return Samples(jnp.full((steps, *shape), jnp.nan), inputs)
