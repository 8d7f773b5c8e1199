"""Bases: callable modules from one input, a scalar or a vector, to a vector of features.

Estimators map them over time. `a + b` concatenates, and any callable equinox module or
function serves as well. Wrap an argument, as in `RBF(Free(centers), Positive(width))`,
and `fit` learns it.
"""

import abc
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from ._base import ArrayLike, as_array, at_precision, checks, common_dtype, release
from ._base.parameters import Checked, Learnable, function, parameter, unwrap
from ._math.numerics import abs2

__all__ = [
    "RBF",
    "Basis",
    "Concatenation",
    "Constant",
    "Fourier",
    "Linear",
    "Polynomial",
    "ReLU",
    "Sigmoid",
    "Step",
]


class Basis(Checked):
    """The base class of a basis. Subclass it, and write `features`, to get `+`."""

    @abc.abstractmethod
    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " k"]:
        """The features of one input. A scalar arrives as `(1,)`, and parameters unwrapped.

        Returns:
            The features, `(k,)`.
        """

    def __call__(self, x: ArrayLike) -> Inexact[Array, " k"]:
        """Evaluate the basis at one input, a scalar or `(d,)`.

        Returns:
            The features, `(k,)`.

        Raises:
            ValueError: If `x` has more than one axis, or its size does not match the parameters.
        """
        self, x = unwrap(self), as_array("x", x)
        if x.ndim > 1:
            must = "be one input, a scalar or a vector"
            raise checks.wrong_shape("x", must, x.shape, "Use jax.vmap.")
        self, x = at_precision((self, x), common_dtype(self, x))
        return jnp.where(self._check(), self._features(x), jnp.nan)

    def __add__(self, other: Callable) -> "Basis":
        return Concatenation(self, other)

    def __radd__(self, other: Callable) -> "Basis":
        return Concatenation(other, self)

    def _features(self, x: Array) -> Array:
        return self.features(jnp.atleast_1d(x))


class Concatenation(Basis):
    """What `+` gives: the features of each of its `parts` in turn.

    Args:
        *parts: Bases, or any functions from one input to features.

    Raises:
        TypeError: If a part is not callable.
    """

    _parts: tuple[Any, ...]
    _shown = ("parts",)

    def __init__(self, *parts: Callable):
        flat = (one for x in parts for one in (x.parts if isinstance(x, Concatenation) else [x]))
        self._parts = tuple(function("basis", one) for one in flat)

    @property
    def parts(self) -> tuple[Callable, ...]:
        """The terms of the sum, in order."""
        return tuple(map(release, self._parts))

    def features(self, x: Inexact[Array, "*d"]) -> Inexact[Array, " k"]:
        return jnp.concatenate([jnp.atleast_1d(part(x)) for part in self.parts])

    _features = features


class Constant(Basis):
    """The single feature 1: an intercept."""

    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " 1"]:
        return jnp.ones(1, x.dtype)


class Linear(Basis):
    """The input itself."""

    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " d"]:
        return x


class Polynomial(Basis):
    """Powers of a scalar, or for a vector all monomials of those total degrees.

    Args:
        degree: Take the powers from 0 to this.
        powers: Or take just these.

    Raises:
        ValueError: If both or neither of `degree` and `powers` are given, one is negative, or
            `powers` is empty.
        TypeError: If the degree or a power is not a plain integer.

    Examples:
        >>> from jaxrls import lstsq
        >>> from jaxrls.basis import Polynomial
        >>> print(Polynomial(2)(3.0))
        [1. 3. 9.]
        >>> print(lstsq([0, 1, 2, 3], [1, 6, 17, 34], basis=Polynomial(2)).coef.round(2))
        [1. 2. 3.]
    """

    degree: int | None = eqx.field(static=True)
    powers: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, degree: int | None = None, *, powers: Sequence[int] | None = None):
        if (degree is None) == (powers is None):
            got = f"degree={degree} and powers={powers}"
            raise ValueError(f"Give either degree or powers, but got {got}.")
        self.degree = None if degree is None else checks.count("degree", degree, 0)
        powers = range((self.degree or 0) + 1) if powers is None else powers
        self.powers = tuple(checks.count("powers", p, 0) for p in powers)
        checks.count("The number of powers", len(self.powers))

    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " k"]:
        choose = itertools.combinations_with_replacement
        monomials = [m for power in self.powers for m in choose(range(len(x)), power)]
        exponents = np.array([np.bincount(np.array(m, int), minlength=len(x)) for m in monomials])
        table = jnp.stack([x**p for p in range(max(self.powers) + 1)])
        return table[exponents, np.arange(len(x))[None, :]].prod(axis=1)


class RBF(Basis):
    """Gaussian bumps, exp(−‖x − c‖² / 2w²).

    Args:
        centers: `(k,)`, or `(k, d)` for inputs of d dimensions.
        widths: A scalar, `(k,)`, or `(k, d)` for a width in each dimension.

    Raises:
        ValueError: If `centers` is not finite, or `widths` is not positive or does not match it in
            shape.
    """

    centers: Array
    widths: Array

    def __init__(self, centers: Learnable, widths: Learnable):
        self.centers, self.widths = parameter("centers", centers), parameter("widths", widths)

    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " k"]:
        offsets = x[None, :] - _points("centers", self.centers, x)
        return jnp.exp(-abs2(offsets / _rows(self.widths)).sum(axis=1) / 2)

    def _check(self) -> checks.Flag:
        _match("widths", self.widths, "centers", self.centers)
        return checks.finite("centers", self.centers) & checks.positive("widths", self.widths)


class Sigmoid(Basis):
    """Logistic ramps, 1 / (1 + exp(−s · (x − c))).

    Args:
        slopes: `(k,)`, or `(k, d)` for inputs of d dimensions.
        centers: A scalar, or in the shape of `slopes`.

    Raises:
        ValueError: If `slopes` or `centers` is not finite, or their shapes do not match.
    """

    slopes: Array
    centers: Array

    def __init__(self, slopes: Learnable, centers: Learnable = 0.0):
        self.slopes, self.centers = parameter("slopes", slopes), parameter("centers", centers)

    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " k"]:
        slopes = _points("slopes", self.slopes, x)
        return jax.nn.sigmoid((slopes * (x[None, :] - _rows(self.centers))).sum(axis=1))

    def _check(self) -> checks.Flag:
        if self.slopes.size > 1:
            _match("centers", self.centers, "slopes", self.slopes)
        return checks.finite("slopes", self.slopes) & checks.finite("centers", self.centers)


class _Knotted(Basis):
    knots: Array

    def __init__(self, knots: Learnable):
        self.knots = parameter("knots", knots)

    def _past(self, x: Array) -> Array:
        knots = _points("knots", self.knots, x) if self.knots.ndim == 2 else _rows(self.knots)
        return (x[None, :] - knots).reshape(-1)

    def _check(self) -> checks.Flag:
        return checks.finite("knots", self.knots)


class ReLU(_Knotted):
    """Hinges, max(x − knot, 0): for a vector input, one for each knot and component.

    Args:
        knots: `(k,)`, or `(k, d)` to place them differently in each dimension.

    Raises:
        ValueError: If `knots` is not finite.
    """

    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " k*d"]:
        return jax.nn.relu(self._past(x))


class Step(_Knotted):
    """Steps, 1 where x ≥ knot and else 0: for a vector input, one for each knot and component.

    Args:
        knots: `(k,)`, or `(k, d)` to place them differently in each dimension.

    Raises:
        ValueError: If `knots` is not finite.
    """

    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " k*d"]:
        return (self._past(x) >= 0).astype(x.dtype)


class Fourier(Basis):
    """sin(2πx / p) and cos(2πx / p), in that order, for each period and component.

    Args:
        periods: A scalar or `(k,)`.

    Raises:
        ValueError: If a period is not positive and finite.
    """

    periods: Array

    def __init__(self, periods: Learnable):
        self.periods = parameter("periods", periods)

    def features(self, x: Inexact[Array, " d"]) -> Inexact[Array, " 2*k*d"]:
        # Taking out whole half turns makes sin π exactly zero, rather than a tiny regressor.
        halves = 2 * x[None, :] / _rows(self.periods)
        whole = jnp.round(halves)
        angle, sign = jnp.pi * (halves - whole), 1 - 2 * (whole % 2)
        return jnp.stack([sign * jnp.sin(angle), sign * jnp.cos(angle)], axis=-1).reshape(-1)

    def _check(self) -> checks.Flag:
        return checks.positive("periods", self.periods)


def _rows(values: Array) -> Array:
    """A parameter with a row for each feature."""
    return values if values.ndim == 2 else values.reshape(-1, 1)


def _points(name: str, values: Array, x: Array) -> Array:
    if values.ndim > 2 or _rows(values).shape[1] != len(x):
        must = f"have shape (k, {len(x)}) for an input of {len(x)} dimensions"
        fix = "To map a basis over samples, use jax.vmap."
        raise checks.wrong_shape(name, must, values.shape, fix)
    return _rows(values)


def _match(name: str, values: Array, other: str, reference: Array) -> None:
    k, d = _rows(reference).shape
    if values.ndim > 2 or _rows(values).shape not in [(1, 1), (k, 1), (1, d), (k, d)]:
        must = f"be a scalar or have an entry for each of {other}, whose shape is {reference.shape}"
        raise checks.wrong_shape(name, must, values.shape)
