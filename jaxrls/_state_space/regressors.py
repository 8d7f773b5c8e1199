"""The rows of a model's regression parts, and their names."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._base import (
    PerStep,
    as_array,
    as_numbers,
    checks,
    eps,
    is_concrete,
    per_step,
    replace,
    unwrap,
)
from .._base.digits import encoded, rounded
from .._base.labels import Labels, labelled, labels_of, of_tables
from .arima import Arima
from .parts import Level, Part, Regression, shapes_of


def regression_on(X: Any, variance: Any, name: str, labels: Labels | None = None) -> Regression:
    """A regression part with these rows. Where JAX stores them rounded, it keeps their digits."""
    if isinstance(X, PerStep):
        return Regression(name, X, variance)  # type: ignore[arg-type]
    rows, digits = as_numbers("X", X), None
    if (
        isinstance(rows, np.ndarray)
        and rows.ndim
        and eps(rows) < 1e-10
        and not jax.enable_x64.value
    ):
        rows, digits = rounded(rows, np.float32), (PerStep(encoded(rows, 1)),)
    steps: Any = labelled(PerStep(rows), labels or of_tables(X=X))
    return Regression(name, steps, variance, _digits=digits)


def with_regression(model: Any, X: Any, labels: Labels | None = None) -> Any:
    """A structural model with one more part, whatever options it has: fixed coefficients of X."""
    part = regression_on(X, as_array("", 0.0), "regression", labels)
    return replace(model, parts=(*model.parts, part))


def columns_of(rows: Any) -> tuple[str, ...]:
    known = labels_of(rows)
    return known.of("X") or known.of("array")


def states_of(parts: Sequence[Part], kind: Any = Regression) -> Iterator[tuple[Part, slice]]:
    """Each part of this kind, and where its states are."""
    end = 0
    for part in parts:
        start, end = end, end + len(shapes_of(part).F)
        if isinstance(part, kind):
            yield part, slice(start, end)


def coefficients_in(parts: Sequence[Part]) -> list[slice]:
    """The states that a summary lists: the regressions', and a level that is an ARIMA's mean."""
    has_arima = any(isinstance(part, Arima) for part in parts)
    return [x for _, x in states_of(parts, Regression | Level if has_arima else Regression)]


def state_labels(parts: Sequence[Part], state_names: list[str]) -> list[str]:
    """`state_names`, with the names of a regression's columns where it has them."""
    names = list(state_names)
    for part, where in states_of(parts):
        if len(columns := columns_of(part.X)) == len(names[where]):  # type: ignore[attr-defined]
            others = {*names[: where.start], *names[where.stop :]}
            names[where] = [f"{part.name}_{x}" if x in others else x for x in columns]
    return names


def with_rows(parts: Sequence[Part], regressors: Any, steps: int) -> tuple[Part, ...]:
    """The parts, with `regressors` for so many `steps` in place of the regressions' own."""
    names = [part.name for part in parts if isinstance(part, Regression)]
    by_name = isinstance(regressors, Mapping)
    given = regressors if by_name else {names[0]: regressors}
    if set(given) != set(names):
        got = list(given) if by_name else "one table"
        raise checks.wrong("regressors", f"be a dict with the rows of the parts {names}", got)
    return tuple(
        _with_rows(part, given[part.name], steps, f"regressors{f'[{part.name!r}]' * by_name}")
        if isinstance(part, Regression)
        else part
        for part in parts
    )


def _with_rows(part: Regression, X: Any, steps: int, name: str) -> Regression:
    rows = X if isinstance(X, PerStep) else of_tables(X=X)
    old, new = list(columns_of(part.X)), list(columns_of(rows))
    if old and new and old != new:
        fix = f"Pass frame[{old}], or .to_numpy() to take them by position."
        raise checks.wrong(name, f"have the columns {old}", new, fix)
    array = per_step.entries(unwrap(X)) if isinstance(X, PerStep) else as_numbers(name, X)
    entry, shape = per_step.entry_shape(unwrap(part.X)), np.shape(array)
    if (shape[:1], shape[1:] or (1,)) != ((steps,), entry or (1,)):
        must = f"have shape {(steps, *entry)}, with a row for each step"
        raise checks.wrong_shape(name, must, shape)
    checks.not_infinite(name, array)
    if is_concrete(array) and len(gaps := np.argwhere(np.isnan(array))):
        checks.warn(f"{name} has NaN in row {gaps[0, 0]}, so that step's prediction is NaN.")
    known = labels_of(rows) if new else labels_of(part.X)._replace(index=labels_of(rows).index)
    return regression_on(array, part.variance, part.name, known)
