"""How the tests compile. Their data is small, so making good code would be most of the time."""

import contextlib
import os
from unittest import mock

import jax

#: JAX 0.10 still has XLA's older emitters, which compile in a third of the time.
OLDER_EMITTERS = jax.__version_info__ < (0, 11)

#: Options for a reference that is read to its last bits. The older emitters' cube root is coarser.
USUAL_EMITTERS = {"xla_cpu_use_fusion_emitters": True} if OLDER_EMITTERS else {}


def hurry():
    """For this process alone, before its first program. Those it starts compile as users do."""
    jax.config.update("jax_disable_most_optimizations", True)
    if OLDER_EMITTERS:
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        with mock.patch.dict(os.environ, XLA_FLAGS=f"{flags} {os.environ.get('XLA_FLAGS', '')}"):
            jax.numpy.zeros(1)  # XLA reads its flags once.


@contextlib.contextmanager
def optimizing():
    """Meanwhile, XLA and native code are optimised, as they are for users."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    try:
        yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)


def with_room_for_frames(function):
    """Call it from a frame so large that CPython allocates room for all those below it too.

    Otherwise tracing, which recurses deeply, maps and unmaps a page or two at every few calls.
    """
    return function()


with_room_for_frames.__code__ = with_room_for_frames.__code__.replace(co_stacksize=2**17)
