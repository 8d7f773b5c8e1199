"""The solution of a least-squares problem of any rank, with derivatives of every order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._base import eps, regressor_eps
from .numerics import adjoint, divide, hermitian, inverse, length, root, straight_through, zeroed

#: `triangular` factors this many rows at a time, so that its rounding does not grow with them.
BLOCK = 64
#: A solution is not to be trusted once collinearity magnifies rounding to this share of it.
LOST = 1 / 64


class Solution(NamedTuple):
    """The least-norm `coef`, (Xᴴ W X)⁺, the entries that are `undetermined`, and the rank.

    The columns of `null` that are not zero span the directions that no row sees. Those of
    X · `whitening` are nearly orthonormal, and P = `half` · `whitening`ᴴ.
    """

    coef: Inexact[Array, "n k"]
    P: Inexact[Array, "n n"]
    undetermined: Bool[Array, " n"]
    rank: Int[Array, ""]
    null: Inexact[Array, "n n"]
    whitening: Inexact[Array, "n n"]
    half: Inexact[Array, "n n"]

    def overlooks(self, X: Inexact[Array, "m n"]) -> Bool[Array, "m n"]:
        """For each row, the directions in `null` that X · coef depends on."""
        return jnp.abs(X @ self.null) > regressor_eps(X) ** 0.5 * (jnp.abs(X) @ jnp.abs(self.null))

    def is_beyond_float32(self, X: Inexact[Array, "T n"], w: Float[Array, " T"]) -> Bool[Array, ""]:
        """Whether it was solved in float32, and these rows are too nearly collinear for that.

        Columns that are collinear cannot be told from those, unless there are too few rows.
        """
        if eps(X) < 1e-10:
            return jnp.array(False)
        sizes = length(root(w)[:, None] * X)
        inflation = length((sizes[:, None] * self.whitening).T)
        deficient = self.rank < jnp.minimum(jnp.sum(sizes > 0), jnp.sum(w > 0))
        return deficient | jnp.any(inflation * eps(X) > LOST)

    def mapped(self, origin: Inexact[Array, "m k"], matrix: Inexact[Array, "m n"]) -> "Solution":
        """The solution for origin + matrix · coef, again of the least norm."""
        null, P = matrix @ self.null, hermitian(matrix @ self.P @ adjoint(matrix))
        unseen = self.overlooks(matrix)
        coef, null = origin + matrix @ self.coef, zeroed(~unseen, null)
        coef -= null @ (inverse(adjoint(null) @ null)[0] @ (adjoint(null) @ coef))
        factors = matrix @ self.whitening, matrix @ self.half
        return Solution(coef, P, unseen.any(axis=1), self.rank, null, *factors)


def solve(
    X: Inexact[Array, "T n"],
    y: Inexact[Array, "T k"],
    w: Float[Array, " T"],
    tilt: Inexact[Array, "n k"] | None = None,
) -> Solution:
    """Minimise ½ Σ w |y − X b|² + tilt · b.

    A QR factorisation gives the solution, but has no derivative at rank deficiency. So it
    is held constant, and followed by one correction in the coordinates Z = X T in which
    the columns are orthonormal. That sharpens the value and carries the derivatives.
    """
    coef, T, unseen, kept, undetermined = _factor(*jax.lax.stop_gradient((X, y, w)))
    Z = X @ T
    ZW = adjoint(Z) * w[None, :]
    half = T @ jnp.linalg.inv(ZW @ Z + jnp.diag(~kept).astype(Z.dtype))
    slope = ZW @ (y - X @ coef)
    coef += half @ (slope if tilt is None else slope - adjoint(T) @ tilt)

    null = unseen - half @ (ZW @ (X @ unseen))
    overlap = adjoint(null) @ null + jnp.diag(kept).astype(Z.dtype)
    shortest = jnp.eye(len(T), dtype=Z.dtype) - null @ jnp.linalg.solve(overlap, adjoint(null))
    P = hermitian(half @ adjoint(T))
    null = straight_through(unseen, null)
    return Solution(shortest @ coef, P, undetermined, kept.sum(), null, T, half)


def implicit(condition: Callable[[Array], Array], solution: Float[Array, " n"]) -> Array:
    """`solution`, with the derivatives that keep `condition(solution)` at zero."""

    def linear_solve(linear: Callable[[Array], Array], b: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(b)), b)

    solution = jax.lax.stop_gradient(solution)
    return jax.lax.custom_root(condition, solution, lambda _, x: x, linear_solve)


def triangular(rows: Inexact[Array, "T n"]) -> Inexact[Array, "n n"]:
    """The R of a QR factorisation, by a tree: blocks of rows, then blocks of their factors."""
    n = rows.shape[1]
    size = max(BLOCK, 8 * n)
    while len(rows) > size:
        blocks = jnp.pad(rows, ((0, -len(rows) % size), (0, 0))).reshape(-1, size, n)
        rows = jnp.linalg.qr(blocks, mode="r").reshape(-1, n)
    return jnp.linalg.qr(jnp.pad(rows, ((0, max(n - len(rows), 0)), (0, 0))), mode="r")


def beyond_rank(s: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Which singular values of a factor, with columns of one length, are only rounding.

    That of the columns themselves changes a singular value by less than their machine epsilon.
    """
    return s <= jnp.maximum(eps(s) * (8 + len(s) ** 0.5) * s.max(), regressor_eps(s))


class _Factored(NamedTuple):
    """A solution, the map T, a basis of the null space, and the singular values that are `kept`."""

    coef: Array
    T: Array
    null: Array
    kept: Array
    undetermined: Array


def _factor(X: Array, y: Array, w: Array) -> _Factored:
    n = X.shape[1]
    R = triangular(root(w)[:, None] * jnp.concatenate([X, y], axis=1))[:n]
    scale = divide(1.0, length(R[:, :n]))
    scale = jnp.where(scale > 0, scale, 1).astype(R.dtype)
    U, s, Vh = jnp.linalg.svd(R[:, :n] * scale[None, :])
    kept = ~beyond_rank(s)

    T = scale[:, None] * divide(adjoint(Vh), jnp.where(kept, s, 0)[None, :])
    null = jnp.where(kept[None, :], 0, adjoint(Vh))
    null = jnp.where(jnp.abs(null) > regressor_eps(s) ** (2 / 3), null, 0)
    undetermined = jnp.abs(null).max(axis=1) > regressor_eps(s) ** 0.5
    null = scale[:, None] * null
    null = divide(null, jnp.abs(null).max(axis=0)[None, :])
    return _Factored(T @ (adjoint(U) @ R[:, n:]), T, null, kept, undetermined)
