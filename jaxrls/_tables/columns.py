"""One reading of every kind of result, on the host, for frames, plots and diagnostics."""

from typing import Any, NamedTuple

import jax
import numpy as np

#: A prediction is vague if its standard deviation is this many times the median one.
VAGUE = 10


class Path(NamedTuple):
    """An estimate over time, `(T, n, k)` for k outputs, and its standard deviation if known."""

    kind: str
    values: np.ndarray
    std: np.ndarray | None


class Predictions(NamedTuple):
    """Data and predictions, all `(T, m)`. `std` is in the data's units, if it is known."""

    y: np.ndarray
    prediction: np.ndarray
    error: np.ndarray
    std: np.ndarray | None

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
    x = np.asarray(x)
    return x.reshape(len(x), int(np.prod(x.shape[1:])))


def deviations(cov: Any) -> np.ndarray:
    """The standard deviations `(T, n)` of covariances `(T, n, n)`, or of variances `(T, ...)`."""
    cov = np.asarray(cov).real
    return np.sqrt(cov.diagonal(0, 1, 2) if cov.ndim == 3 else columns(cov))
