"""The Jacobian of a curve, by whatever means it has one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base import eps
from .._execution import goes_forwards, jvp_of_moved, when
from .numerics import divide

#: A function of the parameters, and of a pytree of whatever else it depends on.
Curve = Callable[[Float[Array, " p"], PyTree], Array]


def jacobian(f: Curve, p: Float[Array, " p"], rest: PyTree) -> Float[Array, "*rows p"]:
    """By automatic differentiation, and by differences where that fails or is not finite.

    It fails at an ordinary point when a zero meets an infinity, as in 0ᶜ or 1 / (1 + e⁹⁰⁰).
    """

    def curve(p: Array) -> Array:
        return f(p, rest)

    ways = (automatic(curve) for automatic in (_forwards, _backwards))
    product = next((way for way in ways if goes_forwards(way, p, p)), None)
    if product is None:
        return _differences(curve, p)
    J = _by_columns(jax.vmap, functools.partial(product, p), p)
    finite = jnp.isfinite(J)
    return when(~finite.all(), lambda: jnp.where(finite, J, _differences(curve, p)), lambda: J)


def mended(f: Curve) -> Curve:
    """f, with derivatives of every order in its parameters that come from `jacobian`."""
    function = jax.custom_jvp(f)

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        (p, rest), (dp, drest) = primals, tangents
        value = function(p, rest)
        change = jnp.zeros_like(value)
        if not _is_zero(dp):
            J = mended(lambda p, rest: jacobian(f, p, rest))(p, rest)
            change += jnp.matmul(J, dp, precision="highest")
        if not all(map(_is_zero, jax.tree.leaves(drest))):
            change += jvp_of_moved(lambda rest: f(p, rest), (rest,), (drest,))[1]
        return value, change

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


def _forwards(f: Callable) -> Callable:
    return lambda p, v: jax.jvp(f, (p,), (v,))[1]


def _backwards(f: Callable) -> Callable:
    """J v as the transpose of u ↦ Jᵀ u. Going row by row would take a pass for each row."""

    def product(p: Array, v: Array) -> Array:
        value, pull_back = jax.vjp(f, p)
        return jax.vjp(pull_back, jnp.zeros_like(value))[1]((v,))[0]

    return product


def _by_columns(over: Callable, column: Callable, p: Array) -> Array:
    return jnp.moveaxis(over(column)(jnp.eye(len(p), dtype=p.dtype)), 0, -1)


def _differences(f: Callable, p: Array) -> Array:
    """Central differences, with a step that changes the curve by about ε^⅓ of its size."""
    p = jax.lax.stop_gradient(p)
    value, share = f(p), eps(p) ** (1 / 3)
    size = jnp.abs(value).max(where=jnp.isfinite(value), initial=0)

    def column(unit: Array) -> Array:
        def attempt(at: tuple, _: None) -> tuple[tuple, None]:
            h = jnp.maximum(at[0], 2 * eps(p) * jnp.abs(p @ unit))
            points = jnp.stack([p - h * unit, p + h * unit])
            (low, high), (before, after) = jax.lax.map(f, points), points @ unit - p @ unit
            # At the edge of its domain, only one side has a value.
            has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
            low, before = jnp.where(has_low, low, value), jnp.where(has_low, before, 0)
            high, after = jnp.where(has_high, high, value), jnp.where(has_high, after, 0)
            change = divide(jnp.abs(high - low).max(where=jnp.isfinite(value), initial=0), size)
            fair = (change > share**1.5) & (change < 10 * share)
            h = jnp.where(fair | (size == 0), h, h * jnp.clip(share / change, 1e-4, 1e4))
            return (h, (high - low) / (after - before)), None

        first = share * jnp.where(p @ unit == 0, 1, jnp.abs(p @ unit))
        return jax.lax.scan(attempt, (first, value), length=5)[0][1]

    return jax.lax.stop_gradient(_by_columns(lambda g: lambda x: jax.lax.map(g, x), column, p))
