"""States and measurements that are angles.

Whole turns go into the offsets of the linear model that the filter runs. So its arithmetic, and
the smoother's, know nothing of circles.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import checks, diagonal, replace
from .._execution import scan, when
from .._filtering.innovation import Linearization, PendingInnovation
from .._math import circle
from .._math.belief import Measurement
from .._math.forms import CovarianceForm

Indices = int | Iterable[int] | None
#: An angle whose prediction has a larger variance than this does not say which turn is meant.
VAGUE = 0.25


def as_indices(name: str, indices: Indices) -> tuple[int, ...]:
    listed: Any = () if indices is None else indices
    array = np.asarray(list(listed) if isinstance(listed, set | range) else listed)
    if array.ndim > 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"{name} must be indices, such as [1], but got {indices!r:.60}.")
    return tuple(int(i) for i in array.ravel())


def check_indices(name: str, indices: tuple[int, ...], size: int) -> None:
    if any(not -size <= i < size for i in indices):
        raise checks.wrong(name, f"be indices below {size}", list(indices))


def wrapped(belief: CovarianceForm, angles: tuple[int, ...]) -> CovarianceForm:
    """The same belief, with the `angles` of its mean in (−π, π]."""
    if not angles:
        return belief
    mean, start = circle.wrap(belief.mean, angles), belief.start
    start = start and start._replace(anchor=start.anchor + (mean - belief.mean))
    return replace(belief, mean=mean, start=start)


def from_wrapped(
    transition: Callable[[CovarianceForm], Linearization],
    belief: CovarianceForm,
    angles: tuple[int, ...],
) -> Linearization:
    """The `transition` from the wrapped belief, as a function of the state that `belief` holds."""
    moved = transition(inside := wrapped(belief, angles))
    if not angles or moved.offset is None:
        return moved
    return moved._replace(offset=moved.offset + moved.matrix @ (inside.mean - belief.mean))


def nearest(
    innovation: PendingInnovation, belief: CovarianceForm, angles: tuple[int, ...]
) -> PendingInnovation:
    """With each measured angle on the turn that is nearest to its prediction."""
    if not angles:
        return innovation
    shift = usual = circle.turns(innovation.error, angles)
    if len(angles) > 1:
        marked = circle.marks(angles, len(shift))
        vague = jnp.any(marked & (diagonal(innovation.cov(belief)) > VAGUE))
        given = jax.lax.stop_gradient((belief, innovation.measurement()))
        shift = when(vague, lambda: _turns_one_by_one(*given, marked), lambda: usual)
    return innovation.with_error(innovation.error - shift)


def _turns_one_by_one(
    belief: CovarianceForm, measurement: Measurement, marked: np.ndarray
) -> Float[Array, " m"]:
    """Each angle's turns, given the components before it.

    Two compasses that read 3.1 and −3.1 agree, though a vague prediction of 0 is near to both.
    """

    def take(belief: CovarianceForm, row: tuple) -> tuple[CovarianceForm, Array]:
        (H, y, r, present), is_angle = jax.tree.map(lambda x: x[None], row)
        shift = jnp.where(is_angle & present, circle.turns(y - H @ belief.mean, (0,)), 0)
        return belief.update(Measurement(H, y - shift, r, present))[0], shift[0]

    R = measurement.R
    rows = measurement._replace(R=diagonal(R) if R.ndim == 2 else R), jnp.asarray(marked)
    return scan(take, belief, rows, recompute=False)[1]
