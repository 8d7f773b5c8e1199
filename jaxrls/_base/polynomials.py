"""Wrappers that keep a lag polynomial's roots outside the unit circle.

That is so exactly when all its partial autocorrelations are inside ±1, so those are what moves.
Durbin's recursion goes between them and the coefficients φ of 1 − φ₁ z − … − φₚ zᵖ.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import checks
from .arrays import eps, input_eps, is_concrete, typed_like
from .convert import ArrayLike, as_array
from .parameters import Parameter


class Polynomial(Parameter):
    """It holds the logit of (1 + r) / 2 for each partial autocorrelation r."""

    _scalar: bool = eqx.field(static=True, default=False)
    #: What turns its coefficients into φ.
    _sign: ClassVar[int]

    def __init__(self, coef: ArrayLike):
        kind = type(self).__name__
        name, coef = f"{kind}'s coef", as_array(f"{kind}'s coef", coef)
        check_shape(name, coef)
        must, fix = f"{kind.lower()}, with every root outside the unit circle", "Zeros are."
        checks.require(name, coef, lambda xp, x: is_stationary(xp, self._sign * x), must, fix)
        xp: Any = np if is_concrete(coef) else jnp
        partials = _partials(xp, self._sign * xp.atleast_1d(coef))
        self._raw, self._scalar = typed_like(coef, 2 * xp.arctanh(partials)), coef.ndim == 0

    @property
    def coef(self) -> Float[Array, "*p"]:
        """The natural value."""
        return self.unwrap()

    def unwrap(self) -> Array:
        """Go through Durbin's recursion.

        Returns:
            The natural value, as `coef` gives it.
        """
        nearly_one = 1 - 4 * input_eps(self._raw)
        partials = jnp.clip(jnp.tanh(self._raw / 2), -nearly_one, nearly_one)
        coef = partials[..., :1]
        for i in range(1, partials.shape[-1]):
            last = partials[..., i : i + 1]
            coef = jnp.concatenate([coef - last * coef[..., ::-1], last], axis=-1)
        if self._sign > 0 and coef.shape == (coef.size,) != (1,) and input_eps(coef) > eps(coef):
            # It must stay stationary in the type that it is stored in.
            stored = jax.lax.reduce_precision(jax.lax.stop_gradient(coef), 8, 23)
            coef = jnp.where(is_stationary(jnp, stored), coef, jnp.nan)
        return typed_like(self._raw, self._sign * (coef[..., 0] if self._scalar else coef))


class Stationary(Polynomial):
    """Autoregressive coefficients to learn. The roots of 1 − φ₁ z − … stay outside the unit circle.

    Args:
        coef: The starting φ, `(p,)` or a scalar, from the latest lag back.

    Raises:
        ValueError: If `coef` has another shape, or is not stationary.
        TypeError: If it is complex.

    Examples:
        >>> from jaxrls import Stationary
        >>> print(Stationary([1.5, -0.75]).coef.round(2))
        [ 1.5  -0.75]
    """

    _sign = 1


class Invertible(Polynomial):
    """Moving-average coefficients to learn. The roots of 1 + θ₁ z + … stay outside the unit circle.

    Args:
        coef: The starting θ, `(q,)` or a scalar, from the latest lag back.

    Raises:
        ValueError: If `coef` has another shape, or is not invertible.
        TypeError: If it is complex.
    """

    _sign = -1


def check_shape(name: str, coef: Array) -> None:
    checks.real(name, coef)
    if coef.ndim > 1 or coef.size == 0:
        raise checks.wrong_shape(name, "have shape (p,)", coef.shape)


def is_stationary(xp: Any, coef: Any) -> Any:
    """A test for `checks.require`."""
    return xp.all(xp.abs(_partials(xp, xp.atleast_1d(coef))) < 1)


def _partials(xp: Any, coef: Any) -> Any:
    """Durbin's recursion, backwards. Those before one that is outside ±1 mean nothing."""
    found: list = []
    while len(coef):
        last, coef = coef[-1], coef[:-1]
        coef = (coef + last * coef[::-1]) / xp.where(xp.abs(last) < 1, 1 - last**2, 1)
        found.insert(0, last)
    return xp.stack(found)
