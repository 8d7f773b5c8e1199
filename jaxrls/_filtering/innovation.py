"""The innovation: how a measurement differs from its prediction, before anything is updated."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._base import Samples, by_row, diagonal, diagonal_matrix
from .._math.belief import Belief, Measurement, measure
from .._math.numerics import divide


class Linearization(NamedTuple):
    """A noisy function of the state, near a belief: value + matrix (x − mean) + noise(cov).

    Attributes:
        value: The function's expected value.
        matrix: F or H. A row of H that holds a NaN is a missing component.
        cov: Q, as a matrix; or R, as a matrix or its diagonal.
        offset: `value` less `matrix @ mean`, if that is known without subtracting.
        misfit: The covariance of what the line misses of the function, if that counts as noise.
    """

    value: Inexact[Array, "m *k"]
    matrix: Inexact[Array, "m n"]
    cov: Inexact[Array, "..."]
    offset: Inexact[Array, "m *k"] | None = None
    misfit: Inexact[Array, "m m"] | None = None

    def offset_at(self, mean: Inexact[Array, "n *k"]) -> Inexact[Array, "m *k"]:
        """`offset`, given the mean that the function was linearised at."""
        return self.value - self.matrix @ mean if self.offset is None else self.offset


class PendingInnovation(NamedTuple):
    """An innovation that is yet to be applied, and so can be wrapped, weighted or rejected.

    It holds y and not the error, because the "qr" form rotates y itself to keep its digits.

    Attributes:
        observed: H, y and R, and which components are present.
        prediction: What y was expected to be.
        predictable: The components whose row of H is complete.
        offset: The part of `prediction` that is not H x, if there is any.
        weight: What each component's noise variance is divided by, if anything.
        misfit: That of the `Linearization`. It is no fault of the sensor, so it is not weighted.
    """

    observed: Measurement
    prediction: Inexact[Array, "m *k"]
    predictable: Bool[Array, " m"]
    offset: Inexact[Array, "m *k"] | None = None
    weight: Float[Array, " m"] | None = None
    misfit: Inexact[Array, "m m"] | None = None

    @classmethod
    def of(cls, sample: Samples, observation: Linearization, belief: Belief) -> Self:
        prediction, H, R, _, misfit = observation
        observed = measure(H, sample.y, R, sample.seen)
        offset = observation._replace(matrix=observed.H).offset_at(belief.mean)
        return cls(observed, prediction, jnp.isfinite(H).all(axis=1), offset, misfit=misfit)

    @property
    def error(self) -> Inexact[Array, "m *k"]:
        """y minus its prediction. It is zero for the components that are missing."""
        return self._y_less(self.prediction)

    def cov(self, belief: Belief) -> Inexact[Array, "m m"]:
        """The covariance of `error`, with `inf` on the diagonal during a diffuse start."""
        return belief.innovation_cov(self.observed.H, self._with_misfit(self.observed.R))

    def with_error(self, error: Inexact[Array, "m *k"]) -> Self:
        """With another error, such as an angle's wrapped to the circle."""
        y = self.observed.y + (error - self.error)
        return self._replace(observed=self.observed._replace(y=y))

    def weighted(self, weight: Float[Array, "*m"]) -> Self:
        """With its noise divided by one weight, or by one for each component. Zero rejects."""
        weight = jnp.broadcast_to(weight, self.predictable.shape).astype(self.error.real.dtype)
        return self._replace(weight=weight if self.weight is None else self.weight * weight)

    def measurement(self) -> Measurement:
        """What a belief is to be conditioned on: y = H x + noise(R), with the weights in R."""
        H, y, R, present = self.observed
        y = y if self.offset is None else self._y_less(self.offset)
        if self.weight is not None:
            w = jnp.where(self.weight > 0, self.weight, 1)
            R = divide(R, w if R.ndim == 1 else jnp.sqrt(w)[:, None] * jnp.sqrt(w)[None, :])
            present &= self.weight > 0
            # What is rejected may be large enough to overflow, and nothing times that is NaN.
            H, y = (jnp.where(by_row(self.weight > 0, x), x, 0) for x in (H, y))
        return Measurement(H, y, self._with_misfit(R), present)

    def _with_misfit(self, R: Array) -> Array:
        if self.misfit is None:
            return R
        if len(R) == 1:
            return R.reshape(1) + diagonal(self.misfit)
        return self.misfit + (R if R.ndim == 2 else diagonal_matrix(R))

    def _y_less(self, expected: Inexact[Array, "m *k"]) -> Inexact[Array, "m *k"]:
        """Zero for a component that is missing, whatever was expected of it."""
        _, y, _, present = self.observed
        return jnp.where(by_row(present, y), y - expected, 0)
