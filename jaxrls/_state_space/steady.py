"""The steady-state filter of a time-invariant model."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._base import (
    ArrayLike,
    Samples,
    WorkingPrecision,
    as_matrix,
    checks,
    common_dtype,
    per_step,
    precise,
    unwrap,
)
from .._base.boundary import precision_of
from .._base.keywords import Place
from .._base.labels import Labels
from .._filtering.driver import keywords_of, names_in, stages_of
from .._filtering.working import at_working_precision
from .._math import riccati
from .linear import SteadyStages
from .model import StateSpace
from .results import KalmanResult, KalmanState
from .stages import certain


class SteadyKalman(StateSpace):
    """What `Kalman.steady_state` gives, and describes."""

    model: StateSpace
    gain: Inexact[Array, "n *m"]
    cov: Inexact[Array, "n n"]
    predicted_cov: Inexact[Array, "n n"]
    ok: Bool[Array, ""]

    @property
    def precision(self) -> WorkingPrecision:
        """That of its `model`."""
        return precision_of(self.model)

    def forecast(
        self,
        state: KalmanState,
        steps: int,
        inputs: ArrayLike | None = None,
        *,
        regressors: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> KalmanResult:
        """The model's forecast, whose covariance grows."""
        return self.model.forecast(state, steps, inputs, regressors=regressors)

    def _regressor_eps(self, samples: Samples) -> float | tuple[float, ...]:
        return self.model._regressor_eps(samples)

    def _has_season(self) -> bool:
        return self.model._has_season()

    def _names(self, labels: Labels) -> Sequence[str]:
        return names_in(self.model, labels)

    def _keywords(self) -> dict[str, Place]:
        """Those that its gain does not depend on."""
        places = keywords_of(self.model)
        return {x: ("model", *places[x]) for x in ("control", "feedthrough") if x in places}

    def _stages(self) -> SteadyStages:
        linear = stages_of(self.model)
        own = {"form": "joseph", "valid": self.ok & linear.valid}
        return SteadyStages(**vars(linear) | own, predicted_cov=self.predicted_cov, cov=self.cov)


def steady_state(model: Any) -> SteadyKalman:
    given, model = model, unwrap(model)
    matrices = model.transition, model.observation, model.process_cov, model.observation_cov
    if per_step.rows_of(matrices):
        need = "steady_state needs constant matrices"
        raise ValueError(f"{need}, but the model has a PerStep. Use model.at(t).")
    if model.robust is not None:
        need = "A robust rule changes the gain with each sample, so it has no steady state"
        raise ValueError(f"{need}. Use run, or leave robust out.")
    steady = SteadyKalman(model, *_solve(given))
    checks.refuse_unless(
        steady.ok,
        "The model has no stable steady state: a state that does not decay is either hidden from"
        " observation, or on the edge of stability with no process_cov to drive it."
        " Use run instead.",
    )
    return steady


@precise
def _solve(model: StateSpace) -> riccati.SteadyState:
    dtype, stages = common_dtype(model), stages_of(at_working_precision(model))
    origin = certain(jnp.zeros(stages.n, dtype))
    (_, F, Q, *_), (_, H, R, *_) = stages.transition(origin, None), stages.observation(origin, None)
    K, cov, P, ok = riccati.solve(F, H, Q, as_matrix("observation_cov", R, len(H)))
    K, ok = K.reshape(len(F), *stages.measurement_shape(origin.mean, None)), ok & stages.check()
    K, cov, P = (jnp.where(ok, x, jnp.nan) for x in (K, cov, P))
    return riccati.SteadyState(K, cov, P, ok)
