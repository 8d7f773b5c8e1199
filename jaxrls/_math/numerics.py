"""Arithmetic whose value and derivatives stay finite at zero, in any units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._base import arrays_for, coarser_regressor_eps, diagonal, eps
from .._base.arrays import Tree
from .._execution import loop, mended, scan, with_row, within_triangle

#: An unknown direction is found from a few rows, which magnify their rounding by up to this.
INPUT_ROUNDINGS = 16


def abs2(x: Array) -> Array:
    """|x|², smooth at zero."""
    return (x * x.conj()).real


def adjoint(matrix: Inexact[Array, "m n"]) -> Inexact[Array, "n m"]:
    return matrix.conj().T


def hermitian(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    both = matrix + adjoint(matrix)
    # Halving the parts keeps an infinite variance from turning into NaN.
    return jax.lax.complex(both.real / 2, both.imag / 2) if jnp.iscomplexobj(both) else both / 2


def outer(a: Inexact[Array, " n"], b: Inexact[Array, "*k"]) -> Inexact[Array, "n *k"]:
    """The outer product, where `b` may also be a scalar."""
    return a[:, None] * b[None, :] if b.ndim else a * b


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return a / b


@_quotient.defjvp
def _quotient_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX's own rule squares the denominator, which halves the range of exponents.
    (a, b), (da, db) = primals, tangents
    q = _quotient(a, b)
    return q, _quotient(jnp.ones_like(b), b) * (da - q * db)


def divide(a: Array | float, b: Array) -> Array:
    """a / b, and zero where b is zero or subnormal, which only a CPU takes for zero by itself."""
    is_zero = b == 0 if jnp.iscomplexobj(b) else jnp.abs(b) < jnp.finfo(b.dtype).tiny
    return jnp.where(is_zero, 0, _quotient(a, jnp.where(is_zero, 1, b)))


def root(x: Array) -> Array:
    """√x, and zero, with a zero derivative, where x is not positive."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def log_of_product(x: Float[Array, "..."]) -> Float[Array, ""]:
    """The sum of the logarithms, with one logarithm if the product is within range."""
    total, product = jnp.log(x).sum(), jax.lax.stop_gradient(x).prod()
    if x.size == 1:
        return total
    in_range = (product >= jnp.finfo(x.dtype).tiny) & (product < jnp.inf)
    return straight_through(
        mended(~in_range, jax.lax.stop_gradient(total), jnp.log(product)), total
    )


def length(x: Inexact[Array, "rows *n"]) -> Float[Array, "*n"]:
    """The Euclidean length of a vector, or of each column, with no square that could overflow."""
    size = jax.lax.stop_gradient(jnp.abs(x).max(axis=0, initial=0))
    return size * root(abs2(divide(x, size[None].astype(x.dtype))).sum(axis=0))


def times(spread: Any, unit: Any) -> Any:
    """The product, with finite derivatives. What is unknown or certain stays so, in any unit."""
    xp = arrays_for(spread, unit)
    finite = xp.where(xp.isinf(spread), 0, spread) * xp.where(xp.isinf(unit), 0, unit)
    return xp.where(xp.isinf(spread) | (xp.isinf(unit) & (spread > 0)), xp.inf, finite)


def scaled(spread: Float[Array, " n"], unit: Float[Array, " k"]) -> Float[Array, "n k"]:
    """The outer product, by `times`."""
    return jnp.asarray(times(spread[:, None], unit[None, :]))


def straight_through(value: Tree, proxy: Tree) -> Tree:
    """`value`, with the derivatives of `proxy`, which equals it up to rounding.

    A `custom_jvp` would not do: differentiating a loop twice can lose its rule.
    """
    stop = jax.lax.stop_gradient
    return jax.tree.map(lambda value, proxy: stop(value) + (proxy - stop(proxy)), value, proxy)


def only_derivatives(proxy: Tree) -> Tree:
    """Zeros, with the derivatives of `proxy`."""
    return straight_through(jax.tree.map(jnp.zeros_like, proxy), proxy)


def zeroed(negligible: Bool[Array, "..."], value: Array) -> Array:
    """`value` with exact zeros. They keep their derivatives, since terms can cancel by chance."""
    return straight_through(jnp.where(negligible, 0, value), value)


def beyond_rounding(value: Array, magnitude: Array) -> Array:
    """`value`, with exact zeros where it may be the rounding of terms of that `magnitude`."""
    return zeroed(jnp.abs(value) < eps(value) ** (2 / 3) * magnitude, value)


def beyond_rounding_if(exact: Bool[Array, ""], value: Array, magnitude: Array) -> Array:
    """`beyond_rounding` if a measurement is `exact`, when what is left would pass for certainty."""
    cleared, fixed = jax.lax.stop_gradient((beyond_rounding(value, magnitude), value))
    return straight_through(mended(exact, cleared, fixed), value)


def beyond_last_bits(value: Array, magnitude: Array, given: float = 0.0) -> Array:
    """`beyond_rounding` for terms that are good to their last bits, where small values matter.

    They may have been `given` in a type with a larger machine epsilon.
    """
    return zeroed(jnp.abs(value) < 4 * max(eps(value), given) * magnitude, value)


def entry_sizes(a: Inexact[Array, "*m n"]) -> Float[Array, "*m n"]:
    """The `magnitude` of each entry for `beyond_rounding`, where a is a row of regressors, or F.

    An entry that came in a coarser type than the work counts as one that is rounded as much.
    """
    if (given := coarser_regressor_eps(a)) is None:
        return jnp.abs(a)
    weights = np.maximum(INPUT_ROUNDINGS * given / eps(a) ** (2 / 3), 1)
    return jnp.abs(a) * np.broadcast_to(weights, a.shape)


def term_sizes(a: Inexact[Array, "*m n"], b: Array) -> Array:
    """The `magnitude` of a @ b for `beyond_rounding`."""
    return entry_sizes(a) @ jnp.abs(b)


def product(a: Array, b: Array) -> Array:
    """a @ b, with exact zeros where the terms cancel."""
    return beyond_rounding(a @ b, term_sizes(a, b))


def largest(sizes: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Marks the first of the largest entries, or none if all are zero."""
    index, best = jnp.arange(len(sizes)), (sizes == sizes.max()) & (sizes > 0)
    return index == jnp.min(jnp.where(best, index, len(sizes)))


def sums_before(terms: Array) -> Array:
    """For each entry of `terms`, the sum of those before it in its row."""
    sums = jax.lax.cumsum(terms[..., :-1], terms.ndim - 1)
    return jnp.concatenate([jnp.zeros_like(terms[..., :1]), sums], axis=-1)


def ldl(
    matrix: Inexact[Array, "n n"], active: Bool[Array, " n"] | None = None, rounding: float = 0.0
) -> tuple[Inexact[Array, "n n"], Float[Array, " n"]]:
    """L and d with matrix = (I + L) diag(d) (I + L)ᴴ, for a semidefinite matrix.

    L is strictly lower triangular. A pivot that is only rounding error, of the arithmetic or of a
    type with that machine epsilon, is zero. Rows that are not `active` are left out of the others'
    elimination.
    """
    n = len(matrix)

    def eliminate(rest: Array, row: tuple) -> tuple[Array, tuple[Array, Array]]:
        i, original, is_active = row
        pivot = rest[i, i].real
        pivot = zeroed(pivot <= 4 * n * max(eps(pivot), rounding) * original, pivot)
        below = jnp.arange(n) > i
        below = below if is_active is None else below & is_active
        column = jnp.where(below, divide(rest[:, i], pivot), 0)
        return rest - outer(column, rest[i]), (column, pivot)

    _, (columns, pivots) = loop(eliminate, matrix, (range(n), diagonal(matrix), active))
    return columns.T, pivots


def distance_to_singular(cov: Inexact[Array, "n n"], rounding: float) -> Inexact[Array, "n n"]:
    """What makes `cov` singular if it is so up to this `rounding`, and else zeros."""
    cov = jnp.where(jnp.isinf(cov), 0, cov)
    (L, d), scale = ldl(cov, rounding=rounding), root(diagonal(cov))
    unit = jnp.eye(len(d), dtype=L.dtype) + L
    change = (unit * d[None, :]) @ adjoint(unit) - cov
    near = jnp.all(jnp.abs(change) <= rounding**0.5 * outer(scale, scale))
    return jnp.where(near & jnp.any((d == 0) & (scale > 0)), change, 0)


def substitute(
    triangle: Inexact[Array, "n n"], b: Inexact[Array, "n *k"], *, lower: bool
) -> Inexact[Array, "n *k"]:
    """Solve (I + triangle) x = b, for a strictly lower or strictly upper triangle."""

    def solve(x: Array, row: tuple) -> tuple[Array, None]:
        i, entries, value = row
        return with_row(i, x, value - within_triangle(i, entries, lower) @ x), None

    return loop(solve, b, (range(len(b)), triangle, b), reverse=not lower)[0]


def square_root(cov: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """A lower triangular S with S Sᴴ = cov, which may be singular."""
    L, d = ldl(cov)
    return (jnp.eye(len(d), dtype=L.dtype) + L) * root(d)[None, :]


def inverse(cov: Inexact[Array, "n n"]) -> tuple[Inexact[Array, "n n"], Bool[Array, ""]]:
    """The inverse of a semidefinite matrix, or a generalised one, and which it is."""
    L, d = ldl(cov)
    W = substitute(L, jnp.eye(len(d), dtype=L.dtype), lower=True)
    return adjoint(W) @ divide(W, d[:, None]), jnp.all(d > 0)


def pivoted_inverse(matrix: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The inverse of any invertible matrix, by Gauss–Jordan elimination with partial pivoting.

    On a CPU, two large batches of `jnp.linalg.inv` in one program can wait on each other for ever.
    """
    n = len(matrix)

    def eliminate(rest: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        rows, waiting = rest
        pivot = largest(jnp.where(waiting, jnp.abs(rows[:, i]), 0))
        row = jnp.where(pivot[:, None], rows, 0).sum(axis=0)
        row = divide(row, row[i])
        rows = jnp.where(pivot[:, None], row[None, :], rows - outer(rows[:, i], row))
        return (rows, waiting & ~pivot), pivot

    start = jnp.concatenate([matrix, jnp.eye(n, dtype=matrix.dtype)], axis=1), jnp.ones(n, bool)
    (rows, _), pivots = scan(eliminate, start, jnp.arange(n), recompute=False)
    return pivots.astype(rows.dtype) @ rows[:, n:]


def stationary_cov(F: Inexact[Array, "n n"], Q: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """The P with P = F P Fᴴ + Q, by doubling the series Σ Fᵏ Q Fᵏᴴ. NaN unless F is stable."""

    def double(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        A, P = carry
        return A @ A, hermitian(P + A @ P @ adjoint(A))

    A, P = jax.lax.fori_loop(0, jnp.finfo(F.dtype).nmant, double, (F, Q))
    return jnp.where(jnp.all(A == 0), P, jnp.nan)
