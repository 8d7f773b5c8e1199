"""The extended Kalman filter."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._filtering.innovation import Linearization
from .._math.forms import CovarianceForm
from .._math.masked import finite_rows
from .nonlinear import Nonlinear, NonlinearStages


class ExtendedKalman(Nonlinear):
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
        first_step: Likewise.
        robust: Likewise.
        angles: Likewise.
        state_angles: Likewise.
        precision: Likewise.

    Raises:
        ValueError: If `prior` is `None` or has an infinite variance, Q or R is not a covariance, Q
            or `state_angles` does not match the prior, or `form` or `first_step` is unknown. The
            shapes that f and h give are checked when the filter runs.
        TypeError: If `transition` or `observation` is not callable, and as for `Kalman`.

    Examples:
        >>> from jaxrls import ExtendedKalman, Gaussian
        >>> prior = Gaussian([2.0], 1.0)
        >>> model = ExtendedKalman(lambda x: x, lambda x: x[0] ** 2, 0.1, 0.01, prior=prior)
        >>> print(model.run([9.0, 9.0, 9.0]).state.mean.round(2))
        [3.]
    """

    def _stages(self) -> "ExtendedStages":
        return self._staged_as(ExtendedStages)


class ExtendedStages(NonlinearStages):
    def transition(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        value, F = _tangent(self.next_state, belief.mean, u)
        return Linearization(value, F, self.process_cov(F))

    def observation(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        # A NaN in H would pass for a missing row, so it must spoil the value instead.
        both, finite = finite_rows(
            lambda: jnp.column_stack(_tangent(self.measured, belief.mean, u))
        )
        value, H = jnp.where(finite, both[:, 0], jnp.nan), both[:, 1:]
        return Linearization(value, H, self.observation_cov(H, compact=True))


def _tangent(f: Callable, x: Array, u: Array | None) -> tuple[Array, Array]:
    matrix, value = jax.jacfwd(lambda x: (f(x, u),) * 2, has_aux=True)(x)
    return value, matrix
