"""Least squares for models that are nonlinear in their parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._base import ArrayLike, admit, at_precision, checks, common_dtype, eps, with_stand_ins
from .._base.parameters import Free, function, release, unwrap
from .._base.samples import Samples
from .._execution import compiled
from .._math.numerics import divide, root
from .._math.solve import Solution, implicit, solve
from .results import BatchResult, real_rows, uncertainty


class CurveResult(BatchResult):
    """The result of `curve_fit`: the fields of `BatchResult`, and these.

    Attributes:
        stderr: The standard errors, in the structure of `coef`.
        cov: The covariance of the flattened parameters.
        noise_var: The estimated noise variance.
    """

    stderr: PyTree
    cov: Float[Array, "p p"]
    noise_var: Float[Array, ""]


def curve_fit(
    f: Callable[[PyTree, Array], Array],
    params: PyTree,
    x: ArrayLike,
    y: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    max_steps: int = 1000,
) -> CurveResult:
    """Minimise Σ wₜ (yₜ − f(params, x)ₜ)² by Levenberg–Marquardt.

    Rows with a NaN are left out. `ok` is False unless the search ends at a minimum that
    determines every parameter.

    Args:
        f: Gives the predictions for all of `x`, in the shape of `y`.
        params: The starting point: an array, or any pytree of them.
        x: `(T,)` or `(T, d)`.
        y: `(T,)`.
        weights: w, `(T,)`.
        max_steps: The most steps to take.

    Returns:
        The fit, with `coef` and `stderr` in the structure of `params`.

    Raises:
        ValueError: If the shapes disagree, the data hold `inf`, a weight is negative, `params` is
            not finite, `f` does not give the shape of `y`, or `max_steps` is below 1.
        TypeError: If `f` is not callable, `params` or the data are complex, or `max_steps` is not a
            plain integer.

    Examples:
        >>> from jaxrls import curve_fit
        >>> x, y = [0.0, 1.0, 2.0, 3.0], [8.0, 4.1, 1.9, 1.0]
        >>> decay = curve_fit(lambda p, x: p[0] * p[1] ** x, [5.0, 0.8], x, y)
        >>> print(decay.coef.round(1), decay.ok)
        [8.  0.5] True
    """
    data, params = admit(x, y, weights, names=("x", "weights")), unwrap(Free(params))
    for leaf in jax.tree.leaves(params):
        checks.real("params", leaf)
        checks.finite("params", leaf)
    out = _curve_fit(function("f", f), params, data, checks.count("max_steps", max_steps))
    return checks.heard(out, lambda: _cause(out, data))


def _cause(out: CurveResult, data: Samples) -> str:
    given = np.isfinite(np.column_stack([data.inputs, data.y])).all(axis=1)
    if (lost := np.flatnonzero(given & ~np.isfinite(out.residuals))).size:
        return f"at sample {lost[0]}, f is not finite. Start from other values"
    if np.isfinite(out.noise_var) and np.isinf(out.cov).any():
        return "the data do not determine every parameter where the search ended"
    return "the search did not reach a minimum. Start from other values, or raise max_steps"


@functools.partial(compiled, static=["max_steps"])
def _curve_fit(f: Any, params: PyTree, data: Samples, max_steps: int) -> CurveResult:
    params, data = at_precision((params, data), common_dtype(params, data))
    rows = real_rows(data, params)
    y, w, present = rows.y[:, 0], rows.weights, rows.present
    x = with_stand_ins(data.inputs, present)
    start, unravel = ravel_pytree(params)

    def fitted(p: Array) -> Array:
        values = release(f)(unravel(p), x)
        if jnp.shape(values) != y.shape:
            got = jnp.shape(values)
            raise ValueError(f"f must give the shape of y, {y.shape}, but gave shape {got}.")
        return jnp.where(present, values, 0).astype(y.dtype)

    # Parameters and residuals are measured by their own sizes, so that units do not matter.
    unit, size = jax.lax.stop_gradient((jnp.where(start == 0, 1, jnp.abs(start)), root(w @ y**2)))

    def residuals(u: Array, _: Any = None) -> Array:
        return root(w) * (y - fitted(unit * u)) / jnp.where(size > 0, size, 1)

    solver: Any = optimistix.LevenbergMarquardt(rtol=eps(y) ** 0.6, atol=eps(y) ** 0.6)
    search = functools.partial(optimistix.least_squares, max_steps=max_steps, throw=False)
    found = search(residuals, solver, start / unit).value

    def newton(p: Array) -> Solution:
        return solve(jax.jacfwd(fitted)(p), (y - fitted(p))[:, None], w)

    def polish(_: int, p: Array) -> Array:
        # The search compares losses, which runs out of digits before the gradient does.
        step = newton(p).coef[:, 0]
        small = jnp.all(jnp.abs(step) <= eps(y) ** 0.25 * (jnp.abs(p) + unit))
        return jnp.where(small, p + step, p)

    found = jax.lax.fori_loop(0, 8, polish, jax.lax.stop_gradient(unit * found))
    p = unit * implicit(jax.grad(lambda u: jnp.sum(residuals(u) ** 2)), found / unit)
    step, P, undetermined, rank = last = newton(p)
    freedom = ((w > 0).sum() - rank).astype(y.dtype)
    noise_var = jnp.where(freedom > 0, divide(w @ (y - fitted(p)) ** 2, freedom), jnp.inf)
    cov, stderr = uncertainty(last, noise_var[None])
    slack = eps(y) ** 0.5 * jnp.abs(p) + 1e-3 * jnp.where(freedom > 0, stderr[:, 0], 0)
    slack += 16 * eps(y) * size * root(jnp.diag(P))
    converged = jnp.all(jnp.abs(step[:, 0]) <= slack) & jnp.isfinite(fitted(p)).all()
    return CurveResult(
        **rows.goodness(fitted(p), y.shape),
        coef=unravel(p),
        stderr=unravel(stderr[:, 0]),
        cov=cov[0],
        noise_var=noise_var,
        ok=rows.valid & converged & ~undetermined.any(),
    )
