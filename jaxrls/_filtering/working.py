"""Bring a model to the working precision, without taking the rounding of its type for fact."""

from typing import Any

import jax
from jaxtyping import Array

from .._base import at_precision, common_dtype, eps, unwrap
from .._base.arrays import Tree
from .._base.parameters import is_wrapper
from .._execution import inlined, rolled, scan, staged
from .._math.numerics import distance_to_singular

#: How the paths to a model's covariances end.
_COVARIANCES = "process_cov", "observation_cov", "noise_cov", ".variance", "prior.cov"


def at_working_precision(model: Tree, whole: bool = True) -> Tree:
    """`model` unwrapped. A covariance that is singular up to its own rounding becomes singular.

    What a wrapper gives is part of the work. For a `whole` series, the rest is one kernel.
    """
    dtype = common_dtype()
    model = jax.tree.map(
        lambda x: at_precision(x, dtype) if is_wrapper(x) else x, model, is_leaf=is_wrapper
    )
    given, structure = jax.tree.flatten_with_path(unwrap(model))
    leaves = [at_precision(x, dtype) for _, x in given]
    rounded = {
        i: eps(x) for i, (path, x) in enumerate(given) if _is_matrix(path, x, leaves[i].dtype)
    }

    def changes(matrices: dict[int, Array]) -> dict[int, Array]:
        return {i: _change(rounded[i], x) for i, x in matrices.items()}

    if rounded:
        work = staged(changes, brief=True) if whole else changes
        for i, change in work(jax.lax.stop_gradient({i: leaves[i] for i in rounded})).items():
            leaves[i] += change
    return jax.tree.unflatten(structure, leaves)


def _is_matrix(path: tuple, x: Any, working: Any) -> bool:
    """Whether it is a covariance matrix, or a `PerStep` of them, of a coarser type."""
    name = jax.tree_util.keystr(path)
    shape = x.shape[name.endswith(".array") :]
    is_covariance = name.removesuffix(".array").endswith(_COVARIANCES) and ".arrays" not in name
    is_square = len(shape) == 2 and shape[0] == shape[1] > 1
    return is_covariance and is_square and x.dtype.itemsize < working.itemsize


def _change(eps: float, cov: Array) -> Array:
    # It is only ever a few matrices, so quick tracing matters more than quick code.
    one = inlined(rolled(lambda cov: distance_to_singular(cov, eps)))
    if cov.ndim == 2:
        return one(cov)
    return scan(lambda _, x: (None, one(x)), None, cov, recompute=False)[1]
