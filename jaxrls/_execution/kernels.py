"""Small-matrix arithmetic that XLA can compile, loop and all, into one CPU kernel.

XLA dispatches each operation of a loop body on its own, which costs more than the
arithmetic of a small filter. It can instead compile a whole call as one function, as
long as the call holds nothing that it would hand to a library: no factorisation, and
no large product or reduction.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from .tidy import Equation

#: Sums of up to this many terms are written out.
TERMS = 32
#: ... in products of up to this many multiplications.
PRODUCT = 32**3
#: Beyond this many, a product is a loop that adds `GROUP` terms a round.
STRAIGHT, GROUP = 2048, 4
OLD_XLA = jax.__version_info__ < (0, 12)

ELEMENTWISE = {
    "abs", "add", "add_any", "and", "complex", "conj", "convert_element_type", "copy", "div", "eq",
    "exp", "ge", "gt", "imag", "integer_pow", "is_finite", "le", "log", "lt", "max", "min", "mul",
    "ne", "neg", "not", "or", "real", "rem", "rsqrt", "select_n", "sign", "sqrt", "square",
    "stop_gradient", "sub", "xor",
}  # fmt: skip
STRUCTURAL = {
    "broadcast_in_dim", "concatenate", "cond", "dynamic_slice", "dynamic_update_slice", "empty2",
    "iota", "pad", "reshape", "rev", "scan", "slice", "split", "squeeze", "stack", "transpose",
    "unstack",
}  # fmt: skip
#: Fused into their users, these become a branch for each entry.
SLOW_TO_FUSE = {"concatenate", "pad", "stack"} if OLD_XLA else set()
REDUCTIONS = {
    "reduce_sum": jax.lax.add,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_and": jax.lax.bitwise_and,
    "reduce_or": jax.lax.bitwise_or,
}


def fits_in_kernel(eqn: Equation) -> bool:
    name = eqn.primitive.name
    return name in ELEMENTWISE | STRUCTURAL or is_small_product(eqn) or is_small_reduction(eqn)


def as_one_kernel(function: Callable) -> Callable:
    """Ask XLA for one kernel. The attribute is undocumented, and harmless if ignored."""

    def untagged(args: Any) -> Any:
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            # An operation that lowers to nothing stamps its attributes on the one before it.
            # The plain barrier takes that stamp, so that the opaque one stays a call.
            return function(*(jax.lax.optimization_barrier(_opaque(args)) if OLD_XLA else args))

    def tagged(*args: Any) -> Any:
        if OLD_XLA:
            # It aborts on a kernel with an unused argument, which a constant soon becomes. So
            # every argument is used above, and none can be folded: one of them is random.
            args, _ = _opaque((args, jax.lax.rng_uniform(0.0, 1.0, ())))
        with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
            return jax.jit(untagged)(args)

    return tagged


def materialize(x: Array) -> Array:
    """Have `x` computed once. Left alone, XLA computes it again inside each of its users."""
    return _opaque(x) if OLD_XLA else jax.lax.optimization_barrier(x)


def _opaque(tree: Any) -> Any:
    """A barrier for a compiler that drops barriers early, but does not look through a call."""
    with set_xla_metadata(xla_cpu_small_call="false", inlineable="false"):
        return _identity(tree)


_identity = jax.jit(jax.lax.optimization_barrier)


def is_small_product(eqn: Equation) -> bool:
    if eqn.primitive.name != "dot_general":
        return False
    a, b, out = (v.aval for v in (*eqn.invars, *eqn.outvars))
    terms = math.prod(a.shape[i] for i in eqn.params["dimension_numbers"][0][0])
    return 0 < terms <= TERMS and terms * out.size <= PRODUCT and a.dtype == b.dtype == out.dtype


def is_small_reduction(eqn: Equation) -> bool:
    return eqn.primitive.name in REDUCTIONS and all(
        0 < eqn.invars[0].aval.shape[i] <= TERMS for i in eqn.params["axes"]
    )


def product(eqn: Equation, a: Array, b: Array) -> Array:
    """A `dot_general` as elementwise arithmetic. Both sides may end in a lane axis."""
    (sum_a, sum_b), (batch_a, batch_b) = eqn.params["dimension_numbers"]
    rank_a, rank_b = (v.aval.ndim for v in eqn.invars)
    free_a = [i for i in range(rank_a) if i not in (*sum_a, *batch_a)]
    free_b = [i for i in range(rank_b) if i not in (*sum_b, *batch_b)]
    a, b = materialize(a), materialize(b)
    a = jnp.transpose(a, (*sum_a, *batch_a, *free_a, *range(rank_a, jnp.ndim(a))))
    b = jnp.transpose(b, (*sum_b, *batch_b, *free_b, *range(rank_b, jnp.ndim(b))))
    start = len(sum_b) + len(batch_b)
    a = jnp.expand_dims(a, range(rank_a, rank_a + len(free_b)))
    b = jnp.expand_dims(b, range(start, start + len(free_a)))

    def total(a: Array, b: Array) -> Array:
        return _fold(jax.lax.add, jax.lax.mul(a, b), range(len(sum_a)))

    if not sum_a or len(a) <= 2 * GROUP or len(a) * eqn.outvars[0].aval.size <= STRAIGHT:
        return materialize(total(a, b))
    rounds, first = divmod(len(a) - 1, GROUP)

    def add_group(i: Array, so_far: Array) -> Array:
        def group(x: Array) -> Array:
            start = first + 1 + i * GROUP
            return jax.lax.dynamic_slice_in_dim(x, start, GROUP, allow_negative_indices=False)

        return so_far + total(group(a), group(b))

    return jax.lax.fori_loop(0, rounds, add_group, total(a[: first + 1], b[: first + 1]))


def reduction(eqn: Equation, x: Array) -> Array:
    """A reduction as elementwise arithmetic."""
    return materialize(_fold(REDUCTIONS[eqn.primitive.name], x, eqn.params["axes"]))


def _fold(operation: Callable, x: Array, axes: Any) -> Array:
    for axis in sorted(axes, reverse=True):
        terms = (jax.lax.index_in_dim(x, i, axis) for i in range(x.shape[axis]))
        x = jax.lax.squeeze(functools.reduce(operation, terms), [axis])
    return x
