"""The result that all recursive estimators share."""

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._base import checks
from .._math.student import reach
from .._tables.columns import Predictions, around, columns, deviations
from .._tables.frames import Tabular


class Result(Tabular):
    """The fields that the results of all recursive estimators share.

    Row t of each belongs to sample t. From `step`, they have no time axis.

    Attributes:
        prediction: The prediction of `y[t]`, made before seeing it.
        error: `y[t]` minus its prediction, and NaN where `y[t]` is missing.
        variance: The variance of that error, or its `(m, m)` covariance for a vector
            measurement. It is `inf` for what could not be predicted at all. For an `RLS`
            without `noise_cov` it is in units of the noise variance.
        scored: Which measurements count towards a loss: those that are present, and do
            more than identify the state. It has the shape of `y`, as the next two have.
        standardized_error: Each error, given the components before it, over its standard
            deviation. It is zero where not `scored`.
        loglik_terms: Each measurement's log-density, and zero where not `scored`.
        identified: Whether the data up to sample t determine the whole estimate.
        weight: What a robust rule divided the sample's noise covariance by, `(T,)`, or None if
            there is no rule. It is 1 for a sample that is missing, or that nothing could predict.
        loglik: The sum of `loglik_terms`, or NaN if not `ok`.
        ok: False if an argument was invalid or the arithmetic broke down.
    """

    prediction: Inexact[Array, "*T"]
    error: Inexact[Array, "*T"]
    variance: Inexact[Array, "..."]
    scored: Bool[Array, "*T"]
    standardized_error: Inexact[Array, "*T"]
    loglik_terms: Float[Array, "*T"]
    identified: Bool[Array, "..."]
    loglik: Float[Array, ""]
    ok: Bool[Array, ""]

    def interval(self, level: float = 0.95) -> tuple[Float[Array, "*T"], Float[Array, "*T"]]:
        """Where each sample was expected to fall, by the normal distribution, in the data's units.

        An `RLS` that estimates the noise uses its last estimate, unless it has kept `"noise_var"`.

        Args:
            level: The probability that it does.

        Returns:
            The lower bounds, in the shape of `prediction`. They are infinite for what could not be
                predicted at all.
            The upper bounds.

        Raises:
            ValueError: If `level` is not between 0 and 1, or the result is from `LMS`, which has no
                variances, or is a row from `RLS.step`, which has no noise level.
            TypeError: If the data is complex.
        """
        checks.real("For an interval, the data", self.prediction)
        if (std := self._prediction_std()) is None:
            fix = "LMS has none. For one step of an RLS, use its predict."
            raise ValueError(f"interval needs variances in the data's units. {fix}")
        return around(self.prediction, reach(checks.level(level)), std)

    def _predictions(self) -> Predictions:
        prediction, error = columns(self.prediction), columns(self.error)
        std = None if (std := self._prediction_std()) is None else columns(std)
        return Predictions(prediction + error, prediction, error, std)

    def _prediction_std(self) -> np.ndarray | None:
        """In the shape of `prediction`."""
        return deviations(self.variance, self.variance.ndim > self.prediction.ndim)
