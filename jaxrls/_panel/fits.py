"""The fits of a panel."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import narwhals as nw
import numpy as np
from jaxtyping import PyTree

from .._base import Record, checks, optional, replace
from .._base.convert import Table
from .._base.labels import Labels, labelled, labels_of
from .._learning.result import FitResult, estimates_of, with_models
from .._state_space.regressors import with_regression
from .._tables.summary import Summary, bounds
from .groups import Groups, Names, texts


class PanelFit(Record):
    """What `Panel.fit` found. `fits[group]` is that group's `FitResult`.

    Iterating gives the groups. It can be saved, and used on any panel with the same groups.

    Attributes:
        result: The `FitResult` of a pooled fit. Otherwise those of all groups as one batch, as
            from `jax.vmap`. The regression that `X` adds is no part of its models.
        groups: The groups' keys, sorted: values, or tuples of them if `by` is several columns.
        by: The names of those columns.
        X: The columns that were the regressors, if any.
    """

    result: FitResult
    groups: tuple
    by: tuple[str, ...]
    X: Names | None
    #: For each group: whether it gave a model, its log-likelihood, and its number of steps.
    _usable: np.ndarray
    _loglik: np.ndarray
    _lengths: np.ndarray
    #: The rows of the regression that `X` adds, group after group.
    _rows: np.ndarray | None
    _library: str

    @property
    def _regressors(self) -> tuple[str, ...]:
        return () if self._rows is None else texts(self.X)

    @property
    def model(self) -> PyTree:
        """That of `result`: the pooled model, or a batch of them."""
        return self.result.model

    @property
    def converged(self) -> jax.Array | np.ndarray:
        """That of `result`."""
        return self.result.converged

    @property
    def loglik(self) -> jax.Array | np.ndarray:
        """That of `result`."""
        return self.result.loglik

    def to_frame(self) -> Table:
        """A row for each group: its key, each learned value, `loglik` and `converged`.

        The coefficients of a regression that `X` adds follow the learned values. Those that have
        standard errors have `_std` columns too. A group that gave no model has NaN.

        Returns:
            The kind of frame that the panel had.
        """
        result, regressors, table = self.result, self._regressors, {}
        for name, value, stderr in estimates_of(result, regressors):
            label = f"coef_{name}" if name in (*self.by, "loglik", "converged") else name
            table[label] = value
            if result.stderr is not None or not np.isnan(stderr).all():
                table[f"{label}_std"] = stderr
        table = {k: np.where(self._usable, x, np.nan) for k, x in table.items()}
        table["loglik"] = np.where(self._usable, self._loglik, np.nan)
        table["converged"] = self._usable & np.asarray(result.converged)
        return beside(self._keys(), table)

    def summary(self, level: float = 0.95) -> Summary:
        """That of a pooled fit. Otherwise, how each estimate is spread over the groups.

        Args:
            level: As for `FitResult.summary`, or the share of the groups between the two bounds.

        Returns:
            The table, to print or to show in a notebook.

        Raises:
            ValueError: If `level` is not between 0 and 1.
        """
        if not self.result.ok.ndim:
            return self.result.summary(level)
        level, found = checks.level(level), list(estimates_of(self.result, self._regressors))
        shares = 0.5, (1 - level) / 2, (1 + level) / 2
        values = [x.value[self._usable & ~np.isnan(x.value)] for x in found]
        median, *ends = np.transpose([np.quantile(x if len(x) else np.nan, shares) for x in values])
        facts = {"groups": len(self), "converged": np.sum(self._usable & self.result.converged)}
        title, columns = "A fit for each group", {"median": median} | bounds(level, *ends)
        return Summary(title, facts, [x.name for x in found], columns)

    def __getitem__(self, group: Hashable) -> FitResult:
        if group not in self.groups:
            raise KeyError(f"{group!r} is not one of the groups, which are {self.groups!r:.200}.")
        i, fit = self.groups.index(group), self.result
        if fit.ok.ndim:
            fit = jax.tree.map(lambda x: x[i], fit)
            fit = jax.device_put(replace(fit, history=fit.history[: fit.steps]))
        if self._rows is None:
            return fit
        values = self._rows[self._lengths[:i].sum() :][: self._lengths[i]]
        add = functools.partial(with_regression, labels=regression_labels(self.X))
        return with_models(fit, lambda x: add(x, values), lambda x: add(x, np.zeros_like(values)))

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.groups)

    def __len__(self) -> int:
        return len(self.groups)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _keys(self) -> nw.DataFrame:
        """The panel's own columns, which keep their types, unless this has been loaded."""
        if (keys := labels_of(self).index) is not None:
            return nw.from_native(keys, eager_only=True)
        optional.require(self._library, self._library)
        columns = zip(*self.groups, strict=True) if len(self.by) > 1 else [self.groups]
        table = dict(zip(self.by, map(list, columns), strict=True))
        return nw.from_dict(table, backend=self._library)  # type: ignore[arg-type]


def fits_of(groups: Groups, result: FitResult, X: Any, rows: Any, *by_group: Any) -> PanelFit:
    """`by_group` is which are usable, and their likelihoods."""
    X = X if X is None or isinstance(X, str | int) else tuple(X)
    rest: Any = *by_group, groups.lengths, rows, str(groups.keys.implementation)
    fits = PanelFit(result, tuple(groups.names), tuple(groups.by), X, *rest)
    return labelled(fits, Labels(groups.keys.to_native()))


def fitted_for(fits: PanelFit, groups: list) -> np.ndarray:
    """Where each group's model is in the batch, or −1 if it has none."""
    places = {group: i for i, group in enumerate(fits.groups) if fits._usable[i]}
    return np.array([places.get(group, -1) for group in groups])


def regression_labels(X: Any) -> Labels:
    return Labels(None, {"X": texts(X)})


def beside(keys: nw.DataFrame, table: dict[str, np.ndarray]) -> Any:
    """A native frame of the `keys`, and then these columns."""
    columns = nw.from_dict(table, backend=keys.implementation)
    return nw.concat([keys, columns], how="horizontal").to_native()
