"""XLA's call for PTX is not a public interface, so a kernel is tried before any call needs one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..native.batch import result_shapes
from ..native.selftest import SelfTest
from .kernel import WARP, Card, compile_program, translated


@functools.cache
def devices() -> list[Any]:
    """This process's CUDA devices. There are none if it compiles for a card that is elsewhere."""
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def check_result(device: Any, card: Card) -> None:
    """Raise an error unless kernels agree with XLA, with a thread for a series and with a warp.

    They have scratch that series take in turn, an array that is passed twice, several results, and
    a last block that is not full.
    """

    def series(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(total: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (total[::-1] / 2 + row,) * 2

        last, sums = jax.lax.scan(step, y[0], x)
        return jnp.log(sums[::-1]) + y, last > 8

    x = np.arange(101 * 5 * 200, dtype=np.float32).reshape(101, 5, 200) % 7 + 1
    jaxpr, batch = jax.make_jaxpr(series)(x[0], x[0]).jaxpr, ((len(x), (True, True)),)
    program, shapes = translated(jaxpr), result_shapes(jaxpr, batch)
    card = card._replace(scratch=70 * program.scratch)
    calls = [compile_program(program, shapes, batch, card, n).call for n in (1, WARP // 2)]
    every = jax.jit(lambda x: [jax.vmap(series)(x, x), *(call(x, x) for call in calls)])
    for expected, *found in zip(*every(jax.device_put(x, device)), strict=True):
        if not np.allclose(found, np.asarray(expected), rtol=0, atol=1e-4):
            raise RuntimeError("it gave a wrong answer")


def _check() -> None:
    for device in devices()[:1]:
        check_result(device, Card.of(devices()))


fault = SelfTest("its CUDA back end", _check)
