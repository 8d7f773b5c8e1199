"""What `fit` says when it cannot start, has nothing to go by, or has not converged."""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._base import checks, eps
from .._base.parameters import partition, unwrap
from .chart import LOG, Chart
from .objective import Objective
from .problem import Progress


def refuse_start(
    model: PyTree, loss: Callable | None, data: tuple, named: dict, pooled: bool
) -> None:
    """Call the loss outside the compiled loop, where its own checks can raise."""
    objective, where = Objective(model, loss, data, named, pooled=pooled), ""
    if pooled and not objective.in_batches:
        worst = int(jnp.argmin(jnp.isfinite(objective.per_series(unwrap(model), objective.data))))
        data, named = jax.tree.map(lambda x: x[worst] if np.ndim(x) else x, (data, named))
        where = f" for series {worst}"
    with warnings.catch_warnings(record=True, action="always") as heard:
        Objective(model, loss, data, named, pooled=objective.in_batches)(objective.start)
    fix = " ".join([*(str(warning.message) for warning in heard[:1]), "Start from others."])
    raise ValueError(f"The loss or its gradient is not finite at the starting values{where}. {fix}")


def _names(model: PyTree) -> np.ndarray:
    """The value that each coordinate belongs to."""
    learned = jax.tree.leaves_with_path(partition(model)[0])
    paths = (jax.tree_util.keystr(path) for path, _ in learned)
    names = ["model" + path.replace("._raw", "").replace("._", ".") for path in paths]
    return np.repeat(names, [x.size for _, x in learned])


def warn_of_idle_values(model: PyTree, active: Array) -> None:
    names = _names(model)
    for name in dict.fromkeys(names):
        if not np.asarray(active)[names == name].any():
            checks.warn(f"The loss does not depend on {name}, so it was not learned.")


def hindrance(model: PyTree, found: Progress, max_steps: int) -> str:
    """Why the search ended where it did."""
    (x, _, gradient, _), kinds = jax.device_get(found.best), Chart(partition(model)[0]).kinds
    i = np.argmax(np.abs(gradient * np.asarray(found.unit)))
    name, start = _names(model)[i], ravel_pytree(partition(model)[0])[0]
    if not gradient.any():
        return "the loss has no slope to follow."
    vanished = x[i] - start[i] < np.log(eps(x)) and found.steps < max_steps
    if kinds[i] == LOG and (vanished or found.unbounded):
        return (
            f"the loss falls without bound as {name} goes to zero, so it has no minimum. The model"
            " fits the data exactly, as it does a constant series."
        )
    if found.steps >= max_steps:
        return (
            f"after max_steps={max_steps} the loss still falls along {name}. Fit its params again."
        )
    return (
        f"the loss still falls along {name}, but no step that way lowers it. It may be unbounded,"
        ' not finite just beyond, or rough with rounding, which float64 or form="sqrt" cures.'
    )
