"""The program as JAX operations, for XLA to compile.

On a CPU, XLA runs each kernel of a loop's body by itself, at a cost that dwarfs the arithmetic of a
small filter, and it vectorises along the last axis. So there, small products are written so that
they fuse, and a batch goes on the last axis of every array.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .jaxprs import Batch, bind, evaluate, interpret, split_scan
from .scalar import is_elementwise

#: A product of up to this many multiplications is not worth a library's call.
FUSED = 256
#: A batch is taken in blocks of at least this many series, which stay in the cache.
BLOCK = 32


def as_written(jaxpr: Any, batch: Batch) -> Callable[..., list[Array]]:
    return _mapped(functools.partial(evaluate, jaxpr), batch)


def for_one_cpu(jaxpr: Any, batch: Batch) -> Callable[..., list[Array]]:
    if not batch:
        return lambda *args: _run(1, jaxpr, args)
    *outer, (total, mapped) = batch
    if jax.export.is_symbolic_dim(total) or not total:
        return as_written(jaxpr, batch)
    blocks = max(total // BLOCK, 1)
    size = -(-total // blocks)
    batch_last = _batch_last(jaxpr, size, mapped)

    def in_blocks(*args: Array) -> list[Array]:
        # A short last block overlaps the one before it, since slices are clamped.
        def block(i: Array, results: list[Array]) -> list[Array]:
            def cut(x: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(x, i * size, size)

            out = batch_last(*(cut(x) if m else x for x, m in zip(args, mapped, strict=True)))
            return [
                jax.lax.dynamic_update_slice_in_dim(*pair, i * size, 0)
                for pair in zip(results, out, strict=True)
            ]

        blank = [jnp.zeros((total, *v.aval.shape), v.aval.dtype) for v in jaxpr.outvars]
        return jax.lax.fori_loop(0, blocks, block, blank)

    return _mapped(batch_last if blocks == 1 else in_blocks, tuple(outer))


def _batch_last(jaxpr: Any, size: int, mapped: Sequence[bool]) -> Callable:
    def take(x: Array, is_mapped: bool) -> Array:
        return x if not is_mapped else x[0] if size == 1 else jnp.moveaxis(x, 0, -1)

    def function(*args: Array) -> list[Array]:
        out = _run(size, jaxpr, list(map(take, args, mapped)))
        return [jnp.moveaxis(x, -1, 0) for x in _widened(size, out, jaxpr.outvars)]

    return function


def _mapped(function: Callable, batch: Batch) -> Callable:
    for size, mapped in reversed(batch):
        function = jax.vmap(function, [0 if m else None for m in mapped], axis_size=size)
    return function


def _run(size: int, jaxpr: Any, args: Sequence[Array]) -> list[Array]:
    """A value with one more axis than its variable differs between the `size` series."""
    run = functools.partial(_run, size)

    def equation(eqn: Any, args: list[Array]) -> Sequence[Array]:
        wide = [jnp.ndim(x) > v.aval.ndim for x, v in zip(args, eqn.invars, strict=True)]

        def typed(values: Sequence[Array]) -> list[Array]:
            pairs = zip(values, eqn.outvars, strict=False)
            values = [jnp.asarray(x, v.aval.dtype) for x, v in pairs]
            return _widened(size, values, eqn.outvars) if any(wide) else values

        if eqn.primitive.name == "scan":
            return _scan(run, typed, eqn, args)
        if eqn.primitive.name == "cond" and len(eqn.params["branches"]) == 2 > len(eqn.params):
            return _cond(lambda i: typed(run(eqn.params["branches"][i], args[1:])), args[0])
        if _is_small_product(eqn):
            return [_product(eqn, *(_widened(size, args, eqn.invars) if any(wide) else args))]
        return _on_last_axis(eqn, size, args, wide) if any(wide) else bind(eqn, *args)

    return interpret(jaxpr, args, equation, lambda value, dtype: value)


def _widened(size: int, values: Sequence[Array], variables: Sequence[Any]) -> list[Array]:
    def repeated(x: Array) -> Array:
        return jax.lax.broadcast_in_dim(x, (*jnp.shape(x), size), range(jnp.ndim(x)))

    pairs = zip(values, variables, strict=False)
    return [x if jnp.ndim(x) > v.aval.ndim else repeated(x) for x, v in pairs]


def _on_last_axis(eqn: Any, size: int, args: list[Array], wide: list[bool]) -> Sequence[Array]:
    """`vmap` would move the batch to the front for these, and XLA does not always undo that."""
    name, params, shape = eqn.primitive.name, eqn.params, (*eqn.outvars[0].aval.shape, size)
    if is_elementwise(name):
        return bind(eqn, *(jnp.broadcast_to(x, shape) for x in _widened(size, args, eqn.invars)))
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], len(shape) - 1)
        return [jax.lax.broadcast_in_dim(args[0], shape, axes)]
    if name == "reshape" and params["dimensions"] is None:
        return [args[0].reshape(shape)]
    if name == "transpose":
        return [jnp.transpose(args[0], (*params["permutation"], len(shape) - 1))]
    if name in ("concatenate", "stack", "optimization_barrier"):
        return bind(eqn, *_widened(size, args, eqn.invars))
    return jax.vmap(functools.partial(bind, eqn), [-1 if w else None for w in wide], -1)(*args)


def _scan(run: Callable, typed: Callable, eqn: Any, args: list[Array]) -> list[Array]:
    (consts, first, xs), params = split_scan(eqn, args), eqn.params

    def step(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
        out = run(params["jaxpr"], [*consts, *carry, *x])
        return typed(out[: len(first)]), out[len(first) :]

    carry, ys = jax.lax.scan(step, typed(first), xs, params["length"], params["reverse"])
    return [*carry, *ys]


def _cond(arm: Callable[[int], list[Array]], index: Array) -> list[Array]:
    """A batch pays for the rare arm only while one of its series needs it."""

    def rarely() -> list[Array]:
        if not jnp.ndim(index):
            return arm(1)
        return [
            jnp.where(jnp.broadcast_to(index != 0, x.shape), x, y)
            for x, y in zip(arm(1), arm(0), strict=True)
        ]

    return jax.lax.cond(jnp.any(index != 0), rarely, lambda: arm(0))


def _is_small_product(eqn: Any) -> bool:
    if eqn.primitive.name != "dot_general":
        return False
    (summed, _), (batch, _) = eqn.params["dimension_numbers"]
    x, y, out = (v.aval for v in (*eqn.invars, *eqn.outvars))
    usual = len(summed) <= 1 and not batch and x.dtype == y.dtype == out.dtype != bool
    return usual and math.prod(x.shape[i] for i in summed) * out.size <= FUSED


def _product(eqn: Any, x: Array, y: Array) -> Array:
    """Both sides may end in a batch."""
    (i, j), (m, n) = eqn.params["dimension_numbers"][0], (v.aval.ndim for v in eqn.invars)
    k, x, y = len(i), jnp.moveaxis(x, i, range(len(i))), jnp.moveaxis(y, j, range(len(j)))
    terms = jnp.expand_dims(x, range(m, m + n - k)) * jnp.expand_dims(y, range(k, m))
    return terms.sum(axis=0, dtype=x.dtype) if k else terms
