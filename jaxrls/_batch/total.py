"""Total least squares, for errors in the inputs too."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import ArrayLike, Samples, admit, eps, precise
from .._base.labels import of_tables
from .._execution import on_host_if_small
from .._math.numerics import divide, length
from .._math.solve import implicit, triangular
from .results import LinearResult, heard, real_rows


@on_host_if_small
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
    data = admit(X, y)
    return heard(_total_lstsq(data), data, of_tables(X=X, y=y), lambda: cause)


@precise
def _total_lstsq(data: Samples) -> LinearResult:
    rows = real_rows(data)
    X, y = rows.X, rows.y[:, 0]
    R = triangular(jax.lax.stop_gradient(jnp.column_stack([X, y])))
    coef, unique = _closest_plane(R, rows.regressor_eps)

    def distances(b: Array) -> Array:
        return jnp.sum(((y - X @ b) / jnp.abs(R).max()) ** 2) / (1 + b @ b)

    return rows.linear_result(implicit(jax.grad(distances), coef), unique)


def _closest_plane(
    R: Float[Array, "n+1 n+1"], given: float
) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
    """The b whose (b, −1) is the last singular vector of R, and whether rounding leaves it clear.

    That is the first one of R⁻¹, which keeps its digits however the columns differ in size. They
    were `given` in a type with that machine epsilon.
    """
    n, sizes = len(R) - 1, length(R)
    scaled = jnp.linalg.svd(divide(R[:n, :n], sizes[None, :n]), compute_uv=False)
    K = jax.scipy.linalg.solve_triangular(R[:n, :n], jnp.eye(n, dtype=R.dtype))
    # R⁻¹ times the last pivot, which is zero for an exact fit.
    M = jnp.eye(n + 1, dtype=R.dtype).at[:n].set(jnp.column_stack([R[n, n] * K, -K @ R[:n, n]]))
    _, s, Vh = jnp.linalg.svd(jnp.where(jnp.isfinite(M), M, 0))
    v = Vh[0]
    for _ in range(3):  # Each round gives digits to the small entries.
        v = (M / s[0]).T @ ((M / s[0]) @ v)
    gap = 1 - (s[1] / s[0]) ** 2
    blur = eps(R) * (length(K.T @ (M[:n] @ v) / s[0]) * sizes[n] / s[0] + (s[1] / s[0]) ** 6)
    clear = (blur < 1e-2 * gap * jnp.abs(v[n])) & (eps(R) * scaled[0] < 1e-2 * gap * scaled[-1])
    return -(M[:n] @ v) / v[n], clear & (scaled[-1] > given)
