"""Least mean squares: gradient descent, one sample at a time."""

from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .. import losses
from .._base import ArrayLike, Layout, Samples, Value, Varying, checks, function, per_step, unwrap
from .._filtering.innovation import PendingInnovation
from .._filtering.state import Carry
from .._math.belief import Correction
from .._math.numerics import abs2, adjoint, divide
from .model import Recursive, RunOptions
from .results import LMSState, per_output
from .stages import RegressionStages


class LMS(Recursive[LMSState]):
    """Least mean squares, b ← b + μ e conj(x), from b = 0. It costs O(n) a sample.

    It has no model of its own uncertainty, so its results take every error's `variance`
    to be 1. A weight multiplies the step.

    Args:
        step_size: μ, or a `PerStep` of them.
        normalized: Divide each step by ‖x‖², which makes it stable for μ below 2 in any units.
        basis: A map from one input to its features.

    Raises:
        ValueError: If `step_size` is negative, not finite, or more than one number a step.
        TypeError: If `basis` is not callable.

    Examples:
        >>> from jaxrls import LMS
        >>> out = LMS(0.5, normalized=True).run([1.0, 2.0, 1.0], [8.0, 16.0, 8.0])
        >>> print(out.coef[:, 0].round(2))
        [4. 6. 7.]
    """

    step_size: Value
    _basis: Any
    normalized: bool = eqx.field(static=True)
    _state_type = LMSState
    _keepable = ("gain",)

    def __init__(
        self, step_size: Varying, *, normalized: bool = False, basis: Callable | None = None
    ):
        self.step_size = per_step.varying("step_size", step_size)
        self._basis = None if basis is None else function("basis", basis)
        self.normalized = bool(normalized)
        unwrap(self)._stages().check()

    def loss(self, X: ArrayLike, y: ArrayLike, **options: Unpack[RunOptions]) -> Float[Array, ""]:
        """The default loss, `losses.prediction_error`. It takes the arguments of `run`.

        Returns:
            The mean squared one-step error, a scalar.

        Raises:
            ValueError: As for `run`.
            TypeError: As for `run`.
        """
        return losses.prediction_error(self, X, y, **options)

    def _stages(self) -> "LMSStages":
        return LMSStages(self.step_size, self.normalized)


class PointEstimate(eqx.Module):
    """A belief with no covariance, which can therefore be neither diffuse nor negative."""

    mean: Inexact[Array, "n k"]
    ok = identified = property(lambda _: jnp.array(True))


class LMSStages(RegressionStages):
    step_size: Any
    normalized: bool = eqx.field(static=True)

    def check(self, samples: Samples | None = None) -> checks.Flag:
        per_step.check_scalar("step_size", self.step_size)
        return checks.not_negative("step_size", per_step.entries(self.step_size))

    def start(self, state: LMSState | None, samples: Samples) -> Carry:
        shape, dtype = (samples.inputs.shape[2], samples.y.shape[2]), samples.y.dtype
        if state is None:
            return Carry(PointEstimate(jnp.zeros(shape, dtype)))
        self.check_size(state, samples)
        return Carry(PointEstimate(state.coef.reshape(shape).astype(dtype)))

    def predict(self, carry: Carry, sample: Samples) -> Carry:
        return carry

    def update(self, carry: Carry, innovation: PendingInnovation) -> tuple[Carry, Correction]:
        X, y, _, present = innovation.observed
        weights = jnp.where(present, 1.0 if innovation.weight is None else innovation.weight, 0)
        gain = self.step_size * weights[None, :] * adjoint(X)
        if self.normalized:
            gain = divide(gain, abs2(jnp.where(present[:, None], X, 0)).sum())
        scored = jnp.broadcast_to(weights[:, None] > 0, y.shape)
        error, S = jnp.where(scored, innovation.error, 0), jnp.eye(len(X), dtype=X.dtype)
        correction = Correction(S, gain, error, jnp.ones_like(y.real), scored, jnp.array(True))
        return Carry(PointEstimate(carry.belief.mean + gain @ error)), correction

    def finish(self, carry: Carry, layout: Layout, ok: Bool[Array, ""]) -> LMSState:
        return LMSState(per_output(jnp.where(ok, carry.belief.mean, jnp.nan), layout.outputs))
