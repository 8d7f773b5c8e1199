"""The little that loops must know about device meshes."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax

Tree = TypeVar("Tree")


def without_mesh() -> contextlib.AbstractContextManager:
    """A context for tracing the work for one series, which knows nothing of devices."""
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def local_type(x: Any, outer: tuple[int, ...] = ()) -> jax.core.ShapedArray:
    """An abstract value without its mesh, and with these axes before its own."""
    with without_mesh():
        return jax.core.ShapedArray(outer + x.shape, x.dtype, weak_type=x.weak_type)


def typed_like(x: Any, arguments: Sequence[Any]) -> jax.core.ShapedArray:
    """An abstract value on the mesh of these others, which varies between devices as they do."""
    placed = [a for a in arguments if not a.sharding.mesh.empty]
    if not placed:
        return x
    like = max(placed, key=lambda a: len(a.manual_axis_type.varying))
    sharding = like.sharding.update(spec=jax.P(*[None] * x.ndim))
    return like.update(shape=x.shape, dtype=x.dtype, weak_type=x.weak_type, sharding=sharding)


def varying_axes(x: Any) -> frozenset:
    """The axes of a `shard_map` along which x differs between devices."""
    return jax.typeof(x).manual_axis_type.varying


def on_automatic_axes(function: Callable[..., Tree], /, *args: Any, **kwargs: Any) -> Tree:
    """Call a function under `jit`, and leave its layout to the compiler on any mesh.

    On explicit axes, `vmap` fails in a loop that carries a constant. From such a mesh, the
    result is whole on each device, apart from the axes that `vmap` adds.
    """
    traced, rest = eqx.partition((args, kwargs), lambda x: isinstance(x, jax.core.Tracer))
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(traced))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args, **kwargs)

    @jax.sharding.auto_axes(axes=mesh.explicit_axes, out_sharding=jax.P())
    def call(traced: Any) -> Tree:
        args, kwargs = eqx.combine(traced, rest)
        return function(*args, **kwargs)

    with jax.sharding.use_abstract_mesh(mesh):
        return call(traced)


def vary_together(tree: Tree) -> Tree:
    """Inside `shard_map`, mark every leaf as differing between devices if any does.

    A carry that starts as a constant must have the type that it will end with.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    every = frozenset().union(*map(varying_axes, jax.tree.leaves(tree)))
    return jax.tree.map(
        lambda x: jax.lax.pcast(x, tuple(every - varying_axes(x)), to="varying"), tree
    )


def keeping_type(step: Callable) -> Callable:
    """A scan's `step`, whose carry still varies between devices when it is set to a constant."""

    def typed(carry: Any, x: Any) -> tuple[Any, Any]:
        new, y = step(carry, x)
        return vary_together((new, carry))[0], y

    return typed
