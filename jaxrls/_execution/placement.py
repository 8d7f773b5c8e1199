"""Keep small work on the CPU where JAX's default device is an accelerator.

There it would wait longer for the compiler, and run as one thread or a few. The results are not
committed to the CPU, so JAX moves them to wherever they are next used.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

Function = TypeVar("Function", bound=Callable)

#: Work of up to this size is small.
SMALL = 2**22

with jax.core.eval_context():
    _NO_TRACE = core.get_opaque_trace_state()


class Work(NamedTuple):
    """What decides where a call runs: its `data`, as against its model, and its `size`."""

    data: PyTree
    size: int


@functools.singledispatch
def work_of(first: object, /, *args: object, **kwargs: object) -> Work:
    """That of a call with these arguments. Unless the first says otherwise, all are data."""
    return Work(data := (first, args, kwargs), numbers_in(data))


def numbers_in(tree: PyTree) -> int:
    return sum(math.prod(getattr(x, "shape", ())) for x in jax.tree.leaves(tree))


def on_host_if_small(function: Function) -> Function:
    """A public call, which runs on the CPU if its `work_of` is small and its data is on the host.

    A transformation, a mesh and `jax.default_device` all leave the choice to JAX.
    """
    # A constructor's first argument is not yet anything.
    skipped = int(function.__name__ == "__init__")
    first = "".join(function.__code__.co_varnames[skipped : skipped + 1])

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if (cpu := host()) is None or not is_untransformed() or _chosen_device() is not None:
            return function(*args, **kwargs)
        named = dict(kwargs)
        data, size = work_of(*args[skipped:] or [named.pop(first, None)], **named)
        if size > SMALL or any(_is_elsewhere(x, cpu) for x in jax.tree.leaves(data)):
            return function(*args, **kwargs)
        with jax.default_device(cpu):
            return function(*args, **kwargs)

    return cast(Function, call)


@functools.cache
def host() -> Any:
    """The CPU device, unless that is the default anyway, or `JAX_PLATFORMS` has left it out."""
    try:
        return None if jax.default_backend() == "cpu" else jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def is_traced() -> bool:
    return core.get_opaque_trace_state() != _NO_TRACE


def is_untransformed() -> bool:
    """Whether this is outside every trace and mesh."""
    return not is_traced() and jax.sharding.get_abstract_mesh().empty


def runs_on_cpu() -> bool:
    """Whether a call does, if its arguments are not committed to a device."""
    device = _chosen_device() or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def _chosen_device() -> Any:
    """What `jax.default_device` has set: a device, a platform's name, or None."""
    return jax.default_device.value


def _is_elsewhere(x: object, cpu: Any) -> bool:
    """Whether it is an array on another device. A random key is not data, wherever it is."""
    if not isinstance(x, jax.Array) or isinstance(x, jax.core.Tracer):
        return False
    is_key = jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) or x.dtype == np.uint32
    return not is_key and x.devices() != {cpu}
