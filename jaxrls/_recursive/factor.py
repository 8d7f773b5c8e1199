"""The forgetting factor, and the strategy that is nothing more."""

from typing import ClassVar

from jaxtyping import Array, PyTree

from .._base import checks, per_step
from .._math.belief import Belief
from .stages import Strategy

_MEANING = "It is the weight that the past keeps at each step: 0.98, say, or 1 to forget nothing."


class Factored(Strategy):
    """A strategy built on a forgetting factor."""

    factor: Array
    _argument = "factor"
    #: Whether each step uses `factor`, and not one that it has found.
    _is_given: ClassVar[bool] = True

    def __init__(self, factor: per_step.Varying):
        self.factor = per_step.varying("factor", factor)

    def _check(self) -> checks.Flag:
        name, values = self._argument, per_step.entries(self.factor)
        per_step.check_scalar(name, self.factor)
        checks.real(name, values)
        return checks.require(name, values, lambda _, x: (x > 0) & (x <= 1), "in (0, 1]", _MEANING)


class Exponential(Factored):
    """What a plain number means as `forgetting`."""

    _argument = "forgetting"
    _is_least_squares = True

    def forget(self, belief: Belief, memory: PyTree, X: Array) -> tuple[Belief, PyTree]:
        return belief.discount(self.factor), memory


def takes_a_factor(strategy: object) -> bool:
    return isinstance(strategy, Factored) and strategy._is_given
