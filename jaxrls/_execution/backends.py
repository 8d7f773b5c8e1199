"""Choose how to run the work for a batch. All the ways give the same results.

A CPU gets native code, and an NVIDIA GPU one kernel, both printed from the scalar program. What
they do not take, and all work on other devices, goes to XLA.
"""

import functools
import logging
import os
from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from . import plain, sharing, tapes
from .cuda import kernel as cuda
from .cuda import selftest as cuda_selftest
from .jaxprs import Batch
from .native import kernel as native
from .native import selftest as native_selftest
from .scalar import Unsupported
from .sharing import Common

log = logging.getLogger("jaxrls")
Function = Callable[..., list[Array]]
_SELF_TESTS = {"cpu": native_selftest.fault, "cuda": cuda_selftest.fault}


def objection(platform: str | None) -> str:
    """Why this process is not to use its own back end for the platform, if it is not."""
    if platform not in _SELF_TESTS:
        return "the device is neither a CPU nor an NVIDIA GPU"
    if os.environ.get("JAXRLS_NATIVE") == "0":
        return "JAXRLS_NATIVE is 0"
    return _SELF_TESTS[platform]() or ""


def compiled(
    platform: str | None, jaxpr: Any, batch: Batch, common: Common, brief: bool
) -> Function:
    """The work for one device, by the platform's own back end if that takes it."""
    try:
        if platform == "cuda":
            return _cuda(jaxpr, batch, common, brief)
        backend = functools.partial(_native, brief=brief)
        return sharing.if_alike(backend, jaxpr, batch, common, native.GROUP)
    except Unsupported as error:
        reason = str(error)
    except Exception as error:
        reason = f"compiling failed with {error!r}"
    return by_xla(reason, platform, jaxpr, batch, common, alone=True)


def by_xla(
    reason: str, platform: str | None, jaxpr: Any, batch: Batch, common: Common, alone: bool
) -> Function:
    """The work as JAX operations. Unless it is for one device `alone`, XLA will partition it."""
    log.debug("Using XLA, since %s.", reason)
    if platform != "cpu":
        jaxpr, common = tapes.with_short_tapes(jaxpr, batch, common)
    backend = plain.for_one_cpu if platform == "cpu" and alone else plain.as_written
    return sharing.if_alike(backend, jaxpr, batch, common, None)


def _native(jaxpr: Any, batch: Batch, brief: bool) -> Function:
    call, summary = native.compile_batch(jaxpr, batch, brief)
    log.debug("Using native code (%s).", summary)
    return call


def _cuda(jaxpr: Any, batch: Batch, common: Common, brief: bool) -> Function:
    """Threads share no work, so a wide model goes to XLA if that can run it once for all."""
    warps = not sharing.applies(jaxpr, batch, common, None)
    whole = sharing.unshared(*tapes.with_short_tapes(jaxpr, batch, common))
    card = cuda.Card.of(cuda_selftest.devices())
    call, summary = cuda.compile_batch(whole, batch, card, brief, warps)
    log.debug("Using a CUDA kernel (%s).", summary)
    return call
