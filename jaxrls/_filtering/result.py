"""The result that all recursive estimators share."""

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._tables.columns import Predictions, columns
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
    _flags = ("scored", "identified", "weight")

    def _predictions(self) -> Predictions:
        prediction, error = columns(self.prediction), columns(self.error)
        return Predictions(prediction + error, prediction, error, self._prediction_std())

    def _prediction_std(self) -> np.ndarray | None:
        return None
