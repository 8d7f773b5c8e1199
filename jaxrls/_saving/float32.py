"""Give the records that show float32 the float64 digits that they are to keep."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._base import eps_of, per_step
from .._base.arrays import with_real_type
from .._base.boundary import working_dtype
from .._base.digits import rounded
from .._filtering.state import State, carry_of
from .._math.qr import QR


def as_held(record: Any) -> Any:
    """A record that was saved in the type that it was worked out in, as its user held it."""

    def on_device(x: Any) -> Any:
        return jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x

    return per_step.with_labels_of(record, jax.tree.map(on_device, rounded(record, np.float32)))


def migrated(x: Any) -> Any:
    """`x`, or for an older release's state in float32, one that can be a carry of today's work."""
    if not isinstance(x, State) or eps_of(carry_of(x).belief) < 1e-10:
        return x
    if working_dtype() == "float64":
        x = jax.tree.map(_widened, x, is_leaf=lambda node: isinstance(node, QR))
    return as_held(x)


def _widened(x: Any) -> Any:
    if isinstance(x, QR):
        wide = jax.tree.map(_widened, x)
        return wide.astype(wide.mean.dtype)
    return np.asarray(x, with_real_type(x, np.float64)) if eqx.is_inexact_array(x) else x
