"""The Kalman filter."""

from typing import Literal

import equinox as eqx

from .._base import (
    Samples,
    Value,
    Varying,
    WorkingPrecision,
    as_precision,
    checks,
    eps_of,
    per_step,
    unwrap,
)
from .._filtering.gaussian import Gaussian, as_prior, may_be_diffuse
from .._filtering.rule import Rule, as_rule
from .._math.forms import COVARIANCE_FORMS
from .angles import Indices, as_indices
from .linear import LinearStages
from .model import StateSpace
from .stages import options_of
from .steady import SteadyKalman, steady_state

Form = Literal["joseph", "sqrt", "standard", "information"]
FirstStep = Literal["predict", "update"]


class Kalman(StateSpace):
    """The model xₜ = F xₜ₋₁ + B uₜ + noise(Q), yₜ = H xₜ + D uₜ + noise(R), and its filter.

    Any matrix may be a `PerStep`, or wrapped to be learned. A scalar stands for a 1×1
    matrix. A covariance may also be a scalar (times the identity) or a vector (the
    diagonal), and may be singular.

    Args:
        transition: F, `(n, n)`.
        observation: H, `(m, n)`, or `(n,)` for one row.
        process_cov: Q.
        observation_cov: R.
        prior: What is known of the state at first. `None` is no knowledge, exactly.
        control: B, `(n, p)`.
        feedthrough: D, `(m, p)`.
        form: `"joseph"`, `"sqrt"`, `"standard"` or `"information"`.
        first_step: `"predict"` puts the prior one step before the first sample, and
            `"update"` puts it at the first sample.
        robust: A rule from `jaxrls.robust`, which gives outliers less weight.
        angles: The indices of the measurement's components that are angles, in radians. Their
            errors are taken the short way round the circle.
        state_angles: Those of the states that are. They are reported in (−π, π].
        precision: `"float32"` or `"float64"`, to work in. By default it is float64, or float32 on a
            device that is neither a CPU nor a GPU. It does not change the type of the results.

    Raises:
        ValueError: If the shapes disagree, a matrix is not finite, Q or R is not a covariance,
            `form`, `first_step` or `precision` is unknown, an index of an angle is out of range, or
            the form is `"information"` and R or the prior is singular. A `PerStep` H may hold NaN,
            for a missing component.
        TypeError: If `prior` is not a `Gaussian`, `robust` is not a rule, or the angles are not
            given by index.

    Examples:
        >>> from jaxrls import Kalman
        >>> F, H = [[1.0, 1.0], [0.0, 1.0]], [1.0, 0.0]  # Position and velocity.
        >>> out = Kalman(F, H, process_cov=0.01, observation_cov=1.0).run([1.0, 3.0, 5.0])
        >>> print(out.state.mean.round(2), out.identified)
        [5. 2.] [False  True  True]
    """

    transition: Value
    observation: Value
    process_cov: Value
    observation_cov: Value
    prior: Gaussian | None
    control: Value | None
    feedthrough: Value | None
    form: Form = eqx.field(static=True)
    first_step: FirstStep = eqx.field(static=True)
    robust: Rule | None
    angles: tuple[int, ...] = eqx.field(static=True)
    state_angles: tuple[int, ...] = eqx.field(static=True)
    precision: WorkingPrecision = eqx.field(static=True)
    _diffuse: bool = eqx.field(static=True)

    def __init__(
        self,
        transition: Varying,
        observation: Varying,
        process_cov: Varying,
        observation_cov: Varying,
        *,
        prior: Gaussian | None = None,
        control: Varying | None = None,
        feedthrough: Varying | None = None,
        form: Form = "joseph",
        first_step: FirstStep = "predict",
        robust: Rule | None = None,
        angles: Indices = (),
        state_angles: Indices = (),
        precision: WorkingPrecision = None,
    ):
        self.transition = per_step.varying("transition", transition)
        self.observation = per_step.varying("observation", observation)
        self.process_cov = per_step.varying("process_cov", process_cov)
        self.observation_cov = per_step.varying("observation_cov", observation_cov)
        self.prior = as_prior(prior)
        self.control = per_step.optional("control", control)
        self.feedthrough = per_step.optional("feedthrough", feedthrough)
        self.form = checks.choice("form", form, COVARIANCE_FORMS)
        self.first_step = checks.choice("first_step", first_step, ("predict", "update"))
        self.robust = as_rule(robust)
        self.angles = as_indices("angles", angles)
        self.state_angles = as_indices("state_angles", state_angles)
        self.precision = as_precision(precision)
        self._diffuse = may_be_diffuse(prior)
        unwrap(self)._stages().check()

    def steady_state(self) -> SteadyKalman:
        """The constant-gain filter that this one converges to, from the Riccati equation.

        It takes the predicted covariance to be the steady one, so it is too sure of itself at the
        start and after a gap. It starts from the prior's mean. With no prior it starts from the
        data: it is the exact filter until that has found every state to within ten steady
        standard deviations. Its attributes are:

        - `gain`: K = P Hᵀ (H P Hᵀ + R)⁻¹, `(n, m)`, or `(n,)` if `observation` is one row.
        - `predicted_cov`: P, the covariance just before a sample.
        - `cov`: The covariance after a sample.
        - `model` and `ok`: This model, and whether there is such a filter.

        Returns:
            The filter. It has the methods of `Kalman`, apart from `steady_state` and
                `parallel=True`.

        Raises:
            ValueError: If F, H, Q or R varies with time, the model has a robust rule, or no
                stable filter exists.
        """
        return steady_state(self)

    def _regressor_eps(self, samples: Samples) -> float:
        return eps_of((self.transition, self.observation))

    def _stages(self) -> LinearStages:
        F, H, B, D = self.transition, self.observation, self.control, self.feedthrough
        Q, R = self.process_cov, self.observation_cov
        how: dict = options_of(self) | {"diffuse": self._diffuse}
        return LinearStages(Q, R, self.prior, F, H, B=B, D=D, **how)
