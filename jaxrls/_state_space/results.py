"""What state-space models give back."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._base import at_precision, common_dtype, precise
from .._execution import over_batch
from .._filtering.result import Result
from .._filtering.state import State, carry_of
from .._tables.columns import Path, columns, deviations
from .._tables.frames import Tabular


class KalmanState(State):
    """Everything that a Kalman filter knows after some samples.

    Attributes:
        ok: False once any call that led to it was not. No call that goes on from it is then.
    """

    _shown = ("mean", "cov")

    @property
    def mean(self) -> Inexact[Array, " n"]:
        """The estimate of the state."""
        return self._carry.belief.mean

    @property
    def cov(self) -> Inexact[Array, "n n"]:
        """Its covariance, with `inf` on the diagonal for the states still unknown."""
        return _cov(self)

    @property
    def identified(self) -> Bool[Array, ""]:
        """Whether every state has a finite variance."""
        return jnp.broadcast_to(self._carry.belief.identified, self._carry.started.shape)


@precise
def _cov(state: KalmanState) -> Inexact[Array, "n n"]:
    carry = at_precision(carry_of(state), common_dtype())
    return over_batch(lambda belief: belief.cov, carry.belief, carry.started.ndim)


class KalmanResult(Result):
    """The result of a Kalman filter: the fields of `Result`, and these.

    Attributes:
        mean: The estimate of the state after each sample, `(T, n)`.
        cov: Its covariance, `(T, n, n)`.
        state: The end state, to continue from.
        predicted_mean: The estimate just before each sample, if kept.
        predicted_cov: Its covariance, if kept.
        gain: What turned each error into the change of the estimate, if kept.
    """

    mean: Inexact[Array, "*T n"]
    cov: Inexact[Array, "*T n n"]
    state: KalmanState
    predicted_mean: Inexact[Array, "*T n"] | None = None
    predicted_cov: Inexact[Array, "*T n n"] | None = None
    gain: Inexact[Array, "..."] | None = None
    weight: Float[Array, "*T"] | None = None

    def _path(self) -> Path:
        return _path(self.mean, self.cov)


class SmoothResult(Tabular):
    """The state at each sample, given all the samples, or those up to its lag.

    Attributes:
        mean: `(T, n)`.
        cov: `(T, n, n)`, with `inf` on the diagonal for what the whole series leaves unknown.
        loglik: The log-likelihood of the series, or NaN if not `ok`.
        ok: False if an argument was invalid or the arithmetic broke down.
        weight: The filter's, if it has a robust rule.
    """

    mean: Inexact[Array, "T n"]
    cov: Inexact[Array, "T n n"]
    loglik: Float[Array, ""]
    ok: Bool[Array, ""]
    weight: Float[Array, " T"] | None = None

    def _path(self) -> Path:
        return _path(self.mean, self.cov)


class Sample(NamedTuple):
    """A simulated series.

    Attributes:
        states: `(steps, n)`.
        observations: `(steps,)` or `(steps, m)`.
    """

    states: Inexact[Array, "T n"]
    observations: Inexact[Array, "T *m"]

    @property
    def ok(self) -> Bool[Array, ""]:
        """False if an argument was invalid or the arithmetic broke down. Those states are NaN."""
        return jnp.isfinite(self.states).all(axis=(-2, -1))


def _path(mean: Array, cov: Array) -> Path:
    return Path(columns(mean)[:, :, None], deviations(cov)[:, :, None])
