"""How loops are run. Nothing above this layer knows about back ends or compilers."""

from .driver import (
    compiled,
    fits_on_tape,
    goes_forwards,
    inlined,
    jvp_of_moved,
    loop,
    over_batch,
    piece_size,
    scan,
    scan_in_chunks,
    seldom,
    when,
    with_derivatives_of,
)
from .eager import forward_gradient, is_brief, is_eager, padded_length, series_at_once
from .hints import after, mended, one_triangle, unread, with_row, within_triangle, zeros_until
from .patterns import Pattern
from .placement import Work, numbers_in, on_host_if_small, work_of
from .recurrence import Recurrence, types_of
from .scalar import REFUSED, Unsupported
from .sharding import vary_together
from .staging import staged

__all__ = [
    "REFUSED",
    "Pattern",
    "Recurrence",
    "Unsupported",
    "Work",
    "after",
    "compiled",
    "fits_on_tape",
    "forward_gradient",
    "goes_forwards",
    "inlined",
    "is_brief",
    "is_eager",
    "jvp_of_moved",
    "loop",
    "mended",
    "numbers_in",
    "on_host_if_small",
    "one_triangle",
    "over_batch",
    "padded_length",
    "piece_size",
    "scan",
    "scan_in_chunks",
    "seldom",
    "series_at_once",
    "staged",
    "types_of",
    "unread",
    "vary_together",
    "when",
    "with_derivatives_of",
    "with_row",
    "within_triangle",
    "work_of",
    "zeros_until",
]
