"""Least squares with a penalty that sets coefficients to zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import ArrayLike, Learnable, Samples, admit, checks, eps, parameter, precise, unwrap
from .._base.boundary import with_regressor_eps
from .._base.labels import of_tables
from .._execution import on_host_if_small
from .._math.numerics import divide, length, straight_through
from .._math.solve import solve, triangular
from .._math.sparse import sparse_solve
from .results import LinearResult, heard, real_rows


@on_host_if_small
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
    data, cause = admit(X, y), "the search did not converge. Centre and rescale the columns"
    out = _lasso(data, penalty, checks.not_negative("penalty", penalty))
    return heard(out, data, of_tables(X=X, y=y), lambda: cause)


@precise
def _lasso(data: Samples, penalty: Array, allowed: checks.Flag) -> LinearResult:
    rows = real_rows(data, penalty)
    X, y, w = rows.X, rows.y[:, 0], rows.weights
    if penalty.shape not in [(), X.shape[1:]]:
        must = f"be a scalar or have shape {X.shape[1:]}"
        raise checks.wrong_shape("penalty", must, penalty.shape)
    n, threshold = X.shape[1], jnp.broadcast_to(w.sum() * penalty.astype(X.dtype), X.shape[1:])
    R, fixed = jax.lax.stop_gradient((jnp.column_stack([X, y]), threshold))
    R = triangular(R)[:n]
    scale = divide(1.0, length(R[:, :n]))
    with with_regressor_eps(rows.regressor_eps):
        b, converged = sparse_solve(R[:, :n] * scale[None, :], R[:, n], fixed * scale)
        # With the signs known it is linear, which gives the last digits and the derivatives.
        b = b * scale
        active, tilt = (b != 0) | (fixed == 0), threshold * jnp.sign(b)
        step = solve(jnp.where(active[None, :], X, 0), (y - X @ b)[:, None], w, tilt[:, None]).coef
    coef = b + step[:, 0]
    # If that takes one well past zero, the others count on it, and the search's own values stand.
    crosses = (coef * tilt < 0) & (jnp.abs(coef) > 16 * eps(X) * length(R[:, n]) * scale)
    coef = jnp.where(crosses.any(), straight_through(b, coef), coef)
    return rows.linear_result(jnp.where(active & (coef * tilt >= 0), coef, 0), allowed & converged)
