"""Pictures of results, on matplotlib. Each function takes axes, or makes them, and returns them."""

from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.special

from . import _diagnostics
from ._base import ArrayLike, as_array, checks, optional, unwrap
from ._base.labels import Labels, continued, labels_of, of_tables
from ._batch.results import BatchResult
from ._drawing import Curve, by_scale, dots, draw, is_axis, legend, name_y, new_axes, pyplot, times
from ._execution import on_host_if_small
from ._filtering.result import Result
from ._learning.result import FitResult
from ._recursive.results import LMSState
from ._state_space.results import KalmanResult, SmoothResult
from ._state_space.structural import Structural
from ._tables.columns import Predictions, columns, labels, single
from ._tables.dates import following
from ._tables.frames import kind_of, names_of, path_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

optional.require("matplotlib", "plot")

__all__ = ["basis", "components", "diagnostics", "forecast", "history", "paths", "predictions"]


@on_host_if_small
def paths(
    out: Result | SmoothResult,
    *,
    index: Collection | None = None,
    names: Collection[str] | None = None,
    which: int | Sequence[int] | slice | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Coefficients or states over time, with bands. For an RLS, bands need `keep=["stderr"]`.

    The limits ignore the start, while the estimate is still unsure. In a new figure, those of
    different scale get panels of their own.

    Args:
        out: The result of `run`, `smooth` or `forecast`.
        index: The time of each row. By default, the data's own.
        names: A label for each coefficient or state, or for each of those drawn. By default,
            those of `to_frame`.
        which: Those to draw: an index, a list of them or a slice. By default, all.
        level: The probability that the bands hold.
        ax: Where to draw.

    Returns:
        The axes drawn on. Of several panels it is the first, and `.figure.axes` has them all.

    Raises:
        ValueError: If `out` is a batch or one row from `step`, `index` or `names` has the wrong
            length, `level` is not between 0 and 1, or `ax` shows dates and there is no `index`.
        TypeError: If `out` is another kind of result.
        IndexError: If `which` is out of range.
    """
    run = single(out, Result | SmoothResult, "run, smooth or forecast")
    (values, std), known = path_of(run), labels_of(run)
    steps, n, k = values.shape
    chosen = np.atleast_1d(np.arange(n)[slice(None) if which is None else which])
    if names is None or np.asarray(names).size == n:
        every = names_of(known, kind_of(run), n, " ") if names is None else labels(names, n)
        drawn = [every[i] for i in chosen]
    else:
        drawn = labels(names, len(chosen))
    # Before it is identified an estimate is arbitrary, so it is not drawn.
    sure = np.asarray(run.identified)[:, None, None] if std is None else np.isfinite(std)
    values, t = np.where(sure, values, np.nan), times(index, known, steps, ax)
    # LMS has no uninformed start: its first steps are those of its convergence.
    unsure = 0 if isinstance(getattr(run, "state", None), LMSState) else max(3 * n, steps // 20)
    curves = [
        Curve(label + ending, values[:, i, j], None if std is None else std[:, i, j], unsure)
        for i, label in zip(chosen, drawn, strict=True)
        for j, ending in enumerate(_endings(known, k))
    ]
    panels = by_scale(curves, level) if ax is None else [curves]
    axes: Any = new_axes(len(panels)) if ax is None else [ax]
    for each, panel in zip(axes, panels, strict=True):
        for curve in panel:
            draw(each, t, curve, [level])
        legend(each)
    return axes[0]


@on_host_if_small
def components(
    model: Structural,
    y: ArrayLike,
    *,
    index: Collection | None = None,
    level: float = 0.95,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> "Sequence[Axes] | np.ndarray":
    """The data, and below it each part's share of it, given the whole series.

    Args:
        model: A sum of parts from `jaxrls.models`, such as `fit(...).model`.
        y: The series.
        index: The time of each row. By default, the data's own.
        level: The probability that the bands hold.
        axes: Where to draw: one for the data, and one for each part. Noise is drawn as what the
            other parts leave, and several such parts as one.

    Returns:
        The axes: those given, or a new array of them.

    Raises:
        ValueError: If `axes` are too many or too few, `index` has the wrong length, or `level` is
            not between 0 and 1, and as for `smooth`.
        TypeError: If `model` is not a sum of parts.
    """
    if not isinstance(model, Structural):
        fix = " Pass its model." * isinstance(model, FitResult)
        raise TypeError(f"model must be a sum of parts, but got {type(model).__name__}.{fix}")
    smooth, data = single(model.smooth(y)), columns(as_array("y", y))
    known, shares, noises = labels_of(smooth), {}, []
    for part in model.parts:
        if (where := model.state_slice(part.name)).start == where.stop:
            noises.append(part.name)
        else:
            shares[part.name] = tuple(map(columns, model.contribution(part.name, smooth)))
    left = data - sum(share for share, _ in shares.values())
    count = 1 + len(shares) + bool(noises)
    grid = new_axes(count) if axes is None else np.ravel(np.asarray(axes))
    if len(grid) != count:
        raise ValueError(
            f"axes must be {count} axes, for the data and the parts, but got {len(grid)}."
        )

    t, endings = times(index, known, len(data), grid[0]), _endings(known, data.shape[1])
    dots(grid[0], t, data, "-")
    name_y(grid[0], known.of("y") if len(known.of("y")) == 1 else ["data"])
    for ax, (name, (share, variance)) in zip(grid[1:], shares.items(), strict=False):
        for ending, x, std in zip(
            endings, share.T, np.sqrt(np.maximum(variance.real, 0)).T, strict=True
        ):
            # A share that the data cannot tell from another's is arbitrary.
            draw(ax, t, Curve(name + ending, np.where(np.isinf(std), np.nan, x), std), [level])
        if np.isinf(variance).all():
            ax.text(0.5, 0.5, "not identified", transform=ax.transAxes, ha="center", va="center")
        name_y(ax, [name])
        if len(endings) > 1:
            legend(ax)
    if noises:
        dots(grid[-1], t, left)
        name_y(grid[-1], [" + ".join(noises)])
    return grid if axes is None else axes


@on_host_if_small
def forecast(
    ahead: KalmanResult,
    y: ArrayLike,
    *,
    last: int | None = None,
    level: float | Sequence[float] = (0.5, 0.8, 0.95),
    ax: "Axes | None" = None,
) -> "Axes":
    """The history, and after it a forecast with its fan of intervals.

    The axis is the data's index if the forecast goes on from it, and otherwise counts samples.

    Args:
        ahead: The result of `forecast`.
        y: The series that led up to it. Dated values that reach into the forecast are drawn too.
        last: Draw only so many of its last samples.
        level: The probability that each band holds.
        ax: Where to draw.

    Returns:
        The axes drawn on.

    Raises:
        ValueError: If `ahead` is a batch, `y` does not have its components, `last` is below 1, or
            a level is not between 0 and 1.
        TypeError: If `ahead` is another kind of result.
    """
    fit = _diagnostics.predictions(single(ahead, KalmanResult, "forecast"))
    data, past, known = columns(as_array("y", y)), of_tables(y=y), labels_of(ahead)
    if data.shape[1] != (m := fit.prediction.shape[1]):
        raise checks.wrong_shape("y", f"have {m} values a row, to match ahead", data.shape)
    steps, later = len(fit.prediction), known.index
    if not (
        is_axis(later) and is_axis(past.index) and later.inferred_type == past.index.inferred_type
    ):
        later = following(past.index, steps)
    if is_axis(later):
        before, after = times(past.index, past, len(data)), times(later, known, steps)
    else:
        before, after = np.split(times(None, Labels(), len(data) + steps, ax), [len(data)])
    shown, ax = slice(None if last is None else -checks.count("last", last), None), _axes(ax)
    dots(ax, before[shown], data[shown], ".-" if np.isnan(data[shown]).mean() > 0.1 else "-")
    for curve in _predicted(fit, "forecast", continued(ahead, past)):
        draw(ax, after, curve, np.ravel(level).tolist())
    name_y(ax, past.of("y"))
    legend(ax)
    return ax


@on_host_if_small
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
        index: The time, or the input, of each row. By default, the data's own.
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
    t, ax = times(index, known := labels_of(out), len(data), ax), _axes(ax)
    dots(ax, t, data)
    label = label or ("prediction" if np.isfinite(fit.y).any() else "forecast")
    for curve in _predicted(fit, label, known):
        draw(ax, t, curve, [level])
    name_y(ax, known.of("y"))
    legend(ax)
    return ax


@on_host_if_small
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
        index: The time of each row. By default, the data's own.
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
        axes = pyplot().subplots(2, 2, figsize=(9, 6), layout="constrained")[1]
    if (grid := np.asarray(axes)).size != 4:
        raise ValueError(f"axes must be four axes, but got {grid.size}.")
    over_time, by_lag, quantiles, summed = grid.flat
    t, n = times(index, labels_of(out), len(found.errors)), int(found.count)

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


@on_host_if_small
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
        legend(ax)
    ax.plot(x, values, linewidth=1)
    return ax


@on_host_if_small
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


def _axes(ax: "Axes | None") -> "Axes":
    return new_axes()[0] if ax is None else ax


def _predicted(fit: Predictions, label: str, known: Labels) -> list[Curve]:
    """Each component's predictions, without those that say nothing."""
    prediction, m = fit.prediction, fit.prediction.shape[1]
    if fit.std is not None:
        prediction = np.where(np.isfinite(fit.std) & ~fit.vague(), prediction, np.nan)
    std = [None] * m if fit.std is None else fit.std.T
    names = [label + ending for ending in _endings(known, m)]
    return list(map(Curve, names, prediction.T, std))


def _endings(known: Labels, count: int) -> list[str]:
    """What tells the components of a vector y apart."""
    outputs = known.of("y") if len(known.of("y")) == count else range(count)
    return [f" {name}" * (count > 1) for name in outputs]
