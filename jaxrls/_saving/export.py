"""What `jax.export` must know of the library's classes, to serialise a function that has them."""

import dataclasses
import functools
import json
from collections.abc import Iterator
from typing import Any

import jax

from .._filtering.state import Carry
from .._math.statistics import SumOfSquares
from .._math.triangle import Triangle
from .schema import KINDS


def register() -> None:
    for cls in (Carry, SumOfSquares, Triangle, *(kind.cls for kind in KINDS.values())):
        name = f"jaxrls.{cls.__name__}"
        if issubclass(cls, tuple):
            jax.export.register_namedtuple_serialization(cls, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=name,
                serialize_auxdata=functools.partial(_to_bytes, cls),
                deserialize_auxdata=functools.partial(_from_bytes, cls),
            )


def _names(cls: Any, static: bool) -> Iterator[str]:
    return (x.name for x in dataclasses.fields(cls) if x.metadata.get("static", False) == static)


def _to_bytes(cls: Any, aux: Any) -> bytes:
    """The static fields, by name. They are read from an instance, since `aux` is equinox's own."""
    leaves = [jax.tree.structure(0) for _ in _names(cls, False)]
    registry = jax.tree_util.default_registry
    node = jax.tree_util.PyTreeDef.from_node_data_and_children(registry, (cls, aux), leaves)
    instance = node.unflatten([0] * len(leaves))
    return json.dumps({name: getattr(instance, name) for name in _names(cls, True)}).encode()


def _from_bytes(cls: Any, text: bytes) -> Any:
    instance = object.__new__(cls)
    static = {k: tuple(x) if isinstance(x, list) else x for k, x in json.loads(text).items()}
    vars(instance).update(dict.fromkeys(_names(cls, False), 0), **static)
    structure: Any = jax.tree.structure(instance)
    return structure.node_data()[1]
