"""Do once what the series of a batch have in common.

`vmap` does that by itself, but cannot see that flags which are worked out from each series, such
as its gaps, are the same in all. So they are compared at run time, and if they are the same, one
copy of them is passed unmapped. A gradient is then summed at each step, and not at the end, so that
the common part is also gone through backwards only once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .jaxprs import Batch, avals_of, evaluate, pullback, traced

#: A batch of fewer groups than this, or of fewer series on XLA, does not repay a second program.
FEWEST = 8


class Common(NamedTuple):
    """What is known of a program's common part.

    Attributes:
        arguments: Those on which the costly part of the work depends, if it needs no others.
        finite: An argument that says where another is finite, and that other, if there are such.
        forward: The program that it is the pullback of, if it is one.
        wanted: The arguments of that whose cotangents it gives.
        pooled: Whether cotangents of what the batch does not map are only wanted as a sum.
    """

    arguments: tuple[int, ...] = ()
    finite: tuple[int, ...] = ()
    forward: Any = None
    wanted: tuple[int, ...] = ()
    pooled: bool = False


def applies(jaxpr: Any, batch: Batch, common: Common, group: int | None) -> bool:
    """Whether the series have one model, and are enough to share its work in each `group`."""
    if len(batch) != 1 or not common.arguments:
        return False
    ((size, mapped),) = batch
    types = (jaxpr.invars[i].aval.dtype for i in common.arguments if mapped[i])
    differ = any(jnp.issubdtype(dtype, jnp.inexact) for dtype in types)
    few = jax.export.is_symbolic_dim(size) or size < FEWEST * (group or 1)
    # A group would spell out a whole backward pass for each of its series.
    return not (differ or few or (group and common.forward and not common.pooled))


def if_alike(
    backend: Callable, jaxpr: Any, batch: Batch, common: Common, group: int | None
) -> Callable:
    """`backend(jaxpr, batch)`, with a shortcut that shares work in each `group`, or among all."""
    general = backend(unshared(jaxpr, common), batch)
    if not applies(jaxpr, batch, common, group):
        return general
    ((size, mapped),) = batch
    flags = [i for i in common.arguments if mapped[i]]
    own, group = tuple(m and i not in flags for i, m in enumerate(mapped)), group or size
    groups = -(-size // group)
    together = backend(_of_group(jaxpr, common, own, group), ((groups, own),))

    def shortcut(*args: Array) -> list[Array]:
        args = tuple(x[0] if i in flags else x for i, x in enumerate(args))
        grouped = (_in_groups(x, groups, group) if m else x for x, m in zip(args, own, strict=True))
        return [x.reshape(groups * group, *x.shape[2:])[:size] for x in together(*grouped)]

    def either(*args: Array) -> list[Array]:
        alike = [jnp.all(args[i] == args[i][:1]) for i in flags]
        return jax.lax.cond(jnp.array(alike).all(), shortcut, general, *args)

    return either


def unshared(jaxpr: Any, common: Common) -> Any:
    """The program that looks at the data itself, so that the flags need not be stored."""
    if not common.finite:
        return jaxpr
    flags, data = common.finite

    def function(*args: Array) -> list[Array]:
        return evaluate(jaxpr, *args[:flags], jnp.isfinite(args[data]), *args[flags + 1 :])

    return traced(function, avals_of(jaxpr.invars))


def _of_group(jaxpr: Any, common: Common, own: tuple[bool, ...], size: int) -> Any:
    """The program for `size` series. The first is given any cotangent that they pool."""
    avals = [
        jax.ShapeDtypeStruct((size, *x.shape), x.dtype, weak_type=x.weak_type) if m else x
        for x, m in zip(avals_of(jaxpr.invars), own, strict=True)
    ]

    def mapped(jaxpr: Any) -> Any:
        axes = [0 if m else None for m in own[: len(jaxpr.invars)]]
        function = jax.vmap(functools.partial(evaluate, jaxpr), axes, axis_size=size)
        return traced(function, avals[: len(axes)])

    if not common.pooled:
        return mapped(jaxpr)
    backward = pullback(mapped(common.forward), common.wanted)

    def by_series(*args: Array) -> list[Array]:
        pairs = zip(evaluate(backward, *args), common.wanted, strict=True)
        return [x if own[i] else _in_groups(x[None], 1, size)[0] for x, i in pairs]

    return traced(by_series, avals)


def _in_groups(x: Array, groups: int, size: int) -> Array:
    """With rows of zeros to fill them."""
    padding = [(0, groups * size - len(x))] + [(0, 0)] * (x.ndim - 1)
    return jnp.pad(x, padding).reshape(groups, size, *x.shape[1:])
