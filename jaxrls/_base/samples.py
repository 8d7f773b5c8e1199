"""The data of a call, and the `length` at which it stops."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int

from . import checks
from .arrays import at_precision, by_row, is_concrete
from .convert import ArrayLike, as_numbers, owned

Length: TypeAlias = int | np.integer | Int[Array, ""]


class Layout(eqx.Module):
    """The `shape` of one sample of the caller's `y`, and whether that is a `vector` measurement.

    A regression's has the machine epsilon of its features too, which judges their rank.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    vector: bool = eqx.field(static=True)
    regressor_eps: float = eqx.field(static=True, default=0.0)

    @property
    def outputs(self) -> bool:
        """Whether `y` holds several outputs, each with its own coefficients."""
        return bool(self.shape) and not self.vector


class Padding(eqx.Module):
    """Stands for the `length` of a series whose rows from `count` on are not the caller's.

    Attributes:
        count: How many rows the caller gave.
        length: The caller's own, if any.
        brief: Whether the work is so little that it is best compiled quickly.
    """

    count: Any
    length: Any
    brief: bool = eqx.field(static=True)


class Samples(NamedTuple):
    """A series, or inside a step one sample of it. NaN marks what is missing.

    They arrive in the caller's shapes, and gain a `layout` as they are arranged in these:

    Attributes:
        y: `(T, m)` for a filter, and `(T, m, k)` for a regression with k outputs.
        inputs: A filter's u, as given, or None. A regression's features, `(T, m, n)`.
        weights: A regression's `(T, m)`, or None.
        seen: Where `y` is not NaN, or None. It stands apart so that a batch can have one for all.
    """

    y: Array
    inputs: Any = None
    weights: Any = None
    layout: Any = None
    seen: Any = None

    @property
    def complete(self) -> Array:
        """Whether nothing of `y` is missing."""
        return jnp.all(jnp.isfinite(self.y) if self.seen is None else self.seen)

    def astype(self, dtype: DTypeLike) -> "Samples":
        """With `y` and `inputs` in this type, and the `weights` at its precision."""
        y, inputs = jax.tree.map(lambda x: x.astype(dtype), (self.y, self.inputs))
        return self._replace(y=y, inputs=inputs, weights=at_precision(self.weights, dtype))

    def missing_from(self, length: Array) -> "Samples":
        return self._replace(y=until(length, self.y, jnp.nan), seen=until(length, self.seen, False))


def series(
    name: str,
    value: ArrayLike,
    check: Callable,
    length: Any = None,
    ignored: np.ndarray | None = None,
) -> Array:
    """Convert data, and if they can be seen, `check` the rows before `length` but the `ignored`."""
    if name == "X" and not is_concrete(value) and jnp.issubdtype(value.dtype, jnp.integer):  # type: ignore
        return value  # type: ignore  # Timestamps become floats inside the call, which has room.
    array = as_numbers(name, value, ignored)
    if is_concrete(array) and is_concrete(length):
        seen = array if ignored is None else blanked(np, np.asarray(array), ignored)
        whole = length is None or not np.ndim(array)
        check(name, seen if whole else np.asarray(seen)[: int(length)])
    return array


def blanked(xp: Any, array: Any, rows: Any) -> Any:
    """`array` with NaN in the `rows` that are marked, if their shapes agree."""
    if array.shape[: rows.ndim] != rows.shape:
        return array
    return xp.where(by_row(rows, array), xp.nan, array)


def admit_length(length: Any, y: ArrayLike) -> Any:
    """Refuse a `length` that can be seen to be wrong."""
    if length is None or isinstance(length, Padding):
        return length
    if np.ndim(length) or not jnp.issubdtype(jnp.result_type(length), jnp.integer):
        fix = "Use jax.vmap for many."
        raise TypeError(f"length must be one integer, but got {length!r:.60}. {fix}")
    if is_concrete(length):
        check_length(length, y)
    return owned(length)


def check_length(length: Any, y: Any) -> checks.Flag:
    if length is None:
        return True
    steps = len(y) if isinstance(y, list | tuple) or np.ndim(y) else 0
    must = f"between 0 and the number of rows, {steps}"
    return checks.require("length", length, lambda _, x: (x >= 0) & (x <= steps), must)


def until(length: Array | None, array: Any, fill: Any) -> Any:
    """`array` with `fill` in the rows from `length` on. None fills in the first row."""
    if length is None or array is None:
        return array
    running = by_row(jnp.arange(len(array)) < length, array)
    return jnp.where(running, array, array[:1] if fill is None else fill)
