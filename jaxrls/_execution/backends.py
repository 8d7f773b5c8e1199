"""Choose between native code and plain XLA, which give the same results."""

import logging
import os
from collections.abc import Callable
from typing import Any

from jaxtyping import Array

from . import plain, sharing
from .jaxprs import Batch
from .native import kernel, selftest
from .scalar import Unsupported

_log = logging.getLogger("jaxrls")
Function = Callable[..., list[Array]]


def chosen(
    context: Any, on_cpu: bool, jaxpr: Any, batch: Batch, common: sharing.Common
) -> Function:
    """The function to lower in this context."""
    if not (reason := _against_native(context, on_cpu, batch)):
        try:
            return sharing.if_alike(_native, jaxpr, batch, common, kernel.GROUP)
        except Unsupported as error:
            reason = str(error)
        except Exception as error:
            reason = f"compiling failed with {error!r}"
    _log.debug("Using XLA, since %s.", reason)
    # On several devices, asking whether any series needs a branch would have them wait each step.
    backend = plain.for_one_cpu if on_cpu and _is_alone(context) else plain.as_written
    return sharing.if_alike(backend, jaxpr, batch, common, None)


def _native(jaxpr: Any, batch: Batch) -> Function:
    call, summary = kernel.compile_batch(jaxpr, batch)
    _log.debug("Using native code (%s).", summary)
    return call


def _is_alone(context: Any) -> bool:
    return getattr(context.axis_context, "num_devices", None) == 1


def _against_native(context: Any, on_cpu: bool, batch: Batch) -> str | None:
    if not on_cpu:
        return "the device is not a CPU"
    if os.environ.get("JAXRLS_NATIVE") == "0":
        return "JAXRLS_NATIVE is 0"
    if getattr(getattr(context, "lowering_parameters", None), "for_export", True):
        return "an exported program cannot carry native code"
    if not _is_alone(context):
        return "a call on several devices would have to gather its batch"
    if any(size == 0 for size, _ in batch):
        return "the batch is empty"
    return selftest.fault()
