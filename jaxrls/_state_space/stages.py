"""The stages that every Kalman filter shares. A filter adds `transition` and `observation`."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import (
    Layout,
    Samples,
    as_matrix,
    at_precision,
    check_size,
    checks,
    diagonal,
    eps,
    per_step,
    select,
)
from .._filtering.gaussian import check_gaussian, needs_inverse, to_belief
from .._filtering.innovation import Linearization, PendingInnovation
from .._filtering.rule import warn_if_powerless
from .._filtering.state import Carry, carry_of
from .._filtering.step import CANCELLED, Doubts, Stages, Step
from .._math.belief import Correction, Measurement
from .._math.circle import wrap
from .._math.forms import COVARIANCE_FORMS, CovarianceForm, Joseph
from .._math.numerics import hermitian
from .angles import check_indices, from_wrapped, nearest, wrapped
from .results import KalmanState

#: A filter is not ok once rounding has swallowed this much of what it should have learned.
MOST_SWALLOWED = 0.1
SWALLOWED = (
    "its updates are too small for the last digit of the estimate. Subtract the data's level, or"
    ' use precision="float64"'
)
BLURRED = (
    'float32 cannot tell which samples identify the state. Use precision="float64", or a prior'
)
INFINITE = "y holds an infinity, where NaN marks what is missing"


class StateSpaceStages(Stages):
    """xₜ = transition(xₜ₋₁) + noise(Q), and yₜ = observation(xₜ) + noise(R).

    Attributes:
        Q: `process_cov`, as given: a scalar, a diagonal or a matrix.
        R: `observation_cov`, likewise.
        prior: A `Gaussian`, or None.
        form: The name of the form.
        first_step: `"predict"` or `"update"`.
        diffuse: Whether the prior may have an infinite variance.
        angles: Which components of the measurement are angles.
        state_angles: Which states are.
        valid: What the model has found by checks of its own.
    """

    Q: Any
    R: Any
    prior: Any
    form: str = eqx.field(static=True, default="joseph", kw_only=True)
    first_step: str = eqx.field(static=True, default="predict", kw_only=True)
    diffuse: bool = eqx.field(static=True, default=False, kw_only=True)
    angles: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)
    state_angles: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)
    valid: checks.Flag = eqx.field(default=True, kw_only=True)

    @abc.abstractmethod
    def transition(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        """The next state as a linear function of the last."""

    def move(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        """`transition` as the filter and the smoother take it: with the angles wrapped first."""
        return from_wrapped(lambda belief: self.transition(belief, u), belief, self.state_angles)

    @abc.abstractmethod
    def observation(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        """The measurement as a linear function of the state."""

    @property
    def n(self) -> int:
        """How many states there are."""
        return (*self.prior.mean.shape, *self.prior.cov.shape, *per_step.entry_shape(self.Q), 1)[0]

    def process_cov(self, F: Array) -> Array:
        """Q as a matrix that goes with F."""
        return as_matrix("process_cov", self.Q, len(F)).astype(F.dtype)

    def process_variances(self) -> Float[Array, " n"]:
        """The diagonal of Q, in the units of the belief."""
        Q = as_matrix("process_cov", self.Q, self.n, compact=True)
        return diagonal(Q) if Q.ndim == 2 else Q.real

    def observation_cov(self, H: Array, compact: bool = False) -> Array:
        """R as a matrix that goes with H, or if `compact` and it can be, as its diagonal."""
        return as_matrix("observation_cov", self.R, len(H), compact=compact).astype(H.dtype)

    @abc.abstractmethod
    def measurement_shape(self, x: Array, u: Array | None) -> tuple[int, ...]:
        """The shape of one sample of y, `()` or `(m,)`, for forecasts and simulations."""

    def check(self, samples: Samples | None = None) -> checks.Flag:
        check_size("process_cov", per_step.entry_shape(self.Q), self.n)
        check_indices("state_angles", self.state_angles, self.n)
        if samples is not None and (self.angles or self.state_angles):
            checks.real("A model with angles, and its data,", samples.y)
        if self.robust and samples is None:
            warn_if_powerless(self.robust, per_step.entries(self.R))
        definite, valid = needs_inverse(self.form), self.valid & self.check_rule()
        valid &= per_step.check_covariance("process_cov", self.Q)
        valid &= per_step.check_covariance("observation_cov", self.R, definite)
        return valid & check_gaussian("prior's", self.prior, definite, self.n)

    def start(self, state: KalmanState | None, samples: Samples) -> Carry:
        form, n, dtype = COVARIANCE_FORMS[self.form], self.n, samples.y.dtype
        if state is None:
            belief = to_belief(form, self.prior, (n,), dtype, self.diffuse)
            carry = Carry(
                belief, started=jnp.array(False), swallowed=jnp.zeros((), samples.y.real.dtype)
            )
        elif state.mean.shape == (n,):
            carry = at_precision(carry_of(state), dtype)
            carry = carry._replace(belief=form.like(carry.belief, dtype))
        else:
            raise ValueError(
                f"state has a mean of shape {state.mean.shape}, but the model has {n} states."
                " Take the state from a model of the same size, or use jax.vmap for a batch."
            )
        return carry._replace(streaks=self.streaks(carry))

    def predict(self, carry: Carry, sample: Samples) -> Carry:
        belief = self.propagate(carry.belief, sample.inputs)
        if self.first_step == "update":
            belief = select(carry.started, belief, carry.belief)
        return carry._replace(belief=belief, started=jnp.array(True))

    def propagate(self, belief: CovarianceForm, u: Array | None) -> CovarianceForm:
        """The belief one step later: the time update."""
        moved = self.move(belief, u)
        return belief.predict(moved.matrix, moved.cov, moved.value, moved.offset_at(belief.mean))

    def linearize(self, belief: CovarianceForm, sample: Samples) -> Linearization:
        observation, m = self.observation(belief, sample.inputs), len(sample.y)
        if observation.value.shape != (m,):
            raise ValueError(
                f"y has {m} component{'s' * (m != 1)} a sample, but observation gives"
                f" {len(observation.value)}. Time is the first axis of y; use jax.vmap for a batch"
                " of series."
            )
        check_indices("angles", self.angles, m)
        return observation

    def innovation(
        self, belief: CovarianceForm, observation: Linearization, sample: Samples
    ) -> PendingInnovation:
        return nearest(super().innovation(belief, observation, sample), belief, self.angles)

    def condition(self, carry: Carry, measurement: Measurement) -> tuple[Carry, Correction]:
        carry, correction = super().condition(carry, measurement)
        return carry._replace(swallowed=carry.swallowed + correction.swallowed), correction

    def doubts(self, step: Step) -> Doubts:
        belief, H = step.carry.belief, step.innovation.observed.H
        refill = self.process_variances()
        found = {CANCELLED: belief.has_cancelled(step.predicted, H, step.correction.exact, refill)}
        if eps(H) > 1e-10:
            found[BLURRED] = belief.starting & (belief.start is not None and belief.start.blurred)
        return found

    def final_doubts(self, first: Carry, last: Carry, samples: Samples, end: Any) -> Doubts:
        return {INFINITE: jnp.isinf(samples.y).any(), SWALLOWED: last.swallowed > MOST_SWALLOWED}

    def report(self, step: Step, layout: Layout) -> dict[str, Any]:
        before, after = (wrapped(x, self.state_angles) for x in (step.predicted, step.carry.belief))
        row = super().report(step, layout)
        row["prediction"] = wrap(row["prediction"].ravel(), self.angles).reshape(layout.shape)
        predicted = {"predicted_mean": before.mean, "predicted_cov": lambda: hermitian(before.cov)}
        return {**row, "mean": after.mean, "cov": after.cov, **predicted}

    def finite(self, carry: Carry) -> Bool[Array, ""]:
        return super().finite(carry) & jnp.isfinite(carry.belief.P).all()

    def finish(self, carry: Carry, layout: Layout, ok: Bool[Array, ""]) -> KalmanState:
        # All models of a size and form hand out states of one structure.
        belief = wrapped(carry.belief, self.state_angles).with_start()
        return KalmanState(carry._replace(belief=belief, memory=None), carry.memory, ok=ok)


def options_of(model: Any) -> dict[str, Any]:
    """The arguments that every filter hands on to its stages."""
    names = "form", "first_step", "robust", "angles", "state_angles"
    return {name: getattr(model, name) for name in names}


def certain(x: Array) -> CovarianceForm:
    """The belief that the state is x."""
    return Joseph.of(x, jnp.zeros((len(x), len(x)), x.dtype))
