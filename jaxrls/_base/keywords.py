"""The numeric arguments of a model, and their places in it."""

import dataclasses
import functools
from typing import Any, cast

import equinox as eqx

from .arrays import Tree
from .digits import has_digits, without_digits
from .per_step import PerStep, entry_shape
from .record import replace

#: The fields, and positions in tuples, that lead from a model to one of its arguments.
Place = tuple[str | int, ...]


def keywords_in(piece: Any) -> dict[str, Place]:
    """The fields of an unwrapped module that hold numbers, by their arguments' names."""
    values = {x.name: getattr(piece, x.name) for x in dataclasses.fields(piece)}
    values.pop("_digits", None)
    numeric = (x for x, v in values.items() if isinstance(v, PerStep) or eqx.is_inexact_array(v))
    return {x.lstrip("_"): (x,) for x in numeric if 0 not in entry_shape(values[x])}


def value_at(model: Any, place: Place) -> Any:
    return functools.reduce(_child, place, model)


def with_value(model: Tree, place: Place, value: Any) -> Tree:
    """`model` with another value in that place. Nothing is checked."""
    if not place:
        return value
    key, whole = place[0], cast(Any, model)
    child = with_value(_child(model, key), place[1:], value)
    if isinstance(key, str):
        return replace(without_digits(whole) if has_digits(whole) else whole, **{key: child})
    return cast(Tree, (*whole[:key], child, *whole[key + 1 :]))


def _child(node: Any, key: str | int) -> Any:
    return getattr(node, key) if isinstance(key, str) else node[key]
