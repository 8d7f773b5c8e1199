"""What `RLS` and `LMS` give back."""

import numpy as np
from jaxtyping import Array, Float, Inexact

from .._filtering.result import Result
from .._filtering.state import carry_of
from .._tables.columns import Path, columns, deviations
from .state import ESTIMATED, LMSState, RLSState, noise_unit


class RecursiveResult(Result):
    """The result of `RLS` or `LMS`: the fields of `Result`, and these.

    Attributes:
        coef: The coefficients after each sample, `(T, n)` or `(T, n, k)`.
        state: The end state, to continue from.
        cov: The coefficients' covariance after each sample, if kept.
        gain: What turned each error into the change of the coefficients, if kept.
        noise_var: The noise variance as it stood after each sample, if kept. Tables and
            plots then scale each row by what was known at the time, and else by `state`'s.
    """

    coef: Inexact[Array, "..."]
    state: RLSState | LMSState
    cov: Inexact[Array, "*T n n"] | None = None
    gain: Inexact[Array, "..."] | None = None
    noise_var: Float[Array, "*T"] | None = None

    def _path(self) -> Path:
        coef = np.asarray(self.coef)
        coef = coef if coef.ndim == 3 else coef[:, :, None]
        if self.cov is None:
            return Path("coef", coef, None)
        return Path("coef", coef, _times(deviations(self.cov)[:, :, None], self._unit()[:, None]))

    def _prediction_std(self) -> np.ndarray | None:
        if not isinstance(self.state, RLSState):
            return None
        return _times(deviations(self.variance), self._unit(before=True))

    def _unit(self, before: bool = False) -> np.ndarray:
        """What turns standard deviations into the data's units, by row and output."""
        if not isinstance(self.state, RLSState):
            return np.ones((1, 1))
        if self.noise_var is None or carry_of(self.state).given_noise != ESTIMATED:
            return np.sqrt(np.asarray(noise_unit(carry_of(self.state))))[None]
        after = np.sqrt(columns(self.noise_var))
        return np.concatenate([np.full_like(after[:1], np.inf), after[:-1]]) if before else after


def _times(std: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Their product. What is unknown or certain stays so, whatever the unit."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(std) | (np.isinf(unit) & (std == 0)), std, std * unit)
