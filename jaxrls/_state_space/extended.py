"""The extended Kalman filter."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import Samples, Value, Varying, as_read, checks, function, per_step, release, unwrap
from .._filtering.gaussian import Gaussian, as_prior
from .._filtering.innovation import Linearization, PendingInnovation
from .._math.forms import COVARIANCE_FORMS, CovarianceForm
from .._math.masked import finite_rows
from .kalman import FirstStep, Form
from .model import StateSpace
from .stages import StateSpaceStages


class ExtendedKalman(StateSpace):
    """The model xₜ = f(xₜ₋₁) + noise(Q), yₜ = h(xₜ) + noise(R), linearised at each estimate.

    It has the methods of `Kalman`, apart from `steady_state` and `parallel=True`.

    Args:
        transition: f, of the state `(n,)`, and also of the input where `inputs` are given.
            It may be an equinox module, and may hold values to learn.
        observation: h, likewise. It gives a scalar or `(m,)`. It need have no value, nor a
            derivative, for a component that is missing.
        process_cov: Q.
        observation_cov: R.
        prior: What is known at first. It must be finite, to have a point to linearise at.
        form: As for `Kalman`.
        first_step: As for `Kalman`.

    Raises:
        ValueError: If `prior` is `None` or has an infinite variance, Q or R is not a covariance, Q
            does not match the prior, or `form` or `first_step` is unknown. The shapes that f and h
            give are checked when the filter runs.
        TypeError: If `transition` or `observation` is not callable, or `prior` is not a `Gaussian`.

    Examples:
        >>> from jaxrls import ExtendedKalman, Gaussian
        >>> prior = Gaussian([2.0], 1.0)
        >>> model = ExtendedKalman(lambda x: x, lambda x: x[0] ** 2, 0.1, 0.01, prior=prior)
        >>> print(model.run([9.0, 9.0, 9.0]).state.mean.round(2))
        [3.]
    """

    _transition: Any
    _observation: Any
    process_cov: Value
    observation_cov: Value
    prior: Gaussian
    form: Form = eqx.field(static=True)
    first_step: FirstStep = eqx.field(static=True)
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
        unwrap(self)._stages().check()

    @property
    def transition(self) -> Callable:
        """f, as it was given."""
        return release(self._transition)

    @property
    def observation(self) -> Callable:
        """h, as it was given."""
        return release(self._observation)

    def _stages(self) -> "ExtendedStages":
        f, h, Q, R = self._transition, self._observation, self.process_cov, self.observation_cov
        return ExtendedStages(Q, R, self.prior, f, h, form=self.form, first_step=self.first_step)


class ExtendedStages(StateSpaceStages):
    """f and h are held: `as_read` gives the functions."""

    f: Any
    h: Any

    def transition(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        x = belief.mean
        value, F = _linearize("transition", self.f, x, u)
        if value.shape != x.shape:
            must = f"give a state of shape {x.shape}"
            raise ValueError(f"transition must {must}, but gave shape {value.shape}.")
        return Linearization(value, F, self.process_cov(F))

    def observation(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        def rows() -> Array:
            return jnp.column_stack(_linearize("observation", self.h, belief.mean, u))

        # A NaN in H would pass for a missing row, so it must spoil the value instead.
        both, finite = finite_rows(rows)
        value, H = jnp.where(finite, both[:, 0], jnp.nan), both[:, 1:]
        return Linearization(value, H, self.observation_cov(H, compact=True))

    def innovation(
        self, belief: CovarianceForm, observation: Linearization, sample: Samples
    ) -> PendingInnovation:
        innovation = super().innovation(belief, observation, sample)
        return innovation._replace(predictable=~jnp.isnan(observation.value))

    def measurement_shape(self, x: Array, u: Array | None) -> tuple[int, ...]:
        return jax.eval_shape(lambda: _call(self.h, x, u)).shape

    def check(self, samples: Samples | None = None) -> checks.Flag:
        return checks.finite("prior's cov", self.prior.cov) & super().check(samples)


def _call(f: Any, x: Array, u: Array | None) -> Array:
    return jnp.asarray(as_read(f)(x) if u is None else as_read(f)(x, u))


def _linearize(name: str, f: Any, x: Array, u: Array | None) -> tuple[Array, Array]:
    checks.real("The state", x)

    def twice(x: Array) -> tuple[Array, Array]:
        value = jnp.atleast_1d(_call(f, x, u)).astype(x.dtype)
        if len(shape := value.shape) > 1:
            raise ValueError(f"{name} must give a scalar or a vector, but gave shape {shape}.")
        return value, value

    matrix, value = jax.jacfwd(twice, has_aux=True)(x)
    return value, matrix
