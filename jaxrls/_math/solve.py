"""The solution of a least-squares problem of any rank, with derivatives of every order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._base import eps
from .numerics import adjoint, divide, hermitian, root


class Solution(NamedTuple):
    """The least-norm `coef`, (Xᴴ W X)⁺, the entries that are `undetermined`, and the rank."""

    coef: Inexact[Array, "n k"]
    P: Inexact[Array, "n n"]
    undetermined: Bool[Array, " n"]
    rank: Int[Array, ""]


def solve(X: Inexact[Array, "T n"], y: Inexact[Array, "T k"], w: Float[Array, " T"]) -> Solution:
    """Minimise Σ w |y − X b|².

    A QR factorisation gives the solution, but has no derivative at rank deficiency. So it
    is held constant, and followed by one correction in the coordinates Z = X T in which
    the columns are orthonormal. That sharpens the value and carries the derivatives.
    """
    coef, T, null, kept, undetermined = _factor(*jax.lax.stop_gradient((X, y, w)))
    Z = X @ T
    ZW = adjoint(Z) * w[None, :]
    inverse = T @ jnp.linalg.inv(ZW @ Z + jnp.diag(~kept).astype(Z.dtype))
    coef += inverse @ (ZW @ (y - X @ coef))

    null -= inverse @ (ZW @ (X @ null))
    overlap = adjoint(null) @ null + jnp.diag(kept).astype(Z.dtype)
    shortest = jnp.eye(len(T), dtype=Z.dtype) - null @ jnp.linalg.solve(overlap, adjoint(null))
    return Solution(shortest @ coef, hermitian(inverse @ adjoint(T)), undetermined, kept.sum())


def implicit(condition: Callable[[Array], Array], solution: Float[Array, " n"]) -> Array:
    """`solution`, with the derivatives that keep `condition(solution)` at zero."""

    def linear_solve(linear: Callable[[Array], Array], b: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(b)), b)

    solution = jax.lax.stop_gradient(solution)
    return jax.lax.custom_root(condition, solution, lambda _, x: x, linear_solve)


class _Factored(NamedTuple):
    """A solution, the map T, a basis of the null space, and the singular values that are `kept`."""

    coef: Array
    T: Array
    null: Array
    kept: Array
    undetermined: Array


def _factor(X: Array, y: Array, w: Array) -> _Factored:
    n = X.shape[1]
    X, y = root(w)[:, None] * X, root(w)[:, None] * y
    # Powers of two bring the columns to one size, and round nothing.
    size = jnp.abs(X).max(axis=0, initial=0)
    scale = jnp.ldexp(jnp.ones_like(size), -jnp.frexp(size)[1])
    both = jnp.concatenate([X * scale[None, :], y], axis=1)
    R = jnp.linalg.qr(jnp.pad(both, ((0, max(n - len(X), 0)), (0, 0))), mode="r")[:n]
    U, s, Vh = jnp.linalg.svd(R[:, :n])
    kept = s > eps(s) * (n + len(X) ** 0.5) * s[0]

    T = scale[:, None] * divide(adjoint(Vh), jnp.where(kept, s, 0)[None, :])
    null = jnp.where(kept[None, :], 0, adjoint(Vh))
    null = jnp.where(jnp.abs(null) > eps(s) ** (2 / 3), null, 0)
    undetermined = jnp.abs(null).max(axis=1) > eps(s) ** 0.5
    null = scale[:, None] * null
    null = divide(null, jnp.abs(null).max(axis=0)[None, :])
    return _Factored(T @ (adjoint(U) @ R[:, n:]), T, null, kept, undetermined)
