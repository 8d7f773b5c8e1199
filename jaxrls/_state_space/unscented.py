"""The unscented Kalman filter."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import (
    Learnable,
    Samples,
    Value,
    Varying,
    WorkingPrecision,
    checks,
    is_concrete,
    parameter,
    unwrap,
)
from .._filtering.gaussian import Gaussian
from .._filtering.innovation import Linearization
from .._filtering.rule import Rule
from .._math.forms import CovarianceForm
from .._math.masked import finite_rows
from .._math.unscented import SigmaPoints
from .angles import Indices, check_indices
from .kalman import FirstStep, Form
from .nonlinear import Nonlinear, NonlinearStages


class UnscentedKalman(Nonlinear):
    """The model of `ExtendedKalman`, with f and h tried at sigma points instead of differentiated.

    It has the same methods. The 2n + 1 points lie α √(n + κ) columns of the lower Cholesky factor
    from the mean, and are drawn afresh for the update. They are drawn in as far as it takes to
    keep them within 3 radians along `state_angles`. A state must be able to hold them: with
    `precision="float32"`, keep its size below about 10,000 of its standard deviations.

    Args:
        transition: As for `ExtendedKalman`.
        observation: Likewise.
        process_cov: Q.
        observation_cov: R.
        prior: What is known at first. It must be finite, and may be singular.
        alpha: The spread of the points. Below 0.00024, or 0.037 in float32 work, they would
            be lost in rounding, so that much is used instead.
        beta: More weight for the mean's point in the covariance. 2 suits a Gaussian.
        kappa: More spread, above −n.
        form: As for `Kalman`.
        first_step: Likewise.
        robust: Likewise.
        angles: Likewise.
        state_angles: Likewise.
        precision: Likewise.

    Raises:
        ValueError: As for `ExtendedKalman`, and if `alpha` is not positive, `beta` is not finite,
            or `kappa` is not above −n.
        TypeError: As for `ExtendedKalman`.

    Warns:
        UserWarning: If β + α² κ / n is negative, when the points can give a negative variance.

    Examples:
        >>> from jaxrls import Gaussian, UnscentedKalman
        >>> prior = Gaussian([2.0], 1.0)
        >>> model = UnscentedKalman(lambda x: x, lambda x: x[0] ** 2, 0.0, 0.01, prior=prior)
        >>> print(model.forecast(model.init(), 1).prediction.round(2))  # The mean of x².
        [5.]
    """

    alpha: Value
    beta: Value
    kappa: Value

    def __init__(
        self,
        transition: Callable,
        observation: Callable,
        process_cov: Varying,
        observation_cov: Varying,
        *,
        prior: Gaussian,
        alpha: Learnable = 1.0,
        beta: Learnable = 2.0,
        kappa: Learnable = 0.0,
        form: Form = "joseph",
        first_step: FirstStep = "predict",
        robust: Rule | None = None,
        angles: Indices = (),
        state_angles: Indices = (),
        precision: WorkingPrecision = None,
    ):
        self.alpha, self.beta = parameter("alpha", alpha), parameter("beta", beta)
        self.kappa = parameter("kappa", kappa)
        how: dict = {"prior": prior, "form": form, "first_step": first_step, "robust": robust}
        how |= {"angles": angles, "state_angles": state_angles, "precision": precision}
        super().__init__(transition, observation, process_cov, observation_cov, **how)
        _warn_of_negative_weight(unwrap(self)._stages())

    def _stages(self) -> "UnscentedStages":
        return self._staged_as(UnscentedStages, self.alpha, self.beta, self.kappa)


class UnscentedStages(NonlinearStages):
    alpha: Any
    beta: Any
    kappa: Any

    def transition(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        sigma, angles = self._sigma_points(belief), self.state_angles
        values = jax.vmap(self.next_state, (0, None))(sigma.points(bool(angles)), u)
        value, F, misfit = sigma.regress(values, angles)
        return Linearization(value, F, self.process_cov(F) + misfit)

    def observation(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        at = (sigma := self._sigma_points(belief)).points(bool(self.angles))
        values, finite = finite_rows(lambda: jax.vmap(self.measured, (0, None), 1)(at, u))
        check_indices("angles", self.angles, len(values))
        value, H, misfit = sigma.regress(values.T, self.angles)
        R = self.observation_cov(H, compact=True)
        return Linearization(jnp.where(finite, value, jnp.nan), H, R, misfit=misfit)

    def check(self, samples: Samples | None = None) -> checks.Flag:
        for name in ("alpha", "beta", "kappa"):
            checks.scalar(name, getattr(self, name))
            checks.real(name, getattr(self, name))
        n, must = self.n, f"finite and above −{self.n}, the number of states"
        valid = checks.require("kappa", self.kappa, lambda xp, x: (x > -n) & (x < xp.inf), must)
        valid &= checks.positive("alpha", self.alpha) & checks.finite("beta", self.beta)
        return valid & super().check(samples)

    def _sigma_points(self, belief: CovarianceForm) -> SigmaPoints:
        spread = self.alpha, self.beta, self.kappa
        return SigmaPoints.of(belief.mean, belief.moments()[0], *spread, self.state_angles)


def _warn_of_negative_weight(stages: UnscentedStages) -> None:
    if all(map(is_concrete, values := (stages.alpha, stages.beta, stages.kappa))):
        alpha, beta, kappa = map(float, values)
        if beta + alpha**2 * kappa / stages.n < 0:
            checks.warn(
                "beta + alpha² kappa / n is negative, so the sigma points can give a negative"
                " variance, which the filter would take for zero. Raise beta or kappa."
            )
