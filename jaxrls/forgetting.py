"""Forgetting strategies, to pass to `RLS` as `forgetting`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, PyTree

from ._base import Learnable, as_matrix, check_covariance, checks, diagonal, parameter, select
from ._base.arrays import eps
from ._base.convert import owned
from ._base.per_step import Varying
from ._execution import loop
from ._filtering.gaussian import check_gaussian
from ._filtering.state import Carry
from ._math.belief import Belief, Correction, Measurement
from ._math.numerics import divide, ldl, substitute
from ._recursive.factor import Factored
from ._recursive.stages import Strategy, faded, tallied
from ._recursive.window import Window

__all__ = ["Adaptive", "Directional", "Resetting", "Stabilized", "Strategy", "Window"]


class Resetting(Factored):
    """Exponential forgetting, with the covariance set back on a schedule or at a bound.

    The check comes after forgetting and before the update. The estimate is unchanged.
    With no prior, `max_trace` waits until the data have identified the coefficients.

    Args:
        factor: The forgetting factor, in (0, 1].
        to: The covariance to go back to.
        every: Reset after each run of this many time steps.
        max_trace: Reset when the trace of the covariance passes this.

    Raises:
        ValueError: If neither `every` nor `max_trace` is given, `factor` is outside (0, 1], `to` is
            not positive definite, `every` is not a positive integer, or `max_trace` is not
            positive.
    """

    to: Array
    every: Array | None
    max_trace: Array | None

    def __init__(
        self,
        factor: Varying,
        *,
        to: Learnable,
        every: int | Array | None = None,
        max_trace: Learnable | None = None,
    ):
        if every is None and max_trace is None:
            raise ValueError("Resetting needs every or max_trace to say when, but got neither.")
        super().__init__(factor)
        self.to = parameter("to", to)
        self.every = None if every is None else jnp.asarray(owned(every))
        self.max_trace = None if max_trace is None else parameter("max_trace", max_trace)

    def init(self, prior: Belief) -> Int[Array, ""]:
        return jnp.zeros((), jnp.int32)

    def forget(self, belief: Belief, memory: PyTree, X: Array) -> tuple[Belief, PyTree]:
        belief = belief.discount(self.factor)
        due = jnp.array(False) if self.every is None else memory >= self.every.astype(jnp.int32)
        memory = memory if self.every is None else jnp.where(due, 0, memory) + 1
        if self.max_trace is not None:
            due |= belief.identified & (diagonal(belief.cov).sum() > self.max_trace)
        to = as_matrix("to", self.to, X.shape[1]).astype(X.dtype)
        return select(due, belief.restart(to), belief), memory

    def _check(self) -> checks.Flag:
        valid = super()._check()
        valid &= check_covariance("to", self.to, definite="Nothing could be learned after it.")
        if self.every is not None:
            checks.scalar("every", self.every)
            must = "a positive integer"
            valid &= checks.require("every", self.every, lambda _, x: (x >= 1) & (x % 1 == 0), must)
        if self.max_trace is not None:
            checks.scalar("max_trace", self.max_trace)
            valid &= checks.positive("max_trace", self.max_trace)
        return valid


class Directional(Factored):
    """Forgets only what the new sample informs, so a quiet direction keeps what it knows.

    With A = P⁻¹, A ← A − (1 − λ) A x xᵀ A / (xᵀ A x), and nothing where xᵀ A x is zero.
    A vector measurement does so for each of its rows in turn.

    Args:
        factor: λ, in (0, 1].

    Raises:
        ValueError: If `factor` is outside (0, 1]. In any form but `"qr"`, `RLS` also refuses it
            without a finite, positive definite prior.
    """

    def forget(self, belief: Belief, memory: PyTree, X: Array) -> tuple[Belief, PyTree]:
        return loop(lambda b, x: (b.discount_along(x, self.factor), None), belief, X)[0], memory

    def _check_use(self, form: str, prior: Any) -> checks.Flag:
        if form == "qr":
            return True
        fix = f'Directional inverts it in form="{form}". Give such a prior, or use form="qr".'
        if prior is None:
            raise checks.wrong("prior", "be given", None, fix)
        valid = check_gaussian("prior's", prior, fix)
        return valid & checks.finite("prior's cov", prior.cov, fix)


class Stabilized(Factored):
    """Forgets towards the prior's covariance Π, which the covariance then never exceeds.

    With A = P⁻¹, A ← λ A + (1 − λ) Π⁻¹, and the estimate is unchanged. It needs a prior.

    Args:
        factor: λ, in (0, 1].

    Raises:
        ValueError: If `factor` is outside (0, 1].
    """

    def init(self, prior: Belief) -> tuple[Inexact[Array, "n n"], Float[Array, " n"]]:
        L, variances = ldl(prior.moments()[0])
        return substitute(L, jnp.eye(len(L), dtype=L.dtype), lower=True), variances

    def forget(self, belief: Belief, memory: PyTree, X: Array) -> tuple[Belief, PyTree]:
        # Measuring the estimate itself adds information and moves nothing.
        rows, variances = memory
        present = (variances > 0) & (self.factor < 1)
        r = jnp.where(present, divide(variances, 1 - self.factor), 1)
        itself = Measurement(rows, rows @ belief.mean, r, present)
        return belief.discount(self.factor).update(itself)[0], memory

    def _check_use(self, form: str, prior: Any) -> checks.Flag:
        fix = "Stabilized forgets towards it. Pass prior=Gaussian(mean, cov), or use Directional."
        if prior is None:
            raise checks.wrong("prior", "be given", None, fix)
        return True

    def _resume(self, memory: Any, prior: Belief, m: int) -> Any:
        return self.init(prior)


class AdaptiveMemory(NamedTuple):
    """The factor in use, the belief's derivative by it, and the gradient's typical size."""

    factor: Float[Array, ""]
    sensitivity: Any
    typical: Float[Array, ""]


class Adaptive(Factored):
    """Moves the factor online, down the gradient of the squared prediction error.

    Each step is `rate` times that gradient over its recent mean size, so units do not
    matter. `state.memory.factor` is the factor in use.

    Args:
        factor: The starting factor.
        rate: The typical change of the factor in one step, such as 0.001.
        bounds: The range that the factor stays in, widened to hold the starting factor.

    Raises:
        ValueError: If `factor` is outside (0, 1], `rate` is negative, or `bounds` are not in order
            within (0, 1].
    """

    rate: Array
    bounds: Array
    _is_least_squares = True
    _is_given = False

    def __init__(self, factor: Learnable, *, rate: Learnable, bounds: Learnable = (0.8, 0.9999)):
        self.factor, self.rate = parameter("factor", factor), parameter("rate", rate)
        self.bounds = parameter("bounds", bounds)

    def init(self, prior: Belief) -> AdaptiveMemory:
        still = jax.tree.map(jnp.zeros_like, eqx.filter(prior, eqx.is_inexact_array))
        return AdaptiveMemory(self.factor, still, jnp.zeros_like(self.factor))

    def _predict_stage(self, carry: Carry, X: Array) -> Carry:
        memory = carry.memory
        belief, sensitivity = _by_factor(lambda b, factor: b.discount(factor), carry.belief, memory)
        memory = memory._replace(sensitivity=sensitivity)
        return faded(carry, memory.factor)._replace(belief=belief, memory=memory)

    def _update_stage(self, carry: Carry, measurement: Measurement) -> tuple[Carry, Correction]:
        factor, _, typical = carry.memory
        both = _by_factor(lambda b, _: b.update(measurement), carry.belief, carry.memory)
        (belief, correction), (sensitivity, change) = both
        # The first errors may not depend on the factor. Their rounding must not set the scale.
        first = (carry.residuals.count == 0) & (correction.scored.cumsum(axis=0) == 1)
        size = jnp.abs(measurement.y) + jnp.abs(measurement.H) @ jnp.abs(belief.mean)
        rounding = (typical == 0) & (first | (jnp.abs(change.error) <= eps(size) ** 0.75 * size))
        gradient = jnp.where(rounding, 0, correction.error.conj() * change.error).real.sum()
        typical = jnp.where(gradient == 0, typical, 0.9 * typical + 0.1 * jnp.abs(gradient))
        low = jnp.minimum(self.bounds[0], self.factor)
        high = jnp.maximum(self.bounds[1], self.factor)
        factor = jnp.clip(factor - self.rate * divide(gradient, typical), low, high)
        memory = AdaptiveMemory(factor, sensitivity, typical)
        carry = tallied(carry, measurement, correction)
        return carry._replace(belief=belief, memory=memory), correction

    def _check(self) -> checks.Flag:
        checks.scalar("rate", self.rate)
        if self.bounds.shape != (2,):
            raise checks.wrong_shape("bounds", "be (low, high)", self.bounds.shape)

        def ordered(_: Any, bounds: Any) -> Any:
            return (bounds[0] > 0) & (bounds[0] <= bounds[1]) & (bounds[1] <= 1)

        valid = checks.require("bounds", self.bounds, ordered, "in order within (0, 1]")
        return valid & super()._check() & checks.not_negative("rate", self.rate)


def _by_factor(f: Callable, belief: Belief, memory: AdaptiveMemory) -> tuple[Any, Any]:
    """f(belief, factor), and its derivative by the factor, on which the belief depends too."""
    smooth, rest = eqx.partition(belief, eqx.is_inexact_array)

    def split(smooth: Belief, factor: Array) -> tuple:
        return eqx.partition(f(eqx.combine(smooth, rest), factor), eqx.is_inexact_array)

    nudge = memory.sensitivity, jnp.ones_like(memory.factor)
    value, derivative, flags = jax.jvp(split, (smooth, memory.factor), nudge, has_aux=True)
    return eqx.combine(value, flags), derivative
