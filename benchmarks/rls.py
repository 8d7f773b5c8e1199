"""Recursive least squares: against polars-ols and the textbook recursion."""

import functools

import jax
import jax.numpy as jnp
import numba
import numpy as np
import polars as pl
import polars_ols  # noqa: F401

from jaxrls.forgetting import Window

from .harness import Race, on_one_core
from .regression import PRIOR, model, rbf_losses, textbook


def problem(n, *shape):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(*shape, n))
    return jnp.asarray(X), jnp.asarray(X @ rng.normal(size=n) + rng.normal(size=shape))


@jax.jit
def coefficients(rls, X, y):
    return rls.run(X, y).coef


def polars(method, X, y, **options):
    frame = pl.DataFrame(np.asarray(X)).with_columns(y=np.asarray(y))
    features = [pl.col(name) for name in frame.columns[:-1]]
    query = getattr(pl.col("y").least_squares, method)(*features, mode="coefficients", **options)
    return lambda: frame.select(query)


def as_array(coef, skip=0):
    if isinstance(coef, pl.DataFrame):
        coef = coef.to_series().struct.unnest().to_numpy()
    return coef[skip:]


@numba.njit
def textbook_in_numba(forgetting, X, y):
    steps, n = X.shape
    out, b, P, Px = np.empty((steps, n)), np.zeros(n), PRIOR * np.eye(n), np.empty(n)
    for t in range(steps):
        s, error = forgetting, y[t]
        for i in range(n):
            Px[i] = 0.0
            for j in range(n):
                Px[i] += P[i, j] * X[t, j]
            s += X[t, i] * Px[i]
            error -= X[t, i] * b[i]
        over_s, over_forgetting = 1 / s, 1 / forgetting
        for i in range(n):
            b[i] += Px[i] * error * over_s
            out[t, i] = b[i]
            for j in range(n):
                P[i, j] = (P[i, j] - Px[i] * Px[j] * over_s) * over_forgetting
    return out


def recursive(n):
    (X, y), half_life = problem(n, 100_000), 100.0
    forgetting = 0.5 ** (1 / half_life)
    host = np.asarray(X), np.asarray(y)
    rls = model(forgetting)
    others = {
        "numba": lambda: textbook_in_numba(forgetting, *host),
        "memory copy": host[0].copy,
        "no prior": functools.partial(coefficients, model(forgetting, False), X, y),
        "every field": lambda: rls.run(X, y),
    }
    theirs = polars("rls", X, y, half_life=half_life, initial_state_covariance=PRIOR)
    return Race(lambda: coefficients(rls, X, y), theirs, len(y), others, compare=as_array)


def window():
    X, y = problem(4, 100_000)
    ours = functools.partial(coefficients, model(Window(250), False), X, y)
    theirs = polars("rolling_ols", X, y, window_size=250, min_periods=4)
    others = {"window of 5,000": functools.partial(coefficients, model(Window(5000), False), X, y)}
    return Race(ours, theirs, len(y), others, compare=functools.partial(as_array, skip=4))


def wide(n, steps, form):
    X, y = problem(n, steps)
    ours, free = (
        functools.partial(coefficients, model(0.999, informed, form=form), X, y)
        for informed in (True, False)
    )
    return Race(ours, lambda: textbook(0.999, X, y), len(y), {"no prior": free})


def batch():
    X, y = problem(4, 4096, 500)

    def prepared(run):
        return functools.partial(jax.jit(jax.vmap(run)), jnp.linspace(0.95, 0.999, len(y)), X, y)

    others = {"no prior": prepared(lambda factor, X, y: model(factor, False).run(X, y).coef)}
    others["memory copy"] = prepared(lambda factor, X, y: X + 1)
    ours = prepared(lambda factor, X, y: model(factor).run(X, y).coef)
    return Race(ours, prepared(textbook), y.size, others | on_one_core(ours))


def learning(*shape):
    """The gradient of the mean squared error, pooled if there are several series."""
    rng = np.random.default_rng(0)
    x = jnp.asarray(rng.uniform(-2, 2, shape))
    y, start = (
        jnp.sin(2 * x) + 0.1 * rng.normal(size=shape),
        (0.99, jnp.linspace(-2, 2, 8), jnp.full(8, 0.5)),
    )

    def prepared(loss):
        each = jax.vmap(loss, (None, None, None, 0, 0)) if len(shape) > 1 else loss
        gradient = jax.value_and_grad(lambda *args: each(*args).sum(), (0, 1, 2))
        return functools.partial(jax.jit(gradient), *start, x, y)

    our_loss, their_loss = rbf_losses()
    ours = prepared(our_loss)
    others = {"no prior": prepared(rbf_losses(informed=False)[0])}
    return Race(
        ours, prepared(their_loss), y.size, others | (on_one_core(ours) if len(shape) > 1 else {})
    )
