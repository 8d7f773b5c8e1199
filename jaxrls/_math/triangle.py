"""A factor of P⁻¹, and Gentleman's square-root-free Givens rotations on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._base import eps, regressor_eps
from .._execution import after, loop, mended, scan, when, zeros_until
from .numerics import abs2, divide, root, straight_through, substitute

#: A square below this share of another is faint beside it.
FAINT = 1 / 64


class Rotated(NamedTuple):
    """A triangle with one more sample, that sample's innovation, and 1 / its variance.

    `lost` is what rounding has kept out of its rows, if that is being counted.
    """

    triangle: "Triangle"
    error: Inexact[Array, " k"]
    precision: Float[Array, ""]
    lost: Inexact[Array, "n n+k"] | None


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
        *,
        present: Bool[Array, ""] | bool = True,
        usual: Float[Array, " n"] | None = None,
        lost: Inexact[Array, "n n+k"] | None = None,
    ) -> Rotated:
        """Add the sample [x y].

        When the input stops exciting a direction, all that elimination leaves of it is
        rounding error. Taking that for information is what winds RLS up, so it counts
        as zero. Rounding can build up to `slack` units in the last place. A regressor far from zero
        may truly vary by less, so that only applies to a pivot that has faded, or to a sample that
        is faint beside what the pivot's `usual` ones added to it. The rounding of a sample that
        came in a coarser type counts as zero only if it is far fainter still.

        The entries of `sample` before `first` are taken to be zero. A sample that is not `present`
        is only predicted. What earlier steps `lost` to rounding is added back, as Kahan does.
        """
        n, width = self.rows.shape
        tolerance = eps(sample) * (4 + slack)
        # A new pivot must also stand clear of the rounding in its whole column.
        squares = when(jnp.any(self.d == 0), self.column_squares, lambda: jnp.zeros_like(self.d))
        least = eps(sample) ** 1.5 * squares + smallest(self.d)

        given = regressor_eps(sample) if usual is not None else 0.0
        usual = jnp.zeros_like(self.d) if usual is None else usual

        def eliminate(carry: tuple, pivot: tuple) -> tuple[tuple, tuple]:
            (v, magnitude, w), (i, d, row, least, usual, lost) = carry, pivot
            x, size = v[i - width], magnitude[i - width]
            news, blur = (w * x * x.conj()).real, tolerance * size
            idle = (news <= FAINT * usual) | (d <= w * (FAINT * blur) ** 2)
            noise = jnp.abs(x) <= jnp.where(idle, blur, 4 * eps(sample) * size)
            noise |= (d == 0) & (news <= least)
            if given > eps(sample):
                blur = jnp.maximum(tolerance, 4 * given) * size
                noise |= (jnp.abs(x) <= blur) & (news <= given * usual)
            # A zero that the data really holds keeps its derivative.
            starved = noise & (d <= tolerance * weight * size**2)
            cleaned = straight_through(jnp.where(noise, 0, x), jnp.where(starved, 0, x))
            x = mended((jnp.abs(x) <= blur) | (d == 0), cleaned, x)

            wx = w * x.conj()
            new_d = d + (wx * x).real
            scale = divide(1.0, new_d)
            c, s = d * scale, wx * scale
            c = mended(new_d == d, straight_through(jnp.ones_like(d), c), c)
            v, magnitude, row = (after(i, width, a) for a in (v, magnitude, row))
            rest = v - x * row
            # Equal in theory: row + s rest keeps small steps, c row + s v survives large ones.
            large_step, s = present & (c <= 0.5), jnp.where(present, s, 0)
            move = s * rest if lost is None else s * rest + after(i, width, lost)
            new_row = mended(large_step, c * row + s * v, row + move)
            if lost is not None:
                missed = mended(large_step, jnp.zeros_like(row), move - (row + move - row))
                lost = zeros_until(i, width, jax.lax.stop_gradient(missed))
            magnitude += jnp.maximum(jnp.abs(x), jnp.abs(sample[i])) * jnp.abs(row)
            return (rest, magnitude, w * c), (
                jnp.where(present, new_d, d),
                zeros_until(i, width, new_row),
                lost,
            )

        start = sample, jnp.abs(sample), weight
        pivots = jax.tree.map(lambda x: x[first:], (self.d, self.rows, least, usual, lost))
        (rest, _, w), (d, rows, lost) = loop(eliminate, start, (range(first, n), *pivots))
        if first:
            d = jnp.concatenate([self.d[:first], d])
            rows = jnp.concatenate([self.rows[:first], rows])
        return Rotated(Triangle(d, rows), rest[n - width :], w, lost)

    def rounding(self) -> Float[Array, " n"]:
        """For each pivot, what the regressors' own rounding would add up to in it, at the most."""
        squares = self.column_squares() + self.d
        return regressor_eps(self.d) ** 2 * (squares + squares @ abs2(self.U))

    def without_collinear(
        self, suspect: Bool[Array, " n"]
    ) -> tuple["Triangle", Float[Array, " n"]]:
        """With zeros for the `suspect` pivots that are only `rounding`, and each one over that.

        What their rows have taken from the later columns goes back to those.
        """

        def drop(triangle: Triangle, own: Array) -> tuple[Triangle, Array]:
            (d, rows), fixed = triangle, jax.lax.stop_gradient(triangle)
            clarity = jnp.where(own, divide(fixed.d, fixed.rounding()), 0).sum()
            own &= suspect & (d > 0) & (clarity <= 1)
            row, weight = jnp.where(own[:, None], rows, 0).sum(axis=0), jnp.where(own, d, 0).sum()
            rest = Triangle(jnp.where(own, 0, d), jnp.where(own[:, None], 0, rows))
            return rest.rotate(row, weight, present=own.any()).triangle, clarity

        return scan(drop, self, jnp.eye(len(self.d), dtype=bool), recompute=False)

    def inverse(self) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
        """V = (I + U)⁻¹, so that P = V diag(1 / d) Vᴴ, and the directions where d is zero."""
        identity = jnp.eye(len(self.d), dtype=self.rows.dtype)
        V = substitute(self.U, identity, lower=False)
        size = jnp.abs(V) * root(self.column_squares() + self.d)[:, None]
        clear = (size > regressor_eps(V) ** (2 / 3) * size.max(0)[None, :]) | (identity == 1)
        return V, jnp.where(clear & (self.d == 0)[None, :], V, 0)


def smallest(x: Array) -> float:
    """A number just clear of underflow."""
    return 16 * float(jnp.finfo(x.dtype).tiny)
