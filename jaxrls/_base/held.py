"""Functions, and other leaves that are not arrays, held so that `jax.jit` takes them."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._execution import current_precision, depends_on_x64, using_precision
from .captures import Fingerprint
from .convert import owned
from .digits import rounded


class Reading:
    """The fingerprint of some code, from when it was handed over."""

    def __init__(self, code: Any):
        self.code, self.fingerprint = code, Fingerprint(code)
        self.key: object = self.fingerprint.digest if self.fingerprint.complete else object()

    def confirm(self) -> None:
        """The code is about to be traced. If what it captures has changed, share that with none."""
        if isinstance(self.key, bytes) and Fingerprint(self.code).digest != self.key:
            self.key = object()

    def __reduce__(self) -> tuple:
        return Reading, (self.code,)


class Rest(NamedTuple):
    """The static part of a `Held`. With a `reading`, two are equal if they compute the same.

    `around` is the structure around its modules, if that was taken off. A `Partial` has its
    function there, which JAX would compare by identity.
    """

    others: tuple[Any, ...]
    structure: Any
    reading: Reading | None
    around: Any = None

    def _key(self) -> tuple:
        return (self.others, self.structure) if self.reading is None else (self.reading.key,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rest) and self._key() == other._key()

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return len(self.others)


class Held(eqx.Module):
    """A pytree whose leaves that are not arrays are static."""

    arrays: PyTree
    rest: Rest = eqx.field(static=True)


def hold(tree: PyTree, reading: Reading | None = None) -> PyTree:
    """`tree` itself if its leaves are all arrays and it has no `reading`, and else a `Held`."""
    around = None
    if reading and not isinstance(tree, eqx.Module):
        tree, around = jax.tree.flatten(tree, lambda x: isinstance(x, eqx.Module))
    arrays, rest = eqx.partition(owned(tree), eqx.is_array)
    others, structure = jax.tree.flatten(rest)
    needed = others or reading
    return Held(arrays, Rest(tuple(others), structure, reading, around)) if needed else arrays


def read(tree: PyTree) -> PyTree:
    """`hold`, for code that is to be compiled with the values that it captures now."""
    leaves, structure = jax.tree.flatten(tree)
    reading = Reading((structure, [None if eqx.is_array(x) else x for x in leaves]))
    needed = reading.fingerprint.has_code or not all(map(eqx.is_array, leaves))
    return hold(tree, reading if needed else None)


def held_like(like: PyTree, tree: PyTree) -> PyTree:
    """`tree`, held or read if `like` is."""
    if not isinstance(like, Held):
        return tree
    return (hold if like.rest.reading is None else read)(release(tree))


def release(tree: PyTree) -> PyTree:
    """Undo `hold`."""
    if not isinstance(tree, Held):
        return tree
    others, structure, _, around = tree.rest
    whole = eqx.combine(tree.arrays, structure.unflatten(others))
    return whole if around is None else around.unflatten(whole)


def as_read(function: PyTree) -> Callable:
    """A held function of arrays, which keeps the captured values that it was first traced with."""
    return functools.partial(_traced, function) if isinstance(function, Held) else function


@functools.partial(jax.jit, inline=True)
def _traced(function: Held, *args: Any) -> Any:
    if function.rest.reading is not None:
        function.rest.reading.confirm()
    return with_own_constants(release(function), *args)


def with_own_constants(function: Callable, /, *args: Any, **kwargs: Any) -> Any:
    """Call it under `jit`. A trace outlives the call, so it gets copies of the captured arrays.

    Some code keeps the user's float32: a convolution with such weights cannot take float64, JAX
    would cut what a callback returns, and a key would give other draws than it gives the user.
    """
    precision = current_precision()
    if precision is None or not jax.enable_x64.value:
        return _evaluated(*_trace(function, args, kwargs))
    try:
        with warnings.catch_warnings():
            # The user's own float32 array may have an entry set from an argument that we widened.
            warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
            closed, shape = _trace(function, args, kwargs)
        if precision.user_x64 or not depends_on_x64(closed.jaxpr):
            return _evaluated(closed, shape)
    except TypeError:
        if precision.user_x64 and precision.input_eps < 1e-10:
            raise
    with using_precision(None, x64=False):
        return _evaluated(*_trace(*rounded((function, args, kwargs), "float32", weak=True)))


def _trace(function: Callable, args: tuple, kwargs: dict) -> tuple[Any, PyTree]:
    return jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()


def _evaluated(closed: Any, shape: PyTree) -> Any:
    out = jax.core.eval_jaxpr(closed.jaxpr, list(map(_own, closed.consts)))
    return jax.tree.unflatten(jax.tree.structure(shape), out)


def _own(constant: Any) -> Any:
    weak = getattr(constant, "weak_type", False)
    return constant if weak or isinstance(constant, jax.Array | jax.Ref) else np.array(constant)
