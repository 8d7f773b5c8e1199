"""What all batch fits share: their rows, and their results."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from .._base import ArrayLike, Samples, arrange, checks, common_dtype, diagonal, query, series
from .._base.parameters import release
from .._execution import compiled
from .._math.belief import with_infinite
from .._math.numerics import abs2, divide, root, scaled
from .._math.solve import Solution
from .._tables.columns import Path, Predictions, columns
from .._tables.frames import Tabular


class BatchResult(Tabular):
    """The fields that the results of all batch fits share.

    Attributes:
        coef: The coefficients.
        residuals: `y` minus the fit, and NaN in the rows that were left out.
        r2: The share of the variation of `y` about its mean that the fit explains.
        ok: False if an argument was invalid, or the fit did not converge.
    """

    coef: PyTree
    residuals: Inexact[Array, "T *k"]
    r2: Float[Array, "*k"]
    ok: Bool[Array, ""]
    _y: Inexact[Array, "T *k"]

    def _path(self) -> Path:
        """The one set of coefficients, which stands in every row beside the residuals."""
        steps, k = columns(self._y).shape

        def every_row(tree: PyTree) -> np.ndarray:
            row = np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)]).reshape(-1, k)
            return np.broadcast_to(row, (steps, *row.shape))

        stderr = getattr(self, "stderr", None)
        return Path("coef", every_row(self.coef), None if stderr is None else every_row(stderr))

    def _predictions(self) -> Predictions:
        y, error = columns(self._y), columns(self.residuals)
        return Predictions(y, y - error, error, None)


class LinearResult(BatchResult):
    """The result of a batch fit that is linear in `coef`."""

    _basis: Any

    def predict(self, X: ArrayLike) -> Inexact[Array, "..."]:
        """The fit at new inputs.

        Args:
            X: New rows, as for the fit, or one row `(n,)`.

        Returns:
            The predictions, `(T,)`, or `(T, k)` for k outputs. One row gives no time axis.

        Raises:
            ValueError: If `X` holds `inf` or gives the wrong number of features, or the result is a
                batch.
        """
        if self.ok.ndim:
            got = f"a batch of shape {self.ok.shape}"
            raise ValueError(f"predict needs one fit, but got {got}. Use jax.vmap.")
        return _predict(self._basis, self.coef, series("X", X, checks.not_infinite))


class Rows(NamedTuple):
    """Features, targets and weights, with zeros in the rows that are not `present`."""

    X: Inexact[Array, "T n"]
    y: Inexact[Array, "T k"]
    weights: Float[Array, " T"]
    present: Bool[Array, " T"]
    valid: checks.Flag

    def goodness(self, fitted: Array, shape: tuple[int, ...]) -> dict[str, Array]:
        """The fields of `BatchResult` that describe the residuals, for a `y` of `shape`."""
        y, w, residuals = self.y, self.weights, self.y - fitted.reshape(self.y.shape)
        total = w @ abs2(y - divide(w @ y, w.sum())[None, :])
        r2 = jnp.where(total > 0, 1 - divide(w @ abs2(residuals), total), jnp.nan)
        residuals, y = (jnp.where(self.present[:, None], x, jnp.nan) for x in (residuals, y))
        r2 = r2.reshape(shape[1:])
        return {"residuals": residuals.reshape(shape), "r2": r2, "_y": y.reshape(shape)}

    def linear_result(self, coef: Float[Array, " n"], ok: checks.Flag) -> LinearResult:
        fields = self.goodness(self.X @ coef, self.present.shape)
        return LinearResult(**fields, coef=coef, ok=jnp.asarray(self.valid & ok), _basis=None)


def complete_rows(basis: Any, data: Samples, *others: Any) -> Rows:
    """The rows of `data`, at the precision that it shares with `basis` and `others`."""
    if len(shape := data.inputs.shape) == 3:
        fix = "Reshape it, or use jax.vmap for a batch."
        raise checks.wrong("X", "have shape (T, n)", shape, fix)
    samples, valid = arrange(release(basis), data, None, common_dtype(data, basis, others))
    X, y = samples.inputs[:, 0], samples.y[:, 0]
    present = jnp.isfinite(X).all(axis=1) & jnp.isfinite(y).all(axis=1)
    w = jnp.ones(len(y), y.real.dtype) if samples.weights is None else samples.weights[:, 0]
    X, y = (jnp.where(present[:, None], x, 0) for x in (X, y))
    return Rows(X, y, jnp.where(present, w, 0), present, valid)


def real_rows(data: Samples, *others: Any) -> Rows:
    """`complete_rows`, for a fit of one real output."""
    checks.real("X", data.inputs)
    checks.real("y", data.y)
    if len(shape := data.y.shape) != 1:
        raise checks.wrong_shape("y", "have shape (T,)", shape, "Use jax.vmap for many outputs.")
    return complete_rows(None, data, others)


def uncertainty(solution: Solution, noise_var: Float[Array, " k"]) -> tuple[Array, Array]:
    """The covariances `(k, n, n)` and the standard errors `(n, k)`."""
    _, P, undetermined, _ = solution

    def cov(v: Array) -> Array:
        return with_infinite(jnp.where(jnp.isfinite(v), v, 0) * P, undetermined | ~jnp.isfinite(v))

    spread = jnp.where(undetermined, jnp.inf, root(diagonal(P)))
    return jax.vmap(cov)(noise_var), scaled(spread, root(noise_var))


@compiled
def _predict(basis: Any, coef: Array, X: Array) -> Array:
    matrix = coef.reshape(len(coef), -1)
    rows, complete, shape = query(release(basis), X, matrix)
    fitted = jnp.where(complete, rows @ matrix.astype(rows.dtype), jnp.nan)
    return fitted.reshape(shape + coef.shape[1:])
