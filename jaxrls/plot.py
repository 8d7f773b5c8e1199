"""Pictures of results, on matplotlib. Each function takes axes, or makes them, and returns them."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.special

from . import _diagnostics
from ._base import ArrayLike, as_array, checks, optional, unwrap
from ._batch.results import BatchResult
from ._filtering.result import Result
from ._learning.result import FitResult
from ._state_space.results import SmoothResult
from ._tables.columns import columns, labels, single
from ._tables.frames import path_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

optional.require("matplotlib", "plot")

__all__ = ["basis", "diagnostics", "history", "paths", "predictions"]


def paths(
    out: Result | SmoothResult,
    *,
    index: Collection | None = None,
    names: Collection[str] | None = None,
    which: int | Sequence[int] | slice | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Coefficients or states over time, with bands. For an RLS, bands need `keep=["cov"]`.

    Args:
        out: The result of `run`, `smooth` or `forecast`.
        index: The time of each row.
        names: A label for each coefficient or state, or for each of those drawn.
        which: Those to draw: an index, a list of them or a slice. By default, all.
        level: The probability that the bands hold.
        ax: Where to draw.

    Returns:
        The axes drawn on.

    Raises:
        ValueError: If `out` is a batch or one row from `step`, `index` or `names` has the wrong
            length, `level` is not between 0 and 1, or `ax` shows dates and there is no `index`.
        TypeError: If `out` is another kind of result.
        IndexError: If `which` is out of range.
    """
    run = single(out, Result | SmoothResult, "run, smooth or forecast")
    kind, values, std = path_of(run)
    steps, n, k = values.shape
    chosen = np.atleast_1d(np.arange(n)[slice(None) if which is None else which])
    if names is None:
        drawn = [f"{kind} {i}" for i in chosen]
    elif np.asarray(names).size == n:
        drawn = [labels(names, n)[i] for i in chosen]
    else:
        drawn = labels(names, len(chosen))
    t, ax = _times(index, steps, ax), _axes(ax)
    # Before it is identified an estimate is arbitrary, so it is not drawn.
    known = np.asarray(run.identified)[:, None, None] if std is None else np.isfinite(std)
    values = np.where(known, values, np.nan)
    for (i, label), j in itertools.product(zip(chosen, drawn, strict=True), range(k)):
        spread = None if std is None else std[:, i, j]
        _line(ax, t, values[:, i, j], spread, level, label + f" {j}" * (k > 1))
    _legend(ax)
    return ax


def predictions(
    out: Result | BatchResult,
    y: ArrayLike | None = None,
    *,
    index: Collection | None = None,
    label: str | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """A fit or a forecast against the data, with a band where the result has variances.

    Early predictions that are over ten times less sure than usual are left out.

    Args:
        out: The result of `run`, `forecast` or a batch fit.
        y: The data to draw. By default, what `out` saw.
        index: The time, or the input, of each row.
        label: The line's label.
        level: The probability that the band holds.
        ax: Where to draw.

    Returns:
        The axes drawn on.

    Raises:
        ValueError: If `out` is a batch or one row from `step`, `y` or `index` does not match it,
            `level` is not between 0 and 1, or `ax` shows dates and there is no `index`.
        TypeError: If `out` is another kind of result.
    """
    fit = _diagnostics.predictions(out)
    data = fit.y if y is None else columns(as_array("y", y))
    if data.shape != fit.y.shape:
        raise ValueError(f"y must have shape {fit.y.shape}, to match out, but got {data.shape}.")
    t, ax, prediction = _times(index, len(data), ax), _axes(ax), fit.prediction
    if fit.std is not None:
        prediction = np.where(np.isfinite(fit.std) & ~fit.vague(), prediction, np.nan)
    if np.isfinite(data).any():
        dots = ax.plot(t, data.real, ".", color="0.35", markersize=3)[0]
        if "data" not in ax.get_legend_handles_labels()[1]:
            dots.set_label("data")
    label = label or ("prediction" if np.isfinite(fit.y).any() else "forecast")
    for j in range(data.shape[1]):
        name = label if data.shape[1] == 1 else f"{label} {j}"
        _line(ax, t, prediction[:, j], None if fit.std is None else fit.std[:, j], level, name)
    _legend(ax)
    return ax


def diagnostics(
    out: Result | BatchResult,
    *,
    index: Collection | None = None,
    component: int = 0,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> "Sequence[Axes] | np.ndarray":
    """The errors that `diagnose` tests: over time, by lag, against the normal, and summed.

    Args:
        out: The result of `run` or a batch fit.
        index: The time of each row.
        component: Which component of a vector `y`.
        axes: Four axes to draw on.

    Returns:
        The four axes: those given, or a new `(2, 2)` array.

    Raises:
        ValueError: If `axes` are not four or `index` has the wrong length, and as for `diagnose`.
        TypeError: As for `diagnose`.
        IndexError: If a vector `y` has no such `component`.
    """
    found = _diagnostics.component(_diagnostics.diagnose(out), component)
    if axes is None:
        axes = _pyplot().subplots(2, 2, figsize=(9, 6), layout="constrained")[1]
    if (grid := np.asarray(axes)).size != 4:
        raise ValueError(f"axes must be four axes, but got {grid.size}.")
    over_time, by_lag, quantiles, summed = grid.flat
    t, n = _times(index, len(found.errors)), int(found.count)

    over_time.plot(t, found.errors, linewidth=0.8)
    over_time.axhline(0, color="0.35", linewidth=0.8)
    over_time.set_title("Standardized errors")

    lags = np.arange(len(found.autocorrelation)) + 1
    band = 1.96 * _diagnostics.white_spread(found.errors, len(lags))
    by_lag.bar(lags, found.autocorrelation, width=0.5)
    edges, band = np.append(lags - 0.5, lags[-1] + 0.5), np.append(band, band[-1])
    by_lag.fill_between(edges, -band, band, step="post", color="0.5", alpha=0.2, linewidth=0)
    reach = max(3.5 / n**0.5, 1.1 * np.nanmax([*np.abs(found.autocorrelation), *band]))
    by_lag.set(title="Autocorrelation", xlabel="lag", ylim=(-reach, reach))
    by_lag.locator_params(axis="x", integer=True)

    e = np.sort(found.errors)[:n]
    quantiles.plot(scipy.special.ndtri((np.arange(n) + 0.5) / n), (e - e.mean()) / e.std(), ".")
    quantiles.axline((0, 0), slope=1, color="0.35", linewidth=0.8)
    quantiles.set(title="Against the normal", xlabel="normal quantile")

    rows = np.isfinite(found.cusum)
    t, bound = t[rows], found.cusum_bound[rows]
    summed.plot(t, found.cusum[rows])
    summed.fill_between(t, -bound, bound, color="0.5", alpha=0.2, linewidth=0)
    summed.set_title("CUSUM")
    return axes


def basis(
    features: Callable, x: ArrayLike, *, coef: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Each function of a basis, over a scalar input.

    Args:
        features: A basis, such as `fit(...).model.basis`.
        x: `(T,)`, where to evaluate it.
        coef: If given, scale each function by its coefficient, and draw their sum too.
        ax: Where to draw.

    Returns:
        The axes drawn on.

    Raises:
        ValueError: If `x` is not a vector, or `coef` does not have one entry for each feature.
    """
    x = as_array("x", x)
    if x.ndim != 1:
        raise ValueError(f"x must have shape (T,), but got shape {x.shape}.")
    values, ax = columns(jax.vmap(unwrap(features))(x)), _axes(ax)
    if coef is not None:
        if (shape := np.asarray(coef).shape) != values.shape[1:]:
            raise ValueError(f"coef must have shape {values.shape[1:]}, but got shape {shape}.")
        values = values * np.asarray(coef)
        ax.plot(x, values.sum(axis=1), color="black", linewidth=2, label="sum", zorder=3)
        _legend(ax)
    ax.plot(x, values, linewidth=1)
    return ax


def history(result: FitResult, *, ax: "Axes | None" = None) -> "Axes":
    """The loss after each step of a `fit`.

    Args:
        result: What `fit` gave.
        ax: Where to draw.

    Returns:
        The axes drawn on.

    Raises:
        ValueError: If `result` is a batch.
        TypeError: If it is not a `FitResult`.
    """
    losses = np.asarray(single(result, FitResult, "fit").history)
    ax = _axes(ax)
    ax.plot(np.arange(len(losses)) + 1, losses, marker=".")
    finite = losses[np.isfinite(losses)]
    if finite.size and 0 < 30 * finite.min() < finite.max():
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="loss")
    ax.locator_params(axis="x", integer=True)
    return ax


def _pyplot() -> Any:
    return optional.require("matplotlib.pyplot", "plot")


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(figsize=(8, 4), layout="constrained")[1] if ax is None else ax


def _times(index: Any, steps: int, ax: "Axes | None" = None) -> np.ndarray:
    if index is None and ax is not None and ax.xaxis.have_units():
        raise checks.wrong("index", "be given, since ax already shows dates or labels", None)
    index = index.to_timestamp() if type(index).__name__ == "PeriodIndex" else index
    t = np.arange(steps) if index is None else np.asarray(index)
    if t.shape != (steps,):
        raise checks.wrong_shape("index", f"have an entry for each of the {steps} rows", t.shape)
    return t


def _line(
    ax: "Axes", t: np.ndarray, values: np.ndarray, std: np.ndarray | None, level: float, label: str
) -> None:
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but got {level}.")
    parts = [(values, "")]
    if np.iscomplexobj(values):
        parts = [(values.real, " (real)"), (values.imag, " (imaginary)")]
    for part, suffix in parts:
        (line,) = ax.plot(t, part, label=label + suffix, gid="labelled")
        if std is not None:
            half = scipy.special.ndtri((1 + level) / 2) * np.where(np.isfinite(std), std, np.nan)
            _band(ax, t, part, half / len(parts) ** 0.5, line.get_color())


def _band(ax: "Axes", t: np.ndarray, values: np.ndarray, half: np.ndarray, color: Any) -> None:
    """Draw a band in full, but do not let a huge start set the scale of the picture."""
    limits, seen = ax.dataLim.frozen(), np.isfinite(half) & np.isfinite(values)
    ax.fill_between(t, values - half, values + half, color=color, alpha=0.2, linewidth=0)
    if seen.any() and half[seen][0] > 3 * np.median(half[seen]):
        values, half = values[seen], np.minimum(half[seen], 3 * np.median(half[seen]))
        low, high = (values - half).min(), (values + half).max()
        ax.dataLim.intervaly = min(limits.y0, low), max(limits.y1, high)
        ax.autoscale_view()


def _legend(ax: "Axes") -> None:
    """Labels stay text: `$` is not mathematics, and a leading `_` does not hide one."""
    ours = (x for x in ax.lines if x.get_gid() == "labelled")
    handles = list(dict.fromkeys([*ax.get_legend_handles_labels()[0], *ours]))
    texts = ax.legend(handles, ["."] * len(handles)).get_texts()
    for text, handle in zip(texts, handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False, usetex=False)
