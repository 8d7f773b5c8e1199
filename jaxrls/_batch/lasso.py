"""Least squares with a penalty that sets coefficients to zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import ArrayLike, Learnable, Samples, admit, checks, eps, parameter, unwrap
from .._execution import compiled
from .._math.numerics import divide, root
from .._math.solve import implicit
from .results import LinearResult, real_rows

MAX_SWEEPS = 10_000


def lasso(X: ArrayLike, y: ArrayLike, penalty: Learnable) -> LinearResult:
    """Minimise ‖y − X b‖² / 2T + penalty ‖b‖₁, which is scikit-learn's objective.

    There is no intercept. Rows with a NaN are left out, and do not count in T. `ok` is
    False if the search did not converge.

    Args:
        X: `(T, n)` or `(T,)`.
        y: `(T,)`.
        penalty: A scalar, or `(n,)` for one on each coefficient.

    Returns:
        The fit, with `coef` `(n,)`.

    Raises:
        ValueError: If the shapes are not these, the data hold `inf`, or `penalty` is negative.
        TypeError: If the data are complex.

    Examples:
        >>> from jaxrls import lasso
        >>> X = [[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]]
        >>> print(lasso(X, [2.1, 1.9, -1.9, -2.1], penalty=0.5).coef.round(2))
        [1.5 0. ]
    """
    penalty = unwrap(parameter("penalty", penalty))
    out = _lasso(admit(X, y), penalty, checks.not_negative("penalty", penalty))
    return checks.heard(out, lambda: "the search did not converge. Centre and rescale the columns")


@compiled
def _lasso(data: Samples, penalty: Array, allowed: checks.Flag) -> LinearResult:
    rows = real_rows(data, penalty)
    X, y, w = rows.X, rows.y[:, 0], rows.weights
    if penalty.shape not in [(), X.shape[1:]]:
        must = f"be a scalar or have shape {X.shape[1:]}"
        raise checks.wrong_shape("penalty", must, penalty.shape)
    scale = jax.lax.stop_gradient(divide(1.0, root((X**2).sum(axis=0))))
    Z = X * scale[None, :]
    G, c, threshold = Z.T @ Z, Z.T @ y, w.sum() * penalty.astype(X.dtype) * scale
    b, converged = _search(*jax.lax.stop_gradient((G, c, threshold)))
    signs = jnp.sign(b)
    coef = scale * implicit(lambda b: jnp.where(signs != 0, G @ b - c + threshold * signs, b), b)
    return rows.linear_result(coef, allowed & converged)


def _search(G: Float[Array, "n n"], c: Array, threshold: Array) -> tuple[Array, Bool[Array, ""]]:
    """Minimise bᵀ G b / 2 − cᵀ b + Σ threshold |b|, where G has a unit diagonal.

    Coordinate descent finds the signs, and one linear solve then finds the values.
    """

    def descend(i: Array, b: Array) -> Array:
        free = b[i] + c[i] - G[i] @ b
        return b.at[i].set(jnp.sign(free) * jnp.maximum(jnp.abs(free) - threshold[i], 0))

    def objective(b: Array) -> Array:
        return b @ (G @ b / 2 - c) + threshold @ jnp.abs(b)

    def optimal(b: Array) -> Array:
        slope = c - G @ b
        excess = jnp.abs(slope - threshold * jnp.sign(b)) - jnp.where(b == 0, threshold, 0)
        return jnp.all(excess <= 16 * eps(b) * (jnp.abs(c).max() + jnp.abs(b).sum()))

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        b = jax.lax.fori_loop(0, len(c), descend, carry[0])
        active = b != 0
        among = jnp.where(active[:, None] & active[None, :], G, jnp.eye(len(c), dtype=G.dtype))
        target = jnp.linalg.solve(among, jnp.where(active, c - threshold * jnp.sign(b), 0))
        # Go towards it as far as the first coefficient that would change sign.
        reach = jnp.where(target * b < 0, divide(b, b - target), 1)
        moved = jnp.where((reach == reach.min()) & (reach < 1), 0, b + reach.min() * (target - b))
        return jnp.where(optimal(moved) | (objective(moved) < objective(b)), moved, b), carry[1] + 1

    start = jnp.zeros_like(c), jnp.array(0)
    b, _ = jax.lax.while_loop(lambda at: ~optimal(at[0]) & (at[1] < MAX_SWEEPS), sweep, start)
    return b, optimal(b)
