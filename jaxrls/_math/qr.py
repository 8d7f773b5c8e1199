"""The "qr" form: Gentleman's square-root-free Givens rotations on a factor of P⁻¹."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._base import eps, replace
from .._execution import after, loop, when, zeros_until
from . import diffuse
from .belief import Belief, Measurement, ScalarUpdate, with_infinite
from .numerics import abs2, adjoint, divide, ldl, outer, root, straight_through, substitute


class Rotated(NamedTuple):
    """A triangle with one more sample, that sample's innovation, and 1 / its variance."""

    triangle: "Triangle"
    error: Inexact[Array, " k"]
    precision: Float[Array, ""]


class Triangle(NamedTuple):
    """The least-squares problem Σ dᵢ |((I + U) b − z)ᵢ|², with `rows` = [U z].

    U is strictly upper triangular, so P⁻¹ = (I + U)ᴴ diag(d) (I + U). Where d is zero,
    nothing is known and the row is zero.
    """

    d: Float[Array, " n"]
    rows: Inexact[Array, "n n+k"]

    @property
    def U(self) -> Inexact[Array, "n n"]:
        return self.rows[:, : len(self.d)]

    def equations(self) -> Inexact[Array, "n n+k"]:
        """[I + U, z]: n samples that, with weights d, say all that the data said."""
        return self.rows + jnp.eye(len(self.d), self.rows.shape[1], dtype=self.rows.dtype)

    def column_squares(self) -> Float[Array, " n"]:
        """The weighted sum of squares of each regressor, less its own pivot."""
        return ((self.d[:, None] * self.U.conj()) * self.U).real.sum(0)

    def solve(self) -> Inexact[Array, "n k"]:
        return substitute(self.U, self.rows[:, len(self.d) :], lower=False)

    def rotate(
        self,
        sample: Inexact[Array, " n+k"],
        weight: Float[Array, ""],
        slack: Array | float = 0.0,
        first: int = 0,
        present: Bool[Array, ""] | bool = True,
    ) -> Rotated:
        """Add the sample [x y].

        When the input stops exciting a direction, all that elimination leaves of it is
        rounding error. Taking that for information is what winds RLS up, so it counts
        as zero. Forgetting lets rounding build up to `slack` units in the last place.
        The entries of `sample` before `first` are taken to be zero. A sample that is not
        `present` is only predicted.
        """
        n, width = self.rows.shape
        tolerance = eps(sample) * (4 + slack)
        # A new pivot must also stand clear of the rounding in its whole column.
        squares = when(jnp.any(self.d == 0), self.column_squares, lambda: jnp.zeros_like(self.d))
        least = eps(sample) ** 1.5 * squares + _smallest(self.d)

        def eliminate(carry: tuple, pivot: tuple) -> tuple[tuple, tuple[Array, Array]]:
            (v, magnitude, w), (i, d, row, least) = carry, pivot
            x, size = v[i - width], magnitude[i - width]
            noise = jnp.abs(x) <= tolerance * size
            noise |= (d == 0) & ((w * x * x.conj()).real <= least)
            # A zero that the data really holds keeps its derivative.
            starved = noise & (d <= tolerance * weight * size**2)
            x = straight_through(jnp.where(noise, 0, x), jnp.where(starved, 0, x))

            wx = w * x.conj()
            new_d = d + (wx * x).real
            scale = divide(1.0, new_d)
            c, s = d * scale, wx * scale
            c = jnp.where(new_d == d, straight_through(jnp.ones_like(d), c), c)
            v, magnitude, row = (after(i, width, a) for a in (v, magnitude, row))
            rest = v - x * row
            # Equal in theory: row + s rest keeps small steps, c row + s v survives large ones.
            kept, s = jnp.where(present & (c <= 0.5), c, 1), jnp.where(present, s, 0)
            new_row = zeros_until(i, width, kept * row + s * jnp.where(c <= 0.5, v, rest))
            magnitude += jnp.maximum(jnp.abs(x), jnp.abs(sample[i])) * jnp.abs(row)
            return (rest, magnitude, w * c), (jnp.where(present, new_d, d), new_row)

        start = sample, jnp.abs(sample), weight
        pivots = range(first, n), self.d[first:], self.rows[first:], least[first:]
        (rest, _, w), (d, rows) = loop(eliminate, start, pivots)
        if first:
            d = jnp.concatenate([self.d[:first], d])
            rows = jnp.concatenate([self.rows[:first], rows])
        return Rotated(Triangle(d, rows), rest[n - width :], w)

    def inverse(self) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
        """V = (I + U)⁻¹, so that P = V diag(1 / d) Vᴴ, and the directions where d is zero."""
        identity = jnp.eye(len(self.d), dtype=self.rows.dtype)
        V = substitute(self.U, identity, lower=False)
        size = jnp.abs(V) * root(self.column_squares() + self.d)[:, None]
        clear = (size > eps(V) ** (2 / 3) * size.max(0)[None, :]) | (identity == 1)
        return V, jnp.where(clear & (self.d == 0)[None, :], V, 0)


class QR(Belief):
    """A `Triangle`, and its solution.

    A pivot that nothing renews is forgotten down to its `floor`, ε² of what it was, and
    no further: any new sample then outweighs it, and it cannot underflow. `age` is the
    length of the memory that forgetting has built up.
    """

    mean: Inexact[Array, "n k"]
    triangle: Triangle
    floor: Float[Array, " n"]
    age: Float[Array, ""]

    @classmethod
    def of(cls, mean: Array, cov: Array, diffuse: Bool[Array, " n"] | None = None) -> Self:
        # Factored from the last state up, P = V diag(1 / d) Vᴴ with V upper triangular.
        L, variances = ldl(cov[::-1, ::-1])
        identity = jnp.eye(len(cov), dtype=cov.dtype)
        unit = substitute(L[::-1, ::-1], identity, lower=False)
        d = divide(1.0, variances[::-1])
        rows = jnp.concatenate([unit - identity, unit @ mean], axis=1)
        return cls.holding(Triangle(d, jnp.where((d > 0)[:, None], rows, 0)))

    @classmethod
    def holding(cls, triangle: Triangle) -> Self:
        return cls(triangle.solve(), triangle, _floor(triangle.d), jnp.zeros((), triangle.d.dtype))

    def moments(self) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
        V, directions = self.triangle.inverse()
        return divide(V, self.triangle.d[None, :]) @ adjoint(V), directions

    @property
    def cov(self) -> Inexact[Array, "n n"]:
        P, directions = self.moments()
        return with_infinite(P, diffuse.states(directions))

    @property
    def identified(self) -> Bool[Array, ""]:
        return jnp.all(self.triangle.d > 0)

    @property
    def ok(self) -> Bool[Array, ""]:
        return jnp.all(self.triangle.d < jnp.inf)

    def project(self, H: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m m"], Bool[Array, " m"]]:
        V, directions = self.triangle.inverse()
        HV = H @ V
        return divide(HV, self.triangle.d[None, :]) @ adjoint(HV), diffuse.seen_by(H, directions)

    def discount(self, factor: Float[Array, ""]) -> Self:
        d = jnp.where(factor * self.triangle.d < self.floor, self.floor, factor * self.triangle.d)
        return replace(self, triangle=self.triangle._replace(d=d), age=self._older(factor))

    def discount_along(self, x: Inexact[Array, " n"], factor: Float[Array, ""]) -> Self:
        # With g = (I + U) x and q = gᴴ D g, D becomes D − (1 − λ) D g gᴴ D / q. Its factors
        # follow from t[i], which is λ q plus (1 − λ) times the terms of q after i.
        d, equations, n = self.triangle.d, self.triangle.equations(), len(x)
        g = equations[:, :n] @ x.conj()
        terms, later = d * abs2(g), jnp.triu(jnp.ones((n, n), bool), 1)
        t = factor * terms.sum() + (1 - factor) * jnp.where(later, terms[None, :], 0).sum(1)
        shrink = jnp.where(t > 0, divide(t, t + (1 - factor) * terms), 1)
        mix = jnp.where(later, outer(divide((factor - 1) * g, t), d * g.conj()), 0)
        rows = jnp.where((d > 0)[:, None], self.triangle.rows + mix @ equations, 0)
        triangle = Triangle(jnp.maximum(d * shrink, self.floor), rows)
        return replace(self, triangle=triangle, age=self._older(factor))

    def restart(self, cov: Inexact[Array, "n n"]) -> Self:
        # A zero variance has no inverse, and must not pass for no knowledge.
        belief = super().restart(cov)
        d = jnp.where(belief.identified, belief.triangle.d, jnp.nan)
        return replace(belief, triangle=belief.triangle._replace(d=d))

    def _older(self, factor: Array) -> Array:
        return jax.lax.stop_gradient(jnp.where(factor < 1, factor * self.age + 1, self.age))

    def observe_each(self, H: Array, white: Measurement) -> tuple[Self, ScalarUpdate]:
        belief, parts = loop(lambda belief, row: belief._observe(*row), self, white)
        return replace(belief, mean=belief.triangle.solve()), parts

    def _observe(self, h: Array, y: Array, r: Array, present: Array) -> tuple[Self, ScalarUpdate]:
        slack = jnp.minimum(self.age, eps(h) ** -0.5 / 2)
        sample = jnp.concatenate([h, y])
        new, error, w = self.triangle.rotate(sample, divide(1.0, r), slack, present=present)
        floor = jnp.where(new.d != self.triangle.d, _floor(new.d), self.floor)
        belief = replace(self, triangle=new, floor=floor)
        # K = P hᴴ / r, with the new P.
        scaled = divide(substitute(new.U.T, h, lower=True), new.d).conj()
        K = jnp.where(present, divide(substitute(new.U, scaled, lower=False), r), 0)
        pins = w < _smallest(w)
        return belief, ScalarUpdate(error, divide(1.0, jnp.where(pins, 0, w)), pins, K)


def _smallest(x: Array) -> float:
    """A number just clear of underflow."""
    return 16 * float(jnp.finfo(x.dtype).tiny)


def _floor(d: Float[Array, " n"]) -> Float[Array, " n"]:
    floor = jnp.minimum(jnp.maximum(eps(d) ** 2 * d, _smallest(d)), d)
    return jax.lax.stop_gradient(floor)
