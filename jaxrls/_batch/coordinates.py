"""The parameters of a curve, wrapped or not, as one vector within bounds."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import paramax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._base import checks
from .._base.held import Held, hold, release
from .._base.parameters import Free, Positive, UnitInterval, partition, unwrap
from .._math.marquardt import Box


def admit_params(params: PyTree) -> PyTree:
    """`params` with its numbers, and its lists of them, as arrays."""
    params = eqx.combine(*partition(Free(params)))
    if not jax.tree.leaves(partition(params)[0]):
        raise ValueError("params has nothing to learn. Give it a number that is not frozen.")
    for leaf in jax.tree.leaves(eqx.filter(unwrap(params), eqx.is_array)):
        checks.real("params", leaf)
        checks.finite("params", leaf)
    return params


class Coordinates:
    """A `Positive` or a `UnitInterval` moves by its plain value, between its bounds.

    On a log scale it could neither reach a bound nor leave one. Other wrappers keep their scale.
    """

    def __init__(self, params: Free):
        def plain(x: Any) -> Any:
            if isinstance(x, Held):
                return hold(plain(release(x)))
            if _is_bounded(x):
                return Free(x.value)
            children, structure = jax.tree.flatten(x, lambda y: y is not x)
            is_leaf = jax.tree_util.treedef_is_leaf(structure)
            return x if is_leaf else jax.tree.unflatten(structure, map(plain, children))

        def bounds(x: Any, wrapped: bool) -> list[np.ndarray]:
            """A column (low, high, wrapped) for each number to learn in x."""
            if _is_bounded(x) or eqx.is_array(x):
                low, high = _BOUNDS.get(type(x), (-np.inf, np.inf))
                column = np.array([[low], [high], [wrapped and not _is_bounded(x)]])
                return [np.tile(column, jax.tree.leaves(x)[0].size)]
            wrapped |= isinstance(x, paramax.AbstractUnwrappable) and not isinstance(x, Free)
            children = jax.tree.leaves(x, lambda y: y is not x)
            return [column for child in children for column in bounds(child, wrapped)]

        learned, self._fixed = partition(plain(params))
        self.start, self._unravel = ravel_pytree(learned)
        low, high, wrapped = np.concatenate(bounds(partition(params)[0], False), axis=1)
        dtype = self.start.dtype
        self.box = Box(jnp.asarray(low, dtype), jnp.asarray(high, dtype), jnp.asarray(wrapped > 0))

    def values(self, p: Float[Array, " p"]) -> PyTree:
        """The plain values, frozen ones included."""
        return unwrap(eqx.combine(self._unravel(p), self._fixed))

    def flat_values(self, p: Float[Array, " p"]) -> Float[Array, " values"]:
        return ravel_pytree(eqx.filter(self.values(p), eqx.is_inexact_array))[0]

    def shaped(self, flat: Float[Array, " values"]) -> PyTree:
        """Undo `flat_values`."""
        numbers, rest = eqx.partition(self.values(self.start), eqx.is_inexact_array)
        return eqx.combine(ravel_pytree(numbers)[1](flat), rest)


_BOUNDS: dict[type, tuple[float, float]] = {Positive: (0, np.inf), UnitInterval: (0, 1)}


def _is_bounded(x: Any) -> bool:
    """A frozen one holds a further wrapper in place of its array."""
    return type(x) in _BOUNDS and eqx.is_array(jax.tree.leaves(x, lambda y: y is not x)[0])
