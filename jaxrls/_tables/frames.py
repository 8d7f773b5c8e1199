"""Results as DataFrames."""

import abc
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._base import Record, checks, optional
from .columns import Path, Predictions, columns, labels, single

if TYPE_CHECKING:
    import pandas


class Tabular(Record):
    """A result with a row for each sample. It hands over its columns, and knows no more of them."""

    #: The fields that follow the predictions as further columns.
    _flags: ClassVar[tuple[str, ...]] = ()

    def to_pandas(
        self, index: Collection | None = None, names: Collection[str] | None = None
    ) -> "pandas.DataFrame":
        """The result as one DataFrame, with a row for each sample.

        Its `_std` columns are standard deviations in the data's units. An `RLS` that estimates
        the noise scales them all by its last estimate, which looks ahead. For a backtest, run
        it with `keep=["cov", "noise_var"]`.

        Args:
            index: The rows' labels.
            names: The labels of the coefficients or states.

        Returns:
            A column for each coefficient or state, then their `_std` columns where these are known.
                Then come those of `prediction`, `prediction_std`, `error`, `scored` and
                `identified` that the result has.

        Raises:
            ValueError: If the result is a batch or one row from `step`, `index` or `names` has the
                wrong length, or two columns would share a name.
            TypeError: If the result is traced.
            ImportError: If pandas is not installed.
        """
        pandas = optional.require("pandas", "pandas")
        kind, values, std = path_of(single(self))
        steps, n, _ = values.shape
        names = [f"{kind}_{i}" for i in range(n)] if names is None else labels(names, n)
        table = [x for i, name in enumerate(names) for x in _per_output(name, values[:, i])]
        if std is not None:
            for i, name in enumerate(names):
                table += [(f"{label}_std", x) for label, x in _per_output(name, std[:, i])]
        if fit := self._predictions():
            named = {"prediction": fit.prediction, "prediction_std": fit.std, "error": fit.error}
            for name, x in (named | {flag: getattr(self, flag) for flag in self._flags}).items():
                table += [] if x is None else _per_output(name, columns(x))
        found = [label for label, _ in table]
        if len(set(found)) < len(found):
            must = "differ from the other columns' names"
            raise ValueError(f"names must {must}, but the columns would be {found}.")
        if index is not None and len(index) != steps:
            raise checks.wrong("index", f"have a label for each of the {steps} rows", len(index))
        return pandas.DataFrame(dict(table), index=index)

    @abc.abstractmethod
    def _path(self) -> Path: ...

    def _predictions(self) -> Predictions | None:
        return None


def path_of(out: Tabular) -> Path:
    return out._path()


def predictions_of(out: Tabular) -> Any:
    return out._predictions()


def _per_output(name: str, x: np.ndarray) -> list[tuple[str, np.ndarray]]:
    return [(name if x.shape[1] == 1 else f"{name}_{j}", column) for j, column in enumerate(x.T)]
