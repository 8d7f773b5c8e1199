"""Regression data in its three shapes, brought to one: X `(T, m, n)` and y `(T, m, k)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact

from . import checks
from .arrays import by_row, common_dtype, eps_of, is_concrete
from .convert import ArrayLike
from .samples import Layout, Samples, blanked, series, until


def admit(
    X: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None = None,
    length: Any = None,
    names: tuple[str, str] = ("X", "weights"),
) -> Samples:
    """Convert a caller's data, and refuse the values that can be seen to be wrong."""
    ignored = None
    if weights is not None:
        weights = series(names[1], weights, _check_weights, length)
        # Weights that are traced may be zero anywhere, so the rows are checked later.
        ignored = np.asarray(weights) == 0 if is_concrete(weights) else None
    check = checks.not_infinite if is_concrete(weights) else lambda *_: True
    y, X = (series(name, x, check, length, ignored) for name, x in [("y", y), (names[0], X)])
    visible = all(map(is_concrete, (X, y, weights, length)))
    if visible and weights is not None and np.isnan(weights).any():
        _check_missing_weights(np, np.asarray(X), np.asarray(y), np.asarray(weights), length)
    return Samples(y, X, weights)


def arrange(
    basis: Callable | None, data: Samples, length: Array | None
) -> tuple[Samples, checks.Flag]:
    """The samples with their features, and whether they are valid.

    What a basis gives is at the working precision, and the rest has the type that it came in.
    """
    y, X, weights, *_ = data
    _check_shapes(X, y, weights)
    # The features of one number are no more collinear for its rounding.
    eps, X = eps_of(X) if basis is None or X.ndim > 1 else 0.0, floating(X)
    layout = Layout(y.shape[1:], vector=X.ndim == 3)
    X, y = until(length, X, jnp.nan), until(length, y, jnp.nan)
    valid: checks.Flag = True
    if weights is not None:
        weights = until(length, jnp.broadcast_to(weights, weights.shape or y.shape[:1]), 1)
        valid &= _check_weights("weights", weights)
        valid &= _check_missing_weights(jnp, X, y, weights, None)
        X, y = (_missing_unless_finite(x, weights == 0) for x in (X, y))
    valid &= checks.not_infinite("X", X) & checks.not_infinite("y", y)

    X = X if layout.vector else X[:, None]
    y = y[:, :, None] if layout.vector else y.reshape(len(y), 1, *(y.shape[1:] or (1,)))
    if weights is not None:
        weights = jnp.broadcast_to(weights[:, None] if weights.ndim == 1 else weights, y.shape[:2])
        if basis is not None:
            undefined = ~jnp.isfinite(features(basis, X)[0]).all(axis=2)
            X = blanked(jnp, X, undefined & (weights == 0))
    X, computed = features(basis, X)
    layout = Layout(layout.shape, layout.vector, max(eps, eps_of(X)))
    return Samples(y, X, weights, layout), valid & computed


def floating(X: Array) -> Array:
    """Regressors that are integers, at the working precision."""
    return X if jnp.issubdtype(X.dtype, jnp.inexact) else X.astype(common_dtype())


def _missing_unless_finite(array: Array, rows: Bool[Array, "T *m"]) -> Array:
    """`array` with those of the `rows` wholly missing that hold anything but finite numbers."""
    spoilt = ~jnp.isfinite(array).all(axis=tuple(range(rows.ndim, array.ndim)))
    return blanked(jnp, array, rows & spoilt)


def features(
    basis: Callable | None, X: Inexact[Array, "T m *d"]
) -> tuple[Inexact[Array, "T m n"], checks.Flag]:
    """Map `basis` over the inputs. Also says whether it was finite wherever its input was."""
    if basis is None:
        return X if X.ndim == 3 else X[:, :, None], True
    inputs = X.reshape(X.shape[0] * X.shape[1], *X.shape[2:]).astype(common_dtype(X))
    complete = jnp.isfinite(inputs).all(axis=tuple(range(1, inputs.ndim)))
    values = jax.vmap(lambda x: jnp.atleast_1d(basis(x)))(with_stand_ins(inputs, complete))
    if values.ndim != 2:
        must = "give a vector of features for one input"
        raise ValueError(f"basis must {must}, but gave shape {values.shape[1:]}.")
    complete = complete.reshape(len(inputs), 1)
    computed = jnp.all(jnp.isfinite(values) | ~complete)
    return jnp.where(complete, values, jnp.nan).reshape(*X.shape[:2], values.shape[1]), computed


def fault_of_basis(basis: Callable | None, data: Samples) -> str:
    """Where `basis` first fails to be finite, if it does. It is for the message of a failure."""
    if basis is None:
        return ""
    X = floating(jnp.asarray(data.inputs))
    X = X if data.weights is None else blanked(jnp, X, jnp.asarray(data.weights) == 0)
    values = features(basis, X if X.ndim == 3 else X[:, None])[0]
    given, made = (np.isfinite(x).reshape(len(X), -1).all(axis=1) for x in (X, values))
    rows = np.flatnonzero(given & ~made)
    return f"at sample {rows[0]}, the features of basis are not finite" if rows.size else ""


def with_stand_ins(inputs: Inexact[Array, "T *d"], usable: Bool[Array, " T"]) -> Array:
    """`inputs`, with a usable row in place of the others, so that no NaN enters a gradient."""
    if len(inputs) == 0:
        return inputs
    first = jnp.where(usable, jnp.arange(len(inputs)), len(inputs)).min()
    stand_in = jax.lax.stop_gradient(jax.lax.dynamic_slice_in_dim(inputs, first, 1))
    stand_in = jnp.where(jnp.isfinite(stand_in), stand_in, 1)
    return jnp.where(by_row(usable, inputs), inputs, stand_in)


class Query(NamedTuple):
    """Finite `features` to predict from, the rows that were `complete`, and the rows' `shape`."""

    features: Inexact[Array, "rows n"]
    complete: Bool[Array, "rows 1"]
    shape: tuple[int, ...]


def query(basis: Callable | None, X: Array, coef: Inexact[Array, "n k"]) -> Query:
    n = len(coef)
    # Without a basis a vector is one row, unless there is only one regressor.
    one_row = X.ndim == 1 and basis is None and n > 1
    shape = X.shape[:-1] if one_row or X.ndim > 1 else X.shape
    inputs = X.reshape(int(np.prod(shape)), 1, *X.shape[len(shape) :])
    rows = features(basis, inputs.astype(common_dtype(X)))[0][:, 0]
    if rows.shape[1] != n:
        must = f"give {n} features a row, to match the fit"
        raise ValueError(f"X must {must}, but gives {rows.shape[1]} from shape {X.shape}.")
    complete = jnp.isfinite(rows).all(axis=1, keepdims=True)
    return Query(jnp.where(complete, rows, 0).astype(common_dtype(rows, coef)), complete, shape)


def _check_shapes(X: Array, y: Array, weights: Array | None) -> None:
    if X.ndim not in (1, 2, 3) or y.ndim not in (1, 2) or 0 in X.shape[1:] + y.shape[1:]:
        must = "have shape (T,), (T, n) or (T, m, n), and y (T,) or (T, k)"
        fix = "Use jax.vmap for a batch of series."
        raise checks.wrong("X", must, f"{X.shape} and {y.shape}", fix)
    if len(X) != len(y):
        fix = "Transpose X" if X.ndim == 2 and X.shape[1] == len(y) else "Give both the same length"
        raise ValueError(f"X has {len(X)} rows but y has {len(y)}. {fix}: time is the first axis.")
    if X.ndim == 3 and y.shape != X.shape[:2]:
        must = f"have shape {X.shape[:2]} to match X of shape {X.shape}"
        raise checks.wrong_shape("y", must, y.shape)
    if weights is not None and weights.shape not in [(), y.shape[:1], X.shape[:-1] or y.shape[:1]]:
        must = f"have one entry for each of the {len(y)} rows"
        raise checks.wrong_shape("weights", must, weights.shape)


def _check_weights(name: str, weights: Any) -> checks.Flag:
    checks.real(name, weights)
    must, fix = "finite and not negative", "A weight of 0 leaves a row out."
    return checks.require(name, weights, lambda xp, w: ~((w < 0) | xp.isinf(w)), must, fix)


def _check_missing_weights(xp: Any, X: Any, y: Any, weights: Any, length: Any) -> checks.Flag:
    """A weight may be NaN only where there is nothing to weigh."""
    if not X.shape[: weights.ndim] == y.shape[: weights.ndim] == weights.shape:
        return True
    absent = xp.isnan(y).all(axis=tuple(range(weights.ndim, y.ndim)))
    absent |= xp.isnan(X).any(axis=tuple(range(weights.ndim, X.ndim)))
    needed = xp.atleast_1d(xp.where(absent, 1, weights))
    return checks.finite("weights", needed[: None if length is None else int(length)])
