"""Copy what a step is given into its memory, if that can be done with no thought.

Each function here makes a `put(value)`, which says whether it could. If not, the value goes the way
of every other call's data, and is converted, or refused, there.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._execution import Precision

Put = Callable[..., bool]
_NUMBERS = {np.dtype(code).type for code in "?bBhHiIlLqQefdFD"}


def into(memory: np.ndarray, precision: Precision) -> Put:
    """It takes nothing that would lose digits or widen the results, or has labels or a mask."""
    holds_all = memory.real.dtype == precision.working
    takes_all = holds_all and (precision.result == "float64" or not precision.x64)

    def adapts(kind: type) -> bool:
        is_narrow = takes_all or np.can_cast(kind, np.complex64)
        return is_narrow and np.can_cast(kind, memory.dtype, "same_kind")

    types = set(filter(adapts, _NUMBERS))
    dtypes, numbers = set(map(np.dtype, types)), {*(float, int) * holds_all, *types}
    shape, ndarray, entries = memory.shape, np.ndarray, {list, type(None), *numbers}

    def put(x: Any) -> bool:
        if type(x) is ndarray:
            fits = x.shape == shape and x.dtype in dtypes
        elif type(x) in numbers:
            fits = not shape
        elif holds_all and type(x) in (list, tuple) and x and type(x[0]) in entries:
            x = np.array([np.nan if entry is None else entry for entry in x] if None in x else x)
            fits = x.shape == shape and x.dtype.kind in "fi"
        else:
            return isinstance(x, jax.Array) and put(np.asarray(x))
        if fits:
            memory[...] = x
        return fits

    return put


def only(value: Any) -> Put:
    """For what is no array: None, or the fields to keep."""
    value = value.copy() if isinstance(value, list | set) else value
    return lambda x: type(x) is type(value) and x == value


def in_turn(puts: Sequence[Put]) -> Put:
    """One that takes a value for each. A loop would cost as much as one or two of them."""
    first, last = puts[0], puts[-1]
    if len(puts) < 3:
        return first if len(puts) == 1 else lambda a, b: first(a) and last(b)
    return lambda *values: all(map(operator.call, puts, values))
