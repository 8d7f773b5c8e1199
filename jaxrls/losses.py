"""Losses for `fit`. Each takes a model and the arguments of its `run`.

A loss is NaN where the run is not `ok`.
"""

from jaxtyping import Array, Float, PyTree

from ._base import as_numbers
from ._execution import on_host_if_small
from ._filtering.driver import Estimator, loss_of
from ._filtering.padding import with_zeros
from ._math.statistics import mean_square

__all__ = ["nll", "prediction_error", "residual"]


@on_host_if_small
def nll(model: Estimator, *data: PyTree, **options: PyTree) -> Float[Array, ""]:
    """The negative log-likelihood of the one-step predictions, summed.

    For an `RLS` whose noise level is unknown, that level is concentrated out: with N
    scored errors e of variances v, the loss is ½ Σ log v + ½ N log(Σ (e²/v) / N), plus a
    constant. With a basis and no prior it also subtracts ½ Σ log v of the same run
    without forgetting, so that the first rows have no pull on the basis. With a robust rule,
    each error is scored at the noise level as it was estimated before it.

    Returns:
        The loss, a scalar.

    Raises:
        ValueError: As for the model's `run`.
        TypeError: If the model has no likelihood, as `LMS` has none, and as for its `run`.
    """
    return loss_of(model, "nll")(*data, **options)


@on_host_if_small
def prediction_error(model: PyTree, *data: PyTree, **options: PyTree) -> Float[Array, ""]:
    """The mean squared one-step error, over the measurements that are `scored`.

    With `weights`, it is the weighted mean.

    Returns:
        The loss, a scalar.

    Raises:
        ValueError: As for the model's `run`.
        TypeError: As for the model's `run`.
    """
    out = model.run(*data, **options)
    weights = options.get("weights")
    weights = 1.0 if weights is None else as_numbers("weights", weights)
    errors, scored, weights = with_zeros(out.error, out.scored, weights)
    return mean_square(errors, scored, weights, out.ok)


@on_host_if_small
def residual(model: Estimator, *data: PyTree, **options: PyTree) -> Float[Array, ""]:
    """The mean squared residual at the final coefficients, weighted if there are `weights`.

    The coefficients are solved for exactly, so this fits a basis by variable projection.

    Returns:
        The loss, a scalar.

    Raises:
        ValueError: As for the model's `run`.
        TypeError: If the model is not an `RLS` or `LMS`, and as for its `run`.
    """
    return loss_of(model, "residual")(*data, **options)
