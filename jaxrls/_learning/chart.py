"""The coordinates that a search moves in, and what kind each of them is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._base import eps
from .._base.parameters import Covariance, Positive, UnitInterval
from .._base.polynomials import Polynomial
from .._filtering.rule import Rule

Vector = Float[Array, " p"]
#: The logarithm of a scale; a logit; a covariance's direction; a plain number; or a placeholder.
LOG, LOGIT, TURN, PLAIN, UNUSED = range(5)
#: The units of up to this many plain numbers are measured, one by one.
MEASURED = 64


class Chart:
    """The wrappers' own coordinates, but for a `Covariance`.

    Each row of its Cholesky factor is a log length and a direction, in stereographic projection.
    A singular matrix is then an ordinary point, and not the far end of a curved valley.

    Attributes:
        kinds: Each coordinate's.
        measured: The plain numbers whose unit is to be found from the loss.
        unit: A large step for each coordinate, as far as its starting value can tell.
        of_rule: Those that belong to a robust rule.
    """

    def __init__(self, learned: PyTree):
        self.unravel = ravel_pytree(learned)[1]
        pieces = jax.tree.leaves(learned, _is_constrained)
        self.kinds = np.concatenate([_kinds(piece).ravel() for piece in pieces])
        sizes = np.array([_raw(piece).size for piece in pieces])
        size_of_own = np.repeat(sizes, sizes)
        plain = (self.kinds == PLAIN) & ~_inside(learned, _is_layer)
        no_larger = np.searchsorted(np.sort(size_of_own[plain]), size_of_own, side="right")
        self.measured = plain & (no_larger <= MEASURED)
        self.of_rule = _inside(learned, lambda x: isinstance(x, Rule))
        self.unit = jnp.concatenate([_unit(piece).ravel() for piece in pieces])

    def to_raw(self, x: Vector) -> Vector:
        return self._map(_from_sphere, x)

    def from_raw(self, raw: Vector) -> Vector:
        return self._map(_to_sphere, raw)

    def _map(self, function: Callable[[Array], Array], x: Vector) -> Vector:
        if not np.any(self.kinds == TURN):
            return x

        def node(piece: Any) -> Any:
            return jax.tree.map(function, piece) if isinstance(piece, Covariance) else piece

        return ravel_pytree(jax.tree.map(node, self.unravel(x), is_leaf=_is_constrained))[0]


def _is_constrained(x: Any) -> bool:
    kinds = Positive | UnitInterval | Polynomial | Covariance
    return isinstance(x, kinds) and bool(jax.tree.leaves(x))


def _is_layer(x: Any) -> bool:
    """A network's weights start in good units, and go astray in measured ones."""
    return type(x).__module__.startswith("equinox.nn.")


def _inside(learned: PyTree, is_kind: Callable[[Any], bool]) -> np.ndarray:
    """Marks the coordinates that belong to a node of some kind."""
    nodes = jax.tree.leaves(learned, is_kind)
    sizes = [sum(x.size for x in jax.tree.leaves(node)) for node in nodes]
    return np.repeat([is_kind(node) for node in nodes], sizes)


def _raw(piece: Any) -> Array:
    return jax.tree.leaves(piece)[0]


def _kinds(piece: Any) -> np.ndarray:
    shape = _raw(piece).shape
    if isinstance(piece, Covariance):
        row, column = np.indices(shape)[-2:]
        return np.select([row == column, row > column], [LOG, TURN], UNUSED)
    is_log, is_logit = isinstance(piece, Positive), isinstance(piece, UnitInterval | Polynomial)
    return np.full(shape, LOG if is_log else LOGIT if is_logit else PLAIN)


def _unit(piece: Any) -> Array:
    x = _raw(piece)
    if _is_constrained(piece):
        return jnp.asarray(np.where(_kinds(piece) == TURN, 0.25, 1), x.dtype)
    spread = jnp.where(x.std() > 0, x.std(), jnp.abs(x).max(initial=0))
    return jnp.full_like(x, jnp.where(spread > 0, spread, 1))


def _to_sphere(raw: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    ratios = jnp.tril(raw, -1)
    length = jnp.sqrt(1 + (ratios**2).sum(axis=-1, keepdims=True))
    return jnp.where(_on_diagonal(raw), raw + jnp.log(length), ratios / (1 + length))


def _from_sphere(x: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    turns = jnp.tril(x, -1)
    size = (turns**2).sum(axis=-1, keepdims=True)
    # The share of the row that is on the diagonal. A floor keeps the matrix definite.
    own = jnp.sqrt(((1 - size) / (1 + size)) ** 2 + eps(x) ** 0.75 * 4 * size / (1 + size) ** 2)
    return jnp.where(_on_diagonal(x), x + jnp.log(own), 2 * turns / (1 + size) / own)


def _on_diagonal(matrices: Array) -> np.ndarray:
    return np.equal(*np.indices(matrices.shape)[-2:])
