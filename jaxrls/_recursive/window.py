"""A sliding window, at a fixed cost a step, that never subtracts a sample.

Time is cut into blocks of half a window. The window then consists of a suffix of the
block before last, all of the last block, and the current one so far. Each step adds one
sample to the last two, and one to the suffixes of the last block, working backwards, so
that they are all ready by the time that block is the one before last.
"""

from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from .._base import checks, select
from .._filtering.state import Carry
from .._math.belief import Belief, Correction, Measurement, decorrelate
from .._math.constrained import free_part, surface_of, with_free_part
from .._math.numerics import divide
from .._math.qr import QR
from .._math.statistics import Statistic, Variation
from .stages import Strategy, in_types_of


class WindowMemory(NamedTuple):
    """The window's memory. The rings are indexed by time, modulo two blocks."""

    time: Int[Array, ""]
    size: Int[Array, ""]
    prior: Statistic
    current: Statistic
    recent: Statistic
    suffix: Statistic
    suffixes: Statistic
    samples: Inexact[Array, "ring m n+k"]
    weights: Float[Array, "ring m"]
    variations: Variation


class Window(Strategy):
    """The last `size` time steps, exactly, and all of them while there are fewer.

    A prior stays at full weight. Each prediction comes from the window before it.
    It needs the `"qr"` form.

    Args:
        size: How many time steps, missing ones included.

    Raises:
        ValueError: If `size` is below 1.
        TypeError: If it is not a plain integer.

    Examples:
        >>> from jaxrls import RLS
        >>> from jaxrls.forgetting import Window
        >>> out = RLS(Window(2)).run([1.0, 1.0, 1.0, 1.0], [2.0, 4.0, 6.0, 10.0])
        >>> print(out.coef[:, 0].round(2))
        [2. 3. 5. 8.]
    """

    size: int = eqx.field(static=True)
    _is_least_squares = True

    def __init__(self, size: int):
        self.size = checks.count("size", size)

    def init(self, prior: Belief) -> WindowMemory:
        ring, start = 2 * self._block, Statistic.of(cast(QR, free_part(prior)))
        start = start._replace(variation=Variation.empty(prior.mean, prior=True))
        rings = jax.tree.map(lambda x: jnp.broadcast_to(x, (ring, *x.shape)), start)
        empty, (d, rows) = jax.tree.map(jnp.zeros_like, start), start.triangle
        return WindowMemory(
            time=jnp.zeros((), jnp.int32),
            size=jnp.array(self.size, jnp.int32),
            prior=start,
            current=empty,
            recent=empty,
            suffix=start,
            suffixes=rings,
            samples=jnp.zeros((ring, 1, rows.shape[1]), rows.dtype),
            weights=jnp.zeros((ring, 1), d.dtype),
            variations=rings.variation,
        )

    @property
    def _block(self) -> int:
        return max(self.size // 2, 1)

    def _check_use(self, form: str, prior: Any) -> checks.Flag:
        if form != "qr":
            need = 'A Window joins factors, so it needs form="qr"'
            raise ValueError(f'{need}, but got form="{form}".')
        return True

    def _check_memory(self, memory: Any) -> checks.Flag:
        fix = "Continue with the Window that made it, or start afresh with state=None."
        if not isinstance(memory, WindowMemory) or memory.weights.shape[-2] != 2 * self._block:
            raise ValueError(f"state does not hold the samples of a Window({self.size}). {fix}")
        must = f"of size {self.size}"
        return checks.require("state's window", memory.size, lambda _, x: x == self.size, must, fix)

    def _resume(self, memory: Any, prior: Belief, m: int) -> WindowMemory:
        memory = in_types_of(fresh := self.init(prior), memory)
        # A file may know nothing of the variation, but a prior never had any.
        memory = memory._replace(prior=memory.prior._replace(variation=fresh.prior.variation))
        rows = max(m, memory.weights.shape[1])
        samples, weights = (_pad(x, 1, rows) for x in (memory.samples, memory.weights))
        return memory._replace(samples=samples, weights=weights)

    def _predict_stage(self, carry: Carry, X: Array) -> Carry:
        """The oldest sample leaves only as the newest comes in.

        A robust rule keeps its own estimate of the noise, which fades over about a window.
        """
        return carry._replace(residuals=carry.residuals.discount(jnp.asarray(1 - 1 / self.size)))

    def _update_stage(self, carry: Carry, measurement: Measurement) -> tuple[Carry, Correction]:
        surface = surface_of(carry.belief)
        (H, y, r, present), W = decorrelate(
            surface.measurement(measurement) if surface else measurement
        )
        weights, rows = jnp.where(present, divide(1.0, r), 0), carry.memory.weights.shape[1]
        new = (_pad(x, 0, rows) for x in (jnp.concatenate([H, y], axis=1), weights))
        window, memory = self._slide(carry.memory, *new, Variation.of_measurement(measurement))
        free = QR.holding(window.triangle).checking_rank()
        gain = free.moments()[0] @ (H.conj().T * weights[None, :]) @ W
        belief, gain = with_free_part(carry.belief, free), surface.basis @ gain if surface else gain
        correction = carry.belief.update(measurement)[1]._replace(gain=gain)
        carry = carry._replace(residuals=window.residuals, variation=window.variation)
        return carry._replace(belief=belief, memory=memory), correction

    def _slide(self, memory: WindowMemory, *sample: Any) -> tuple[Statistic, Any]:
        """`sample` is the arguments of `Statistic.extend`."""
        if self.size == 1:
            return memory.prior.extend(*sample), memory
        block, t = self._block, memory.time
        ring, place = 2 * block, t % block
        rings = _put((memory.samples, memory.weights, memory.variations), t, sample)

        begins, empty = place == 0, jax.tree.map(jnp.zeros_like, memory.prior)
        recent = select(begins, memory.current, memory.recent).extend(*sample)
        current = select(begins, empty, memory.current).extend(*sample)
        mirror = (t + ring - 2 * place - 1) % ring
        mirrored = _get(rings, mirror)
        suffix = select(begins, memory.prior, memory.suffix).extend(*mirrored)
        suffixes = _put(memory.suffixes, mirror, suffix)

        oldest = _get(suffixes, (t + 2 * ring + 1 - self.size) % ring)
        oldest = select(place + 1 + block == self.size, memory.prior, oldest)
        statistics = memory.prior, current, recent, suffix, suffixes
        return oldest.join(recent), WindowMemory((t + 1) % ring, memory.size, *statistics, *rings)


def _get(ring: Any, i: Array) -> Any:
    return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, i, keepdims=False), ring)


def _put(ring: Any, i: Array, value: Any) -> Any:
    return jax.tree.map(lambda x, v: jax.lax.dynamic_update_index_in_dim(x, v, i, 0), ring, value)


def _pad(x: Array, axis: int, size: int) -> Array:
    return jnp.pad(x, [(0, size - n if i == axis else 0) for i, n in enumerate(x.shape)])
