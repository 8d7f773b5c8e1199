"""What passes from one sample to the next: a `Carry`, which callers hold inside a `State`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._base.digits import KeepsDigits


class Carry(NamedTuple):
    """All that an estimator knows. What it has no use for is None.

    Attributes:
        belief: The estimate and its covariance: a `Belief`, or for `LMS` a `PointEstimate`.
        started: Whether a filter has had its first sample.
        residuals: The `SumOfSquares` from which a regression estimates its noise.
        given_noise: The noise variance that a regression was given, or `ESTIMATED`.
        memory: Any pytree of arrays that a strategy, or a filter's own stages, keep.
        streaks: The `Streaks` of a robust rule.
        variation: The `Variation` of a regression's y, which its R² is measured against.
        swallowed: The sum of a filter's `Correction.swallowed` so far.
    """

    belief: Any
    started: Any = None
    residuals: Any = None
    given_noise: Any = None
    memory: PyTree = None
    streaks: Any = None
    variation: Any = None
    swallowed: Any = None


class State(KeepsDigits):
    """A `Carry` as callers see it, with its `memory` taken out. A subclass reads the rest."""

    _carry: Carry
    memory: PyTree = None
    ok: Bool[Array, ""] = eqx.field(kw_only=True)
    _unrounded = ("_carry", "memory")
    _is_carried = True


def state_is_ok(state: Any) -> Bool[Array, ""]:
    """Whether every call that led to it was. One that is only coefficients shows that by NaN."""
    return state.ok if isinstance(state, State) else jnp.isfinite(state.coef).all()


def carry_of(state: State) -> Carry:
    return state._carry._replace(memory=state.memory)


def check_state(state: object, kind: type) -> None:
    if not isinstance(state, kind):
        fix = "Take it from this kind of estimator's init, step or run(...).state."
        raise TypeError(f"state must be a {kind.__name__}, but got {type(state).__name__}. {fix}")
