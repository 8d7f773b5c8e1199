"""The public calls on a long table."""

from collections.abc import Callable, Iterable, Sized
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Float

from .._base import checks, read
from .._base.convert import Table
from .._execution import Work, on_host_if_small, work_of
from .._filtering.driver import Estimator, keepable
from .._learning.optimizers import Optimizer
from .._learning.result import FitResult
from .._math.student import reach
from .._recursive.rls import RLS
from .._state_space.model import StateSpace
from .._tables.frames import per_output
from . import work
from .batching import Task
from .clock import Frequency
from .fits import PanelFit, beside, fits_of
from .groups import Groups, Names, texts
from .job import NO_LOSS, NOT_OK, TOO_FEW, Job, blanked

Model = Estimator | FitResult | PanelFit


class Panel:
    """Many series in one long table, with a row for each group and time, in any order.

    Its calls give what a loop over the groups would, and work on batches of similar length.
    A group that fails has NaN and spoils no other, and one warning lists such groups.

    Args:
        frame: A pandas or polars DataFrame. Results are of the same kind.
        by: The column, or columns, that tell the series apart.
        time: The column that orders each: dates, periods or numbers. In pandas, these and `by` may
            be levels of the index.
        freq: The time between samples: a name such as `"h"`, `"D"`, `"B"`, `"W"` or `"MS"`, a
            duration, or for numbers an integer. A time that is absent between a group's first and
            last is then a missing sample. Without it, each row is one step.

    Raises:
        ValueError: If a column is absent, a key or time is empty, a group has a time twice, or a
            time is not a whole number of `freq` from its group's first.
        TypeError: If `frame` is not a DataFrame, or the times are of another kind.
        ImportError: If `freq` has no fixed length, as months have not, and pandas is not installed.

    Examples:
        >>> import pandas as pd
        >>> from jaxrls import Panel, models
        >>> frame = pd.DataFrame({"shop": list("abab"), "day": [1, 1, 2, 3], "y": [1, 5, 2, 9]})
        >>> panel = Panel(frame, by="shop", time="day", freq=1)
        >>> trend = models.local_linear_trend(0.0, 0.0) + models.noise(1.0)
        >>> ahead = panel.forecast(trend, y="y", steps=1)
        >>> print(ahead[["shop", "day", "prediction"]].round(2))
          shop  day  prediction
        0    a    3         3.0
        1    b    4        11.0
    """

    def __init__(self, frame: Table, by: Names, time: str, freq: Frequency | None = None):
        self.frame, self.by, self.time, self.freq = frame, by, time, freq
        self._groups = Groups(frame, by, time, freq)

    def __repr__(self) -> str:
        lengths = self._groups.lengths
        size = f"{len(lengths):,} groups of {lengths.min():,} to {lengths.max():,} steps"
        return f"Panel({size}, by={self.by!r}, time={self.time!r}, freq={self.freq!r})"

    @on_host_if_small
    def run(
        self,
        model: Model,
        y: Names,
        X: Names | None = None,
        *,
        weights: str | None = None,
        keep: Iterable[str] = (),
        progress: bool | None = None,
    ) -> Table:
        """Filter each series.

        Args:
            model: An estimator for all the groups, or what `fit` gave.
            y: The column to predict, or a list for a vector.
            X: The regressors' columns, which are by default those of the fits. A structural model
                gains a regression on them, and another filter takes them for its `inputs`.
            weights: The column of a regression's weights.
            keep: As for the model's `run`.
            progress: Show a bar. By default, only on long work at a terminal or in a notebook.

        Returns:
            A frame with the panel's own index and order, and the columns of `to_frame`. A value
                that is not yet identified is NaN, and so is a prediction that hangs on one.

        Raises:
            ValueError: If a column is absent, the model has a `PerStep`, a regression has no `X`,
                and as for the model's `run` if no series could suit it.
            TypeError: If `model` is of another kind, or a column does not hold numbers.

        Warns:
            UserWarning: Of the groups that failed or were never identified, and of dates with a
                hole that would shift a season.
        """
        job = Job(self._groups, model, y, X, weights, progress)
        return job.by_row(Task(work.run, static=(checks.kept(keep, keepable(job.one)),)))

    @on_host_if_small
    def smooth(
        self, model: Model, y: Names, X: Names | None = None, *, progress: bool | None = None
    ) -> Table:
        """Smooth each series. The arguments are those of `run`.

        Returns:
            A frame with the panel's own index and order, and the states with their `_std` columns.

        Raises:
            ValueError: As for `run`.
            TypeError: If the model is no Kalman filter, and as for `run`.
        """
        job = Job(self._groups, model, y, X, None, progress)
        job.require(StateSpace, "a Kalman filter, to smooth")
        return job.by_row(Task(work.smooth))

    @on_host_if_small
    def fit(
        self,
        model: Estimator,
        y: Names,
        X: Names | None = None,
        *,
        weights: str | None = None,
        pooled: bool = False,
        loss: Callable[..., Float[Array, ""]] | None = None,
        optimizer: Optimizer | None = None,
        max_steps: int = 500,
        tol: float | None = None,
        stderr: bool = False,
        progress: bool | None = None,
    ) -> PanelFit:
        """Learn the model's wrapped values for each series. The arguments are those of `run`, and:

        Args:
            pooled: Learn one model from all the series. Each still has its own states, and so its
                own coefficients of `X`.
            loss: As for `jaxrls.fit`. One of your own sees each series padded with NaN.
            optimizer: As for `jaxrls.fit`.
            max_steps: Likewise.
            tol: Likewise.
            stderr: Likewise.

        Returns:
            The fits, to read or to pass to the other calls.

        Raises:
            ValueError: As for `run` and `jaxrls.fit`.
            TypeError: Likewise.

        Warns:
            UserWarning: Of the groups that gave no model or have not converged, and of dates.
        """
        if not isinstance(model, Estimator):
            raise TypeError(f"model must be an estimator, but got {type(model).__name__}.")
        groups, job = self._groups, Job(self._groups, model, y, X, weights, progress)
        how = {"loss": loss, "optimizer": optimizer, "tol": tol}
        static = {"max_steps": checks.count("max_steps", max_steps), "stderr": bool(stderr)}
        if pooled:
            result, usable, loglik = job.pooled_fit(how | static)
            groups.warn({"With no finite loss, so left out": ~usable})
        else:
            result, usable = job.each(Task(work.fit, (read(how),), tuple(static.items())))[1]
            faults = job.faults() | {NO_LOSS: ~result.ok, "With too few samples, so NaN": ~usable}
            groups.warn(
                faults | {"Not converged (a constant series never does)": ~result.converged}
            )
            loglik = np.asarray(result.loglik)
        return fits_of(groups, result, X, job.columns.get("regressors"), usable, loglik)

    @on_host_if_small
    def forecast(
        self,
        model: Model,
        y: Names,
        steps: int,
        X: Names | None = None,
        *,
        future: Table | None = None,
        weights: str | None = None,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> Table:
        """Look ahead from each series' last row. The arguments are those of `run`, and:

        Args:
            steps: How many steps ahead.
            future: A long frame with the columns of `by` and `X`, for the steps ahead. Its rows are
                placed by their times, or if it has no such column, in their order.
            level: The probability of the interval from `lower` to `upper`.

        Returns:
            A frame of `steps` rows for each group: its key, `step` from 1, the time if there is a
                `freq`, `prediction`, `prediction_std`, `lower` and `upper`. A Kalman filter adds
                the other columns of `to_frame`. An `RLS` gives what its `predict` does.

        Raises:
            ValueError: If only one of `X` and `future` is given, `future` lacks a column or has a
                row twice, `steps` is below 1, and as for `run`.
            TypeError: If the model is an `LMS`, and as for `run`.

        Warns:
            UserWarning: Of the groups with a prediction that is NaN, and of dates.
        """
        groups, job = self._groups, Job(self._groups, model, y, X, weights, progress)
        job.require(StateSpace | RLS, "a Kalman filter or an RLS, to forecast")
        steps, z = checks.count("steps", steps), float(reach(checks.level(level)))
        if (job.X is None) != (future is None):
            raise ValueError("future holds the rows of X that lie ahead. Give both or neither.")
        ahead = {} if job.X is None else {job.role: groups.ahead(future, job.X, steps)}
        contents, ok = job.each(Task(work.forecast, static=(steps,), own=ahead))[1]
        lacking = np.any([_any_nan(x) for x in ahead.values()], axis=0) & job.fitted
        faults = job.faults() | {"With steps that future lacks, so NaN there": lacking}
        groups.warn(faults | {NOT_OK: ~ok, TOO_FEW: _any_nan(contents.predictions.prediction)})

        keys, sound = groups.keys_ahead(steps), np.repeat(ok & job.fitted, steps)
        contents = blanked(jax.tree.map(np.concatenate, contents), sound)
        _, center, _, std = contents.predictions
        front = {"prediction": center, "prediction_std": std}
        front |= {"lower": center - z * std, "upper": center + z * std}
        table = dict(x for item in front.items() for x in per_output(*item, texts(y)))
        return beside(keys, table | job.table(contents, [*keys.columns, "lower", "upper"]))


@work_of.register
def _work_of_panel(panel: Panel, /, *_: object, **__: object) -> Work:
    """A frame is on the host, and the size of its work is its number of rows."""
    return Work(None, len(cast(Sized, panel.frame)))


def _any_nan(x: np.ndarray) -> np.ndarray:
    return np.isnan(x).reshape(len(x), -1).any(axis=1)
