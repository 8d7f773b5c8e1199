"""Choose how to run the work for a batch. All three ways give the same results.

A CPU gets native code. On an accelerator each kernel costs a launch and a trip through memory, so
a small model becomes elementwise operations on arrays whose only axis is the batch, which XLA
fuses into a few kernels a step. The rest goes to XLA as it was written.
"""

import functools
import logging
import os
from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from . import plain, sharing, tapes
from .jaxprs import Batch, nested
from .native import kernel, selftest
from .scalar import Unsupported, spelled_out

log = logging.getLogger("jaxrls")
Function = Callable[..., list[Array]]


def chosen(
    context: Any, on_cpu: bool, jaxpr: Any, batch: Batch, common: sharing.Common, brief: bool
) -> Function:
    """The function to lower in this context."""
    if not on_cpu:
        jaxpr, common = tapes.with_short_tapes(jaxpr, batch, common)
    if any(size == 0 for size, _ in batch):
        reason = "the batch is empty"
    elif not (reason := _against_native(context) if on_cpu else ""):
        try:
            if not on_cpu:
                return _elementwise(sharing.unshared(jaxpr, common), batch, _is_alone(context))
            native = functools.partial(_native, brief=brief)
            return sharing.if_alike(native, jaxpr, batch, common, kernel.GROUP)
        except Unsupported as error:
            reason = str(error)
        except Exception as error:
            reason = f"compiling failed with {error!r}"
    log.debug("Using XLA, since %s.", reason)
    backend = plain.for_one_cpu if on_cpu and _is_alone(context) else plain.as_written
    return sharing.if_alike(backend, jaxpr, batch, common, None)


def _native(jaxpr: Any, batch: Batch, brief: bool) -> Function:
    call, summary = kernel.compile_batch(jaxpr, batch, brief)
    log.debug("Using native code (%s).", summary)
    return call


def _elementwise(jaxpr: Any, batch: Batch, alone: bool) -> Function:
    spelled = spelled_out(jaxpr)
    log.debug("Using elementwise operations (%s).", f"{sum(1 for _ in nested(spelled)):,}")
    return plain.across_largest(spelled, batch, alone)


def _is_alone(context: Any) -> bool:
    return getattr(context.axis_context, "num_devices", None) == 1


def against_native() -> str:
    """Why this process is not to use native code, if it is not."""
    if os.environ.get("JAXRLS_NATIVE") == "0":
        return "JAXRLS_NATIVE is 0"
    return selftest.fault() or ""


def _against_native(context: Any) -> str:
    if getattr(getattr(context, "lowering_parameters", None), "for_export", True):
        return "an exported program cannot carry native code"
    if not _is_alone(context):
        return "a call on several devices would have to gather its batch"
    return against_native()
