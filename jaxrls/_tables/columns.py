"""One reading of every kind of result, for frames, plots and diagnostics."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import arrays_for

#: A prediction is vague if its standard deviation is this many times the median one.
VAGUE = 10


class Path(NamedTuple):
    """An estimate over time, `(T, n, k)` for k outputs, and its standard deviation if known."""

    values: Any
    std: Any


class Predictions(NamedTuple):
    """Data and predictions, all `(T, m)`. `std` is in the data's units, if it is known."""

    y: Any
    prediction: Any
    error: Any
    std: Any

    def vague(self) -> np.ndarray:
        """The early predictions, from a barely identified state, that are unusually unsure."""
        vague = np.zeros(self.y.shape, bool)
        for j, std in enumerate(() if self.std is None else self.std.T):
            rows = np.flatnonzero(np.isfinite(std) & ~np.isnan(self.y[:, j]))
            if len(rows):
                half = rows[len(rows) // 2]
                vague[:half, j] = std[:half] > VAGUE * np.median(std[rows])
        return vague


def single(out: Any, kinds: Any = object, what: str = "") -> Any:
    """`out`, once it is seen to be the result for one whole series."""
    if not isinstance(out, kinds):
        fix = " Pass result.model.run(...)." * hasattr(out, "history")
        raise TypeError(f"out must be the result of {what}, but got {type(out).__name__}.{fix}")
    if isinstance(out.ok, jax.core.Tracer):
        raise TypeError("out is traced. Return it from the transformation, and use it outside.")
    if out.ok.ndim:
        fix = "Pick one series with jax.tree.map(lambda x: x[i], out)."
        raise ValueError(f"out holds a batch of shape {out.ok.shape}. {fix}")
    if hasattr(out, "identified") and out.identified.ndim == 0:
        raise ValueError("out is one row from step. Pass the result of run.")
    return out


def labels(names: Any, count: int) -> list[str]:
    found = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(found) != count or len(set(found)) != count:
        raise ValueError(f"names must be {count} different labels, but got {found}.")
    return found


def columns(x: Any) -> np.ndarray:
    x = arrays_for(x).asarray(x)
    return x.reshape(len(x), int(np.prod(x.shape[1:])))


def deviations(cov: Any, matrices: bool = True) -> np.ndarray:
    """The standard deviations in a stack of covariance `matrices`, or else of variances."""
    xp = arrays_for(cov)
    cov = xp.asarray(cov).real
    with np.errstate(invalid="ignore"):  # That of a run which broke down may be negative.
        return xp.sqrt(cov.diagonal(0, -2, -1) if matrices else cov)


def around(center: Any, reach: Any, std: Any) -> tuple[Any, Any]:
    """The interval of `reach` standard deviations about `center`, in the precision of that."""
    xp = arrays_for(center, reach, std)
    center, std = xp.asarray(center), xp.asarray(std)
    half = (xp.where(std == 0, 0, reach) * std).astype(center.dtype)
    return jax.device_put((center - half, center + half))
