"""Recursive least squares as a scikit-learn regressor."""

import copy
from typing import Any, Self

import jax
import numpy as np

from ._base import ArrayLike, checks, optional
from ._base.labels import of_tables
from ._execution import on_host_if_small
from ._filtering.gaussian import Gaussian
from ._filtering.state import carry_of
from ._math.solve import solve
from ._recursive.rls import RLS
from ._tables.dates import warn_of_dates
from .forgetting import Strategy

optional.require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["RLSRegressor"]


class RLSRegressor(RegressorMixin, BaseEstimator):
    """Linear regression that forgets, and learns a batch at a time with `partial_fit`.

    It computes in float64, whatever JAX's setting. Rows count in the order given. Where
    the data leave the slopes undetermined they have the least norm, as in `LinearRegression`.

    Args:
        forgetting: λ, in (0, 1], or a strategy from `jaxrls.forgetting`.
        fit_intercept: Whether to fit an intercept.
        ridge: A penalty on the squared slopes, which fades as a prior does.

    Attributes:
        coef_: The slopes, `(n,)` or `(k, n)`.
        intercept_: The intercept, or one for each output.
        state_: The `RLSState`, whose first coefficient is the intercept if there is one.

    Examples:
        >>> from jaxrls.sklearn import RLSRegressor
        >>> model = RLSRegressor().fit([[0.0], [1.0]], [1.0, 3.0])
        >>> model = model.partial_fit([[2.0]], [5.0])
        >>> print(model.coef_.round(2), model.predict([[3.0]]).round(2))
        [2.] [7.]
    """

    def __init__(
        self, forgetting: float | Strategy = 1.0, *, fit_intercept: bool = True, ridge: float = 0.0
    ):
        self.forgetting = forgetting
        self.fit_intercept = fit_intercept
        self.ridge = ridge

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Start afresh, and take in the rows.

        Args:
            X: `(T, n)`.
            y: `(T,)`, or `(T, k)` for k outputs.
            sample_weight: `(T,)`, each a row's share of the loss.

        Returns:
            The regressor itself.

        Raises:
            ValueError: If the data hold NaN or `inf` or differ in length, the weights are negative
                or all zero, `forgetting` is outside (0, 1], `ridge` is negative, or the recursion
                overflows.
        """
        return self._take(None, X, y, sample_weight)

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Take in more rows. The arguments are those of `fit`.

        Returns:
            The regressor itself.

        Raises:
            ValueError: If the number of features or outputs has changed, and as for `fit`. Only the
                first batch needs a weight above zero.
        """
        return self._take(getattr(self, "state_", None), X, y, sample_weight)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict with the latest coefficients.

        Returns:
            The predictions, `(T,)` or `(T, k)`.

        Raises:
            sklearn.exceptions.NotFittedError: If nothing has been fitted yet.
            ValueError: If `X` holds NaN, or has another number of features.
        """
        check_is_fitted(self, "state_")
        return validate_data(self, X, reset=False) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _take(self, state: Any, X: Any, y: Any, weights: Any) -> Self:
        """If it fails, the regressor is as it was."""
        trial = copy.copy(self)
        trial._learn(state, X, y, weights)
        self.__dict__ = trial.__dict__
        return self

    @on_host_if_small
    def _learn(self, state: Any, X: Any, y: Any, weights: Any) -> None:
        of_tables(X=X, y=y, sample_weight=weights)
        warn_of_dates(lambda: False, X=X)
        X, y = validate_data(
            self, X, y, reset=state is None, multi_output=True, y_numeric=True, dtype=np.float64
        )
        weights = np.asarray(np.ones(len(y)) if weights is None else weights, np.float64)
        if state is None and not weights.any():
            raise ValueError("sample_weight must not be all zero.")
        checks.not_negative("ridge", self.ridge)
        first = int(self.fit_intercept)
        X = np.column_stack([np.ones((len(X), first)), X])
        with jax.enable_x64(True):
            variances = np.where(np.arange(X.shape[1]) < first, np.inf, 1 / (self.ridge or 1))
            prior = Gaussian(0.0, variances) if self.ridge else None
            rls = RLS(self.forgetting, prior=prior, precision="float64")
            out = rls.run(X, np.asarray(y, np.float64), weights=weights, state=state)
            if not out.ok:
                raise ValueError("The recursion overflowed. Rescale X and y.")
            self.state_ = jax.tree.map(np.array, out.state)
            coef = _least_norm(self.state_, first).reshape(out.state.coef.shape)
        self.coef_ = coef[first:].T
        self.intercept_ = coef[0] if first else np.zeros(coef.shape[1:])[()]


def _least_norm(state: Any, first: int) -> np.ndarray:
    """The coefficients, with the shortest slopes where there is a choice."""
    triangle, coef = carry_of(state).belief.triangle, carry_of(state).belief.mean.copy()
    if triangle.d[first:].all():
        return coef
    rows, n = np.asarray(triangle.equations()), len(coef)
    known = (triangle.d[first:] > 0).astype(float)
    coef[first:] = jax.jit(solve)(rows[first:, first:n], rows[first:, n:], known).coef
    coef[:first] = rows[:first, n:] - rows[:first, first:n] @ coef[first:]
    return coef
