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
    rolled,
    scan,
    scan_in_chunks,
    seldom,
    when,
    with_derivatives_of,
)
from .eager import forward_gradient, is_brief, is_eager, padded_length, series_at_once
from .hints import after, mended, one_triangle, unread, with_row, within_triangle, zeros_until
from .jaxprs import depends_on_x64, rounds_to_float32
from .patterns import Pattern
from .placement import Work, is_traced, numbers_in, on_host_if_small, work_of
from .precision import Precision, at_current_precision, current_precision, using_precision
from .recurrence import Recurrence, types_of
from .scalar import REFUSED, Unsupported
from .sharding import vary_together
from .staging import staged
from .x64 import in_64_bit_mode

__all__ = [
    "REFUSED",
    "Pattern",
    "Precision",
    "Recurrence",
    "Unsupported",
    "Work",
    "after",
    "at_current_precision",
    "compiled",
    "current_precision",
    "depends_on_x64",
    "fits_on_tape",
    "forward_gradient",
    "goes_forwards",
    "in_64_bit_mode",
    "inlined",
    "is_brief",
    "is_eager",
    "is_traced",
    "jvp_of_moved",
    "loop",
    "mended",
    "numbers_in",
    "on_host_if_small",
    "one_triangle",
    "over_batch",
    "padded_length",
    "piece_size",
    "rolled",
    "rounds_to_float32",
    "scan",
    "scan_in_chunks",
    "seldom",
    "series_at_once",
    "staged",
    "types_of",
    "unread",
    "using_precision",
    "vary_together",
    "when",
    "with_derivatives_of",
    "with_row",
    "within_triangle",
    "work_of",
    "zeros_until",
]
