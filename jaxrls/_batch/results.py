"""What all batch fits share: their rows, and their results."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from .._base import (
    ArrayLike,
    Samples,
    arrange,
    as_read,
    at_precision,
    checks,
    common_dtype,
    diagonal,
    precise,
    query,
)
from .._base.digits import KeepsDigits
from .._base.labels import Labels, continued, labelled, of_query
from .._base.record import Module
from .._base.samples import series
from .._math.belief import with_infinite
from .._math.numerics import abs2, divide, root, scaled
from .._math.solve import Solution
from .._tables.columns import Path, Predictions, columns
from .._tables.frames import Tabular

#: A row is tame up to this many times the largest of those that count.
TAME = 1e3


class BatchResult(Tabular):
    """The fields that the results of all batch fits share.

    Attributes:
        coef: The coefficients.
        residuals: `y` minus the fit, and NaN in the rows that were left out.
        r2: The share of the variation of `y` about its mean that the fit explains.
        ok: False if an argument was invalid, no row was left to fit, or the fit did not converge.
    """

    coef: PyTree
    residuals: Inexact[Array, "T *k"]
    r2: Float[Array, "*k"]
    ok: Bool[Array, ""]
    _y: Inexact[Array, "T *k"]
    _kind = "coef"

    def _path(self) -> Path:
        """The one set of coefficients, which stands in every row beside the residuals."""
        steps, k = columns(self._y).shape

        def every_row(tree: PyTree) -> np.ndarray:
            row = np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)]).reshape(-1, k)
            return np.broadcast_to(row, (steps, *row.shape))

        stderr = getattr(self, "stderr", None)
        return Path(every_row(self.coef), None if stderr is None else every_row(stderr))

    def _predictions(self) -> Predictions:
        y, error = columns(self._y), columns(self.residuals)
        return Predictions(y, y - error, error, None)


class LinearResult(BatchResult, KeepsDigits):
    """The result of a batch fit that is linear in `coef`."""

    _basis: Any
    _unrounded: ClassVar[tuple[str, ...]] = ("coef",)

    def predict(self, X: ArrayLike) -> Inexact[Array, "..."]:
        """The fit at new inputs.

        Args:
            X: New rows, as for the fit, or one row `(n,)`.

        Returns:
            The predictions, `(T,)`, or `(T, k)` for k outputs. One row gives no time axis.

        Raises:
            ValueError: If `X` holds `inf` or gives the wrong number of features, has the fit's
                columns in another order, or the result is a batch.
        """
        # Without the rows that were fitted, one program serves fits of any length.
        digits = self._digits and self._digits[:1]
        alone = LinearResult(self.coef, None, None, None, None, self._basis, _digits=digits)  # type: ignore
        return _predict(alone, self._admit("predict", X))

    def _admit(self, call: str, X: ArrayLike) -> Array:
        if self.ok.ndim:
            got = f"a batch of shape {self.ok.shape}"
            raise ValueError(f"{call} needs one fit, but got {got}. Use jax.vmap.")
        continued(self, of_query(X))
        return series("X", X, checks.not_infinite)


class Rows(NamedTuple):
    """Features, targets and weights, with zeros in the rows that are not `present`.

    A row of weight zero is only kept for its derivative by that weight, and only if it is tame.
    `given` has the features and targets of them all, and `regressor_eps` judges their rank.
    """

    X: Inexact[Array, "T n"]
    y: Inexact[Array, "T k"]
    weights: Float[Array, " T"]
    present: Bool[Array, " T"]
    valid: checks.Flag
    given: tuple[Array, ...]
    regressor_eps: float

    def goodness(self, fitted: Array, shape: tuple[int, ...]) -> dict[str, Array]:
        """The fields of `BatchResult` that describe the residuals, for a `y` of `shape`."""
        y, w, residuals = self.y, self.weights, self.given[1] - fitted.reshape(self.y.shape)
        for _ in range(2):  # The second pass removes the rounding of a long sum.
            y -= divide(w @ y, w.sum())[None, :]
        total, left = w @ abs2(y), w @ abs2(jnp.where(w[:, None] > 0, residuals, 0))
        r2 = jnp.where(total > 0, 1 - divide(left, total), jnp.nan).reshape(shape[1:])
        residuals = jnp.where(self.present[:, None], residuals, jnp.nan)
        y = jnp.where(self.present[:, None], self.given[1], jnp.nan)
        return {"residuals": residuals.reshape(shape), "r2": r2, "_y": y.reshape(shape)}

    def linear_result(self, coef: Float[Array, " n"], ok: checks.Flag) -> LinearResult:
        fields = self.goodness(self.given[0] @ coef, self.present.shape)
        return LinearResult(**fields, coef=coef, ok=jnp.asarray(self.valid & ok), _basis=None)


def y_of(fit: BatchResult) -> Array:
    return fit._y


def complete_rows(basis: Any, data: Samples, *others: Any) -> Rows:
    """The rows of `data` at the working precision. They are complex if any of the `others` is."""
    if len(shape := data.inputs.shape) == 3:
        fix = "Reshape it, or use jax.vmap for a batch."
        raise checks.wrong("X", "have shape (T, n)", shape, fix)
    samples, valid = arrange(as_read(at_precision(basis, common_dtype())), data, None)
    samples = samples.astype(common_dtype(samples, others))
    X, y = samples.inputs[:, 0], samples.y[:, 0]
    present = jnp.isfinite(X).all(axis=1) & jnp.isfinite(y).all(axis=1)
    w = jnp.ones(len(y), y.real.dtype) if samples.weights is None else samples.weights[:, 0]
    given, w = tuple(jnp.where(present[:, None], x, 0) for x in (X, y)), jnp.where(present, w, 0)
    X, y = given
    if samples.weights is not None:
        sizes = jnp.abs(jnp.concatenate(given, axis=1))
        usual = sizes.max(axis=0, where=w[:, None] > 0, initial=0, keepdims=True)
        X, y = (jnp.where((sizes <= TAME * usual).all(axis=1, keepdims=True), x, 0) for x in given)
    return Rows(X, y, w, present, valid & jnp.any(w > 0), given, samples.layout.regressor_eps)


def heard(out: Module, data: Samples, labels: Labels, cause: Callable[[], str]) -> Module:
    """A batch fit with its labels, and with a warning if it is not `ok`."""

    def whole_cause() -> str:
        given = np.isfinite(np.column_stack([data.inputs, data.y])).all(axis=1)
        if np.any(given if data.weights is None else given & (np.asarray(data.weights) > 0)):
            return cause()
        return "there are no rows to fit: each has a NaN, or a weight of zero"

    if isinstance(out, LinearResult) and out._basis is None:
        labels = labels.naming(labels.of("X"))
    return checks.heard(labelled(out, labels), whole_cause)


def real_rows(data: Samples, *others: Any) -> Rows:
    """`complete_rows`, for a fit of one real output."""
    checks.real("X", data.inputs)
    checks.real("y", data.y)
    if len(shape := data.y.shape) != 1:
        raise checks.wrong_shape("y", "have shape (T,)", shape, "Use jax.vmap for many outputs.")
    return complete_rows(None, data, others)


def uncertainty(solution: Solution, noise_var: Float[Array, " k"]) -> tuple[Array, Array]:
    """The covariances `(k, n, n)` and the standard errors `(n, k)`."""
    _, P, undetermined, *_ = solution

    def cov(v: Array) -> Array:
        return with_infinite(jnp.where(jnp.isfinite(v), v, 0) * P, undetermined | ~jnp.isfinite(v))

    spread = jnp.where(undetermined, jnp.inf, root(diagonal(P)))
    return jax.vmap(cov)(noise_var), scaled(spread, root(noise_var))


@precise
def _predict(fit: LinearResult, X: Array) -> Array:
    basis, coef = at_precision((fit._basis, fit.coef), common_dtype())
    matrix = coef.reshape(len(coef), -1)
    rows, complete, shape = query(as_read(basis), X, matrix)
    fitted = jnp.where(complete, rows @ matrix.astype(rows.dtype), jnp.nan)
    return fitted.reshape(shape + coef.shape[1:])
