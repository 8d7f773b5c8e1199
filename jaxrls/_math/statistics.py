"""All that least squares needs to know of a set of samples. Such sets add up."""

import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._base import by_row, common_dtype, eps, precise
from .._execution import loop
from .belief import Correction, Measurement, decorrelate
from .numerics import abs2, divide, outer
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


class Variation(NamedTuple):
    """The total `weight` of some y, their mean, and their sum of `squares` about it.

    A negative weight says that they are not known, nor then those of any set that has them.
    `prior` is the weight that a prior has beside them.
    """

    weight: Float[Array, ""]
    mean: Inexact[Array, " k"]
    squares: Float[Array, " k"]
    prior: Float[Array, ""]

    @staticmethod
    def empty(mean: Inexact[Array, "n k"], prior: bool) -> "Variation":
        zeros = jnp.zeros_like(mean[0])
        return Variation(zeros[0].real, zeros, zeros.real, jnp.asarray(prior, zeros.real.dtype))

    @staticmethod
    def unknown(residuals: SumOfSquares, dtype: Any) -> "Variation":
        zeros, none = map(jnp.zeros_like, residuals)
        return Variation(none - 1, zeros.astype(dtype), zeros, none)

    @staticmethod
    def of(y: Inexact[Array, "m k"], weights: Array, ones: Array | None = None) -> "Variation":
        """If y has been decorrelated, `ones` is what that made of a constant."""
        none = jnp.zeros((), weights.dtype)
        if len(y) == 1:
            return Variation(weights[0], y[0], jnp.zeros_like(y[0].real), none)
        ones = jnp.ones_like(weights) if ones is None else ones
        total = weights @ abs2(ones)
        mean = divide((weights * ones.conj()) @ y, total.astype(y.dtype))
        return Variation(total, mean, weights @ abs2(y - outer(ones, mean)), none)

    @staticmethod
    def of_measurement(measurement: Measurement) -> "Variation":
        constant = measurement._replace(H=jnp.ones_like(measurement.H[:, :1]))
        ones, y, r, present = decorrelate(constant)[0]
        return Variation.of(y, jnp.where(present, divide(1.0, r), 0), ones[:, 0])

    def discount(self, factor: Float[Array, ""]) -> "Variation":
        own = jnp.where(self.weight < jnp.finfo(self.weight.dtype).tiny ** 0.5, 1, factor)
        return Variation(own * self.weight, self.mean, own * self.squares, factor * self.prior)

    def join(self, other: "Variation") -> "Variation":
        """That of both sets, by Chan's formula, in which no large mean cancels."""
        total = jnp.where(
            jnp.minimum(self.weight, other.weight) < 0, -1, self.weight + other.weight
        )
        share = divide(other.weight, jnp.where(total < 0, 0, total))
        step = jnp.where(share > 0, other.mean - self.mean, 0)
        squares = self.squares + other.squares + (self.weight * share * step * step.conj()).real
        return Variation(total, self.mean + share * step, squares, self.prior + other.prior)

    def r2(self, unexplained: Float[Array, " k"]) -> Float[Array, " k"]:
        return jnp.where(
            (self.weight > 0) & (self.squares > 0), 1 - divide(unexplained, self.squares), jnp.nan
        )


class Statistic(NamedTuple):
    """A sufficient statistic: the factored problem, and what no coefficients can explain.

    It has the `variation` of its y too, if that is kept track of.
    """

    triangle: Triangle
    residuals: SumOfSquares
    variation: Any = None

    @staticmethod
    def of(prior: QR) -> "Statistic":
        return Statistic(prior.triangle, SumOfSquares.empty(prior.mean))

    def add(self, sample: Array, weight: Array, slack: Any = 0.0, first: int = 0) -> Self:
        """With one more sample. The arguments are those of `Triangle.rotate`."""
        triangle, error, w, _ = self.triangle.rotate(sample, weight, slack, first)
        residuals = self.residuals.plus((w * error * error.conj()).real, w > 0)
        return self._replace(triangle=triangle, residuals=residuals)

    def extend(
        self, samples: Inexact[Array, "m n+k"], weights: Float[Array, " m"], variation: Any = None
    ) -> Self:
        start = self._replace(variation=self.variation and self.variation.join(variation))
        return loop(lambda so_far, row: (so_far.add(*row), None), start, (samples, weights))[0]

    def join(self, other: "Statistic") -> "Statistic":
        """The statistic of both sets. It only ever adds, so nothing can cancel."""
        variation = self.variation and self.variation.join(other.variation)
        start = Statistic(self.triangle, self.residuals.plus(*other.residuals), variation)
        # The rows of a factor carry the rounding of all the samples behind them.
        slack = 4 * jnp.sqrt(start.residuals.count + 1)

        def add(statistic: Statistic, row: tuple) -> tuple[Statistic, None]:
            i, equation, weight = row
            return statistic.add(equation, weight, slack, i if isinstance(i, int) else 0), None

        d = other.triangle.d
        return loop(add, start, (range(len(d)), other.triangle.equations(), d))[0]


@functools.partial(precise, typed_by=lambda errors, *_: errors)
def mean_square(errors: Array, counts: Array, weights: Any, ok: Array) -> Float[Array, ""]:
    """The mean square of the errors that count, with `weights` by row, or NaN unless `ok`."""
    errors = errors.astype(common_dtype(errors))
    weights = jnp.asarray(weights).astype(errors.real.dtype)
    weights = jnp.where(counts, by_row(weights, errors), 0)
    squares = abs2(jnp.where(weights > 0, errors, 0))
    return jnp.where(ok, divide((weights * squares).sum(), weights.sum()), jnp.nan)
