"""Common state-space models, as parts that add up to one `Kalman`.

    model = local_linear_trend() + seasonal(12) + noise()
    fitted = jaxrls.fit(model, y).model
    fitted["seasonal"].variance

A variance that is left out is `Positive(1.0)`, so `fit` learns it; a plain number stays
fixed. Stationary parts start from their stationary distribution, and the others diffuse.
"""

from typing import Any

from ._base import ArrayLike, as_array, checks
from ._base.labels import labelled, of_tables
from ._base.parameters import Learnable, Positive, parameter
from ._base.per_step import PerStep, Varying, varying
from ._state_space import parts
from ._state_space.structural import Structural

__all__ = [
    "Structural",
    "autoregressive",
    "constant_acceleration",
    "constant_velocity",
    "local_level",
    "local_linear_trend",
    "noise",
    "regression",
    "seasonal",
]


def noise(variance: Varying | None = None, *, name: str = "noise") -> Structural:
    """White noise on the measurement. It has no state. A model without it has R = 0.

    Args:
        variance: R: a scalar, or for a vector measurement also a diagonal or a matrix.
        name: The part's name.

    Returns:
        A model of this one part, with no states.

    Raises:
        ValueError: If `variance` is not a covariance.
    """
    return Structural((parts.Noise(name, _variance(variance)),))


def local_level(variance: Varying | None = None, *, name: str = "level") -> Structural:
    """A random walk, whose steps have this variance.

    Returns:
        A model of this one part, with one state.

    Raises:
        ValueError: If `variance` is negative, or more than one number a step.
    """
    return Structural((parts.Level(name, _variance(variance)),))


def local_linear_trend(
    level_variance: Varying | None = None,
    slope_variance: Varying | None = None,
    *,
    name: str = "trend",
) -> Structural:
    """A level that climbs by a slope, each with random steps. The states are (level, slope).

    Args:
        level_variance: The variance of the level's steps.
        slope_variance: That of the slope's. Zero fixes the slope.
        name: The part's name.

    Returns:
        A model of this one part, with two states.

    Raises:
        ValueError: If a variance is negative, or more than one number a step.
    """
    return Structural((parts.Trend(name, _variance(level_variance), _variance(slope_variance)),))


def seasonal(
    period: float,
    variance: Varying | None = None,
    *,
    harmonics: int | None = None,
    name: str = "seasonal",
) -> Structural:
    """A pattern that repeats, sums to zero over a period, and slowly changes.

    Args:
        period: In samples. With `harmonics` it need not be whole.
        variance: How fast the pattern changes. Zero fixes it.
        harmonics: By default there is a dummy for each season, in `period − 1` states. A
            number up to `period / 2` takes that many sinusoids instead, of two states each.
        name: The part's name.

    Returns:
        A model of this one part.

    Raises:
        ValueError: If `period` is below 2, `harmonics` is not from 1 to `period / 2`, or `variance`
            is negative.
        TypeError: If `harmonics`, or without it `period`, is not a plain integer.

    Examples:
        >>> from jaxrls import models
        >>> model = models.seasonal(3, variance=0.0) + models.noise(1.0)
        >>> out = model.run([1.0, 2.0, -3.0, 1.0])
        >>> print(model.forecast(out.state, 3).prediction.round(2))
        [ 2. -3.  1.]
    """
    if harmonics is None:
        period = checks.count("period (without harmonics)", period, 2)
    else:
        harmonics, period = checks.count("harmonics", harmonics), float(period)
        if not harmonics <= period / 2:
            raise checks.wrong("harmonics", f"be at most period / 2 = {period / 2:g}", harmonics)
    return Structural((parts.Seasonal(name, period, _variance(variance), harmonics),))


def autoregressive(
    coef: Learnable, variance: Learnable | None = None, *, name: str = "autoregressive"
) -> Structural:
    """xₜ = coef · (xₜ₋₁, …, xₜ₋ₚ) + noise, which must be stationary. `Free(coef)` learns them.

    Args:
        coef: `(p,)`, from the latest lag back.
        variance: That of the noise.
        name: The part's name.

    Returns:
        A model of this one part, with p states.

    Raises:
        ValueError: If `coef` has another shape or is not stationary, or `variance` is negative or
            not a scalar.
    """
    wrapped = parameter("variance", Positive(1.0) if variance is None else variance)
    return Structural((parts.Autoregression(name, parameter("coef", coef), wrapped),))


def regression(
    X: ArrayLike | PerStep, variance: Varying = 0.0, *, name: str = "regression"
) -> Structural:
    """Regressors, whose coefficients are the states.

    Args:
        X: `(T, n)` or `(T,)`. To forecast, include the rows ahead, and pick with `model.at`.
        variance: The covariance of the coefficients' random steps. Zero fixes them.
        name: The part's name.

    Returns:
        A model of this one part, with n states.

    Raises:
        ValueError: If `X` has another shape or holds `inf`, or `variance` is not a covariance of n
            coefficients.
    """
    rows: Any = X if isinstance(X, PerStep) else labelled(PerStep(as_array("X", X)), of_tables(X=X))
    return Structural((parts.Regression(name, rows, _variance(variance)),))


def constant_velocity(
    dimensions: int, variance: Varying | None = None, *, dt: Varying = 1.0, name: str = "motion"
) -> Structural:
    """An object pushed by white noise. The states are all positions, then all velocities.

    Args:
        dimensions: How many coordinates of the position are measured.
        variance: The covariance that the velocity gains in unit time.
        dt: The time since the last sample. Use `PerStep` if it is uneven.
        name: The part's name.

    Returns:
        A model of this one part, with `2 * dimensions` states.

    Raises:
        ValueError: If `dimensions` is below 1, `variance` is not a covariance of that size, or `dt`
            is negative.
        TypeError: If `dimensions` is not a plain integer.
    """
    return _motion(name, dimensions, variance, dt, 1)


def constant_acceleration(
    dimensions: int, variance: Varying | None = None, *, dt: Varying = 1.0, name: str = "motion"
) -> Structural:
    """As `constant_velocity`, with accelerations as further states, which gain the `variance`.

    Returns:
        A model of this one part, with `3 * dimensions` states.

    Raises:
        ValueError: As for `constant_velocity`.
        TypeError: As for `constant_velocity`.
    """
    return _motion(name, dimensions, variance, dt, 2)


def _motion(name: str, dimensions: int, variance: Any, dt: Varying, order: int) -> Structural:
    dimensions = checks.count("dimensions", dimensions)
    part = parts.Motion(name, dimensions, _variance(variance), varying("dt", dt), order)
    return Structural((part,))


def _variance(variance: Varying | None) -> Any:
    return Positive(1.0) if variance is None else varying("variance", variance)
