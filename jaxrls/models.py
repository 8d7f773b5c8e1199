"""Common state-space models, as parts that add up to one `Kalman`.

    model = local_linear_trend() + seasonal(12) + noise()
    fitted = jaxrls.fit(model, y).model
    fitted["seasonal"].variance

A variance that is left out is `Positive(1.0)`, so `fit` learns it; a plain number stays
fixed. Stationary parts start from their stationary distribution, and the others diffuse.
"""

from typing import Any

from ._base import ArrayLike, as_array, checks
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
    """White noise on the measurement. It has no state. A model without it has R = 0."""
    return Structural((parts.Noise(name, _variance(variance)),))


def local_level(variance: Varying | None = None, *, name: str = "level") -> Structural:
    """A random walk, whose steps have this variance."""
    return Structural((parts.Level(name, _variance(variance)),))


def local_linear_trend(
    level_variance: Varying | None = None,
    slope_variance: Varying | None = None,
    *,
    name: str = "trend",
) -> Structural:
    """A level that climbs by a slope, each with random steps. The states are (level, slope)."""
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
    """xₜ = coef · (xₜ₋₁, …, xₜ₋ₚ) + noise, which must be stationary. `Free(coef)` learns them."""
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
    """
    rows: Any = X if isinstance(X, PerStep) else PerStep(as_array("X", X))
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
    """
    return _motion(name, dimensions, variance, dt, 1)


def constant_acceleration(
    dimensions: int, variance: Varying | None = None, *, dt: Varying = 1.0, name: str = "motion"
) -> Structural:
    """As `constant_velocity`, with accelerations as further states, which gain the `variance`."""
    return _motion(name, dimensions, variance, dt, 2)


def _motion(name: str, dimensions: int, variance: Any, dt: Varying, order: int) -> Structural:
    dimensions = checks.count("dimensions", dimensions)
    part = parts.Motion(name, dimensions, _variance(variance), varying("dt", dt), order)
    return Structural((part,))


def _variance(variance: Varying | None) -> Any:
    return Positive(1.0) if variance is None else varying("variance", variance)
