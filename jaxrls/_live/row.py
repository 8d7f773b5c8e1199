"""A stream's rows. Making each field's array would take longer than the step, so that waits."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import replace


class RowLayout(NamedTuple):
    """Where a row's fields lie in its bytes.

    Attributes:
        like: The row's result, with shapes for arrays.
        fields: The shape, type and offset of each that is not None.
        size: How many bytes that is in all.
        row_type: The `Row` that has those fields.
    """

    like: Any
    fields: Mapping[str, tuple[tuple[int, ...], np.dtype, int]]
    size: int
    row_type: type

    @classmethod
    def of(cls, like: Any) -> "RowLayout":
        fields, size = {}, 0
        for (key,), x in jax.tree.leaves_with_path(like):
            fields[key.name] = x.shape, x.dtype, size
            size += math.ceil(x.size * x.dtype.itemsize / 8) * 8
        return cls(like, fields, size, _row_type(like.__class__))

    def views(self, memory: bytearray) -> list[np.ndarray]:
        return [np.ndarray(shape, dtype, memory, at) for shape, dtype, at in self.fields.values()]


class Row:
    """Stands for a result, which it becomes when it is copied, pickled or mapped over."""

    __slots__ = ("layout", "memory")
    layout: RowLayout
    memory: bytearray

    def whole(self) -> Any:
        return replace(self.layout.like, **{x: getattr(self, x) for x in self.layout.fields})

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.layout.like)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole(), name)

    def __dir__(self) -> list[str]:
        return dir(self.whole())

    def __repr__(self) -> str:
        return repr(self.whole())

    def __reduce_ex__(self, _: Any) -> tuple:
        return replace, (self.whole(),)


def _field(name: str) -> property:
    def read(row: Row) -> Any:
        if (place := row.layout.fields.get(name)) is None:
            return getattr(row.layout.like, name)
        shape, dtype, at = place
        array = np.ndarray(shape, dtype, row.memory, at)
        return array if shape else array[()]

    return property(read)


@functools.cache
def _row_type(result_type: Any) -> type:
    members = {field.name: _field(field.name) for field in dataclasses.fields(result_type)}
    shared = {"__slots__": (), "__dataclass_fields__": result_type.__dataclass_fields__}
    kind: Any = type(result_type.__name__, (Row,), members | shared)
    jax.tree_util.register_pytree_node(kind, lambda row: ([row.whole()], None), lambda _, x: x[0])
    return kind
