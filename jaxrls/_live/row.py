"""A stream's rows. Making each field's array would take longer than the step, so that waits."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base import replace
from .._recursive.results import RecursiveResult
from .._state_space.results import KalmanResult


class RowLayout(NamedTuple):
    """Where a row's fields lie in its bytes.

    Attributes:
        like: The row's result, with shapes for arrays.
        fields: The shape, type and offset of each that is not None.
    """

    like: Any
    fields: Mapping[str, tuple[tuple[int, ...], np.dtype, int]]
    size: int

    @classmethod
    def of(cls, like: Any) -> "RowLayout":
        fields, size = {}, 0
        for (key,), x in jax.tree.leaves_with_path(like):
            fields[key.name] = x.shape, x.dtype, size
            size += math.ceil(x.size * x.dtype.itemsize / 8) * 8
        return cls(like, fields, size)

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


for _each in (*dataclasses.fields(KalmanResult), *dataclasses.fields(RecursiveResult)):
    setattr(Row, _each.name, _field(_each.name))
jax.tree_util.register_pytree_node(Row, lambda row: ([row.whole()], None), lambda _, x: x[0])
