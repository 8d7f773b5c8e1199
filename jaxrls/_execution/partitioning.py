"""Have each device run its own share of a sharded batch, with nothing gathered.

XLA cannot look inside a custom call, and how a batch is sharded is only known once XLA has
propagated the shardings. So the work is lowered as `custom_partitioning`, which calls back then.
"""

import dataclasses
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.custom_partitioning import custom_partitioning
from jaxtyping import Array

from .jaxprs import Batch


def is_alone(context: Any) -> bool:
    """Whether what is lowered in this module's context is one device's work."""
    axes = context.axis_context
    if hasattr(axes, "manual_axes"):  # Inside `shard_map`.
        return all(n == 1 or name in axes.manual_axes for name, n in axes.mesh.shape.items())
    return axes.num_devices == 1


def objection(context: Any) -> str:
    """Why the work of several devices cannot be `partitioned` here, if it cannot."""
    if hasattr(context.axis_context, "manual_axes"):
        return "shard_map leaves some of the mesh's axes to the compiler"
    if not jax.config.values.get("jax_use_shardy_partitioner", True):
        return "the Shardy partitioner is turned off"
    if len(jax.devices(context.backend)) < context.axis_context.num_devices:
        return "the program is for more devices than there are"
    return ""


def with_mesh(ctx: Any) -> Any:
    """A lowering rule's context, with the mesh that `custom_partitioning` states shardings in.

    JAX supplies one only if it has seen that primitive before lowering. This one's axes have prime
    sizes, so it serves meshes of several shapes, and its devices only stand for their places.
    """
    module, axes = ctx.module_context, ctx.module_context.axis_context
    meshes = (x.sharding.mesh for x in ctx.avals_in)
    shape = next((x.axis_sizes for x in meshes if x.size == axes.num_devices), [axes.num_devices])
    sizes = tuple(p for n in shape for p in _prime_factors(n))
    mesh = jax.sharding.AbstractMesh(sizes, tuple(f"jaxrls{i}" for i in range(len(sizes))))
    devices = tuple(jax.devices(module.backend)[: axes.num_devices])
    axes = dataclasses.replace(axes, device_assignment=devices, abstract_mesh=mesh)
    return ctx.replace(module_context=module.replace(axis_context=axes))


def partitioned(work: Callable[..., list[Array]], batch: Batch) -> Callable[..., list[Array]]:
    """`work(*args, batch=batch)`, which each device calls with a batch of its own series."""

    def levels_of(arguments: int, results: int) -> tuple[list[list[int]], list[list[int]]]:
        """Which levels of the batch are the first axes of each argument, and of each result."""
        given = [[k for k, (_, maps) in enumerate(batch) if maps[i]] for i in range(arguments - 1)]
        return [*given, []], [list(range(len(batch)))] * results

    def rule(mesh: Any, arguments: Sequence[Any], results: Sequence[Any]) -> str:
        def factors(name: str, x: Any, levels: list[int]) -> str:
            own = (f"{name}_{axis}" for axis in range(len(levels), len(x.shape)))
            return " ".join([*(f"level{k}" for k in levels), *own])

        given, found = levels_of(len(arguments), len(results))
        left = (factors(f"x{i}", x, given[i]) for i, x in enumerate(arguments))
        right = (factors(f"y{i}", y, found[i]) for i, y in enumerate(results))
        return f"{', '.join(left)} -> {', '.join(right)}"

    def partition(mesh: Any, arguments: Sequence[Any], results: Sequence[Any]) -> tuple:
        axes, own, spec = [], [], dict(enumerate(results[0].sharding.spec))
        for level, (size, mapped) in enumerate(batch):
            names = spec.get(level)
            parts = math.prod(mesh.shape[name] for name in jax.tree.leaves(names))
            # XLA would fill an uneven share with rubbish, which a pooled gradient would add in.
            axes.append(None if size % parts else names)
            own.append((size if size % parts else size // parts, mapped))
        given, found = (
            [jax.NamedSharding(mesh, jax.P(*(axes[k] for k in levels))) for levels in side]
            for side in levels_of(len(arguments), len(results))
        )
        return mesh, lambda *args: work(*args[:-1], batch=tuple(own)), found, tuple(given)

    call = custom_partitioning(lambda *args: work(*args[:-1], batch=batch))
    call.def_partition(partition, sharding_rule=rule)
    # JAX's persistent cache does not see the work, and could take another's program for this one.
    return lambda *args: call(*args, np.frombuffer(uuid.uuid4().bytes, np.uint32))


def _prime_factors(n: int) -> Iterator[int]:
    for p in range(2, n + 1):
        while n % p == 0:
            yield p
            n //= p
