"""The result of `lstsq`. It keeps the rows that were solved, and works out the rest from them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._base import (
    ArrayLike,
    as_read,
    at_precision,
    by_row,
    checks,
    common_dtype,
    precise,
    query,
    select,
)
from .._base.boundary import with_regressor_eps
from .._base.labels import labelled, labels_of
from .._execution import over_batch, staged
from .._filtering.gaussian import to_belief
from .._filtering.state import Carry
from .._math.belief import concentrated, log_density
from .._math.constrained import Surface
from .._math.numerics import abs2, root, scaled
from .._math.qr import QR
from .._math.sandwich import Sandwich
from .._math.solve import solve
from .._math.statistics import Statistic, Variation
from .._math.student import reach
from .._recursive.results import ESTIMATED, RLSState
from .._tables.columns import around, columns
from .._tables.frames import names_of
from .inference import Inference
from .results import LinearResult, y_of


class LstsqResult(LinearResult, Inference):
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
    #: That of a `noise_cov` that was a matrix, whose rows have been decorrelated, and else zero.
    _log_det: Float[Array, ""]
    _surface: Surface | None = None
    _cov_type: str | None = eqx.field(static=True, default=None)
    _lags: int | None = eqx.field(static=True, default=None)
    #: The machine epsilon that judged the rank.
    _regressor_eps: float = eqx.field(static=True, default=0.0)
    _unrounded = ("coef", "_samples", "_weights", "_surface")

    @property
    def state(self) -> RLSState:
        """The state of an `RLS` that has seen the same data, to continue from."""
        return labelled(_state(self), labels_of(self))

    @property
    def loglik(self) -> Float[Array, "*k"]:
        """The data's log-likelihood at `coef`, with the best noise level or the given one."""
        return _loglik(self)

    @property
    def aic(self) -> Float[Array, "*k"]:
        """Akaike's criterion, 2 p − 2 `loglik`, where p is `rank` less the constraints."""
        return 2 * self._numbers() - 2 * self.loglik

    @property
    def bic(self) -> Float[Array, "*k"]:
        """Schwarz's criterion, p log N − 2 `loglik`, for the N rows that were fitted."""
        return self._numbers() * by_row(jnp.log(self._rows()), self.r2) - 2 * self.loglik

    def interval(
        self, X: ArrayLike, level: float = 0.95
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """Where new observations will fall, noise included, by the distribution of `pvalues`.

        Each is taken to have a weight of 1, and a noise variance of `noise_var`.

        Args:
            X: As for `predict`.
            level: The probability that each does.

        Returns:
            The lower bounds, in the shape that `predict` gives. They are infinite for a row whose
                prediction the data do not determine.
            The upper bounds.

        Raises:
            ValueError: If `level` is not between 0 and 1, and as for `predict`.
            TypeError: If the data is complex.
        """
        t, rows = reach(checks.level(level), self._dof()), self._admit("interval", X)
        checks.real("For an interval, the data", center := self.predict(rows))
        return around(center, t, _new_deviations(self, self._basis, rows))

    def _rows(self) -> Array:
        """How many of the data's were fitted."""
        data = self._weights[..., self._weights.shape[-1] - self.residuals.shape[self.ok.ndim] :]
        return (data > 0).sum(axis=-1, dtype=data.dtype)

    def _free_rank(self) -> Array:
        n = self.coef.shape[self.ok.ndim]
        held = 0 if self._surface is None else n - self._surface.free.sum(axis=-1)
        return (self.rank - held).astype(self._weights.dtype)

    def _numbers(self) -> Array:
        """How many real ones were fitted to each output."""
        return by_row(self._free_rank(), self.r2) * (2 if jnp.iscomplexobj(self.coef) else 1)

    def _freedom(self) -> Array:
        return (self._weights > 0).sum(axis=-1, dtype=self._weights.dtype) - self._free_rank()

    def _dof(self) -> Float[Array, ""]:
        return jnp.where(self._given_noise == ESTIMATED, self._freedom(), jnp.inf)

    def _heading(self) -> tuple[str, dict[str, Any], list[str]]:
        known, robust = labels_of(self), self._cov_type
        names = names_of(known, "coef", len(self.coef))
        if self.coef.ndim > 1:
            outputs = known.of("y") or range(self.coef.shape[1])
            names = [f"{output}: {name}" for output in outputs for name in names]
        title = "Least squares" + (f" of {', '.join(known.of('y'))}" if known.of("y") else "")
        title += f", with {robust} standard errors" if robust else ""
        title += f" over {self._lags} lags" if self._lags is not None else ""
        facts = {"samples": int(self._rows()), "R²": self.r2, "log-likelihood": self.loglik}
        return title, facts | {"AIC": self.aic, "BIC": self.bic}, names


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


class _Data(NamedTuple):
    """The data's own rows of the `Problem`."""

    X: Inexact[Array, "T n"]
    residuals: Inexact[Array, "T k"]
    weights: Float[Array, " T"]


def _data_of(fit: LstsqResult) -> _Data:
    samples, weights, _, coef = problem_of(fit)
    own, n = slice(len(samples) - len(fit.residuals), None), len(coef)
    return _Data(samples[own, :n], samples[own, n:] - samples[own, :n] @ coef, weights[own])


def _as_fitted(function: Callable) -> Callable:
    """A compiled function of a fit at the working precision, which judges rank as the fit did."""

    @functools.wraps(function)
    def call(fit: LstsqResult, *args: Any) -> Any:
        with with_regressor_eps(fit._regressor_eps):
            return function(*at_precision((fit, *args), common_dtype()))

    return precise(call)


@_as_fitted
def _loglik(fit: LstsqResult) -> Array:
    def one(fit: LstsqResult) -> Array:
        (_, errors, w), count = _data_of(fit), fit._rows()
        spread = fit._log_det - jnp.log(jnp.where(w > 0, w, 1)).sum()
        sums, estimated = (errors, spread, w @ abs2(errors), count), fit._given_noise == ESTIMATED
        loglik = jnp.where(estimated, concentrated(*sums), log_density(*sums))
        return jnp.where(fit.ok, loglik, jnp.nan).reshape(fit.noise_var.shape)

    return over_batch(one, fit, fit.ok.ndim)


@_as_fitted
def _state(fit: LstsqResult) -> RLSState:
    def one(fit: LstsqResult) -> RLSState:
        samples, weights, noise, coef = problem_of(fit)
        empty = Statistic.of(to_belief(QR, None, coef.shape, coef.dtype))
        triangle, residuals, _ = staged(Statistic.extend)(empty, samples, weights)
        free = QR.holding(triangle).checking_rank()
        belief = fit._surface.holding(free) if fit._surface else free
        y, unknown = jnp.nan_to_num(columns(y_of(fit))), Variation.unknown(residuals, coef.dtype)
        variation = select(fit._log_det == 0, Variation.of(y, _data_of(fit).weights), unknown)
        variation = variation._replace(prior=weights[: len(coef)].any().astype(weights.dtype))
        carry = Carry(belief, residuals=residuals, given_noise=noise, variation=variation)
        return RLSState(carry, ok=fit.ok, _outputs=fit.coef.ndim == 2)

    return over_batch(one, fit, fit.ok.ndim)


@_as_fitted
def _new_deviations(fit: LstsqResult, basis: Any, X: Array) -> Array:
    """The standard deviations of new observations. `cov` has too few digits to give them."""
    samples, weights, noise, coef = problem_of(fit)
    n, k = coef.shape
    rows, _, shape = query(as_read(basis), X, fit.coef.reshape(len(fit.coef), k))
    rows = fit._surface.regressors(rows) if fit._surface else rows
    solution, level = solve(samples[:, :n], samples[:, n:], weights), fit.noise_var.reshape(k)
    unknown, halves = solution.overlooks(rows).any(axis=1), rows @ solution.half
    if fit._cov_type is None:
        spread = (halves * (rows @ solution.whitening)).sum(axis=1)
        variance = scaled(spread, jnp.where(noise == ESTIMATED, level, 1))
    else:
        sandwich = Sandwich.of(solution, *_data_of(fit), fit._freedom(), fit._cov_type, fit._lags)
        variance, unknown = sandwich.variances(halves), unknown | sandwich.is_blind_to(halves)
    std = jnp.where(unknown[:, None], jnp.inf, root(variance + level[None, :]))
    return std.reshape(shape + fit.coef.shape[1:])
