"""Trees to JSON and back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base import is_concrete
from .._base.arrays import weakly_typed
from .._base.convert import out_of_range
from .._base.digits import as_computed, has_digits
from .._base.held import Held, held_like, hold, release
from .._base.labels import Labels, labelled, labels_of
from . import float32
from .archive import MAX_DEPTH
from .schema import KINDS, NAMES, REQUIRED

SCALARS = bool | int | float | str | None
_LABELS = "columns", "names"


def describe(node: Any, arrays: list[np.ndarray], depth: int = 0) -> Any:
    """`node` as JSON. Its arrays are appended to `arrays`, and referred to by position."""
    if depth > MAX_DEPTH:
        raise ValueError(f"tree is nested past the limit of {MAX_DEPTH} levels.")

    def inner(x: Any) -> Any:
        return describe(x, arrays, depth + 2)

    if isinstance(node, np.str_):
        return str(node)
    if isinstance(node, np.ma.MaskedArray):
        node = np.ma.masked_all(()) if node is np.ma.masked else node
        parts = node.data, np.ma.getmaskarray(node), node.fill_value
        return {"masked": [inner(x) for x in parts]}
    if eqx.is_array(node):
        return _describe_array(node, arrays)
    if isinstance(node, SCALARS):
        return node
    if type(node) is Held:
        return {"held": inner(release(node))}
    if type(node) in (list, tuple):
        return {type(node).__name__: [inner(x) for x in node]}
    if type(node) is dict:
        return {"dict": [[inner(_key(key)), inner(value)] for key, value in node.items()]}
    if has_digits(node) and all(map(is_concrete, jax.tree.leaves(node))):
        return describe(as_computed(node), arrays, depth) | {"rounded": True}
    if name := NAMES.get(node.__class__):  # A stream's row gives that of its result.
        entries = KINDS[name].entries(node)
        described = {"class": name, "fields": {k: inner(x) for k, x in entries.items()}}
        return described | {k: dict(x) for k in _LABELS if (x := getattr(labels_of(node), k))}
    leaves = {path: x for path, x in _by_path(node).items() if in_schema(x) or not callable(x)}
    if not all(eqx.is_array(x) or isinstance(x, SCALARS) or in_schema(x) for x in leaves.values()):
        kinds = "arrays, numbers, text and functions"
        raise TypeError(f"tree must hold {kinds}, but got {node!r:.60}.")
    return {"foreign": _name(node), "leaves": [[path, inner(x)] for path, x in leaves.items()]}


@dataclasses.dataclass
class Reader:
    """Undoes `describe`. `like` is always the matching part of the caller's template, or None."""

    arrays: list[np.ndarray]

    def rebuild(self, node: Any, like: Any) -> Any:
        return held_like(like, self._rebuild(node, like))

    def _rebuild(self, node: Any, like: Any) -> Any:
        match node:
            case None | bool() | int() | float() | str():
                return node
            case {"array": int(index), "kind": str(kind)}:
                return _rebuild_array(self.arrays[index], kind)
            case {"masked": [data, mask, fill]}:
                data, mask, fill = (self.rebuild(x, None) for x in (data, mask, fill))
                return np.ma.MaskedArray(data, mask, fill_value=fill)
            case {"held": inner}:
                return hold(self.rebuild(inner, release(like)))
            case {"list": list(items)} | {"tuple": list(items)}:
                matches = isinstance(like, list | tuple) and len(like) == len(items)
                values = map(self.rebuild, items, like if matches else [None] * len(items))
                return list(values) if "list" in node else tuple(values)
            case {"dict": list(items)}:
                known = like if isinstance(like, dict) else {}
                pairs = [(_scalars(self.rebuild(key, None)), value) for key, value in items]
                return {key: self.rebuild(value, known.get(key)) for key, value in pairs}
            case {"class": str(name), "fields": dict(fields)}:
                columns, names = (
                    {k: tuple(map(str, x)) for k, x in node.get(key, {}).items()} for key in _LABELS
                )
                labels = Labels(None, columns, names)
                held = float32.as_held if node.get("rounded") else float32.migrated
                return labelled(held(self.instance(name, fields, release(like))), labels)
            case {"foreign": str(name), "leaves": list(leaves)}:
                return self._foreign(name, dict(leaves), release(like))
        raise ValueError(f"its description is damaged at {node!r:.60}.")

    def instance(self, name: str, fields: dict[str, Any], like: Any) -> Any:
        if name not in KINDS:
            raise ValueError(f"it holds a {name!r:.60}, which is not a class of this release.")
        kind = KINDS[name]
        if like is not None and type(like) is not kind.cls:
            raise ValueError(f"it holds a {name} where like has a {type(like).__name__}.")
        required = {entry for entry, default in kind.defaults.items() if default is REQUIRED}
        if not required <= set(fields) <= set(kind.defaults):
            raise ValueError(
                f"its {name} has the fields {sorted(fields)!r:.200}, not {sorted(kind.defaults)}."
                + " A newer file needs a newer jaxrls." * (required <= set(fields))
            )
        likes = {} if like is None else kind.entries(like)
        instance = kind.complete({k: self.rebuild(x, likes.get(k)) for k, x in fields.items()})
        for field in () if isinstance(instance, tuple) else dataclasses.fields(instance):
            if not field.metadata.get("static"):
                continue
            value = _scalars(vars(instance)[field.name], np.ndarray.item)
            vars(instance)[field.name], parts = value, value if type(value) is tuple else [value]
            if not all(isinstance(x, SCALARS) for x in parts):
                raise ValueError(f"its {name} has a damaged {field.name}.")
        return instance

    def leaves(self, saved: dict[str, Any], templates: dict[str, Any]) -> dict[str, Any]:
        """The leaves of a user's pytree, by path."""
        return {path: self.rebuild(x, templates.get(path)) for path, x in saved.items()}

    def _foreign(self, name: str, saved: dict[str, Any], like: Any) -> Any:
        if like is None:
            fix = "Pass like=, a tree of the same structure."
            raise ValueError(f"it holds a {name:.60} of your own, whose code is not saved. {fix}")
        templates = _by_path(like)
        values = self.leaves(saved, templates)
        shapes, wanted = _shapes(values), _shapes(templates)
        if name != _name(like) or shapes != wanted or not set(values) <= set(templates):
            held = f"{name:.60} with shapes {shapes!r:.200}"
            raise ValueError(f"it holds a {held}, but like has a {_name(like)} with {wanted}.")
        structure = jax.tree.structure(like, in_schema)
        return jax.tree.unflatten(structure, (templates | values).values())


def in_schema(x: Any) -> bool:
    """Whether the schema describes `x`. Inside a user's pytree, it then counts as one leaf."""
    return x.__class__ in NAMES or type(x) is Held


def _key(key: Any) -> Any:
    """A dict's key, once it is seen to be one that can be made again."""
    if type(key) is tuple:
        return tuple(map(_key, key))
    if not isinstance(key, SCALARS | np.number | np.bool_):
        raise TypeError(
            f"tree's keys must be numbers, text or tuples of them, but got {key!r:.60}."
        )
    return key


def _scalars(x: Any, convert: Callable = lambda x: x[()]) -> Any:
    """NumPy's scalars are saved as arrays, which cannot serve where a hash is needed."""
    if type(x) is tuple:
        return tuple(_scalars(part, convert) for part in x)
    return convert(x) if isinstance(x, np.ndarray) and x.ndim == 0 else x


def _by_path(tree: Any, is_leaf: Any = in_schema) -> dict[str, Any]:
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(tree, is_leaf)}


def _shapes(leaves: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    every = {k + path: x for k, leaf in leaves.items() for path, x in _by_path(leaf, None).items()}
    return {path: np.shape(x) for path, x in every.items() if not callable(x)}


def _name(node: Any) -> str:
    return "function" if jax.tree_util.all_leaves([node]) else type(node).__name__


def _describe_array(x: Any, arrays: list[np.ndarray]) -> Any:
    if not is_concrete(x):
        fix = "Save outside jit, and gather first."
        raise TypeError(f"tree must hold arrays that this process can read. {fix}")
    kind = "weak" if getattr(x, "weak_type", False) else "jax"
    kind = kind if isinstance(x, jax.Array) else "numpy"
    if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        x, kind = jax.random.key_data(x), f"key:{jax.random.key_impl(x)}"
    if np.asarray(x).dtype.kind not in "biufc":
        fix = "Convert it with astype."
        raise TypeError(f"tree must hold arrays of NumPy's number types, but got {x.dtype}. {fix}")
    arrays.append(np.asarray(x))
    return {"array": len(arrays) - 1, "kind": kind}


def _rebuild_array(x: np.ndarray, kind: str) -> Any:
    if kind == "numpy":
        return x
    if kind.startswith("key:"):
        return jax.random.wrap_key_data(jnp.asarray(x), impl=kind.removeprefix("key:"))
    adapts = kind == "weak" and x.dtype.kind in "fc"
    with np.errstate(over="ignore"):
        array = weakly_typed(x) if adapts else jnp.asarray(x)
    if array.dtype.itemsize < x.dtype.itemsize:
        narrow = np.asarray(array)
        if out_of_range(x, narrow) if adapts else not np.array_equal(narrow, x, equal_nan=True):
            fix = 'Call jax.config.update("jax_enable_x64", True) first.'
            raise ValueError(f"it holds {x.dtype} values, which would lose digits. {fix}")
    return array
