"""Total least squares, for errors in the inputs too."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import ArrayLike, Samples, admit, checks, eps
from .._execution import compiled
from .._math.solve import implicit
from .results import LinearResult, real_rows


def total_lstsq(X: ArrayLike, y: ArrayLike) -> LinearResult:
    """Minimise the distances of the points (x, y) from the plane y = x · b, at right angles.

    This is the right fit when every column of `X` is as noisy as `y`. Scale the columns
    until that is so, and centre them in place of an intercept. Rows with a NaN are left
    out. `ok` is False if there is no unique solution.

    Args:
        X: `(T, n)` or `(T,)`.
        y: `(T,)`.

    Returns:
        The fit, with `coef` `(n,)`.

    Raises:
        ValueError: If the shapes are not these, or the data hold `inf`.
        TypeError: If the data are complex.

    Examples:
        >>> from jaxrls import lstsq, total_lstsq
        >>> x, y = [-2.0, -1.0, 1.0, 2.0], [-1.0, -2.0, 2.0, 1.0]
        >>> print(f"{total_lstsq(x, y).coef[0]:.2f} {lstsq(x, y).coef[0]:.2f}")
        1.00 0.80
    """
    cause = "no one plane of the form y = x · b lies closest. Look for columns that are collinear"
    return checks.heard(_total_lstsq(admit(X, y)), lambda: cause)


@compiled
def _total_lstsq(data: Samples) -> LinearResult:
    rows = real_rows(data)
    X, y, n = rows.X, rows.y[:, 0], rows.X.shape[1]
    both = jnp.pad(jax.lax.stop_gradient(jnp.column_stack([X, y])), ((0, n + 1), (0, 0)))
    _, s, Vh = jnp.linalg.svd(both, full_matrices=False)
    normal = Vh[n]
    unique = (s[n - 1] - s[n] > (n + 1) * eps(s) * s[0]) & (jnp.abs(normal[n]) > (n + 1) * eps(s))

    def distances(b: Array) -> Array:
        return jnp.sum(((y - X @ b) / s[0]) ** 2) / (1 + b @ b)

    coef = implicit(jax.grad(distances), -normal[:n] / normal[n])
    return rows.linear_result(coef, unique)
