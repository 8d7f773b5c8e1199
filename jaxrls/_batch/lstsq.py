"""Linear least squares on all the data at once."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._base import (
    ArrayLike,
    admit,
    as_matrix,
    at_precision,
    check_covariance,
    checks,
    diagonal,
    is_concrete,
    release,
)
from .._base.labels import labelled, labels_of, of_tables
from .._base.parameters import Learnable, function, parameter, unwrap
from .._base.regression import fault_of_basis
from .._base.samples import Samples
from .._execution import compiled, over_batch, staged
from .._filtering.constraints import (
    Constraints,
    as_constraints,
    check_constraints,
    check_names,
    equations,
    names_of,
)
from .._filtering.gaussian import Gaussian, as_prior, check_gaussian, to_belief
from .._filtering.state import Carry
from .._math.constrained import Surface, favouring_small
from .._math.numerics import abs2, divide
from .._math.qr import QR
from .._math.solve import solve
from .._math.statistics import Statistic
from .._math.triangle import Triangle
from .._recursive.results import ESTIMATED, RLSState
from .results import LinearResult, complete_rows, heard, uncertainty


class LstsqResult(LinearResult):
    """The result of `lstsq`: the fields of `BatchResult`, `predict`, and these.

    Attributes:
        cov: The coefficients' covariance in the data's units: `(n, n)`, or `(k, n, n)` for
            k outputs. It is `inf` for the coefficients that the data do not determine.
        stderr: Their standard errors.
        noise_var: The noise variance: estimated, or the mean of the given ones.
        rank: How many independent directions the data, the prior and the constraints determine.
    """

    cov: Inexact[Array, "..."]
    stderr: Float[Array, "n *k"]
    noise_var: Float[Array, "*k"]
    rank: Int[Array, ""]
    _samples: Inexact[Array, "rows n+k"]
    _weights: Float[Array, " rows"]
    _given_noise: Float[Array, ""]
    _surface: Surface | None = None

    @property
    def state(self) -> RLSState:
        """The state of an `RLS` that has seen the same data, to continue from."""
        return labelled(_state(self), labels_of(self))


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

    Returns:
        The fit, with `coef` and `stderr` `(n,)`, or `(n, k)` for k outputs.

    Raises:
        ValueError: If the shapes disagree, the data hold `inf`, a weight or `ridge` is negative,
            `noise_cov` or the prior is not positive definite, both `weights` and a full
            `noise_cov` are given, or the constraints contradict each other.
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
    out = _lstsq(data, V, prior, ridge, basis, valid, unwrap(held), independent)
    _warn_of_lost_rows(data)
    labels = of_tables(X=X, y=y, weights=weights, noise_cov=noise_cov)
    check_names(names_of(constraints), labels)
    overflow = "the coefficients overflowed. Rescale the data"
    return heard(out, data, labels, lambda: fault_of_basis(release(basis), data) or overflow)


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


class Problem(NamedTuple):
    """What `lstsq` solved: rows [x y], led by the prior's and the penalty's, with their weights.

    Under constraints, they and `coef` are in the coordinates that are left free.
    """

    samples: Inexact[Array, "rows n+k"]
    weights: Float[Array, " rows"]
    given_noise: Float[Array, ""]
    coef: Inexact[Array, "n k"]


def problem_of(fit: LstsqResult) -> Problem:
    coef = fit.coef.reshape(len(fit.coef), -1)
    coef = fit._surface.free_rows(coef) if fit._surface else coef
    return Problem(fit._samples, fit._weights, fit._given_noise, coef)


@functools.partial(compiled, static=["independent"])
def _lstsq(
    data: Samples,
    V: Any,
    prior: Any,
    ridge: Any,
    basis: Any,
    valid: Any,
    held: Any,
    independent: int,
) -> LstsqResult:
    """`held` is the pair of constraints, of which so many are `independent`."""
    rows, shape = complete_rows(basis, data, V, prior, ridge, held), data.y.shape
    X, y, w, present = rows.X, rows.y, rows.weights, rows.present
    (steps, n), k = X.shape, y.shape[1]
    V, prior, ridge = at_precision((V, prior, ridge), X.dtype)
    if ridge.shape not in [(), (n,)]:
        raise checks.wrong_shape("ridge", f"be a scalar or have shape ({n},)", ridge.shape)

    samples, noise = jnp.concatenate([X, y], axis=1), jnp.asarray(ESTIMATED, w.dtype)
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

    surface = None
    if held is not None:
        surface = Surface.of(*equations(held, (n, k), X.dtype), independent, favouring_small(X))
    first = _leading(prior, ridge, (n, k), X.dtype, surface)
    samples = surface.samples(samples) if surface else samples
    samples = jnp.concatenate([*(x.equations() for x in first), samples])
    every_weight = jnp.concatenate([*(x.d for x in first), w])
    solution = solve(samples[:, :-k], samples[:, -k:], every_weight)

    freedom = ((every_weight > 0).sum() - solution.rank).astype(w.dtype)
    squares = every_weight @ abs2(samples[:, -k:] - samples[:, :-k] @ solution.coef)
    estimate = jnp.where(freedom > 0, divide(squares, freedom), jnp.inf)
    solution = solution.mapped(surface.origin, surface.basis) if surface else solution
    coef, valid = solution.coef, valid & check_constraints(held, independent)
    cov, stderr = uncertainty(solution, estimate if V is None else jnp.ones_like(estimate))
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


@compiled
def _state(fit: LstsqResult) -> RLSState:
    def one(fit: LstsqResult) -> RLSState:
        samples, weights, noise, coef = problem_of(fit)
        empty = Statistic.of(to_belief(QR, None, coef.shape, coef.dtype))
        triangle, residuals = staged(Statistic.extend)(empty, samples, weights)
        free = QR.holding(triangle)
        belief = fit._surface.holding(free) if fit._surface else free
        carry = Carry(belief, residuals=residuals, given_noise=noise)
        return RLSState(carry, ok=fit.ok, _outputs=fit.coef.ndim == 2)

    return over_batch(one, fit, fit.ok.ndim)
