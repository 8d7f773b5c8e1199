"""Regressors made of a signal's past, and the free run of a model that is fitted to them."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

from .._execution import on_host_if_small, scan, staged
from . import checks
from .arrays import at_precision, common_dtype, is_concrete
from .boundary import precise
from .convert import ArrayLike, as_array
from .labels import of_tables
from .parameters import Learnable, parameter, unwrap
from .samples import series


@on_host_if_small
def lags(signal: ArrayLike, n: int, *, delay: int = 0) -> Inexact[Array, "T lags"]:
    """Rows (s[t − delay], …, s[t − delay − n + 1]), with NaN where the history is lacking.

    Args:
        signal: `(T,)`, or `(T, d)`, which gives all d channels at each lag in turn.
        n: How many lags.
        delay: The first of them.

    Returns:
        The rows, `(T, n)`, or `(T, n * d)` for d channels.

    Raises:
        ValueError: If `signal` has another shape or holds `inf`, or `n` or `delay` is negative.
        TypeError: If `n` or `delay` is not a plain integer.

    Examples:
        >>> from jaxrls import lags
        >>> print(lags([1.0, 2.0, 3.0, 4.0], 2, delay=1))
        [[nan nan]
         [ 1. nan]
         [ 2.  1.]
         [ 3.  2.]]
    """
    return _lags("signal", signal, checks.count("n", n, 0), checks.count("delay", delay, 0))


@on_host_if_small
def arx(
    y: ArrayLike, u: ArrayLike, na: int, nb: int, *, delay: int = 1
) -> Inexact[Array, "T lags"]:
    """Rows (y[t − 1], …, y[t − na], u[t − delay], …, u[t − delay − nb + 1]).

    They line up with `y`, with NaN where the history is lacking.

    Args:
        y: The output, `(T,)` or `(T, k)`.
        u: The input, `(T,)` or `(T, p)`.
        na: How many past outputs.
        nb: How many inputs.
        delay: The lag of the first input.

    Returns:
        The rows, `(T, na + nb)`, or `(T, na * k + nb * p)` for several channels.

    Raises:
        ValueError: If `y` and `u` differ in length, have another shape or hold `inf`, or `na`, `nb`
            or `delay` is negative.
        TypeError: If `na`, `nb` or `delay` is not a plain integer.
    """
    of_tables(y=y, u=u)
    past = _lags("y", y, checks.count("na", na, 0), 1)
    driven = _lags("u", u, checks.count("nb", nb, 0), checks.count("delay", delay, 0))
    if len(past) != len(driven):
        fix = "Give both the same length."
        raise ValueError(f"y has {len(past)} rows but u has {len(driven)}. {fix}")
    return jnp.concatenate(at_precision([past, driven], common_dtype(past, driven)), axis=1)


@on_host_if_small
def arx_simulate(
    coef: Learnable,
    u: ArrayLike,
    na: int,
    nb: int,
    *,
    delay: int = 1,
    initial: ArrayLike | None = None,
) -> Inexact[Array, "T *k"]:
    """An ARX model's free run: its outputs from the input alone, each fed back as the past.

    Before the first sample, the input and the output are zero.

    Args:
        coef: In the order of `arx`'s columns: `(na + nb * p,)`, or `(na * k + nb * p, k)` for
            k outputs.
        u: The input, `(T,)` or `(T, p)`.
        na: As for `arx`.
        nb: Likewise.
        delay: Likewise.
        initial: The first outputs, of any number up to T. They are returned as they are.

    Returns:
        The outputs, `(T,)` or `(T, k)`.

    Raises:
        ValueError: If the shapes disagree, a value is not finite, or `na`, `nb` or `delay` is
            negative.
        TypeError: If `na`, `nb` or `delay` is not a plain integer.

    Warns:
        UserWarning: If the run overflows, as that of an unstable model does.

    Examples:
        >>> from jaxrls import arx_simulate
        >>> print(arx_simulate([0.5, 1.0], [1.0, 1.0, 1.0, 1.0], 1, 1))
        [0.   1.   1.5  1.75]
    """
    sizes = checks.count("na", na, 0), checks.count("nb", nb, 0), checks.count("delay", delay, 0)
    checks.finite("coef", coef := unwrap(parameter("coef", coef)))
    first = series("initial", [] if initial is None else initial, _check_whole)
    y = _simulate(coef, series("u", u, _check_whole), first, *sizes)
    if is_concrete(y) and len(wild := np.argwhere(~np.isfinite(y))):
        checks.warn(f"The simulation overflowed at sample {wild[0, 0]}. Is the model stable?")
    return y


def _check_whole(name: str, value: Any) -> checks.Flag:
    return checks.finite(name, value, "A free run can have no gap: fill it in.")


@functools.partial(precise, static=["na", "nb", "delay"])
def _simulate(coef: Array, u: Array, first: Array, na: int, nb: int, delay: int) -> Array:
    dtype, driven = common_dtype(coef, u, first), _lags("u", u, nb, delay, before=0)
    steps, outputs = len(driven), coef.shape[1:]
    k, first = (*outputs, 1)[0], jnp.atleast_1d(first)
    if coef.ndim not in (1, 2) or len(coef) != na * k + driven.shape[1]:
        must = f"have {na * k + driven.shape[1]} rows, one for each of arx's columns"
        raise checks.wrong_shape("coef", must, coef.shape)
    if len(first) > steps or first.size != len(first) * k:
        must = f"have up to {steps} rows, each of shape {outputs}"
        raise checks.wrong_shape("initial", must, first.shape)
    a, b = jnp.split(coef.reshape(len(coef), k).astype(dtype), [na * k])
    given = jnp.pad(first.reshape(len(first), k).astype(dtype), [(0, steps - len(first)), (0, 0)])

    def run(a: Array, rows: tuple) -> Array:
        def step(past: Array, row: tuple) -> tuple[Array, Array]:
            push, value, is_given = row
            y = jnp.where(is_given, value, past @ a + push)
            return jnp.concatenate([y, past])[: na * k], y

        return scan(step, jnp.zeros(na * k, dtype), rows)[1]

    rows = driven.astype(dtype) @ b, given, jnp.arange(steps) < len(first)
    return staged(run)(a, rows).reshape(steps, *outputs)


def _lags(name: str, signal: ArrayLike, n: int, delay: int, before: float = np.nan) -> Array:
    signal = series(name, as_array(name, signal), checks.not_infinite)
    if signal.ndim not in (1, 2):
        raise checks.wrong_shape(name, "have shape (T,) or (T, d)", signal.shape)
    signal = signal[:, None] if signal.ndim == 1 else signal
    padded = jnp.pad(signal, ((n + delay, 0), (0, 0)), constant_values=before)
    shifted = [padded[n - lag : n - lag + len(signal)] for lag in range(n)]
    return jnp.concatenate([signal[:, :0], *shifted], axis=1)
