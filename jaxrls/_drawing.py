"""Lines, bands, limits and legends: how `plot` draws, whatever it is that is drawn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ._base import checks, optional
from ._base.labels import Labels
from ._math.student import reach

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Curves share a panel while each spans at least this share of it, and there are no more panels.
SHARE, PANELS = 0.2, 8


class Curve(NamedTuple):
    """Values over time. Without a `std`, so many of the first are taken to be `unsure`."""

    label: str
    values: np.ndarray
    std: np.ndarray | None = None
    unsure: int = 0

    def parts(self) -> list["Curve"]:
        """Itself, or its real and imaginary parts."""
        if not np.iscomplexobj(self.values):
            return [self]
        std = None if self.std is None else self.std / 2**0.5
        both = {" (real)": self.values.real, " (imaginary)": self.values.imag}
        return [Curve(self.label + key, x, std, self.unsure) for key, x in both.items()]

    def band(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        std = 0 if self.std is None else np.where(np.isfinite(self.std), self.std, np.nan)
        half = float(reach(checks.level(level))) * std
        return self.values - half, self.values + half

    def limits(self, level: float) -> np.ndarray:
        """Its lowest and highest, band included. The start, while it is unsure, adds little."""
        edges = np.array(self.band(level), float)
        drawn = np.flatnonzero(np.isfinite(edges).all(axis=0))
        if not len(drawn):
            return np.full(2, np.nan)
        edges, early = edges[:, drawn], np.arange(len(drawn)) < min(self.unsure, len(drawn) // 2)
        if self.std is not None:
            # Only a start that is itself unsure counts: a forecast, or a gap, is drawn whole.
            wide = (self.std[drawn] > 3 * np.median(self.std[drawn])) & (self.std[drawn] > 0)
            early = wide & wide[0] & (np.arange(len(drawn)) < len(drawn) // 2)
        low, high = edges[0, ~early].min(), edges[1, ~early].max()
        values = self.values[drawn][early]
        near = values[np.abs(values - (low + high) / 2) <= high - low]
        return np.array([near.min(initial=low), near.max(initial=high)])


def new_axes(rows: int = 1) -> np.ndarray:
    """A figure's panels, one above another."""
    size = 8, 4 if rows == 1 else 0.6 + 1.7 * rows
    figure = pyplot().figure(figsize=size, layout="constrained")
    return figure.subplots(rows, sharex=True, squeeze=False)[:, 0]


def pyplot() -> Any:
    return optional.require("matplotlib.pyplot", "plot")


def by_scale(curves: Sequence[Curve], level: float) -> list[list[Curve]]:
    """The curves in panels, so that none is a flat line beside the others, if that takes few."""
    limits = np.array([_around([part.limits(level) for part in x.parts()]) for x in curves])
    # The many states of a season would hide any other.
    stems = [x.label.rstrip("0123456789") for x in curves]
    crowds, share = [x if stems.count(x) > 4 else "" for x in stems], SHARE
    while True:
        panels: list[list[int]] = []
        for i in range(len(curves)):
            alike = (x for x in panels if crowds[x[0]] == crowds[i] or not share)
            fitting = (x for x in alike if _fill(limits[[*x, i]], share))
            if (panel := next(fitting, None)) is None:
                panels.append(panel := [])
            panel.append(i)
        if len(panels) <= PANELS:
            return [[curves[i] for i in panel] for panel in panels] or [[]]
        share = share / 2 if share > 1e-6 else 0


def draw(ax: "Axes", t: np.ndarray, curve: Curve, levels: Sequence[float]) -> None:
    """A line, with a band for each level. It is drawn in full, but only its limits set the view."""
    for part in curve.parts():
        before, limits = ax.dataLim.frozen(), part.limits(max(levels))
        (line,) = ax.plot(
            t, part.values, label=part.label, gid="labelled", marker="." * (len(t) == 1)
        )
        for level in () if part.std is None else levels:
            ax.fill_between(t, *part.band(level), color=line.get_color(), alpha=0.2, linewidth=0)
        if np.isfinite(limits).all():
            ax.dataLim.intervaly = min(before.y0, limits[0]), max(before.y1, limits[1])
            ax.autoscale_view()


def dots(ax: "Axes", t: np.ndarray, data: np.ndarray, style: str = ".") -> None:
    if np.isfinite(data).any():
        line = ax.plot(t, data.real, style, color="0.35", markersize=3, linewidth=0.8)[0]
        if "data" not in ax.get_legend_handles_labels()[1]:
            line.set_label("data")


def legend(ax: "Axes") -> None:
    """Labels stay text: `$` is not mathematics, and a leading `_` does not hide one."""
    ours = (x for x in ax.lines if x.get_gid() == "labelled")
    handles = list(dict.fromkeys([*ax.get_legend_handles_labels()[0], *ours]))
    many: dict = {
        "ncols": -(-len(handles) // 6),
        "fontsize": "x-small",
        "bbox_to_anchor": (1, 1),
        "loc": "upper left",
    }
    box = ax.legend(handles, ["."] * len(handles), **(many if len(handles) > 5 else {}))
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False, usetex=False)


def name_y(ax: "Axes", names: Sequence[str]) -> None:
    if len(names) == 1 and not ax.get_ylabel():
        ax.set_ylabel(names[0], parse_math=False, usetex=False)


def times(index: Any, known: Labels, steps: int, ax: "Axes | None" = None) -> np.ndarray:
    """The `index` that was given; or else the one that is `known`, if it can be an axis."""
    if index is None and is_axis(known.index):
        index = known.index
        if ax is not None and ax.xaxis.have_units() and index.dtype.kind in "iuf":
            index = None
    if index is None and ax is not None and ax.xaxis.have_units():
        raise checks.wrong("index", "be given, since ax already shows dates or labels", None)
    index = index.to_timestamp() if type(index).__name__ == "PeriodIndex" else index
    t: Any = np.arange(steps) if index is None else np.asarray(index)
    if t.shape != (steps,):
        raise checks.wrong_shape("index", f"have an entry for each of the {steps} rows", t.shape)
    return t / np.timedelta64(1, "s") if t.dtype.kind == "m" else t


def is_axis(index: Any) -> bool:
    kinds = "integer", "floating", "datetime64", "datetime", "date", "period", "timedelta64"
    return index is not None and index.inferred_type in kinds and index.is_monotonic_increasing


def _around(limits: Any) -> np.ndarray:
    return np.array([np.fmin.reduce(limits, axis=None), np.fmax.reduce(limits, axis=None)])


def _fill(limits: np.ndarray, share: float) -> bool:
    """Whether each of these ranges takes up so much of them all."""
    return not np.any(np.diff(limits) < share * np.ptp(_around(limits)))
