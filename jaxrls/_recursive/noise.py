"""The running estimate of the noise by which a robust `RLS` judges its samples.

It is a mean of squared errors, like the plain one, but for two things. An error that is wild
counts as an ordinary one, unless many come in a row. And the tth error has weight t, so that the
first few, which nothing could judge, are soon forgotten.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._base import eps
from .._filtering.state import Carry
from .._math.belief import Correction
from .._math.numerics import abs2, divide
from .._math.statistics import SumOfSquares

#: An error is wild beyond so many standard deviations. That trims 0.1% off a Gaussian's variance.
WILD = 4
#: Each wild error in a row counts for this much more than the last: the noise may have grown.
GROWTH, LONGEST = 1.5, 100


def level(carry: Carry, X: Array) -> Float[Array, " k"]:
    """The variance to judge a sample by, or zero if there is none. It is rounding at the least."""
    squares, count = carry.residuals
    rounding = abs2(8 * eps(X) * (jnp.abs(X) @ jnp.abs(carry.belief.mean)).max(axis=0))
    return jnp.where(count > 0, jnp.maximum(divide(squares, count), rounding), 0)


def learn(
    before: SumOfSquares, level: Float[Array, " k"], surprises: Int[Array, " k"], trial: Correction
) -> tuple[SumOfSquares, Int[Array, " k"]]:
    """The estimate after the errors of an unweighted `trial`, and the count of `surprises`."""
    size, usual = jnp.abs(trial.standardized), level[None, :]
    wild = (usual > 0) & (size**2 > WILD**2 * usual)
    most = jnp.sqrt(jnp.where(wild, usual, 1) * GROWTH ** surprises[None, :].astype(size.dtype))
    squares = (jnp.where(wild, jnp.minimum(size, most), size) ** 2).sum(axis=0)
    new = trial.scored[:, 0].sum(dtype=size.dtype)
    count, old = before.count + new, divide(before.squares, before.count)
    mean = old + divide(2 * (squares - new * old), count + new)
    surprises = jnp.where(
        wild.any(axis=0), jnp.minimum(surprises + 1, LONGEST), surprises * (new == 0)
    )
    return SumOfSquares(count * mean, count), surprises
