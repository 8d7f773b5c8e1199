"""What rounding to float32 would do to float64 data, where 64-bit mode is off."""

from typing import NamedTuple

import numpy as np

from . import checks

#: So few nearly equal numbers, such as one sample or a small matrix, show no loss of detail.
FEW = 16
#: Past this, float32 cannot even count.
COUNTABLE = 2**24


class _Columns(NamedTuple):
    """An array's finite numbers, with a row for each column, and the size and spread of each."""

    values: np.ndarray
    size: np.ndarray
    spread: np.ndarray

    @staticmethod
    def of(array: np.ndarray) -> "_Columns":
        rows = np.atleast_1d(array if array.size else np.nan)
        values = np.ascontiguousarray(rows.reshape(len(rows), -1).T)
        values = np.where(np.isfinite(values), values, np.nan)
        high, low = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
        return _Columns(values, np.maximum(high, -low), high - low)

    def out_of_range(self) -> np.ndarray:
        single = np.finfo(np.float32)
        return (self.size > single.max) | (0 < np.fmax.reduce(self.size) < single.tiny)

    def error(self) -> np.ndarray:
        """The most that rounding changes each column by, or zero for one that is constant."""
        with np.errstate(over="ignore"):
            error = np.fmax.reduce(np.abs(self.values.astype(np.float32) - self.values), axis=1)
        return np.where(self.spread > 1e-14 * self.size, error, 0)

    def message(self, name: str, lost: np.ndarray) -> str:
        j = int(np.argmax(lost))
        return (
            f"{name}{f' (column {j})' if len(lost) > 1 else ''} would lose its precision in"
            f" float32: its values span {self.spread[j]:.3g} at a size of {self.size[j]:.3g}."
            ' Call jax.config.update("jax_enable_x64", True) at start-up, or shift and rescale it.'
        )

    def refuse(self, name: str, lost: np.ndarray) -> None:
        if lost.any():
            raise ValueError(self.message(name, lost))


def is_partly_float32(X: np.ndarray) -> bool:
    """Whether a column was only widened from float32, and the others would survive that type.

    That is so when float32 columns are stacked with a constant, or stand in a frame beside one.
    """
    if X.ndim != 2 or X.dtype != np.float64 or len(X) <= FEW:
        return False
    some = np.nan_to_num(X[:: max(len(X) // 64, 1)], posinf=0, neginf=0)
    single = some.astype(np.float32)
    uses_last_bits = (single.view(np.uint32) % 16 > 0) & (single % 1 > 0)
    if not np.any((single == some).all(axis=0) & uses_last_bits.any(axis=0)):
        return False
    columns = _Columns.of(X)
    return not np.any(columns.error() > 1e-5 * columns.spread)


def check_range(name: str, array: np.ndarray) -> None:
    """For data that is never rounded, though the coefficients that it leads to are."""
    columns = _Columns.of(array)
    columns.refuse(name, columns.out_of_range())


def check_measurements(name: str, array: np.ndarray) -> None:
    """Results in float32 must show how they vary, and for a counter or a clock, each step."""
    if array.size <= FEW and np.finfo(np.float32).tiny <= np.abs(array).max(initial=0) <= COUNTABLE:
        return  # One ordinary sample, which `step` should not spend long on.
    columns = _Columns.of(array)
    error, count = columns.error(), columns.values.shape[1]
    flattened = (error > 0.1 * columns.spread) & (count > FEW)
    blurred = (columns.size > COUNTABLE) & (error > 1e-4 * columns.spread)
    for j in np.flatnonzero(blurred):
        present = columns.values[j, ~np.isnan(columns.values[j])]
        blurred[j] = error[j] > np.abs(np.diff(present)).mean() / 2
    columns.refuse(name, columns.out_of_range() | flattened | blurred)


def check_stored(name: str, array: np.ndarray) -> None:
    """For a model's argument, which JAX stores rounded. A mild loss is only warned of."""
    columns = _Columns.of(array)
    error, large = columns.error(), columns.size > COUNTABLE
    columns.refuse(name, columns.out_of_range() | (large & (error > 1e-4 * columns.spread)))
    if (blurred := error > 1e-2 * columns.spread).any() and columns.values.shape[1] > FEW:
        checks.warn(columns.message(name, blurred))
