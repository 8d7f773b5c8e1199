"""The stages of a linear model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._base import Samples, check_size, checks, diagonal, eps, replace, select
from .._base.per_step import PerStep, entries, entry_shape
from .._execution import Pattern, scan
from .._filtering.innovation import Linearization
from .._filtering.state import Carry
from .._filtering.step import TOO_COLLINEAR, Doubts
from .._math.circle import marks
from .._math.diffuse import seen_but_unknown, without_rounded_zeros
from .._math.forms import CovarianceForm
from .._math.numerics import outer
from .._math.start import LONG_WAIT, NEVER
from .angles import check_indices
from .stages import StateSpaceStages

_STACK = "Wrap what varies with time in PerStep."


class LinearStages(StateSpaceStages):
    """xₜ = F xₜ₋₁ + B uₜ + noise(Q), and yₜ = H xₜ + D uₜ + noise(R)."""

    F: Any
    H: Any
    B: Any = eqx.field(default=None, kw_only=True)
    D: Any = eqx.field(default=None, kw_only=True)
    #: How long the start waits to fold, if the model knows better than its matrices show.
    wait: int | None = eqx.field(static=True, default=None, kw_only=True)
    #: What the belief's states are measured in, if not in the model's own units.
    units: Any = eqx.field(default=None, kw_only=True)
    #: The entries of F and of H that are the same in every model of this kind, if there are any.
    patterns: tuple[Any, Any] = eqx.field(static=True, default=(None, None), kw_only=True)
    is_linear = True

    def transition(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        F = _matrix(self.F, self.patterns[0], belief)
        offset, Q = _drive("control", self.B, u, F), self.process_cov(F)
        if (s := self.units) is not None:
            F, offset, Q = F * outer(1 / s, s), offset / s, Q / outer(s, s)
        return Linearization(F @ belief.mean + offset, F, Q, offset)

    def observation(self, belief: CovarianceForm, u: Array | None) -> Linearization:
        H = _matrix(self.H, self.patterns[1], belief)
        H = H if self.units is None else H * self.units[None, :]
        offset = _drive("feedthrough", self.D, u, H)
        value = jnp.where(jnp.isfinite(H), H, 0) @ belief.mean + offset
        return Linearization(value, H, self.observation_cov(H, compact=True), offset)

    def process_variances(self) -> Float[Array, " n"]:
        return super().process_variances() / (1 if self.units is None else self.units**2)

    def start(self, state: Any, samples: Samples) -> Carry:
        carry = super().start(state, samples)
        wait = LONG_WAIT if isinstance(self.F, PerStep) else self.wait
        if state is not None or wait is None or carry.belief.start is None:
            return carry
        start = carry.belief.start.waiting(wait)
        return carry._replace(belief=replace(carry.belief, start=start))

    def final_doubts(self, first: Carry, last: Carry, samples: Samples, end: Any) -> Doubts:
        found = super().final_doubts(first, last, samples, end)
        if isinstance(self.H, PerStep) and eps(samples.y) > 1e-10 and len(samples.y) > 2 * self.n:
            unknown = seen_but_unknown(entries(self.H), last.belief.moments()[1])
            found[TOO_COLLINEAR] = unknown & (jnp.isfinite(samples.y).sum() > 2 * self.n)
        return found

    def natural_units(self) -> Float[Array, " n"]:
        """For each state, a power of 1,024 of which one changes a measurement by roughly one.

        A state that is not measured takes its unit from those that it drives. Most models keep
        their own units, and so are pinned down by the same samples as in the filter. Angles do.
        """

        def largest(matrix: Any) -> Array:
            rows = jnp.nan_to_num(jnp.abs(jax.lax.stop_gradient(entries(matrix))))
            return jnp.atleast_2d(
                rows.max(axis=0, initial=0) if isinstance(matrix, PerStep) else rows
            )

        def spread(seen: Array, _: Array) -> tuple[Array, None]:
            return jnp.where(seen > 0, seen, (seen[:, None] * F).max(axis=0)), None

        F, H = without_rounded_zeros(largest(self.F)), largest(self.H)
        seen = scan(spread, H.max(axis=0), jnp.arange(self.n))[0]
        exponent = jnp.where(marks(self.state_angles, self.n), 0, jnp.frexp(seen)[1])
        return jnp.ldexp(jnp.ones_like(seen), jnp.fmod(exponent, 10) - exponent)

    @property
    def n(self) -> int:
        F = entry_shape(self.F)
        if F not in [(), (1,)] and (len(F) != 2 or F[0] != F[1] or not F[0]):
            raise checks.wrong_shape("transition", "be a square matrix or a scalar", F, _STACK)
        return (*F, 1)[0]

    def measurement_shape(self, x: Array, u: Array | None) -> tuple[int, ...]:
        return entry_shape(self.H)[:-1]

    def check(self, samples: Samples | None = None) -> checks.Flag:
        n, H = self.n, entry_shape(self.H)
        if len(H) > 2 or (H or (1,))[-1] != n or 0 in H:
            must = f"have shape (m, {n}) or ({n},), to match transition"
            raise checks.wrong_shape("observation", must, H, _STACK)
        m = H[0] if len(H) == 2 else 1
        check_size("observation_cov", entry_shape(self.R), m)
        check_indices("angles", self.angles, m)
        # `model.at(t)` makes a constant of a row that may be missing.
        may_lack = isinstance(self.H, PerStep) or (samples is not None and len(samples.y) == 1)
        check_H = checks.not_infinite if may_lack else checks.finite
        valid = checks.finite("transition", entries(self.F))
        valid &= check_H("observation", entries(self.H)) & super().check(samples)
        if samples is not None:
            _check_inputs(samples.inputs is not None, self.B is not None or self.D is not None)
        return valid & _check_drive("control", self.B, n) & _check_drive("feedthrough", self.D, m)


class SteadyStages(LinearStages):
    """A linear filter whose covariances, before and after each sample, are these.

    If some states are unknown at first, it is the exact filter until the data have found them.
    """

    predicted_cov: Inexact[Array, "n n"]
    cov: Inexact[Array, "n n"]

    def start(self, state: Any, samples: Samples) -> Carry:
        carry = super().start(state, samples)
        if state is not None:
            return carry
        belief, cov = carry.belief, self.cov if self.first_step == "predict" else self.predicted_cov
        steady = belief.restart(cov.astype(belief.P.dtype))
        belief = replace(belief, start=belief.start and belief.start.waiting(NEVER))
        return carry._replace(belief=select(belief.starting, belief, steady))

    def propagate(self, belief: CovarianceForm, u: Array | None) -> CovarianceForm:
        moved = replace(belief, mean=self.move(belief, u).value)
        steady = moved.restart(self.predicted_cov.astype(belief.P.dtype))

        def exact(_: Any) -> CovarianceForm:
            # The steady gain would be slow to mend an estimate that is far less sure than its own.
            sure = diagonal(belief.cov) <= 100 * diagonal(self.predicted_cov)
            found = belief.identified & jnp.all(sure)
            return select(found, steady, LinearStages.propagate(self, belief, u))

        return belief.during_start(exact, steady)


def _matrix(value: Array, pattern: Pattern | None, belief: CovarianceForm) -> Array:
    matrix = jnp.atleast_2d(value).astype(belief.mean.dtype)
    return matrix if pattern is None else pattern.over(matrix)


def _check_inputs(given: bool, needed: bool) -> None:
    if needed and not given:
        raise checks.wrong("inputs", "be given, since the model has a control or feedthrough", None)
    if given and not needed:
        fix = "Give it a control or feedthrough."
        raise ValueError(f"inputs were given, but the model has no use for them. {fix}")


def _check_drive(name: str, matrix: Any, rows: int) -> checks.Flag:
    if matrix is None:
        return True
    shape = entry_shape(matrix)
    if len(shape) > 2 or ((shape or (1,))[0] != rows and (rows > 1 or len(shape) == 2)):
        raise checks.wrong_shape(name, f"have shape ({rows}, p) for p inputs", shape, _STACK)
    return checks.finite(name, entries(matrix))


def _drive(name: str, matrix: Array | None, u: Array | None, beside: Array) -> Array:
    """B u or D u, with a row for each of F or H."""
    if matrix is None or u is None:
        return jnp.zeros(len(beside), beside.dtype)
    shape = len(beside), u.size
    is_vector = matrix.ndim < 2 and 1 in shape and matrix.size == shape[0] * shape[1]
    if matrix.shape != shape and not is_vector:
        must = f"have shape {shape}, for inputs of {u.size} a sample"
        raise checks.wrong_shape(name, must, matrix.shape)
    return matrix.reshape(shape).astype(beside.dtype) @ u.reshape(-1)
