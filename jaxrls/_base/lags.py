"""Regressors made of a signal's past."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from . import checks
from .arrays import at_precision, common_dtype
from .convert import ArrayLike
from .labels import of_tables
from .samples import series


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


def _lags(name: str, signal: ArrayLike, n: int, delay: int) -> Array:
    signal = jnp.asarray(series(name, signal, checks.not_infinite))
    if signal.ndim not in (1, 2):
        raise checks.wrong_shape(name, "have shape (T,) or (T, d)", signal.shape)
    signal = signal[:, None] if signal.ndim == 1 else signal
    padded = jnp.pad(signal, ((n + delay, 0), (0, 0)), constant_values=jnp.nan)
    shifted = [padded[n - lag : n - lag + len(signal)] for lag in range(n)]
    return jnp.concatenate([signal[:, :0], *shifted], axis=1)
