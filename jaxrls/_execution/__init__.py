"""How loops are run. Nothing above this layer knows about back ends or compilers."""

from .driver import (
    after,
    compiled,
    fits_on_tape,
    goes_forwards,
    jvp_of_moved,
    loop,
    over_batch,
    rolled,
    scan,
    scan_in_chunks,
    seldom,
    sums_before,
    when,
    with_derivatives_of,
    zeros_until,
)
from .sharding import vary_together
from .staging import staged

__all__ = [
    "after",
    "compiled",
    "fits_on_tape",
    "goes_forwards",
    "jvp_of_moved",
    "loop",
    "over_batch",
    "rolled",
    "scan",
    "scan_in_chunks",
    "seldom",
    "staged",
    "sums_before",
    "vary_together",
    "when",
    "with_derivatives_of",
    "zeros_until",
]
