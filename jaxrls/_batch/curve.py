"""Least squares for models that are nonlinear in their parameters."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base import (
    ArrayLike,
    Samples,
    admit,
    at_precision,
    checks,
    common_dtype,
    eps,
    precise,
    replace,
    unwrap,
)
from .._base.arrays import by_row
from .._base.boundary import as_results
from .._base.held import hold, release, with_own_constants
from .._base.labels import of_tables
from .._base.parameters import function
from .._execution import current_precision, on_host_if_small, rounds_to_float32, using_precision
from .._math.belief import with_infinite
from .._math.jacobian import jacobian, mended
from .._math.marquardt import Local, minimise
from .._math.numerics import divide, length, root, scaled
from .._math.solve import implicit, solve
from .coordinates import Coordinates, admit_params
from .inference import Inference
from .results import TAME, Rows, heard, real_rows


class CurveResult(Inference):
    """The result of `curve_fit`: the fields of `BatchResult`, and these.

    Attributes:
        stderr: The standard errors, in the structure of `coef`. A frozen value has 0, and one that
            has ended at its bound has NaN.
        cov: The covariance of the flattened parameters.
        noise_var: The estimated noise variance.
    """

    stderr: PyTree
    cov: Float[Array, "p p"]
    noise_var: Float[Array, ""]
    _freedom: Any = None

    def _dof(self) -> Float[Array, ""]:
        return jnp.full_like(self.noise_var, jnp.nan) if self._freedom is None else self._freedom

    def _flat(self, tree: PyTree) -> Array:
        leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
        return jnp.concatenate([x.reshape(*self.ok.shape, -1) for x in leaves], axis=-1)

    def _heading(self) -> tuple[str, dict[str, Any], list[str]]:
        facts = {"residual dof": self._dof(), "R²": self.r2, "noise variance": self.noise_var}
        return "Curve fit", facts, _names(self.coef)


@on_host_if_small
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

    Rows with a NaN or a weight of zero are left out of the sum. `f` still sees their `x`, so it may
    read other rows, as a running total does. `ok` is False unless the search ends at a minimum that
    determines every parameter. Where JAX has no finite derivative of `f`, differences stand in.

    Args:
        f: Gives the predictions for all of `x`, in the shape of `y`.
        params: The starting point: an array, or any pytree of them. All of it is learned, but for
            what `paramax.non_trainable` freezes. A wrapped value, such as `Positive(1.0)`, keeps
            its constraint. `f` and `coef` get plain values.
        x: `(T,)` or `(T, d)`.
        y: `(T,)`.
        weights: w, `(T,)`.
        max_steps: The most steps of one search. If that fails, two more are made, scaled otherwise.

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
    data = admit(x, y, weights, names=("x", "weights"))
    max_steps = checks.count("max_steps", max_steps)
    out, faults = _curve_fit(function("f", f), hold(admit_params(params)), data, max_steps)
    out = replace(out, coef=release(out.coef), stderr=release(out.stderr))
    labels = of_tables(x=x, y=y, weights=weights).naming(_names(out.coef))
    return heard(out, data, labels, lambda: _cause(*faults))


def _names(coef: PyTree) -> list[str]:
    """One for each number, by its place in `params`. Bare positions are as for any other fit."""
    leaves = jax.tree.leaves_with_path(eqx.filter(coef, eqx.is_inexact_array))
    named = [(jax.tree_util.keystr(path, simple=True, separator="_"), x) for path, x in leaves]
    names = [
        "_".join(map(str, [name, *i])).lstrip("_") for name, x in named for i in np.ndindex(x.shape)
    ]
    return [name if name[:1].isalpha() else f"coef_{name or 0}" for name in names]


def _cause(undefined: Array, invents: Array, is_cut: Array, converged: Array) -> str:
    if np.any(undefined):
        return f"at sample {np.argmax(undefined)}, f is not finite. Start from other values"
    if invents:
        return "f reads rows whose x is missing. Fill in x there, and leave the gaps in y"
    if is_cut:
        return "float32 cannot hold a parameter. Subtract the level of x, or turn jax_enable_x64 on"
    if converged:
        return "the data do not determine every parameter where the search ended"
    return "the search did not reach a minimum. Start from other values, or raise max_steps"


@functools.partial(precise, static=["max_steps"], typed_by=lambda f, *rest: rest[:2])
def _curve_fit(f: Any, params: Any, data: Samples, max_steps: int) -> tuple[CurveResult, tuple]:
    """The search is no more precise than f is."""
    setting: Any = current_precision()
    # The rounding of one number cannot make the Jacobian's columns collinear.
    setting = setting._replace(regressor_eps=eps(data.inputs) if data.inputs.ndim > 1 else 0.0)
    wide = at_precision((f, params, data.inputs), setting.working)
    if rounds_to_float32(
        lambda f, p, x: with_own_constants(release(f), unwrap(release(p)), x), *wide
    ):
        setting = setting._replace(working="float32", x64=True)
    with using_precision(setting):
        out = _search(*at_precision((f, params, data), setting.working), max_steps)
    return at_precision(out, common_dtype())


def _search(f: Any, params: Any, data: Samples, max_steps: int) -> tuple[CurveResult, tuple]:
    rows, coordinates = real_rows(data, params), Coordinates(release(params))
    y, w, counts = rows.y[:, 0], rows.weights, rows.weights > 0
    missing = ~jnp.isfinite(data.inputs)
    x, other_x = (_filled(data.inputs, missing, rows, side) for side in (1, -1))

    def call(p: Array, x: Array) -> Array:
        values = with_own_constants(release(f), coordinates.values(p), x)
        if jnp.shape(values) != y.shape:
            got = jnp.shape(values)
            raise ValueError(f"f must give the shape of y, {y.shape}, but gave shape {got}.")
        checks.real("What f gives", values)
        return jnp.asarray(values).astype(y.dtype)

    start = jax.lax.stop_gradient(coordinates.start)
    traced = jax.make_jaxpr(call)(start, x)

    def whole(p: Array, rest: tuple) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, rest[0], p, rest[1])[0]

    def curve(p: Array, rest: tuple) -> Array:
        return jnp.where(rest[2], whole(p, rest), 0)

    def local(p: Array) -> Local:
        rest, target, scale = jax.lax.stop_gradient(((traced.consts, x, counts), y, root(w)))
        fitted, J = curve(p, rest), jacobian(curve, p, rest)
        return Local.of(p, scale * (target - fitted), scale * fitted, scale[:, None] * J)

    count = counts.sum(dtype=y.dtype)
    found = minimise(local, start, coordinates.box, count, max_steps)
    p, held, frozen = found.at.p, found.held, jax.lax.stop_gradient(traced.consts)

    # Where f has no value in a row that is left out, that row would spoil every derivative.
    values = whole(p, (frozen, jax.lax.stop_gradient(x)))
    defined = jnp.isfinite(values)
    safe_x = _filled(x, by_row(~defined & ~counts, x), rows)

    def agrees(x: Array) -> Bool[Array, ""]:
        change = jnp.abs(whole(p, (frozen, jax.lax.stop_gradient(x))) - values)
        rounding = 16 * eps(y) * jnp.abs(values).max(where=counts, initial=0)
        return jnp.all(~counts | (change <= rounding))

    tame = counts | (rows.present & (jnp.abs(values) <= TAME * jnp.abs(y).max(initial=0)))
    rest = traced.consts, jnp.where(agrees(safe_x), safe_x, x), tame
    model, slopes = mended(curve), mended(functools.partial(jacobian, curve))
    unit = jnp.where(held, 0, divide(1.0, length(found.at.R)))

    def stationary(u: Array) -> Array:
        q = p + unit * u
        return jnp.where(held, u, (w * (y - model(q, rest))) @ (slopes(q, rest) * unit[None, :]))

    p += unit * implicit(stationary, jnp.zeros_like(p))
    fitted = model(p, rest)
    J = jnp.where(held[None, :], 0, slopes(p, rest))
    solution = solve(J, y[:, None], w)
    freedom = count - solution.rank.astype(y.dtype)
    noise_var = jnp.where(freedom > 0, divide(w @ (y - fitted) ** 2, freedom), jnp.inf)

    # The covariance of the plain values, by the delta method.
    G = jax.jacfwd(coordinates.flat_values)(p)
    P = G @ solution.P @ G.T
    unknown = ((G != 0) & (solution.undetermined & ~held)[None, :]).any(axis=1)
    bound = ((G != 0) & held[None, :]).any(axis=1)
    spread = jnp.where(unknown, jnp.inf, root(jnp.diagonal(P)))
    stderr = jnp.where(bound, jnp.nan, scaled(spread, root(noise_var)[None])[:, 0])
    cov = with_infinite(jnp.where(freedom > 0, noise_var, 0) * P, jnp.isinf(stderr))
    invents = missing.any() & ~agrees(other_x)
    # Rounding a parameter for the result must not spoil it, and the curve along with it.
    lost = jax.lax.stop_gradient(jnp.abs(p - as_results(p)))
    effect = lost * length(root(w)[:, None] * J)
    variation = root(w @ (y - divide(w @ y, w.sum())) ** 2)
    is_cut = jnp.any((lost**2 > noise_var * jnp.diagonal(solution.P)) & (10 * effect > variation))
    is_cut &= variation > 16 * eps(as_results(y)) * root(w @ y**2)
    out = CurveResult(
        **rows.goodness(jnp.where(tame, fitted, values), y.shape),
        coef=hold(coordinates.values(p)),
        stderr=hold(coordinates.shaped(stderr)),
        cov=jnp.where(bound[:, None] | bound[None, :], jnp.nan, cov),
        noise_var=noise_var,
        _freedom=freedom,
        ok=rows.valid & found.ok & ~invents & ~is_cut & ~unknown.any(),
    )
    return out, (counts & ~defined, invents, is_cut, found.converged)


def _filled(x: Array, where: Array, rows: Rows, side: int = 1) -> Array:
    """`x` with stand-ins `where` it is of no use: the least, times `side`, that counts."""
    counts = by_row(rows.weights > 0, x)
    least = (side * x).min(axis=0, keepdims=True, where=counts, initial=jnp.inf)
    stand_in = jax.lax.stop_gradient(side * least)
    return jnp.where(where, stand_in, x)
