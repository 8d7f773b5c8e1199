"""What the extended and the unscented filter share: a model that is given by two functions."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import (
    Samples,
    Value,
    Varying,
    WorkingPrecision,
    as_precision,
    as_read,
    checks,
    function,
    per_step,
    release,
    unwrap,
)
from .._filtering.driver import stages_of
from .._filtering.gaussian import Gaussian, as_prior
from .._filtering.innovation import Linearization, PendingInnovation
from .._filtering.rule import Rule, as_rule
from .._math.forms import COVARIANCE_FORMS, CovarianceForm
from .angles import Indices, as_indices
from .kalman import FirstStep, Form
from .model import StateSpace
from .stages import StateSpaceStages, options_of


class Nonlinear(StateSpace):
    """The model xₜ = f(xₜ₋₁) + noise(Q), yₜ = h(xₜ) + noise(R). A subclass linearises it."""

    _transition: Any
    _observation: Any
    process_cov: Value
    observation_cov: Value
    prior: Gaussian
    form: Form = eqx.field(static=True)
    first_step: FirstStep = eqx.field(static=True)
    robust: Rule | None
    angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    precision: WorkingPrecision = eqx.field(static=True)
    _shown = ("transition", "observation")

    def __init__(
        self,
        transition: Callable,
        observation: Callable,
        process_cov: Varying,
        observation_cov: Varying,
        *,
        prior: Gaussian,
        form: Form = "joseph",
        first_step: FirstStep = "predict",
        robust: Rule | None = None,
        angles: Indices = (),
        state_angles: Indices = (),
        precision: WorkingPrecision = None,
    ):
        if as_prior(prior) is None:
            must = "be Gaussian(mean, cov), to have a point to linearise at"
            raise checks.wrong("prior", must, None)
        self._transition = function("transition", transition)
        self._observation = function("observation", observation)
        self.process_cov = per_step.varying("process_cov", process_cov)
        self.observation_cov = per_step.varying("observation_cov", observation_cov)
        self.prior = prior
        self.form = checks.choice("form", form, COVARIANCE_FORMS)
        self.first_step = checks.choice("first_step", first_step, ("predict", "update"))
        self.robust = as_rule(robust)
        self.angles = as_indices("angles", angles)
        self.state_angles = as_indices("state_angles", state_angles)
        self.precision = as_precision(precision)
        stages_of(unwrap(self)).check()

    @property
    def transition(self) -> Callable:
        """f, as it was given."""
        return release(self._transition)

    @property
    def observation(self) -> Callable:
        """h, as it was given."""
        return release(self._observation)

    def _staged_as(self, kind: type, *more: Any) -> Any:
        f, h, Q, R = self._transition, self._observation, self.process_cov, self.observation_cov
        return kind(Q, R, self.prior, f, h, *more, **options_of(self))


class NonlinearStages(StateSpaceStages):
    """f and h are held. `next_state` and `measured` call them."""

    f: Any
    h: Any

    def next_state(self, x: Float[Array, " n"], u: Array | None) -> Float[Array, " n"]:
        value = _vector("transition", self.f, x, u)
        if value.shape != x.shape:
            must = f"give a state of shape {x.shape}"
            raise ValueError(f"transition must {must}, but gave shape {value.shape}.")
        return value

    def measured(self, x: Float[Array, " n"], u: Array | None) -> Float[Array, " m"]:
        return _vector("observation", self.h, x, u)

    def innovation(
        self, belief: CovarianceForm, observation: Linearization, sample: Samples
    ) -> PendingInnovation:
        innovation = super().innovation(belief, observation, sample)
        return innovation._replace(predictable=~jnp.isnan(observation.value))

    def start(self, state: Any, samples: Samples) -> Any:
        checks.real("The state", samples.y)
        return super().start(state, samples)

    def measurement_shape(self, x: Array, u: Array | None) -> tuple[int, ...]:
        return jax.eval_shape(lambda: _call(self.h, x, u)).shape

    def check(self, samples: Samples | None = None) -> checks.Flag:
        return checks.finite("prior's cov", self.prior.cov) & super().check(samples)


def _call(f: Any, x: Array, u: Array | None) -> Array:
    return jnp.asarray(as_read(f)(x) if u is None else as_read(f)(x, u))


def _vector(name: str, f: Any, x: Array, u: Array | None) -> Array:
    value = jnp.atleast_1d(_call(f, x, u)).astype(x.dtype)
    if len(shape := value.shape) > 1:
        raise ValueError(f"{name} must give a scalar or a vector, but gave shape {shape}.")
    return value
