"""The stages of a regression, and the `Strategy` that varies those of `RLS`."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base import Layout, Samples, as_matrix, at_precision, checks, diagonal, eps, per_step
from .._base.parameters import Checked, check
from .._execution import staged
from .._filtering.constraints import equations
from .._filtering.gaussian import Gaussian, check_gaussian, needs_inverse, to_belief
from .._filtering.innovation import Linearization, PendingInnovation
from .._filtering.rule import Judgement, Streaks
from .._filtering.state import Carry, carry_of
from .._filtering.step import TOO_COLLINEAR, Doubts, Stages, Step
from .._math.belief import Belief, Correction, Measurement, measure
from .._math.constrained import (
    Constrained,
    Surface,
    favouring_small,
    free_part,
    surface_of,
    with_free_part,
)
from .._math.numerics import inverse, largest
from .._math.statistics import SumOfSquares, Variation
from .._math.stuck import with_excitation_of
from . import doubts, noise
from .results import ESTIMATED, FORMS, LMSState, RLSState, in_form, noise_var, per_output, stderr_of


class RegressionStages(Stages):
    """The stages that all regressions share: the features are H."""

    def linearize(self, belief: Any, sample: Samples) -> Linearization:
        X = sample.inputs
        prediction = jnp.where(jnp.isfinite(X), X, 0) @ belief.mean
        return Linearization(prediction, X, self.noise(X), jnp.zeros_like(prediction))

    def noise(self, X: Array) -> Array:
        """R, for the rows of X."""
        return jnp.ones(len(X), X.real.dtype)

    def report(self, step: Step, layout: Layout) -> dict[str, Array]:
        coef = per_output(step.carry.belief.mean, layout.outputs)
        return {**super().report(step, layout), "coef": coef}

    def check_size(self, state: RLSState | LMSState, samples: Samples) -> None:
        needed = (samples.inputs.shape[2], samples.y.shape[2])[: 1 + samples.layout.outputs]
        if state.coef.shape != needed:
            raise ValueError(
                f"state has coefficients of shape {state.coef.shape}, but this data needs {needed}."
                f" Use init({', '.join(map(str, needed))}), or jax.vmap for a batch."
            )


class Strategy(Checked):
    """The base class of a forgetting strategy. Subclass it, and write `forget`.

    Its fields may be arrays, wrappers or `PerStep`; its methods see one step's plain values.
    A field named `factor` also discounts the estimate of the noise variance.
    """

    #: Whether the coefficients minimise a weighted sum of squares, the prior's included.
    _is_least_squares: ClassVar[bool] = False

    def init(self, prior: Belief) -> PyTree:
        """Start the memory to carry from step to step.

        Args:
            prior: The belief before any sample, of the kind that `forget` gets.

        Returns:
            A pytree of arrays, or by default `None`.
        """
        return None

    def forget(self, belief: Belief, memory: PyTree, X: Array) -> tuple[Belief, PyTree]:
        """The belief and memory that the next sample meets.

        Args:
            belief: The belief after the last sample. It has `mean`, `(n, k)` for k outputs,
                `cov` and `identified`. Three methods give a changed one: `discount(factor)`
                divides the covariance, `discount_along(x, factor)` forgets as `Directional`
                does, and `restart(cov)` replaces the covariance. What the form cannot
                serve makes `ok` False.
            memory: What `init`, or this method last time, gave.
            X: The next sample's features, `(m, n)`, with zeros in the rows that are missing.

        Returns:
            The belief after forgetting.
            The new memory, in the structure and shapes of the old.
        """
        return belief, memory

    def _check_use(self, form: str, prior: Any) -> checks.Flag:
        """Refuse a form or a prior that the strategy cannot work with."""
        return True

    def _check_memory(self, memory: PyTree) -> checks.Flag:
        """Refuse the memory of a caller's state, if the strategy cannot go on from it."""
        return True

    def _resume(self, memory: PyTree, prior: Belief, m: int) -> PyTree:
        """The memory to go on with, for samples of m rows, given that of a caller's state."""
        fresh = self.init(prior)
        ours, theirs = (jax.tree.flatten(jax.tree.map(jnp.shape, x)) for x in (fresh, memory))
        return (
            in_types_of(at_precision(fresh, prior.mean.dtype), memory) if ours == theirs else fresh
        )

    def _noise_factor(self, memory: PyTree) -> Any:
        """What discounts the estimate of the noise, given the memory that `forget` is given."""
        return getattr(self, "factor", 1.0)

    def _predict_stage(self, carry: Carry, X: Array) -> Carry:
        """The whole of the predict stage."""
        # What a strategy measures says nothing of how the regressors move.
        belief, memory = self.forget(with_excitation_of(None, carry.belief), carry.memory, X)
        belief = with_excitation_of(carry.belief, belief)
        memory = at_precision(memory, X.dtype)
        return faded(carry, self._noise_factor(carry.memory))._replace(belief=belief, memory=memory)

    def _update_stage(self, carry: Carry, measurement: Measurement) -> tuple[Carry, Correction]:
        """The whole of the update, for a strategy that must see the sample."""
        belief, correction = carry.belief.update(measurement)
        return tallied(carry, measurement, correction)._replace(belief=belief), correction


class RLSStages(RegressionStages):
    """Forget, then update. Unless it is `diffuse`, the prior is finite.

    It `needs_rank` if the coefficients are the point, and no sample is ever dropped whole. The
    features of a basis may overlap, since only what they add up to matters. So many of the
    `constraints` are `independent`.
    """

    strategy: Strategy
    prior: Any
    noise_cov: Any
    form: str = eqx.field(static=True)
    diffuse: bool = eqx.field(static=True)
    needs_rank: bool = eqx.field(static=True)
    constraints: Any = None
    independent: int = eqx.field(static=True, default=0)

    def check(self, samples: Samples | None = None) -> checks.Flag:
        definite = needs_inverse(self.form)
        valid = check(self.strategy) & self.strategy._check_use(self.form, self.prior)
        valid &= check_gaussian("prior's", self.prior, definite) & self.check_rule()
        if self.noise_cov is not None:
            valid &= per_step.check_covariance("noise_cov", self.noise_cov, definite)
        return valid

    def start(self, state: RLSState | None, samples: Samples) -> Carry:
        m, given = samples.inputs.shape[1], jnp.asarray(ESTIMATED, samples.y.real.dtype)
        if state is None:
            prior = self.first_belief(samples)
            residuals, memory = SumOfSquares.empty(prior.mean), self.strategy.init(prior)
            carry = Carry(prior, residuals=residuals, given_noise=given, memory=memory)
            carry = carry._replace(variation=Variation.empty(prior.mean, self.prior is not None))
        else:
            self.check_size(state, samples)
            carry = in_form(carry_of(state), FORMS[self.form], samples.y.dtype)
            prior = self.first_belief(samples, carry.belief)
            # The model's constraints hold, and not the state's copy, which may have fewer digits.
            carry = carry._replace(belief=with_free_part(prior, free_part(carry.belief)))
        if isinstance(self.noise_cov, per_step.PerStep):
            given = jnp.abs(carry.given_noise)
        elif self.noise_cov is not None:
            given = _level(self.noise_cov)
        memory = at_precision(self.strategy._resume(carry.memory, prior, m), given.dtype)
        return carry._replace(memory=memory, given_noise=given, streaks=self.streaks(carry))

    def first_belief(self, samples: Samples, so_far: Belief | None = None) -> Belief:
        """The prior, given the constraints, with the same coefficients free as `so_far`."""
        form, dtype = FORMS[self.form], samples.y.dtype
        shape = n, k = samples.inputs.shape[2], samples.y.shape[2]

        def factored(prior: Gaussian | None) -> Belief:
            return to_belief(form, prior, shape, dtype, self.diffuse)

        # As one piece of work, its loops are one kernel. A single sample is left to XLA.
        whole = staged(factored, brief=True) if len(samples.y) > 1 else factored
        if self.constraints is None:
            return whole(self.prior)
        C, d = equations(self.constraints, shape, dtype)
        surface = Surface.of(C, d, self.independent, _favour(samples, so_far))
        if self.prior is None:
            return surface.holding(to_belief(form, None, (n - self.independent, k), dtype))
        return surface.given(whole(self.prior), C, d)

    def streaks(self, carry: Carry) -> Streaks | None:
        streaks = super().streaks(carry)
        if streaks is None or streaks.readings is not None:
            return streaks
        return streaks._replace(readings=noise.Readings.empty(carry.residuals))

    def predict(self, carry: Carry, sample: Samples) -> Carry:
        X, _, _, present = measure(sample.inputs, sample.y, self.noise(sample.inputs))
        present = present if sample.weights is None else present & (sample.weights > 0)
        if self.noise_cov is not None:
            carry = carry._replace(given_noise=_level(self.noise_cov))
        return self.strategy._predict_stage(carry, jnp.where(present[:, None], X, 0))

    def noise(self, X: Array) -> Array:
        if self.noise_cov is None:
            return super().noise(X)
        R = as_matrix("noise_cov", self.noise_cov, len(X), compact=True)
        return R.astype(X.dtype) if R.ndim == 2 else R.real

    def condition(self, carry: Carry, measurement: Measurement) -> tuple[Carry, Correction]:
        return self.strategy._update_stage(carry, measurement)

    def noise_level(self, carry: Carry, innovation: PendingInnovation) -> Array | None:
        return noise.level(carry, innovation.observed.H) if self.noise_cov is None else None

    def record(self, step: Step, before: Carry, judgement: Judgement) -> Step:
        step = super().record(step, before, judgement)
        if judgement.noise is None:
            return step
        known = before.residuals, before.streaks.readings
        residuals, readings = noise.learn(*known, judgement, step.innovation.observed.y)
        streaks = step.carry.streaks._replace(readings=readings)
        return step._replace(carry=step.carry._replace(residuals=residuals, streaks=streaks))

    def doubts(self, step: Step) -> Doubts:
        return doubts.of_step(step)

    def final_doubts(self, first: Carry, last: Carry, samples: Samples, end: Any) -> Doubts:
        if surface := surface_of(last.belief):
            samples = samples._replace(inputs=surface.regressors(samples.inputs))
        before, after, found = free_part(first.belief), free_part(last.belief), {}
        if self.needs_rank:
            found[doubts.OVERLOOKED] = doubts.overlooked(before, after, samples, end)
        if eps(samples.y) > 1e-10 and last.memory is None:
            found[TOO_COLLINEAR] = doubts.is_beyond_float32(last, samples)
        return found

    def report(self, step: Step, layout: Layout) -> dict[str, Any]:
        def r2(carry: Carry) -> Array:
            return carry.variation.r2(self.unexplained(carry))

        def field(read: Callable[[Carry], Array]) -> Callable[[], Array]:
            return lambda: per_output(read(step.carry), layout.outputs)

        row = {"noise_var": field(noise_var), "stderr": field(stderr_of), "r2": field(r2)}
        return {**super().report(step, layout), "cov": lambda: step.carry.belief.cov, **row}

    def unexplained(self, carry: Carry) -> Float[Array, " k"]:
        """The sum of the squared residuals: all that is minimised, less the prior's share."""
        b, squares = carry.belief.mean, carry.residuals.squares
        if self.prior is None or self.robust or not self.strategy._is_least_squares:
            return squares
        prior = to_belief(FORMS["joseph"], self.prior, b.shape, b.dtype, self.diffuse)
        if surface := surface_of(carry.belief):
            prior = surface.given(prior, *equations(self.constraints, b.shape, b.dtype))
            prior, b = free_part(prior), surface.free_rows(b)
        moved = b - prior.mean
        misfit = (moved.conj() * (inverse(prior.moments()[0])[0] @ moved)).real.sum(axis=0)
        return jnp.maximum(squares - carry.variation.prior * misfit, 0)

    def finish(self, carry: Carry, layout: Layout, ok: Bool[Array, ""]) -> RLSState:
        rest = carry._replace(belief=carry.belief.with_start(), memory=None)
        return RLSState(rest, carry.memory, ok=ok, _outputs=layout.outputs)


def faded(carry: Carry, factor: Array) -> Carry:
    """With its sums of squares discounted."""
    variation = carry.variation.discount(factor)
    return carry._replace(residuals=carry.residuals.discount(factor), variation=variation)


def tallied(carry: Carry, measurement: Measurement, correction: Correction) -> Carry:
    """With a sample added to its sums of squares."""
    variation = carry.variation.join(Variation.of_measurement(measurement))
    return carry._replace(residuals=carry.residuals.score(correction), variation=variation)


def check_memory(forgetting: object, memory: PyTree) -> checks.Flag:
    return not isinstance(forgetting, Strategy) or forgetting._check_memory(memory)


def in_types_of(template: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a, x: jnp.asarray(x).astype(jnp.result_type(a)), template, tree)


def _favour(samples: Samples, so_far: Belief | None) -> Float[Array, " n"]:
    """Which coefficients to solve the constraints for.

    The first sample decides, so that steps do as a run does. A belief that knows nothing yet is
    the same whichever are free.
    """
    X, y = samples.inputs, samples.y
    present = jnp.isfinite(X).all(axis=2) & jnp.isfinite(y).all(axis=2)
    first = largest(present.any(axis=1).astype(y.real.dtype))[:, None] if len(y) else False
    favour = favouring_small(jnp.where((present & first)[..., None], X, 0).reshape(-1, X.shape[2]))
    if not isinstance(so_far, Constrained):
        return favour
    blank = (so_far.free.moments()[1] != 0).any(axis=0).all()
    return jnp.where(blank, favour, ~so_far.surface.free)


def _level(noise_cov: Array) -> Float[Array, ""]:
    """One variance to stand for a given covariance."""
    return (diagonal(noise_cov) if noise_cov.ndim == 2 else noise_cov.real).mean()
