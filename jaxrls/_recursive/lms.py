"""Least mean squares: gradient descent, one sample at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .. import losses
from .._base import (
    ArrayLike,
    Layout,
    Samples,
    Value,
    Varying,
    WorkingPrecision,
    as_precision,
    checks,
    function,
    per_step,
    unwrap,
)
from .._filtering.innovation import PendingInnovation
from .._filtering.state import Carry
from .._filtering.step import Doubts, Step
from .._math.belief import Correction
from .._math.numerics import abs2, adjoint, divide
from .model import Recursive, RunOptions
from .results import LMSState, per_output, watch_of
from .stages import RegressionStages

#: It has diverged once ‖b‖² is this many times what stable steps could have made it.
RUNAWAY = 100
#: One sample counts towards the input's long-run power as at most this many times that power.
OUTLIER = 1e3


class LMS(Recursive[LMSState]):
    """Least mean squares, b ← b + μ e conj(x), from b = 0. It costs O(n) a sample.

    It has no model of its own uncertainty, so its results take every error's `variance`
    to be 1. A weight multiplies the step. A run that diverges is not `ok`.

    Args:
        step_size: μ, or a `PerStep` of them.
        normalized: Divide each step by ‖x‖², which makes it stable for μ below 2 in any units.
            So that a near-silent passage cannot throw the coefficients, ‖x‖² counts as no less
            than 10⁻⁵ n² of its mean so far, or 10⁻³ from ten coefficients on. A stream that begins
            in near silence has no such mean yet, and needs `regularization`.
        regularization: A constant to add to ‖x‖² in place of that floor, in the units of ‖x‖².
        basis: A map from one input to its features.
        precision: As for `RLS`.

    Raises:
        ValueError: If `step_size` is negative, not finite, or more than one number a step, or
            `regularization` is negative or comes without `normalized`, or `precision` is unknown.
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
    regularization: Value | None
    precision: WorkingPrecision = eqx.field(static=True)
    _state_type = LMSState
    _keepable = ("gain",)

    def __init__(
        self,
        step_size: Varying,
        *,
        normalized: bool = False,
        regularization: Varying | None = None,
        basis: Callable | None = None,
        precision: WorkingPrecision = None,
    ):
        if regularization is not None and not normalized:
            fix = "Pass normalized=True, or leave it out."
            raise ValueError(f"regularization is added to the ‖x‖² that normalises a step. {fix}")
        self.regularization = per_step.optional("regularization", regularization)
        self.step_size = per_step.varying("step_size", step_size)
        self._basis = None if basis is None else function("basis", basis)
        self.normalized = bool(normalized)
        self.precision = as_precision(precision)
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
        return LMSStages(self.step_size, self.regularization, self.normalized)


class PointEstimate(eqx.Module):
    """A belief with no covariance, which can therefore be neither diffuse nor negative."""

    mean: Inexact[Array, "n k"]
    ok = identified = property(lambda _: jnp.array(True))


class Watch(NamedTuple):
    """The mean ‖x‖² of `seen` samples, and the `reach`: the most that a stable ‖b‖² can be."""

    power: Float[Array, ""]
    seen: Float[Array, ""]
    reach: Float[Array, ""]


class LMSStages(RegressionStages):
    step_size: Any
    regularization: Any
    normalized: bool = eqx.field(static=True)

    def check(self, samples: Samples | None = None) -> checks.Flag:
        valid: checks.Flag = True
        for name in ("step_size", "regularization"):
            if (value := getattr(self, name)) is not None:
                per_step.check_scalar(name, value)
                valid &= checks.not_negative(name, per_step.entries(value))
        return valid

    def start(self, state: LMSState | None, samples: Samples) -> Carry:
        shape, dtype = (samples.inputs.shape[2], samples.y.shape[2]), samples.y.dtype
        if state is None:
            state = LMSState(jnp.zeros(shape, dtype))
        else:
            self.check_size(state, samples)
        b, watch = state.coef.reshape(shape).astype(dtype), watch_of(state)
        return Carry(PointEstimate(b), memory=Watch(*watch.astype(b.real.dtype)))

    def predict(self, carry: Carry, sample: Samples) -> Carry:
        return carry

    def update(self, carry: Carry, innovation: PendingInnovation) -> tuple[Carry, Correction]:
        X, y, _, present = innovation.observed
        weights = jnp.where(present, 1.0 if innovation.weight is None else innovation.weight, 0)
        X, y = (jnp.where(weights[:, None] > 0, x, 0) for x in (X, y))
        power, step = abs2(X).sum(), self.step_size * weights
        level, seen, reach = carry.memory
        if self.normalized:
            seen += (power > 0).astype(seen.dtype)
            news = jnp.where(level > 0, jnp.minimum(power, OUTLIER * level), power) - level
            level += jnp.where(power > 0, divide(news, seen), 0)
            floor = min(1e-5 * X.shape[1] ** 2, 1e-3) * level
            added = self.regularization
            step = divide(step, jnp.maximum(power, floor) if added is None else power + added)
        gain = step[None, :].astype(X.dtype) * adjoint(X)
        scored = jnp.broadcast_to(weights[:, None] > 0, y.shape)
        error, S = jnp.where(scored, innovation.error, 0), jnp.eye(len(X), dtype=X.dtype)
        correction = Correction(S, gain, error, jnp.ones_like(y.real), scored, jnp.array(True))
        b = carry.belief.mean + gain @ error

        # A step with g = μ ‖x‖² below 2 adds at most μ |y|² / (2 − g) to ‖b‖².
        g, before = step @ abs2(X).sum(axis=1), abs2(carry.belief.mean).sum()
        growth = step @ abs2(y).sum(axis=1) / jnp.where(g < 2, 2 - g, 1)
        # Coefficients that were not reached here, but set from outside, are taken as they are.
        reach = jnp.where(before > RUNAWAY * reach, before, reach)
        reach = jax.lax.stop_gradient(jnp.minimum(reach, RUNAWAY * before) + growth)
        return Carry(PointEstimate(b), memory=Watch(level, seen, reach)), correction

    def doubts(self, step: Step) -> Doubts:
        fix = "Keep it below 2" if self.normalized else "Lower it, or use normalized=True"
        diverged = abs2(step.carry.belief.mean).sum() > RUNAWAY * step.carry.memory.reach
        return {f"the coefficients have diverged, since step_size is too large. {fix}": diverged}

    def finish(self, carry: Carry, layout: Layout, ok: Bool[Array, ""]) -> LMSState:
        coef = per_output(jnp.where(ok, carry.belief.mean, jnp.nan), layout.outputs)
        return LMSState(coef, jnp.stack(carry.memory))
