"""The one step that every recursive estimator takes, and the stages that it is made of."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base import Layout, Samples, by_row, checks
from .._base.parameters import check
from .._math.belief import Correction, Measurement, with_infinite
from .innovation import Linearization, PendingInnovation
from .rule import Judgement, Rule, Streaks, judge
from .state import Carry

#: Faults that leave every number finite: for the message of each, whether it has happened.
Doubts = dict[str, Bool[Array, ""]]
TOO_COLLINEAR = (
    "the regressors are too nearly collinear for float32, or too large. Centre and rescale them, or"
    ' use precision="float64"'
)
CANCELLED = (
    'rounding took all the digits of a variance that was far wider before. Use form="sqrt", no'
    ' prior in place of a wide one, or precision="float64"'
)


class Step(NamedTuple):
    """What one sample did: the belief that it met, its innovation, and the carry that it left."""

    predicted: Any
    innovation: PendingInnovation
    correction: Correction
    carry: Carry
    doubts: Doubts = {}
    #: The weight that a robust rule gave it, which `innovation` has too.
    weight: Float[Array, ""] | None = None

    @property
    def ok(self) -> Bool[Array, ""]:
        return despite(self.doubts, self.carry.belief.ok & self.correction.ok)


class Stages(eqx.Module):
    """An estimator as the driver sees it: plain values at one precision, and what to do with them.

    Its fields hold arrays, or are static. They may hold `PerStep`s, of which `predict`,
    `linearize`, `innovation` and `update` see one step's entries.
    """

    robust: Rule | None = eqx.field(default=None, kw_only=True)
    #: Whether, with no robust rule, the covariance depends on the data only through its gaps.
    is_linear: ClassVar[bool] = False

    @abc.abstractmethod
    def check(self, samples: Samples | None = None) -> checks.Flag:
        """Check the values, and that they suit the `samples` if there are any yet."""

    @abc.abstractmethod
    def start(self, state: Any, samples: Samples) -> Carry:
        """The carry before these samples: from a caller's `state`, or if None from the prior."""

    @abc.abstractmethod
    def predict(self, carry: Carry, sample: Samples) -> Carry:
        """Let one step of time pass: move the state, or forget."""

    @abc.abstractmethod
    def linearize(self, belief: Any, sample: Samples) -> Linearization:
        """The measurement as a linear function of the state, near the predicted belief."""

    def innovation(
        self, belief: Any, observation: Linearization, sample: Samples
    ) -> PendingInnovation:
        """Compare the measurement with its prediction. Nothing is applied yet."""
        innovation = PendingInnovation.of(sample, observation, belief)
        return innovation if sample.weights is None else innovation.weighted(sample.weights)

    def check_rule(self) -> checks.Flag:
        return self.robust is None or check(self.robust)

    def streaks(self, carry: Carry) -> Streaks | None:
        """Those to go on with, from a carry that may have been made with no rule, or another."""
        return (carry.streaks or Streaks(jnp.zeros((), jnp.int32))) if self.robust else None

    def weigh(self, rule: Rule, carry: Carry, innovation: PendingInnovation) -> Judgement:
        """Judge the innovation by an update that is tried, and not kept."""
        trial = _as_weighted(carry.belief.update(innovation.measurement())[1], innovation)
        return judge(rule, trial, carry.streaks.tally, self.noise_level(carry, innovation))

    def noise_level(self, carry: Carry, innovation: PendingInnovation) -> Array | None:
        """What turns variances into the data's units for a rule, if they are not in them."""
        return None

    def record(self, step: Step, before: Carry, judgement: Judgement) -> Step:
        """A weighted step as it is reported and remembered. It began from the carry `before`."""
        streaks = before.streaks._replace(tally=judgement.tally)
        carry, correction = step.carry._replace(streaks=streaks), judgement.scores(step.correction)
        return step._replace(carry=carry, correction=correction, weight=judgement.weight)

    def update(self, carry: Carry, innovation: PendingInnovation) -> tuple[Carry, Correction]:
        """Apply the innovation."""
        carry, correction = self.condition(carry, innovation.measurement())
        return carry, _as_weighted(correction, innovation)

    def condition(self, carry: Carry, measurement: Measurement) -> tuple[Carry, Correction]:
        """The part of `update` that takes in a plain linear measurement."""
        belief, correction = carry.belief.update(measurement)
        return carry._replace(belief=belief), correction

    def doubts(self, step: Step) -> Doubts:
        """Those that one step shows."""
        return {}

    def final_doubts(self, first: Carry, last: Carry, samples: Samples, end: Any) -> Doubts:
        """Those that only a whole series shows. Its samples from `end` on are missing."""
        return {}

    def report(self, step: Step, layout: Layout) -> dict[str, Any]:
        """The sample's row of the result, by field, in the caller's shapes.

        A field that is costly may be a function, which is only called if the field is kept.
        """
        innovation, correction, shape = step.innovation, step.correction, layout.shape

        def only(rows: Array, x: Array) -> Array:
            return jnp.where(by_row(rows, x), x, jnp.nan).reshape(shape)

        both = innovation.predictable[:, None] & innovation.predictable[None, :]
        variance = jnp.where(both, correction.variance, jnp.nan)
        return {
            "prediction": only(innovation.predictable, innovation.prediction),
            "error": only(innovation.observed.present, innovation.error),
            "variance": variance if layout.vector else jnp.broadcast_to(variance[0, 0].real, shape),
            "scored": correction.scored.reshape(shape),
            "standardized_error": correction.standardized.reshape(shape),
            "loglik_terms": correction.loglik.reshape(shape),
            "identified": step.carry.belief.identified,
            "gain": correction.gain if layout.vector else correction.gain[:, 0],
            "weight": step.weight,
        }

    def finite(self, carry: Carry) -> Bool[Array, ""]:
        """Whether a series has ended without overflow."""
        return jnp.isfinite(carry.belief.mean).all()

    @abc.abstractmethod
    def finish(self, carry: Carry, layout: Layout, ok: Bool[Array, ""]) -> Any:
        """The state that the caller gets. Unless it is `ok`, no later call may be."""


def _as_weighted(correction: Correction, innovation: PendingInnovation) -> Correction:
    """A weight of zero is an infinite noise."""
    if innovation.weight is None:
        return correction
    return correction._replace(variance=with_infinite(correction.variance, innovation.weight == 0))


def despite(doubts: Doubts, ok: Bool[Array, ""]) -> Bool[Array, ""]:
    return functools.reduce(lambda ok, doubt: ok & ~doubt, doubts.values(), ok)


def filter_step(stages: Stages, carry: Carry, sample: Samples) -> Step:
    """Take in one sample."""
    predicted = stages.predict(carry, sample)
    observation = stages.linearize(predicted.belief, sample)
    innovation = stages.innovation(predicted.belief, observation, sample)
    if judgement := stages.robust and stages.weigh(stages.robust, predicted, innovation):
        innovation = innovation.weighted(judgement.weight)
    carry, correction = stages.update(predicted, innovation)
    step = Step(predicted.belief, innovation, correction, carry)
    step = stages.record(step, predicted, judgement) if judgement else step
    return step._replace(doubts=stages.doubts(step))
