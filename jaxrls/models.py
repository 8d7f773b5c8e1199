"""Common state-space models, as parts that add up to one `Kalman`.

    model = local_linear_trend() + seasonal(12) + noise()
    fitted = jaxrls.fit(model, y).model
    fitted["seasonal"].variance

A variance that is left out is `Positive(1.0)`, so `fit` learns it; a plain number stays
fixed. Stationary parts start from their stationary distribution, and the others diffuse.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import paramax

from ._base import ArrayLike, checks
from ._base.parameters import Learnable, Positive, parameter
from ._base.per_step import PerStep, Varying, varying
from ._base.polynomials import Invertible, Stationary
from ._execution import on_host_if_small
from ._state_space import parts
from ._state_space.arima import Arima, sizes
from ._state_space.regressors import regression_on
from ._state_space.structural import Structural

__all__ = [
    "Structural",
    "arima",
    "autoregressive",
    "constant_acceleration",
    "constant_velocity",
    "cycle",
    "local_level",
    "local_linear_trend",
    "noise",
    "regression",
    "seasonal",
]


@on_host_if_small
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


@on_host_if_small
def local_level(variance: Varying | None = None, *, name: str = "level") -> Structural:
    """A random walk, whose steps have this variance.

    Returns:
        A model of this one part, with one state.

    Raises:
        ValueError: If `variance` is negative, or more than one number a step.
    """
    return Structural((parts.Level(name, _variance(variance)),))


@on_host_if_small
def local_linear_trend(
    level_variance: Varying | None = None,
    slope_variance: Varying | None = None,
    *,
    damping: Learnable = 1.0,
    name: str = "trend",
) -> Structural:
    """A level that climbs by a slope, each with random steps. The states are (level, slope).

    Args:
        level_variance: The variance of the level's steps.
        slope_variance: That of the slope's. Zero fixes the slope.
        damping: The share of the slope that lasts from one step to the next. If it is wrapped or
            below 1, the slope starts stationary, and forecasts level off.
        name: The part's name.

    Returns:
        A model of this one part, with two states.

    Raises:
        ValueError: If a variance is negative, or more than one number a step, or `damping` is not
            one number from 0 to 1.
    """
    variances = _variance(level_variance), _variance(slope_variance)
    undamped = isinstance(damping, int | float) and damping == 1
    return Structural((parts.Trend(name, *variances, *(() if undamped else _damping(damping))),))


@on_host_if_small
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


@on_host_if_small
def cycle(
    period: Learnable,
    variance: Varying | None = None,
    *,
    damping: Learnable = 1.0,
    name: str = "cycle",
) -> Structural:
    """A sinusoid whose size and phase wander. The first state is its value.

    Args:
        period: In samples. `Positive(10.0)` learns it, from a start that should be near.
        variance: That of each state's steps.
        damping: The share of its size that lasts from one step to the next. If it is wrapped or
            below 1, the cycle starts stationary.
        name: The part's name.

    Returns:
        A model of this one part, with two states.

    Raises:
        ValueError: If `period` is not one number from 2 up, `damping` is not one from 0 to 1, or
            `variance` is negative.
    """
    arguments = parameter("period", period), _variance(variance), *_damping(damping)
    return Structural((parts.Cycle(name, *arguments),))


@on_host_if_small
def arima(
    order: Sequence[int],
    seasonal_order: Sequence[int] | None = None,
    *,
    ar: Learnable | None = None,
    ma: Learnable | None = None,
    seasonal_ar: Learnable | None = None,
    seasonal_ma: Learnable | None = None,
    variance: Learnable | None = None,
    name: str = "arima",
) -> Structural:
    """φ(B) Φ(Bˢ) (1 − B)ᵈ (1 − Bˢ)ᴰ y = θ(B) Θ(Bˢ) ε, with statsmodels' orders and signs.

    Coefficients that are left out are learned: they start at zero, as `Stationary` or `Invertible`.
    What is differenced away starts unknown, so the likelihood is that of the differenced series.
    There is no constant: add `local_level(0.0)` for a mean, or `regression` for regressors.

    Args:
        order: (p, d, q).
        seasonal_order: (P, D, Q, s).
        ar: The p coefficients of φ(B) = 1 − ar₁ B − …, which must be stationary.
        ma: The q of θ(B) = 1 + ma₁ B + ….
        seasonal_ar: The P of Φ, which must be stationary.
        seasonal_ma: The Q of Θ.
        variance: That of ε.
        name: The part's name.

    Returns:
        A model of this one part, with max(p + d + (P + D) s, q + Q s + 1) states. The first is y.

    Raises:
        ValueError: If an order has the wrong length or is negative, s is below 2, the coefficients
            do not match the orders or are not stationary, or `variance` is negative.
        TypeError: If an order is not of plain integers, or a coefficient is complex.

    Examples:
        >>> from jaxrls import models
        >>> model = models.arima((1, 1, 0), ar=0.5, variance=1.0)
        >>> print(model.forecast(model.run([0.0, 4.0, 8.0]).state, 3).prediction.round(2))
        [10.  11.  11.5]
    """
    plain = _order("order", order, "pdq")
    seasonal = None if seasonal_order is None else _order("seasonal_order", seasonal_order, "PDQs")
    if seasonal and any(seasonal[:3]) and seasonal[3] < 2:
        raise checks.wrong("seasonal_order's s", "be at least 2", seasonal[3])
    given = {"ar": ar, "ma": ma, "seasonal_ar": seasonal_ar, "seasonal_ma": seasonal_ma}
    coef = [_coef(key, given[key], size) for key, size in sizes(plain, seasonal).items()]
    wrapped = parameter("variance", Positive(1.0) if variance is None else variance)
    return Structural((Arima(name, plain, seasonal, *coef, wrapped),))  # type: ignore


@on_host_if_small
def autoregressive(
    coef: Learnable, variance: Learnable | None = None, *, name: str = "autoregressive"
) -> Structural:
    """xₜ = coef · (xₜ₋₁, …, xₜ₋ₚ) + noise, which must be stationary. `Stationary` learns it.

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


@on_host_if_small
def regression(
    X: ArrayLike | PerStep, variance: Varying = 0.0, *, name: str = "regression"
) -> Structural:
    """Regressors, whose coefficients are the states.

    Args:
        X: `(T, n)` or `(T,)`. The rows ahead go to `forecast`, as `regressors`.
        variance: The covariance of the coefficients' random steps. Zero fixes them.
        name: The part's name.

    Returns:
        A model of this one part, with n states.

    Raises:
        ValueError: If `X` has another shape or holds `inf`, or `variance` is not a covariance of n
            coefficients.
    """
    return Structural((regression_on(X, _variance(variance), name),))


@on_host_if_small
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


@on_host_if_small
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


def _order(name: str, order: Any, letters: str) -> Any:
    if not isinstance(order, Sequence | np.ndarray) or len(order) != len(letters):
        raise checks.wrong(name, f"be ({', '.join(letters)})", f"{order!r:.60}")
    return tuple(checks.count(f"{name}'s {x}", n, 0) for x, n in zip(letters, order, strict=True))


def _coef(name: str, given: Learnable | None, size: int) -> Any:
    if given is None and size:
        return (Stationary if name.endswith("ar") else Invertible)([0.0] * size)
    return parameter(name, [] if given is None else given)


def _damping(damping: Learnable) -> tuple[Any, bool]:
    return parameter("damping", damping), isinstance(damping, paramax.AbstractUnwrappable)


def _variance(variance: Varying | None) -> Any:
    return Positive(1.0) if variance is None else varying("variance", variance)
