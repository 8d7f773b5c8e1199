"""One program for series of many lengths.

A compiled program is for one shape, and real series seldom share a length. So outside any
transformation, a series is padded on the host, the loops pass over the padding, and the result
is cut back. None of that compiles anything.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._base import Padding, Samples, per_step, replace
from .._base.arrays import Tree, weakly_typed
from .._base.parameters import Parameter
from .._execution import is_brief, is_eager, padded_length
from .driver import states_of


class Padded(NamedTuple):
    """A model and its data by name, with more rows, and what to pass for `length`."""

    model: Any
    data: dict[str, Any]
    length: Padding

    def cut(self, x: Array) -> np.ndarray:
        """The caller's rows. Unless they are few beside the padding, they stay where they are."""
        rows = np.asarray(x)[: self.length.count]
        return rows if 4 * len(rows) >= len(x) else rows.copy()

    def cut_per_steps(self, tree: Tree) -> Tree:
        return per_step.map_rows(lambda x: _like(x, self.cut(x)), tree)


def padded(model: Any, data: dict[str, Any], length: Any) -> Padded | None:
    """With missing samples after the last, if that is possible and may save a compilation."""
    varying = per_step.rows_of(model)
    if not all(isinstance(x, jax.Array | Parameter) for x in varying):
        return None
    series = [x for x in jax.tree.leaves(data) if np.ndim(x)] + jax.tree.leaves(varying)
    if not np.ndim(data["y"]) or any(np.shape(x)[:1] != data["y"].shape[:1] for x in series):
        return None
    steps, n = len(data["y"]), states_of(model, data)
    if not (size := padded_length(steps, n)):
        return None
    pad = functools.partial(_pad, size=size)
    data = jax.tree.map(pad, data | {"y": None}) | {"y": pad(data["y"], filler=np.nan)}
    padding = Padding(np.int32(steps), length, is_brief(steps, n))
    return Padded(per_step.map_rows(pad, model) if varying else model, data, padding)


def at_any_length(
    call: Callable[..., Tree], model: Any, state: Any, data: Samples, length: Any, *rest: Any
) -> Tree:
    """A compiled `call` of these arguments. The arrays in its result have a row for each sample."""
    eager = is_eager((model, state, data, length))
    if eager and (long := padded(model, data._asdict(), length)):
        # A refusal is made again below, where it names the caller's own shapes.
        with contextlib.suppress(TypeError, ValueError):
            out: Any = call(long.model, state, Samples(**long.data), long.length, *rest)
            fields = getattr(out, "__dict__", {}).items()
            rows = {k: long.cut(x) for k, x in fields if isinstance(x, jax.Array) and x.ndim}
            return replace(out, **jax.device_put(rows)) if rows else out
    return call(model, state, data, length, *rest)


def with_zeros(first: Array, *others: Any) -> tuple:
    """The terms of a sum over time, with rows of zeros, if that may save a compilation."""
    size = is_eager((first, others)) and padded_length(len(first), 1)
    return tuple(_pad(x, size, 0) if size else x for x in (first, *others))


def _pad(x: Any, size: int, filler: Any = None) -> Any:
    """With `filler` in the new rows, or else the last row again."""
    if not np.ndim(x):
        return x
    rows = np.empty((size, *x.shape[1:]), x.dtype)
    rows[: len(x)] = x
    rows[len(x) :] = rows[len(x) - 1] if filler is None else filler
    return _like(x, rows)


def _like(x: Any, values: np.ndarray) -> Any:
    if not isinstance(x, jax.Array):
        return values
    return weakly_typed(values) if x.weak_type else jax.device_put(values)
