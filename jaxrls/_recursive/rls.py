"""Recursive least squares."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import losses
from .._base import (
    ArrayLike,
    Value,
    Varying,
    WorkingPrecision,
    as_precision,
    as_read,
    checks,
    owned,
    partial_method,
    per_step,
    precise,
    query,
    replace,
)
from .._base.keywords import Place
from .._base.labels import continued, labelled, of_query
from .._base.parameters import function, unwrap
from .._base.samples import Samples, series
from .._filtering import driver, failure
from .._filtering.constraints import (
    Constraints,
    as_constraints,
    check_constraints,
    check_continued,
    names_of,
)
from .._filtering.gaussian import Gaussian, as_prior, may_be_diffuse
from .._filtering.loops import Job, Loop, through_time
from .._filtering.padding import at_any_length
from .._filtering.rule import Rule, as_rule
from .._filtering.state import carry_of, check_state
from .._filtering.working import at_working_precision
from .._math.belief import Correction, concentrated
from .._math.constrained import free_part
from .._math.numerics import abs2, scaled
from . import blocks
from .factor import Exponential, takes_a_factor
from .model import Loss, Recursive, RunOptions
from .results import FORMS, RLSState, check_units, has_outputs, in_form, noise_unit, per_output
from .stages import RLSStages, Strategy, check_memory
from .window import Window

Form = Literal["qr", "sqrt", "joseph", "standard", "information"]


class RLS(Recursive[RLSState]):
    """Recursive least squares.

    After sample t, `coef` minimises λᵗ (b − m)ᵀ Π⁻¹ (b − m) + Σⱼ λᵗ⁻ʲ wⱼ eⱼᵀ R⁻¹ eⱼ, where
    eⱼ = yⱼ − Xⱼ b and the prior is `Gaussian(m, Π)`.

    Args:
        forgetting: λ, in (0, 1]; a `PerStep` of such; or a strategy from `jaxrls.forgetting`.
        prior: What is known before the first sample. `None` is no knowledge, exactly.
        noise_cov: R, taken as known. `None` runs with R = 1 and estimates the noise level:
            `variance`, `cov`, `loglik` and the prior are then in units of the noise variance.
        basis: A map from one input to its features, from `jaxrls.basis` or your own.
        form: `"qr"`, `"sqrt"`, `"joseph"`, `"standard"` or `"information"`.
        robust: A rule from `jaxrls.robust`, which gives outliers less weight. Without `noise_cov`
            it judges by `noise_var`, which then resists outliers, and `loglik` is at that level.
        constraints: `(C, d)`, for C · coef = d at every step. C is `(r, n)` or `(n,)`, and d is a
            scalar, `(r,)` or `(r, k)`. If C is traced, its rows must be independent.
        precision: `"float32"` or `"float64"`, to work in. By default it is float64, or float32 on a
            device that is neither a CPU nor a GPU. It does not change the type of the results.

    Raises:
        ValueError: If `forgetting` is not one number in (0, 1] a step, `form` or `precision` is
            unknown, or `noise_cov` is not a covariance.
        ValueError: If the strategy cannot work with the form or the prior, or the form is `"qr"` or
            `"information"` and `noise_cov` or the prior is singular.
        ValueError: If the constraints contradict each other, or leave nothing to estimate.
        TypeError: If `prior` is not a `Gaussian`, `basis` is not callable, `robust` is not a rule,
            or `constraints` is not a pair.

    Examples:
        >>> from jaxrls import RLS
        >>> X = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0], [1.0, 3.0]]
        >>> out = RLS(forgetting=0.9).run(X, [1.0, 3.0, 5.0, 7.0])
        >>> print(out.state.coef.round(2), out.identified)
        [1. 2.] [False  True  True  True]
    """

    forgetting: Value | Strategy
    prior: Gaussian | None
    noise_cov: Value | None
    _basis: Any
    form: Form = eqx.field(static=True)
    robust: Rule | None
    constraints: tuple[Value, Value] | None
    precision: WorkingPrecision = eqx.field(static=True)
    _diffuse: bool = eqx.field(static=True)
    _independent: int = eqx.field(static=True)
    _state_type = RLSState
    _keepable = ("cov", "gain", "noise_var", "r2", "stderr")

    def __init__(
        self,
        forgetting: Varying | Strategy = 1.0,
        *,
        prior: Gaussian | None = None,
        noise_cov: Varying | None = None,
        basis: Callable | None = None,
        form: Form = "qr",
        robust: Rule | None = None,
        constraints: Constraints | None = None,
        precision: WorkingPrecision = None,
    ):
        given: Any = forgetting
        is_strategy = isinstance(unwrap(given), Strategy)
        self.forgetting = given if is_strategy else per_step.varying("forgetting", given)
        self.prior = as_prior(prior)
        self.noise_cov = per_step.optional("noise_cov", noise_cov)
        self._basis = None if basis is None else function("basis", basis)
        self.form = checks.choice("form", form, FORMS)
        self.robust = as_rule(robust)
        self.constraints, self._independent = as_constraints(constraints)
        labelled(self, names_of(constraints))
        if self.constraints and self._independent == unwrap(self.constraints)[0].shape[-1]:
            raise ValueError("constraints fix every coefficient, which leaves nothing to estimate.")
        self.precision = as_precision(precision)
        self._diffuse = may_be_diffuse(prior)
        unwrap(self)._stages().check()

    def predict(self, state: RLSState, X: ArrayLike) -> tuple[Array, Array]:
        """Predictions for new inputs, and the variance of each one's error, noise included.

        The variance is in the data's units, and `inf` for what the state cannot predict.
        It is that of the coefficients as they stand, before any further forgetting.

        Args:
            state: The state to predict from.
            X: New rows, as for `run`, or one row `(n,)`.

        Returns:
            The predictions, `(T,)`, or `(T, k)` for k outputs. One row gives no time axis.
            Their variances, in the same shape.

        Raises:
            ValueError: If `X` holds `inf` or gives the wrong number of features, or `state` is a
                batch. Also if `noise_cov` is given but the state was made without it, or is a
                `PerStep` without an entry for each row.
            TypeError: If `state` is not an `RLSState`.
        """
        check_state(state, RLSState)
        if self.noise_cov is not None:
            check_units(carry_of(state), known=True)
        X, labels = series("X", X, checks.not_infinite), of_query(X)
        continued(state, labels)
        out = _predict(self, owned(state), X)
        checks.heard(state, lambda: failure.BROKEN)
        return out

    def loss(self, X: ArrayLike, y: ArrayLike, **options: Unpack[RunOptions]) -> Float[Array, ""]:
        """The default loss, `losses.nll`. It takes the arguments of `run`.

        Returns:
            The negative log-likelihood, a scalar.

        Raises:
            ValueError: As for `run`.
            TypeError: As for `run`.
        """
        return losses.nll(self, X, y, **options)

    def _stages(self) -> RLSStages:
        forgetting: Any = self.forgetting
        strategy = forgetting if isinstance(forgetting, Strategy) else Exponential(forgetting)
        # A strategy's memory outlives the call, so it must see the belief's lasting structure.
        diffuse = self._diffuse or strategy is forgetting
        needs_rank = self._diffuse and strategy is not forgetting and self._basis is None
        how = self.form, diffuse, needs_rank, self.constraints, self._independent
        return RLSStages(strategy, self.prior, self.noise_cov, *how, robust=self.robust)

    def _arrange(self, data: Samples, length: Any) -> tuple[Samples, checks.Flag]:
        samples, valid = super()._arrange(data, length)
        return samples, valid & check_constraints(self.constraints, self._independent)

    @partial_method
    def _check_state(self, state: RLSState) -> checks.Flag:
        valid = check_units(carry_of(state), known=self.noise_cov is not None)
        valid &= check_continued(self.constraints, self._independent, carry_of(state).belief)
        return valid & check_memory(self.forgetting, state.memory)

    def _keywords(self) -> dict[str, Place]:
        """`forgetting` stands for a strategy's factor too, unless the strategy moves that."""
        inner = {"forgetting": ("forgetting", "factor")} if takes_a_factor(self.forgetting) else {}
        return inner | super()._keywords()

    def _loop(self, job: Job) -> Loop:
        if blocks.pay_for(job):
            return blocks.in_blocks
        return functools.partial(through_time, recompute=not isinstance(self.forgetting, Window))

    def _nll(self, X: Any, y: Any, **options: Any) -> Array:
        if self.noise_cov is not None:
            return -self.run(X, y, **options).loglik
        call, _ = self._admit(X, y, **options)
        return failure.heard(at_any_length(_concentrated, self, *call), self, *call).value


def _noise_of_rows(noise_cov: Any, shape: tuple[int, ...]) -> Float[Array, " rows"]:
    """The given variance of each measurement in an array of `shape`, flattened."""
    per_step.check_lengths(noise_cov, shape[0] if shape else 1)
    variances = per_step.entries(noise_cov).real
    if len(per_step.entry_shape(noise_cov)) == 2:
        variances = jnp.diagonal(variances, axis1=-2, axis2=-1)
    if isinstance(noise_cov, per_step.PerStep):
        variances = variances.reshape(len(variances), *[-1] * (len(shape) > 1))
    return jnp.broadcast_to(variances, shape or (1,)).reshape(-1)


@precise
def _predict(model: RLS, state: RLSState, X: Array) -> tuple[Array, Array]:
    model, carry = at_working_precision(model, whole=False), carry_of(state)
    if batch := carry.given_noise.shape:
        fix = "Use jax.vmap."
        raise ValueError(f"state must be one state, but got a batch of shape {batch}. {fix}")
    rows, complete, shape = query(as_read(model._basis), X, carry.belief.mean)
    carry = in_form(carry, type(free_part(carry.belief)), rows.dtype)
    spread, diffuse = jax.vmap(lambda x: carry.belief.project(x[None]))(rows)
    spread = jnp.where(diffuse, jnp.inf, spread[:, 0].real)[:, 0]
    noise, unit, valid = jnp.abs(carry.given_noise), noise_unit(carry), model._stages().check()
    if model.noise_cov is not None:
        noise = _noise_of_rows(model.noise_cov, shape)
        unit, valid = jnp.ones_like(unit), valid & check_units(carry, known=True)

    def shaped(x: Array) -> Array:
        x = jnp.where(complete & valid & state.ok, x, jnp.nan).reshape(*shape, x.shape[1])
        return per_output(x, has_outputs(state))

    return shaped(rows @ carry.belief.mean), shaped(scaled(spread + noise, unit))


@precise
def _concentrated(model: RLS, state: Any, data: Samples, length: Any) -> Loss:
    """−loglik at the best noise level of each output. `losses.nll` has the formula."""
    with contextlib.ExitStack() as stack:
        models = [model]
        if model._basis is not None and model.prior is None and state is None:
            same = {
                name: getattr(model, name) for name in ("_basis", "constraints", "_independent")
            }
            models.append(replace(RLS(form=model.form), **same))
        jobs = [stack.enter_context(driver.prepared(x, state, data, length)) for x in models]
        # As one piece of work, its gradient does not have to run the filter for the errors first.
        return driver.staged_jobs(_concentrated_loss, *jobs)


def _concentrated_loss(job: Job, plain: Job | None = None) -> Loss:
    """Less the first rows' pull on a basis, if there is a `plain` run that forgets nothing."""

    def scores(job: Job) -> tuple[Correction, Array]:
        _, errors, _, ok = driver.sweep(job, lambda step: step.correction)
        # Rows of padding are not scored, but hold no values.
        error = jnp.where(errors.scored, errors.error, 0)
        variance = jnp.where(errors.scored, errors.error_variance, 1)
        terms = None if errors.terms is None else jnp.where(errors.scored, errors.terms, 0)
        return errors._replace(error=error, error_variance=variance, terms=terms), ok

    errors, ok = scores(job)
    halves, spread = 2 if jnp.iscomplexobj(errors.error) else 1, jnp.log(errors.error_variance)
    pull: Any = 0.0
    if plain is not None:
        unforgotten, plain_ok = scores(plain)
        pull, ok = jnp.log(unforgotten.error_variance), ok & plain_ok
    if errors.terms is not None:  # A robust rule has scored each error at the level of its time.
        pull = jnp.where(errors.terms == 0, 0, pull)
        return Loss(jnp.where(ok, -(errors.terms + halves / 2 * pull).sum(), jnp.nan), ok)
    count = errors.scored.sum((0, 1)).astype(spread.dtype)
    sums = (spread - pull).sum((0, 1)), abs2(errors.standardized).sum((0, 1)), count
    return Loss(jnp.where(ok, -concentrated(errors.error, *sums).sum(), jnp.nan), ok)
