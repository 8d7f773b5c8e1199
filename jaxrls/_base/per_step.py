"""Values that vary with time."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from . import checks, covariance
from .arrays import Tree, is_concrete
from .convert import owned
from .labels import labelled, labels_of, of_tables
from .parameters import Learnable, Parameter, parameter, unwrap
from .record import Record


class PerStep(Record):
    """A value that varies with time, with one entry for each sample of a call.

    Args:
        array: The entries, along the first axis. It may be wrapped, to be learned.

    Raises:
        ValueError: If `array` is a scalar.

    Examples:
        >>> from jaxrls import Kalman, PerStep
        >>> model = Kalman(1.0, 1.0, process_cov=0.0, observation_cov=PerStep([1.0, 1.0, 0.5]))
        >>> print(model.run([1.0, 3.0, 5.0]).mean[:, 0].round(2))
        [1.  2.  3.5]
        >>> print(model.at(2).observation_cov)
        0.5
    """

    array: Array | Parameter

    def __init__(self, array: Learnable):
        self.array = parameter("PerStep's array", array)
        if np.ndim(unwrap(self.array)) == 0:
            need, fix = "needs time as its first axis", "Leave a constant unwrapped."
            raise ValueError(f"PerStep's array {need}, but got a scalar. {fix}")
        labelled(self, of_tables(array=array))


#: An argument that may be learned, and may vary with time.
Varying: TypeAlias = Learnable | PerStep
#: Such an argument as it is read back.
Value: TypeAlias = Array | Parameter | PerStep


def varying(name: str, value: Varying) -> Any:
    """A constructor's argument that may be a `PerStep`."""
    return value if isinstance(value, PerStep) else parameter(name, value)


def optional(name: str, value: Varying | None) -> Any:
    return None if value is None else varying(name, value)


def entries(value: Any) -> Array:
    """The array behind a plain value or a `PerStep`."""
    return value.array if _is_per_step(value) else value


def entry_shape(value: Any) -> tuple[int, ...]:
    """The shape of a plain value, or of one entry of a `PerStep`."""
    return value.array.shape[1:] if _is_per_step(value) else value.shape


def rows_of(tree: Any) -> list[Array]:
    """The arrays of every `PerStep` in `tree`."""
    return [x.array for x in jax.tree.leaves(tree, _is_per_step) if _is_per_step(x)]


def by_path(tree: Any) -> dict[str, PerStep]:
    """Every `PerStep` in `tree`, by the name of its place."""
    if not rows_of(tree):
        return {}
    found = jax.tree.leaves_with_path(tree, _is_per_step)
    return {jax.tree_util.keystr(path).lstrip("._"): x for path, x in found if _is_per_step(x)}


def with_labels_of(old: Any, new: Tree) -> Tree:
    """`new`, whose `PerStep`s take the labels of those in `old`, in order."""
    for before, x in zip(by_path(old).values(), by_path(new).values(), strict=False):
        labelled(x, labels_of(before))
    return new


def with_row(tree: Tree, row: Sequence[Array | PerStep]) -> Tree:
    """`tree` for one step, given that step's entry of each of `rows_of(tree)`."""
    values = iter(row)
    return _replace(tree, lambda _: next(values))


def map_rows(function: Callable[[Array], Array], tree: Tree) -> Tree:
    """Apply `function` to the array of every `PerStep` in an unwrapped `tree`."""
    return _replace(tree, lambda x: jax.tree.map(function, x))


def at(tree: Tree, index: Any) -> Tree:
    """`tree` for one step, or for those that a slice or an array picks."""
    index, one_step = owned(index), not isinstance(index, slice) and np.ndim(index) == 0

    def pick(array: Array) -> Array:
        if isinstance(index, slice):
            if None not in (index.start, index.stop) and len(array) <= index.start < index.stop:
                raise ValueError(
                    f"index starts at {index.start}, but the PerStep has only {len(array)} entries."
                    " To fit and then forecast, give it the steps ahead too, and pad y with NaN."
                    " A regression's rows ahead can go to forecast as regressors=."
                )
            return array[index]
        if is_concrete(index) and np.asarray(index).dtype != bool:
            steps = np.asarray(index)
            if np.any((steps < -len(array)) | (steps >= len(array))):
                must = f"be below {len(array)}, the length of the PerStep"
                raise checks.wrong("index", must, index)
        return array.at[jnp.asarray(index)].get(mode="fill")

    def node(x: Any) -> Any:
        labels, rows = labels_of(x), labels_of(x).index
        x = jax.tree.map(pick, x if isinstance(x.array, Parameter) else unwrap(x))
        if one_step:
            return x.array
        if rows is not None and is_concrete(index):
            rows = rows[index if isinstance(index, slice) else np.asarray(index)]
        return labelled(x, labels._replace(index=rows if is_concrete(index) else None))

    return _replace(tree, node)


def check_scalar(name: str, value: Any) -> None:
    if entry_shape(value):
        fix = "Wrap what varies with time in PerStep, and use jax.vmap to try many values."
        raise checks.wrong_shape(name, "be one number a step", entry_shape(value), fix)


def check_covariance(name: str, value: Any, definite: str = "") -> checks.Flag:
    stacked = _is_per_step(value)
    return covariance.check_covariance(name, entries(value), stacked=stacked, definite=definite)


def check_lengths(tree: Any, steps: int) -> None:
    for path, x in by_path(tree).items():
        if (length := len(entries(x))) != steps:
            raise ValueError(
                f"{path} is a PerStep of length {length},"
                f" but this call has {steps} sample{'s' * (steps != 1)}."
                " Use model.at(index or slice) to pick the steps."
                + " To forecast, pass the rows ahead as regressors=."
                * path.endswith(".X")
            )


def _is_per_step(x: Any) -> bool:
    return isinstance(x, PerStep)


def _replace(tree: Tree, function: Callable[[PerStep], Any]) -> Tree:
    return jax.tree.map(lambda x: function(x) if _is_per_step(x) else x, tree, is_leaf=_is_per_step)
