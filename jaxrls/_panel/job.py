"""One call on a panel: its model and its columns, once they are seen to suit each other."""

from typing import Any

import jax
import narwhals as nw
import numpy as np

from .._base import by_row, checks, per_step, read, unwrap
from .._base.labels import Labels
from .._filtering.driver import Estimator, has_season, names_in, states_of
from .._learning.batches import Batches
from .._learning.fit import fit
from .._learning.lengths import takes_padding
from .._learning.result import FitResult
from .._recursive.model import Recursive
from .._state_space.regressors import with_regression
from .._state_space.structural import Structural
from .._tables.columns import columns, single
from .._tables.dates import first_hole
from .._tables.frames import Contents
from . import work
from .batching import Models, Task, for_each, rectangles
from .fits import PanelFit, fitted_for, regression_labels
from .groups import Groups, Names, texts

NOT_OK = "Not ok, so NaN (run one by itself to see why)"
NO_LOSS = "With no finite loss, so NaN (run one by itself to see why)"
NO_INPUTS = "With an absent time or an empty X, though a filter's inputs cannot be missing"
TOO_FEW = "With too few samples, or a regressor that adds nothing, so NaN where not identified"


class Job:
    """It refuses what no series could be run with.

    Attributes:
        one: A model like those of all the groups, with the regression that `X` adds.
        fitted: Which groups have a model.
        role: The argument that `X` is for this kind of model.
        columns: The data in their places, by argument.
    """

    def __init__(
        self,
        groups: Groups,
        model: Any,
        y: Names,
        X: Names | None,
        weights: str | None,
        progress: bool | None,
    ):
        self.groups, self.y, self.X, self.progress = groups, y, X, progress
        self.models, self.fitted = Models(model), np.ones(len(groups.names), bool)
        if isinstance(model, PanelFit | FitResult):
            self.models = Models(model.model)
        if isinstance(model, PanelFit):
            self.X = model.X if X is None else X
            if model.result.ok.ndim:
                self.models = Models(model.model, which := fitted_for(model, groups.names))
                self.fitted = which >= 0
        elif isinstance(model, FitResult):
            single(model)
        self.one = one = self.models.of(0)
        self.require(Estimator, "an estimator, or what fit gave")
        if per_step.rows_of(one):
            fix = "Leave a regression part out, and name its columns as X."
            raise ValueError(f"model has a PerStep, whose rows are those of one series. {fix}")
        if isinstance(one, Recursive) and self.X is None:
            raise checks.wrong("X", "name the regressors' columns", None)
        if weights is not None:
            self.require(Recursive, "a regression, to take weights")

        self.role = "X" if isinstance(one, Recursive) else "inputs"
        self.role = "regressors" if isinstance(one, Structural) else self.role
        given = [("y", "y", y), (self.role, "X", self.X), ("weights", "weights", weights)]
        self.columns = {role: groups.numbers(name, x) for role, name, x in given if x is not None}
        if "regressors" in self.columns:
            blank = np.zeros_like(self.columns["regressors"][:1])
            self.one = with_regression(one, blank, regression_labels(self.X))
        if groups.clock.freq is None and has_season(one):
            self._warn_of_holes()

    def require(self, kind: Any, what: str) -> None:
        if not isinstance(self.one, kind):
            raise TypeError(f"model must be {what}, but got {type(self.one).__name__}.")

    def faults(self) -> dict[str, np.ndarray]:
        """The groups that can be seen to have no answer, by cause."""
        faults = {"Without a fitted model, so NaN": ~self.fitted}
        if (inputs := self.columns.get("inputs")) is not None:
            gaps = np.isnan(columns(inputs)).any(axis=1)
            faults[NO_INPUTS] = np.logical_or.reduceat(gaps, self.groups.starts)
        return faults

    def each(self, task: Task, models: Models | None = None) -> tuple[Any, Any]:
        model, which = models or self.models
        states = states_of(self.one, self.columns)
        return for_each(
            self.groups, task, Models(read(model), which), self.columns, states, self.progress
        )

    def by_row(self, task: Task) -> Any:
        """A frame of what the task gives for each of the table's rows."""
        groups, (contents, (ok, identified)) = self.groups, self.each(task)
        groups.warn(self.faults() | {NOT_OK: ~ok, TOO_FEW: ~identified})
        sound = np.repeat(ok & self.fitted, groups.lengths)
        table = self.table(jax.tree.map(lambda x: x[groups.places], blanked(contents, sound)))
        frame = nw.from_dict(table, backend=groups.table.implementation).to_native()
        return frame if groups.index is None else frame.set_axis(groups.index)

    def table(self, contents: Contents, taken: Any = ()) -> dict[str, Any]:
        """The columns of `to_frame`."""
        known = Labels(None, {"y": texts(self.y), "X": texts(self.X)})
        kind = "coef" if isinstance(self.one, Recursive) else "mean"
        return contents.labelled(kind, known.naming(names_in(self.one, known)), taken)

    def pooled_fit(self, options: dict[str, Any]) -> tuple[FitResult, np.ndarray, np.ndarray]:
        """One fit to all the groups with a finite loss; which those are; and their likelihoods."""
        groups, model, loss = self.groups, self.models.model, options["loss"]

        def losses(model: Any) -> np.ndarray:
            return self.each(Task(work.loss, (read(loss),)), Models(unwrap(model)))[1]

        if not (usable := np.isfinite(losses(model))).any():
            raise ValueError("No group has a finite loss. Run one by itself to see why.")
        batches = []
        for batch in rectangles(groups.lengths, np.flatnonzero(usable)):
            length = groups.lengths[batch.members] if takes_padding(loss) else None
            batches.append(work.arguments(batch.cut(groups, self.columns), length))
        result = fit(model, Batches(batches), pooled=True, progress=self.progress, **options)
        each = np.full(len(usable), np.nan) if np.isnan(result.loglik) else -losses(result.model)
        return result, usable, each

    def _warn_of_holes(self) -> None:
        groups = self.groups
        ticks = np.empty_like(given := groups.clock.ticks(groups.clock.like))
        ticks[groups.places] = given
        if found := first_hole(np.split(ticks, groups.starts[1:])):
            group, before, after = found
            checks.warn(
                f"The times of {groups.names[group]!r} have a hole between {before} and {after}."
                " Each row is taken as the next step, which shifts the season. Pass a freq."
            )


def blanked(contents: Contents, sound: np.ndarray) -> Any:
    """With nothing in the rows that are not `sound`."""

    def blank(x: np.ndarray) -> np.ndarray:
        return np.where(by_row(sound, x), x, False if x.dtype == bool else np.nan)

    return contents if sound.all() else jax.tree.map(blank, contents)
