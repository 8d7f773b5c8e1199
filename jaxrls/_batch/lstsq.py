"""Linear least squares on all the data at once."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base import (
    ArrayLike,
    WorkingPrecision,
    admit,
    as_matrix,
    as_precision,
    at_precision,
    check_covariance,
    checks,
    diagonal,
    is_concrete,
    precise,
    release,
)
from .._base.boundary import with_regressor_eps, working_dtype
from .._base.labels import of_tables
from .._base.parameters import Learnable, function, parameter, unwrap
from .._base.regression import fault_of_basis
from .._base.samples import Samples
from .._execution import on_host_if_small
from .._filtering.constraints import (
    Constraints,
    as_constraints,
    check_constraints,
    check_names,
    equations,
    names_of,
)
from .._filtering.gaussian import Gaussian, as_prior, check_gaussian, to_belief
from .._filtering.step import TOO_COLLINEAR
from .._math.belief import with_infinite
from .._math.constrained import Surface, favouring_small
from .._math.numerics import abs2, divide, root
from .._math.qr import QR
from .._math.sandwich import KINDS, Sandwich
from .._math.solve import solve
from .._math.triangle import Triangle
from .._recursive.results import ESTIMATED
from .regression import LstsqResult
from .results import complete_rows, heard, uncertainty


@on_host_if_small
def lstsq(
    X: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    noise_cov: Learnable | None = None,
    prior: Gaussian | None = None,
    ridge: Learnable = 0.0,
    basis: Callable | None = None,
    constraints: Constraints | None = None,
    cov_type: Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC"] = "nonrobust",
    lags: int | None = None,
    precision: WorkingPrecision = None,
) -> LstsqResult:
    """Minimise Σ wₜ eₜ² + ridge ‖b‖² + (b − m)ᵀ Π⁻¹ (b − m), where e = y − X b.

    Rows with a NaN or a weight of zero are left out, for all the outputs. If `X` is rank deficient,
    `coef` has the least norm.

    Args:
        X: `(T, n)`, or `(T,)` for one regressor or a basis's input.
        y: `(T,)`, or `(T, k)` for k outputs.
        weights: w, `(T,)`.
        noise_cov: The known covariance V of the noise across rows, for eᵀ V⁻¹ e: a scalar,
            `(T,)` or `(T, T)`. Without it the noise level is estimated.
        prior: `Gaussian(m, Π)`, in units of the noise variance unless `noise_cov` is given.
        ridge: The penalty: a scalar, or `(n,)` for one on each coefficient.
        basis: A map from one input to its features.
        constraints: `(C, d)`, to hold C · coef = d exactly, as for `RLS`. Each one that is
            independent gives the residuals a degree of freedom.
        cov_type: How `cov` is estimated. `"HC0"` to `"HC3"` allow for noise of uneven size, and
            `"HAC"` also for noise that is correlated in time. They are statsmodels'.
        lags: For `"HAC"`, how many steps that reaches. Rows that are left out keep their place.
        precision: As for `RLS`.

    Returns:
        The fit, with `coef` and `stderr` `(n,)`, or `(n, k)` for k outputs.

    Raises:
        ValueError: If the shapes disagree, the data hold `inf`, a weight or `ridge` is negative,
            `noise_cov` or the prior is not positive definite, both `weights` and a full
            `noise_cov` are given, or the constraints contradict each other.
        ValueError: If `cov_type` or `precision` is unknown, or only one of `"HAC"` and `lags` is
            given.
        TypeError: If `prior` is not a `Gaussian`, `basis` is not callable, or `constraints` is not
            a pair.

    Warns:
        UserWarning: If the result is not `ok`, the indexes of the frames disagree, or one output's
            gaps cost another its rows.

    Examples:
        >>> from jaxrls import lstsq
        >>> X = [[1.0, 0.0], [1.0, 1.0], [1.0, 2.0], [1.0, 3.0]]
        >>> line = lstsq(X, [2.0, 2.0, 4.0, 8.0])
        >>> print(line.coef.round(2), line.noise_var.round(2), line.predict([1.0, 4.0]).round(2))
        [1. 2.] 2.0 9.0
    """
    data, prior = admit(X, y, weights), unwrap(as_prior(prior))
    V = None if noise_cov is None else unwrap(parameter("noise_cov", noise_cov))
    ridge = unwrap(parameter("ridge", ridge))
    singular = "To hold something exactly, use constraints=(C, d)."
    valid = checks.not_negative("ridge", ridge) & check_gaussian("prior's", prior, singular)
    if V is not None:
        valid &= check_covariance("noise_cov", V, definite=singular)
    basis = None if basis is None else function("basis", unwrap(basis))
    held, independent = as_constraints(constraints)
    how = independent, *_admit_cov_type(cov_type, lags), as_precision(precision)
    out = _lstsq(data, V, prior, ridge, basis, valid, unwrap(held), *how)
    _warn_of_lost_rows(data)
    labels = of_tables(X=X, y=y, weights=weights, noise_cov=noise_cov)
    check_names(names_of(constraints), labels)
    cause = "the coefficients overflowed. Rescale the data"
    cause = TOO_COLLINEAR if working_dtype(precision) == "float32" else cause
    return heard(out, data, labels, lambda: fault_of_basis(release(basis), data) or cause)


def _admit_cov_type(cov_type: Any, lags: Any) -> tuple[str | None, int | None]:
    checks.choice("cov_type", cov_type, KINDS)
    if (cov_type == "HAC") != (lags is not None):
        fix = "Give both or neither. A usual choice of lags is 4 (T / 100)^(2/9), rounded down."
        got = f"cov_type={cov_type!r} and lags={lags}"
        raise ValueError(f'lags goes with cov_type="HAC", but got {got}. {fix}')
    lags = None if lags is None else checks.count("lags", lags, 0)
    return None if cov_type == KINDS[0] else cov_type, lags


def _warn_of_lost_rows(data: Samples) -> None:
    if np.ndim(data.y) < 2 or not is_concrete(data.y):
        return
    gaps = np.isnan(data.y)
    lost = gaps.any(axis=1) & ~gaps.all(axis=1)
    if lost.any() and is_concrete(data.inputs):
        lost &= ~np.isnan(data.inputs).reshape(len(gaps), -1).any(axis=1)
    if data.weights is not None and is_concrete(data.weights):
        lost &= np.asarray(data.weights) > 0
    if lost.any():
        checks.warn(
            f"y has gaps in column {np.argmax(gaps[lost].any(axis=0))} that cost the other outputs"
            f" {lost.sum()} of their {len(gaps)} rows, since all share one fit. To keep them, fit"
            " each output by itself, or use jax.vmap over the outputs."
        )


@functools.partial(
    precise,
    static=["independent", "cov_type", "lags", "precision"],
    precision=lambda *arguments: arguments[-1],
)
def _lstsq(
    data: Samples,
    V: Any,
    prior: Any,
    ridge: Any,
    basis: Any,
    valid: Any,
    held: Any,
    independent: int,
    cov_type: str | None,
    lags: int | None,
    precision: WorkingPrecision,
) -> LstsqResult:
    """`held` is the pair of constraints, of which so many are `independent`."""
    rows, shape = complete_rows(basis, data, V, prior, ridge, held), data.y.shape
    X, y, w, present = rows.X, rows.y, rows.weights, rows.present
    (steps, n), k = X.shape, y.shape[1]
    V, prior, ridge = at_precision((V, prior, ridge), X.dtype)
    if ridge.shape not in [(), (n,)]:
        raise checks.wrong_shape("ridge", f"be a scalar or have shape ({n},)", ridge.shape)

    samples, noise = jnp.concatenate([X, y], axis=1), jnp.asarray(ESTIMATED, w.dtype)
    log_det = jnp.zeros_like(noise)
    if V is not None:
        V = as_matrix("noise_cov", V, steps, compact=True)
        noise = divide((diagonal(V) if V.ndim == 2 else V.real).sum(), jnp.asarray(steps, w.dtype))
        if V.ndim == 1:
            w = divide(w, V.real)
        elif data.weights is not None:
            fix = "Fold the weights into noise_cov."
            raise ValueError(f"Give weights or a full noise_cov, but got both. {fix}")
        else:
            V = jnp.where(present[:, None] & present[None, :], V, jnp.eye(steps, dtype=V.dtype))
            factor = jnp.linalg.cholesky(V).astype(X.dtype)
            samples = jax.scipy.linalg.solve_triangular(factor, samples, lower=True)
            log_det = 2 * jnp.log(diagonal(factor)).sum()

    surface = None
    if held is not None:
        surface = Surface.of(*equations(held, (n, k), X.dtype), independent, favouring_small(X))
    first = _leading(prior, ridge, (n, k), X.dtype, surface)
    samples = surface.samples(samples) if surface else samples
    samples = jnp.concatenate([*(x.equations() for x in first), samples])
    every_weight = jnp.concatenate([*(x.d for x in first), w])
    with with_regressor_eps(rows.regressor_eps):
        solution = solve(samples[:, :-k], samples[:, -k:], every_weight)
        whole = solution.mapped(surface.origin, surface.basis) if surface else solution

    freedom = ((every_weight > 0).sum() - solution.rank).astype(w.dtype)
    errors = samples[:, -k:] - samples[:, :-k] @ solution.coef
    own = slice(len(samples) - steps, None)
    estimate = jnp.where(freedom > 0, divide(every_weight @ abs2(errors), freedom), jnp.inf)
    sandwich = cov_type and Sandwich.of(
        solution, samples[own, :-k], errors[own], w, freedom, cov_type, lags
    )
    valid &= ~solution.is_beyond_float32(samples[:, :-k], every_weight)
    solution = whole
    coef, valid = solution.coef, valid & check_constraints(held, independent)
    cov, stderr = uncertainty(solution, estimate if V is None else jnp.ones_like(estimate))
    if isinstance(sandwich, Sandwich):
        unknown = solution.undetermined | sandwich.is_blind_to(solution.half) | (freedom <= 0)
        cov = jax.vmap(with_infinite, (0, None))(sandwich.cov(solution.half), unknown)
        stderr = jnp.where(unknown[:, None], jnp.inf, root(sandwich.variances(solution.half)))
    return LstsqResult(
        **rows._replace(weights=w).goodness(rows.given[0] @ coef, shape),
        coef=coef.reshape(n, *shape[1:]),
        cov=cov.reshape(*shape[1:], n, n),
        stderr=stderr.reshape(n, *shape[1:]),
        noise_var=(estimate if V is None else jnp.broadcast_to(noise, (k,))).reshape(shape[1:]),
        rank=solution.rank + independent if independent < n else jnp.full_like(solution.rank, n),
        ok=valid & rows.valid & jnp.isfinite(coef).all(),
        _basis=basis,
        _samples=samples,
        _weights=every_weight,
        _given_noise=noise,
        _surface=surface,
        _log_det=log_det,
        _cov_type=cov_type,
        _lags=lags,
        _regressor_eps=rows.regressor_eps,
    )


def _leading(
    prior: Any, ridge: Array, shape: tuple[int, int], dtype: Any, surface: Surface | None
) -> tuple[Triangle, Triangle]:
    """The prior and the penalty, as further samples of the coordinates that are free."""
    (n, k), start = shape, to_belief(QR, prior, shape, dtype).triangle
    penalty = Triangle(jnp.broadcast_to(ridge, (n,)), jnp.zeros((n, n + k), dtype))
    if surface is None:
        return start, penalty
    if ridge.ndim:
        return surface.triangle(start), surface.triangle(penalty)
    # Kept out of the factoring, an even penalty has a derivative at zero too.
    even = surface.triangle(penalty._replace(d=jnp.ones_like(start.d)))
    return surface.triangle(start), even._replace(d=ridge * even.d)
