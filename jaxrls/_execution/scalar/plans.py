"""How much of a program to write out."""

import contextlib
from collections.abc import Callable, Sequence

from .builder import Plan, Unrolling
from .program import Program, TooLarge

_FOR_LANES, _FOR_ONE = Unrolling(196, 1000, 16), Unrolling(64, 1000, 16)
_RARE, _COMPACT = Unrolling(36, 250, 4), Unrolling(8, 16, 1)
#: Each is tried if the last gave too large a program.
FOR_A_BATCH = (
    Plan(_FOR_LANES, _RARE, 100_000),
    Plan(_FOR_ONE, _RARE, 100_000),
    Plan(_FOR_ONE, _COMPACT, 100_000),
    Plan(_COMPACT, _COMPACT, 150_000),
)
#: One series does better to put its rows in the lanes, sooner than a batch that has them filled.
FOR_ONE = FOR_A_BATCH[1:]
#: The rare arms are most of the code, so these leave them as loops.
FOR_LESS_CODE = FOR_A_BATCH[2:]


def first_that_fits(plans: Sequence[Plan], translation: Callable[[Plan], Program]) -> Program:
    for plan in plans[:-1]:
        with contextlib.suppress(TooLarge):
            return translation(plan)
    return translation(plans[-1])
