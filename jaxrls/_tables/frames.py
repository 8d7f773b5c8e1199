"""Results as DataFrames."""

import abc
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from .._base import Record, checks, optional
from .._base.convert import Table
from .._base.labels import Labels, labels_of
from .columns import Path, Predictions, columns, labels, single

if TYPE_CHECKING:
    import pandas


#: The fields that follow the predictions as further columns, where a result has them.
FLAGS = "scored", "identified", "weight", "r2"
Column = tuple[str, np.ndarray]


class Contents(NamedTuple):
    """All that a result has to show, in arrays with a row for each sample."""

    path: Path
    predictions: Predictions | None
    flags: dict[str, Any]

    def named(self, names: Sequence[str], outputs: Sequence[str] = ()) -> list[Column]:
        """The columns, given the names of the coefficients or states, and of a vector y's parts."""
        (values, std), fit = self.path, self.predictions
        table = [x for i, name in enumerate(names) for x in per_output(name, values[:, i], outputs)]
        for i, name in enumerate(() if std is None else names):
            table += [(f"{label}_std", x) for label, x in per_output(name, std[:, i], outputs)]
        if fit:
            shown = {"prediction": fit.prediction, "prediction_std": fit.std, "error": fit.error}
            for name, x in (shown | {flag: self.flags.get(flag) for flag in FLAGS}).items():
                table += [] if x is None else per_output(name, x, outputs)
        return table

    def labelled(self, kind: str, known: Labels, taken: Collection[str] = ()) -> dict[str, Any]:
        """The columns, by the names that came in. One that another has gains its `kind`."""
        names, outputs = names_of(known, kind, self.path.values.shape[1]), known.of("y")
        others = {*taken, *dict(self.named((), outputs))}
        others |= {f"{name}_std" for name in names if self.path.std is not None}
        table = self.named([f"{kind}_{x}" if x in others else x for x in names], outputs)
        if len(dict(table)) < len(table):
            table = self.named(names_of(Labels(), kind, len(names)))
        return dict(table)


class Tabular(Record):
    """A result with a row for each sample. It hands over its columns, and knows no more of them."""

    #: What its estimates are called, where they have no names.
    _kind: ClassVar[str] = "mean"

    def to_frame(self) -> Table:
        """The result as one DataFrame, with the labels that came with the data.

        Its columns are those of `to_pandas`, by the names of the regressors or of a structural
        model's states. Its index is the data's, and a forecast's goes on from it if it is regular.

        Returns:
            A polars frame if the data came from polars, and otherwise a pandas one.

        Raises:
            ValueError: If the result is a batch, or one row from `step`.
            TypeError: If it is traced.
            ImportError: If pandas is needed, and is not installed.
        """
        known = labels_of(self)
        return frame_of(contents_of(single(self)).labelled(self._kind, known), known)

    def to_pandas(
        self, index: Collection | None = None, names: Collection[str] | None = None
    ) -> "pandas.DataFrame":
        """The result as one DataFrame, with a row for each sample and labels of your own.

        Its `_std` columns are standard deviations in the data's units. An `RLS` that estimates
        the noise scales them all by its last estimate, which looks ahead. For a backtest, run
        it with `keep=["stderr", "noise_var"]`.

        Args:
            index: The rows' labels.
            names: The labels of the coefficients or states.

        Returns:
            A column for each coefficient or state, then their `_std` columns where these are known.
                Then come those of `prediction`, `prediction_std`, `error`, `scored`, `identified`,
                `weight` and `r2` that the result has for each sample.

        Raises:
            ValueError: If the result is a batch or one row from `step`, `index` or `names` has the
                wrong length, or two columns would share a name.
            TypeError: If the result is traced.
            ImportError: If pandas is not installed.
        """
        contents = contents_of(single(self))
        steps, n, _ = contents.path.values.shape
        table = contents.named(
            names_of(Labels(), self._kind, n) if names is None else labels(names, n)
        )
        if len(dict(table)) < len(table):
            must, found = "differ from the other columns' names", [label for label, _ in table]
            raise ValueError(f"names must {must}, but the columns would be {found}.")
        if index is not None and len(index) != steps:
            raise checks.wrong("index", f"have a label for each of the {steps} rows", len(index))
        return frame_of(dict(table), Labels(index))

    @abc.abstractmethod
    def _path(self) -> Path: ...

    def _predictions(self) -> Predictions | None:
        return None


def contents_of(out: Tabular) -> Contents:
    """It works under a transformation too."""
    flags = {name: getattr(out, name, None) for name in FLAGS if hasattr(out, "scored")}
    flags = {name: columns(x) for name, x in flags.items() if x is not None}
    return Contents(out._path(), out._predictions(), flags)


def kind_of(out: Tabular) -> str:
    return out._kind


def path_of(out: Tabular) -> Path:
    return out._path()


def predictions_of(out: Tabular) -> Any:
    return out._predictions()


def names_of(known: Labels, kind: str, n: int, joint: str = "_") -> list[str]:
    """Those of n coefficients or states. They are numbered where they repeat, or are lacking."""
    names = known.names.get("estimates", ())
    if len(names) != n:
        return [f"{kind}{joint}{i}" for i in range(n)]
    return [f"{name}{joint}{i}" if names.count(name) > 1 else name for i, name in enumerate(names)]


def per_output(name: str, x: Any, outputs: Sequence[str]) -> list[Column]:
    """The columns of x. Several are told apart by the names of the outputs, or else by number."""
    if (k := x.shape[1]) == 1:
        return [(name, x[:, 0])]
    endings = outputs if len({*outputs}) == len(outputs) == k else range(k)
    return [(f"{name}_{ending}", column) for ending, column in zip(endings, x.T, strict=True)]


def frame_of(table: dict[str, Any], known: Labels) -> Any:
    """A frame of these columns, of the kind and with the index that are `known`."""
    table = {name: np.array(column) for name, column in table.items()}
    if known.library == "polars":
        return optional.require("polars", "polars").DataFrame(table)
    return optional.require("pandas", "pandas").DataFrame(table, index=known.index)
