"""Coefficients that satisfy C b = d, as b = origin + basis z with z free.

The estimate is made of z. So the constraints hold to rounding at every step, with nothing to
drift, and any form serves.
"""

from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._base import eps, input_eps, replace
from .._base.boundary import with_regressor_eps
from .._execution import scan
from .belief import Belief, Measurement, ScalarUpdate
from .forms import CovarianceForm, SquareRoot
from .numerics import (
    adjoint,
    beyond_last_bits,
    divide,
    hermitian,
    inverse,
    largest,
    outer,
    product,
)
from .qr import QR
from .start import Start
from .statistics import Statistic
from .triangle import Triangle


class Echelon(NamedTuple):
    """The rows [C d] after Gauss–Jordan elimination, and where their `pivots` are."""

    rows: Inexact[Array, "r n+k"]
    pivots: Bool[Array, "r n"]

    @staticmethod
    def of(C: Array, d: Array, rounds: int, favour: Float[Array, " n"]) -> "Echelon":
        """For so many `rounds`, or until only rounding is left of C.

        Each pivot is the largest entry that is left, times its column's `favour`.
        """
        n, size = C.shape[1], jax.lax.stop_gradient(jnp.abs(C).max(axis=1, keepdims=True))
        rows = jnp.concatenate([C, d], axis=1) / jnp.where(size > 0, size, 1)

        def eliminate(so_far: tuple, _: Array) -> tuple[tuple, None]:
            (rows, pivots), magnitude = so_far
            left = jnp.where(pivots.any(axis=1, keepdims=True), 0, jnp.abs(rows[:, :n]))
            pivot = largest((left * favour[None, :]).ravel()).reshape(left.shape)
            own = pivot.any(axis=1, keepdims=True)
            column = jnp.where(pivot.any(axis=0, keepdims=True), rows[:, :n], 0).sum(axis=1)
            row = divide(jnp.where(own, rows, 0).sum(0), jnp.where(own[:, 0], column, 0).sum())
            magnitude += jnp.abs(outer(column, row))
            rest = beyond_last_bits(rows - outer(column, row), 4 * magnitude, input_eps(C))
            return (Echelon(jnp.where(own, row[None], rest), pivots | pivot), magnitude), None

        start = Echelon(rows, jnp.zeros(C.shape, bool)), jnp.abs(rows)
        return scan(eliminate, start, jnp.arange(max(rounds, 1)), recompute=False)[0][0]

    @property
    def rank(self) -> Int[Array, ""]:
        return self.pivots.sum()

    @property
    def consistent(self) -> Bool[Array, ""]:
        """Whether each row that has no pivot says only that 0 = 0."""
        return jnp.all(self.pivots.any(axis=1, keepdims=True) | (self.rows == 0))


class Surface(NamedTuple):
    """Where the constraints hold. z is the coefficients that are `free`, and the rest follow."""

    origin: Inexact[Array, "n k"]
    basis: Inexact[Array, "n free"]
    free: Bool[Array, " n"]

    @staticmethod
    def of(C: Array, d: Array, rank: int, favour: Float[Array, " n"]) -> "Surface":
        """Solved for the coefficients in `favour`. If none is free, a column of zeros stands in."""
        (rows, pivots), n = Echelon.of(C, d, rank, favour), C.shape[1]
        solved, free = pivots.T.astype(rows.dtype) @ rows, ~pivots.any(axis=0)
        basis = _packed(jnp.eye(n, dtype=rows.dtype) - solved[:, :n], free, max(n - rank, 1))
        return Surface(solved[:, n:], basis, free)

    def free_rows(self, x: Inexact[Array, "n k"]) -> Inexact[Array, "free k"]:
        return _packed(x.T, self.free, self.basis.shape[1]).T

    def holding(self, free: Belief) -> "Constrained":
        """The belief about b, given that about z."""
        return Constrained(self.origin + self.basis @ free.mean, free, self)

    def regressors(self, X: Inexact[Array, "*rows n"]) -> Inexact[Array, "*rows free"]:
        """Those of z. Rounding must not pass for a regressor where the constraints leave none."""
        terms = 4 * jnp.abs(X) @ jnp.abs(self.basis)
        return beyond_last_bits(X @ self.basis, terms, input_eps(X) / 16)

    def measurement(self, measurement: Measurement) -> Measurement:
        """The same measurement, of z."""
        H, y, *rest = measurement
        return Measurement(self.regressors(H), y - H @ self.origin, *rest)

    def samples(self, samples: Inexact[Array, "rows n+k"]) -> Inexact[Array, "rows free+k"]:
        """The same rows [x y], for z."""
        X, y = samples[:, : len(self.basis)], samples[:, len(self.basis) :]
        return jnp.concatenate([self.regressors(X), y - X @ self.origin], axis=1)

    def triangle(self, whole: Triangle) -> Triangle:
        """What a factored prior for b says of z."""
        free, k = self.basis.shape[1], self.origin.shape[1]
        d, rows = jnp.zeros(free, whole.d.dtype), jnp.zeros((free, free + k), whole.rows.dtype)
        nothing = QR.holding(Triangle(d, rows))
        return Statistic.of(nothing).extend(self.samples(whole.equations()), whole.d).triangle

    def given(self, prior: Belief, C: Array, d: Array) -> "Constrained":
        """A `prior` for b, given that C b = d, in the same form."""
        if not isinstance(prior, CovarianceForm):
            return self.holding(QR.holding(self.triangle(cast(QR, prior).triangle)))
        exact = Measurement(C, d, jnp.zeros(len(C), C.real.dtype), jnp.ones(len(C), bool))
        with with_regressor_eps(input_eps(C)):
            belief, correction = SquareRoot.like(prior, C.dtype).update(exact)
        P, directions = map(self.free_rows, belief.moments())
        # A prior that is certain of something else must not pass.
        z, P = jnp.where(correction.ok, self.free_rows(belief.mean), jnp.nan), self.free_rows(P.T).T
        directions = _packed(directions, (directions != 0).any(axis=0), len(z))
        start = prior.start and Start.spanning(z, directions)
        return self.holding(type(prior)(z, P, start).with_cov(P))


class Constrained(Belief):
    """A belief about b that is held as one about z."""

    mean: Inexact[Array, "n k"]
    free: Belief
    surface: Surface

    def moments(self) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n free"]]:
        (P, directions), basis = self.free.moments(), self.surface.basis
        return hermitian(basis @ P @ adjoint(basis)), product(basis, directions)

    def with_start(self) -> Self:
        return replace(self, free=self.free.with_start())

    @property
    def identified(self) -> Bool[Array, ""]:
        return self.free.identified

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.free.ok

    def project(self, H: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m m"], Bool[Array, " m"]]:
        return self.free.project(self.surface.regressors(H))

    def discount(self, factor: Float[Array, ""]) -> Self:
        return replace(self, free=self.free.discount(factor))

    def discount_along(self, x: Inexact[Array, " n"], factor: Float[Array, ""]) -> Self:
        """Along x as it is projected onto the surface."""
        basis = self.surface.basis
        x = self.surface.regressors(x) @ inverse(adjoint(basis) @ basis)[0]
        return replace(self, free=self.free.discount_along(x, factor))

    def restart(self, cov: Inexact[Array, "n n"]) -> Self:
        basis = self.surface.basis
        given = inverse(adjoint(basis) @ inverse(cov)[0] @ basis)[0]
        return replace(self, free=self.free.restart(given))

    def observe_each(self, H: Array, white: Measurement) -> tuple[Self, ScalarUpdate]:
        surface = self.surface
        free, parts = self.free.observe_each(surface.regressors(H), surface.measurement(white))
        belief = replace(self, mean=surface.holding(free).mean, free=free)
        return belief, parts._replace(gain=parts.gain @ surface.basis.T)


def favouring_small(X: Inexact[Array, "rows n"]) -> Float[Array, " n"]:
    """The `favour` to solve for the coefficients of small regressors, where it is known which are.

    Their regressors are subtracted from the others, and a large one would swamp those.
    """
    sizes = jax.lax.stop_gradient(jnp.abs(X).max(axis=0, initial=0))
    most = jnp.where(sizes.any(), sizes.max(), 1)
    return jnp.where(sizes > 0, most / jnp.maximum(sizes, eps(X) ** 2 * most), 0.5)


def free_part(belief: Belief) -> Belief:
    """The belief that is in one of the forms: that about z, if there are constraints."""
    return belief.free if isinstance(belief, Constrained) else belief


def with_free_part(belief: Belief, free: Belief) -> Belief:
    return belief.surface.holding(free) if isinstance(belief, Constrained) else free


def surface_of(belief: Belief) -> Surface | None:
    return belief.surface if isinstance(belief, Constrained) else None


def _packed(matrix: Array, kept: Bool[Array, " n"], size: int) -> Array:
    """The columns that are `kept`, in order, and then zeros up to `size`."""
    places = kept[:, None] & (kept.cumsum()[:, None] == jnp.arange(1, size + 1)[None, :])
    return matrix @ places.astype(matrix.dtype)
