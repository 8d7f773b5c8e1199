"""The forgetting factor, and the strategy that is nothing more."""

from typing import Any

from jaxtyping import Array, PyTree

from .._base import checks, per_step
from .._math.belief import Belief
from .stages import Strategy


class Factored(Strategy):
    """A strategy built on a forgetting factor."""

    factor: Array

    def __init__(self, factor: per_step.Varying):
        self.factor = per_step.varying("factor", factor)

    def _check(self) -> checks.Flag:
        return _check_factor("factor", self.factor)


class Exponential(Strategy):
    """What a plain number means as `forgetting`."""

    factor: Array

    def forget(self, belief: Belief, memory: PyTree, X: Array) -> tuple[Belief, PyTree]:
        return belief.discount(self.factor), memory

    def _check(self) -> checks.Flag:
        return _check_factor("forgetting", self.factor)


def _check_factor(name: str, factor: Any) -> checks.Flag:
    per_step.check_scalar(name, factor)
    values = per_step.entries(factor)
    checks.real(name, values)
    fix = "It is the weight that the past keeps at each step: 0.98, say, or 1 to forget nothing."
    return checks.require(name, values, lambda _, x: (x > 0) & (x <= 1), "in (0, 1]", fix)
