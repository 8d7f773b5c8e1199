"""The running estimate of the noise by which a robust `RLS` judges its samples.

It is a mean of squared errors, like the plain one, but for two things. An error that is wild
counts as an ordinary one, unless many come in a row. And the tth error has weight t, so that the
first few, which nothing could judge, are soon forgotten.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base import eps, input_eps, regressor_eps, select
from .._filtering.rule import Judgement
from .._filtering.state import Carry
from .._math.numerics import abs2, divide
from .._math.statistics import SumOfSquares

#: An error is wild beyond so many standard deviations. That trims 0.1% off a Gaussian's variance.
WILD = 4
#: Each wild error in a row counts for this much more than the last: the noise may have grown.
GROWTH, LONGEST = 1.5, 100


class Readings(NamedTuple):
    """What is remembered of each output, to tell which of its errors are wild.

    Attributes:
        surprises: How many in a row were.
        last: The last y.
        resolution: The least by which y has changed, or zero.
        held: Whether the last y was the same as the one before.
    """

    surprises: Int[Array, " k"]
    last: Float[Array, " k"]
    resolution: Float[Array, " k"]
    held: Bool[Array, " k"]

    @staticmethod
    def empty(residuals: SumOfSquares) -> "Readings":
        zeros = jnp.zeros_like(residuals.squares)
        return Readings(zeros.astype(jnp.int32), zeros, zeros, zeros != 0)

    def after(self, y: Array) -> Self:
        reading = jax.lax.stop_gradient(y.real + y.imag).sum(axis=0)
        change = jnp.abs(reading - self.last)
        finer = (change > 0) & ((change < self.resolution) | (self.resolution == 0))
        resolution = jnp.where(finer, change, self.resolution)
        return self._replace(last=reading, resolution=resolution, held=change == 0)


def level(carry: Carry, X: Array) -> Float[Array, " k"]:
    """The variance to judge a sample by, or zero if there is none. It is rounding at the least."""
    squares, count = carry.residuals
    coef = carry.belief.mean
    of_terms = max(8 * eps(X), regressor_eps(X) / 4) * jnp.abs(X) @ jnp.abs(coef)
    rounding = abs2(jnp.maximum(of_terms, input_eps(X) / 4 * jnp.abs(X @ coef)).max(axis=0))
    return jnp.where(count > 0, jnp.maximum(divide(squares, count), rounding), 0)


def learn(
    before: SumOfSquares, readings: Readings, judgement: Judgement, y: Array
) -> tuple[SumOfSquares, Readings]:
    """The estimate and the readings after a sample that has been judged."""
    size, after = jnp.abs(judgement.trial.standardized), readings.after(y)
    # A coarse sensor may seldom move, and is then as noisy as its rounding, and not free of noise.
    coarse = jnp.where(readings.held, after.resolution**2 / 12, 0)
    usual = jnp.maximum(jnp.asarray(judgement.noise), coarse)[None, :]
    wild = (usual > 0) & (size**2 > WILD**2 * usual)
    most = jnp.where(wild, usual, 1) * GROWTH ** readings.surprises[None, :].astype(size.dtype)
    squares = (jnp.where(wild, jnp.minimum(size, jnp.sqrt(most)), size) ** 2).sum(axis=0)

    new = judgement.trial.scored[:, 0].sum(dtype=size.dtype)
    count, old = before.count + new, divide(before.squares, before.count)
    mean = old + divide(2 * (squares - new * old), count + new)
    surprises = jnp.where(wild.any(axis=0), jnp.minimum(readings.surprises + 1, LONGEST), 0)
    readings = select(new > 0, after._replace(surprises=surprises), readings)
    return SumOfSquares(count * mean, count), readings
