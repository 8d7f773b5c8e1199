"""Wrappers that mark a value as one to learn, and keep it valid while it moves."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jaxtyping import Array, Float, PyTree

from .._execution import on_host_if_small
from . import checks
from .arrays import Tree, eps, input_eps, typed_like
from .convert import ArrayLike, as_array, owned
from .covariance import check_covariance
from .held import Held, hold, read, release
from .labels import labelled, labels_of
from .record import Record

#: Numbers, or a wrapper of them: one of those below, or any of paramax's.
Learnable: TypeAlias = ArrayLike | paramax.AbstractUnwrappable


class Parameter(Record, paramax.AbstractUnwrappable):
    """A value held as `_raw`, on a scale where every real number is valid."""

    _raw: PyTree
    _shown = ("value",)

    @property
    def value(self) -> PyTree:
        """The natural value."""
        return self.unwrap()


class Positive(Parameter):
    """Positive numbers to learn, such as variances or widths. They move on a log scale.

    Args:
        value: The starting value, of any shape.

    Raises:
        ValueError: If an entry is not positive and finite.
        TypeError: If `value` is complex.
    """

    def __init__(self, value: ArrayLike):
        # For one of Python's numbers, JAX need not compile a logarithm.
        name, is_number = "Positive's value", type(value) is float
        array = np.asarray(value, jnp.result_type(float)) if is_number else as_array(name, value)
        checks.positive(name, array, "Leave a value that stays zero unwrapped.")
        self._raw = jnp.asarray(math.log(array)) if is_number else jnp.log(array)

    def unwrap(self) -> Array:
        """Undo the log scale.

        Returns:
            The natural value, as `value` gives it.
        """
        return jnp.exp(self._raw)


class UnitInterval(Parameter):
    """Numbers between 0 and 1 to learn, such as forgetting factors. They move on a logit scale.

    Args:
        value: The starting value, of any shape.

    Raises:
        ValueError: If an entry is not strictly between 0 and 1.
        TypeError: If `value` is complex.
    """

    def __init__(self, value: ArrayLike):
        name, value = "UnitInterval's value", as_array("UnitInterval's value", value)
        checks.real(name, value)
        fix = "Start inside the interval, at 0.99 say."
        checks.require(name, value, lambda _, x: (x > 0) & (x < 1), "strictly between 0 and 1", fix)
        self._raw = jnp.log(value) - jnp.log1p(-value)

    def unwrap(self) -> Array:
        """Undo the logit scale.

        Returns:
            The natural value, as `value` gives it.
        """
        value = jax.nn.sigmoid(self._raw)
        # It must stay below 1 in the type that it is stored in.
        spacing = input_eps(value) / 2
        return jnp.minimum(value, 1 - spacing) if spacing > eps(value) else value


class Covariance(Parameter):
    """A full covariance matrix to learn. It stays symmetric and positive definite.

    Args:
        matrix: The starting value, `(n, n)` and positive definite.

    Raises:
        ValueError: If `matrix` is not square, symmetric and positive definite.
        TypeError: If it is complex.
    """

    def __init__(self, matrix: ArrayLike):
        name, matrix = "Covariance's matrix", as_array("Covariance's matrix", matrix)
        checks.real(name, matrix)
        if matrix.ndim < 2:
            fix = "Use Positive for a scalar or a diagonal."
            raise checks.wrong_shape(name, "be square", matrix.shape, fix)
        fix = "Add a little to its diagonal."
        valid = check_covariance(name, matrix, stacked=matrix.ndim > 2, definite=fix)
        # The Cholesky factor, as log scales on the diagonal and unit-free ratios below it.
        L = jnp.linalg.cholesky(matrix)
        scale = jnp.diagonal(L, axis1=-2, axis2=-1)[..., None]
        raw = jnp.where(_diagonal(L), jnp.log(scale), L / scale)
        self._raw = typed_like(matrix, jnp.where(valid, raw, jnp.nan))

    @property
    def matrix(self) -> Float[Array, "n n"]:
        """The natural value."""
        return self.unwrap()

    def unwrap(self) -> Array:
        """Multiply out the Cholesky factor.

        Returns:
            The natural value, as `matrix` gives it.
        """
        raw = self._raw
        scale = jnp.exp(jnp.diagonal(raw, axis1=-2, axis2=-1))[..., None]
        L = scale * jnp.where(_diagonal(raw), 1, jnp.tril(raw))
        return typed_like(raw, jnp.matmul(L, L.mT, precision="highest"))


class Free(Parameter):
    """Anything to learn without constraint: an array, or a whole network.

    Args:
        value: The starting value. Every floating-point array in it is learned.

    Raises:
        TypeError: If a leaf of `value` is not a number, an array, a function or a module.
    """

    def __init__(self, value: PyTree):
        def convert(x: Any) -> Any:
            return _with_arrays(x) if _is_structure(x) else as_array("Free's value", x)

        self._raw = hold(jax.tree.map(convert, value, is_leaf=_is_array_like_or_module))

    def unwrap(self) -> PyTree:
        """Take off the wrapper.

        Returns:
            The natural value, as `value` gives it.
        """
        return release(self._raw)


class Checked(Record):
    """A piece of a model that checks its own values: when it is made, and again in each call."""

    def __check_init__(self) -> None:
        check(unwrap(self))

    def _check(self) -> checks.Flag:
        return True


def check(piece: Checked) -> checks.Flag:
    """Check the values of an unwrapped piece."""
    return type(piece)._check(piece)  # Equinox takes longer to bind a method than this to run.


@on_host_if_small
def unwrap(tree: Tree) -> Tree:
    """Take the wrappers off a model, or any pytree.

    Returns:
        `tree` with plain values in place of its wrappers.
    """

    def node(x: Any) -> Any:
        if isinstance(x, Held):
            return hold(unwrap(release(x)), x.rest.reading)
        children, structure = jax.tree.flatten(x, is_leaf=lambda y: y is not x)
        if jax.tree_util.treedef_is_leaf(structure) and not is_wrapper(x):
            return x
        plain = [node(child) for child in children]
        if isinstance(x, Record) and not is_wrapper(x):
            plain = list(map(_held_again, children, plain))
        x = labelled(jax.tree.unflatten(structure, plain), labels_of(x))
        return x.unwrap() if is_wrapper(x) else x

    return node(tree)


def partition(model: Tree) -> tuple[Tree, Tree]:
    """Split `model` into its wrapped values and the rest, for `equinox.combine` to join.

    Hand only the first to an optimiser, and nothing else can move.

    Returns:
        `model` with `None` in place of every leaf that is not to be learned.
        `model` with `None` in place of those that are.
    """

    def mark(tree: Any, wrapped: bool) -> Any:
        def node(x: Any) -> Any:
            if isinstance(x, paramax.NonTrainable):
                return jax.tree.map(lambda _: False, x)
            return mark(x, True) if is_wrapper(x) else wrapped and eqx.is_inexact_array(x)

        def is_leaf(x: Any) -> bool:
            return isinstance(x, paramax.NonTrainable) or (not wrapped and is_wrapper(x))

        return jax.tree.map(node, tree, is_leaf=is_leaf)

    model = _with_arrays(model)
    return eqx.partition(model, mark(model, False))


def parameter(name: str, value: Any) -> Any:
    """A constructor's argument as an array, or as a wrapper whose leaves are all arrays."""
    if not is_wrapper(value):
        return as_array(name, value)

    def convert(x: Any) -> Any:
        if callable(x):
            return jax.tree_util.Partial(x)
        is_float = isinstance(x, float | np.ndarray) and np.asarray(x).dtype.kind == "f"
        return as_array(name, x) if is_float else x

    return owned(jax.tree.map(convert, value))


def function(name: str, value: Any) -> Callable:
    """A constructor's argument that must be callable, perhaps once unwrapped, as it is now."""
    if not callable(unwrap(value)):
        raise TypeError(f"{name} must be a function or a callable module, but got {value!r:.60}.")
    return read(value)


def _with_arrays(tree: Tree) -> Tree:
    """`tree` with arrays for the Python floats in its wrappers, which paramax leaves alone."""

    def is_number(x: Any) -> bool:
        return isinstance(x, float | complex) and not eqx.is_array(x)

    def convert(x: Any) -> Any:
        leaves = jax.tree.leaves(x) if is_wrapper(x) else []
        if any(map(is_number, leaves)):
            return jax.tree.map(lambda v: as_array("value", v) if is_number(v) else v, x)
        if isinstance(x, paramax.Parameterize) and not any(map(eqx.is_inexact_array, leaves)):
            checks.warn("A Parameterize holds no float, so it is not learned. Write 0.0 for 0.")
        return x

    return jax.tree.map(convert, tree, is_leaf=is_wrapper)


def _held_again(old: Any, new: Any) -> Any:
    """An unwrapped network brings its functions back as leaves, so they must be held again."""
    if type(old) is tuple:
        return tuple(map(_held_again, old, new))
    return hold(new) if is_wrapper(old) else new


def is_wrapper(x: Any) -> bool:
    return isinstance(x, paramax.AbstractUnwrappable)


def _is_structure(x: Any) -> bool:
    return isinstance(x, eqx.Module) or callable(x)


def _is_array_like_or_module(x: Any) -> bool:
    leaves = jax.tree.leaves(x)
    all_numbers = bool(leaves) and all(isinstance(v, int | float) for v in leaves)
    return (isinstance(x, list) and all_numbers) or isinstance(x, eqx.Module)


def _diagonal(matrices: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=bool), matrices.shape)
