"""All that least squares needs to know of a set of samples. Such sets add up."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._base import by_row, eps
from .._execution import compiled, loop
from .belief import Correction
from .numerics import abs2, divide
from .qr import QR
from .triangle import Triangle


class SumOfSquares(NamedTuple):
    """The sum of squared standardized errors, and how many there were."""

    squares: Float[Array, " k"]
    count: Float[Array, ""]  # type: ignore[assignment]

    @staticmethod
    def empty(mean: Inexact[Array, "n k"]) -> "SumOfSquares":
        dtype = mean.real.dtype
        return SumOfSquares(jnp.zeros(mean.shape[1], dtype), jnp.zeros((), dtype))

    def plus(self, squares: Array, count: Array) -> "SumOfSquares":
        return SumOfSquares(self.squares + squares, self.count + count.astype(self.count.dtype))

    def score(self, correction: Correction) -> "SumOfSquares":
        return self.plus(correction.squares.sum(axis=0), correction.scored[:, 0].sum())

    def discount(self, factor: Float[Array, ""]) -> "SumOfSquares":
        # A long gap must not fade both to zero, and lose their ratio.
        factor = jnp.where(self.count < eps(self.count), 1, factor)
        return SumOfSquares(factor * self.squares, factor * self.count)


class Statistic(NamedTuple):
    """A sufficient statistic: the factored problem, and what no coefficients can explain."""

    triangle: Triangle
    residuals: SumOfSquares

    @staticmethod
    def of(prior: QR) -> "Statistic":
        return Statistic(prior.triangle, SumOfSquares.empty(prior.mean))

    def add(self, sample: Array, weight: Array, slack: Any = 0.0, first: int = 0) -> Self:
        """With one more sample. The arguments are those of `Triangle.rotate`."""
        triangle, error, w, _ = self.triangle.rotate(sample, weight, slack, first)
        return type(self)(triangle, self.residuals.plus((w * error * error.conj()).real, w > 0))

    def extend(self, samples: Inexact[Array, "m n+k"], weights: Float[Array, " m"]) -> Self:
        return loop(lambda so_far, row: (so_far.add(*row), None), self, (samples, weights))[0]

    def join(self, other: "Statistic") -> "Statistic":
        """The statistic of both sets. It only ever adds, so nothing can cancel."""
        start = Statistic(self.triangle, self.residuals.plus(*other.residuals))
        # The rows of a factor carry the rounding of all the samples behind them.
        slack = 4 * jnp.sqrt(start.residuals.count + 1)

        def add(statistic: Statistic, row: tuple) -> tuple[Statistic, None]:
            i, equation, weight = row
            return statistic.add(equation, weight, slack, i if isinstance(i, int) else 0), None

        d = other.triangle.d
        return loop(add, start, (range(len(d)), other.triangle.equations(), d))[0]


@compiled
def mean_square(errors: Array, counts: Array, weights: Any, ok: Array) -> Float[Array, ""]:
    """The mean square of the errors that count, with `weights` by row, or NaN unless `ok`."""
    weights = jnp.asarray(weights).astype(errors.real.dtype)
    weights = jnp.where(counts, by_row(weights, errors), 0)
    squares = abs2(jnp.where(weights > 0, errors, 0))
    return jnp.where(ok, divide((weights * squares).sum(), weights.sum()), jnp.nan)
