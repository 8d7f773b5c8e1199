"""The "qr" form: a belief that is held as a factor of P⁻¹."""

from typing import Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact

from .._base import eps, regressor_eps, replace
from .._execution import loop, seldom, when
from . import diffuse
from .belief import BeliefForm, Measurement, ScalarUpdate
from .numerics import abs2, adjoint, divide, ldl, outer, substitute, zeroed
from .stuck import Excitation
from .triangle import Triangle, smallest

#: The floor of a provisional pivot: one that is within the regressors' rounding, or just above it.
COLLINEAR, UNCONFIRMED = -1.0, -2.0
#: A pivot is confirmed once it is this many times that rounding.
CLEAR = 16


class QR(BeliefForm):
    """A `Triangle`, and its solution.

    A pivot that nothing renews is forgotten down to its `floor`, ε² of what it was, and
    no further: any new sample then outweighs it, and it cannot underflow. `age` is the
    length of the memory that forgetting has built up.

    Regressors that came in a coarser type than the work may be collinear up to their rounding. Only
    many samples can show that, so the triangle takes in all of them. A pivot that may be no more
    than that rounding is provisional, which a negative floor marks. The solution leaves it out for
    as long as it is `COLLINEAR`.

    In float32 the steps of a long memory fall below the last digit of a regressor that is far from
    zero. So there, what the rows have `lost` is kept until it adds up.
    """

    mean: Inexact[Array, "n k"]
    triangle: Triangle
    floor: Float[Array, " n"]
    age: Float[Array, ""]
    excitation: Excitation
    lost: Inexact[Array, "n n+k"] | None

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
        age, zeros = jnp.zeros((), triangle.d.dtype), jnp.zeros_like(triangle.d)
        mean = triangle.solve()
        excitation = Excitation(zeros, zeros, jax.lax.stop_gradient(mean))
        return cls(mean, triangle, _floor(triangle.d), age, excitation, nothing_lost(triangle.rows))

    def astype(self, dtype: DTypeLike) -> Self:
        """With its coefficients in `dtype`, which has the precision of the rest."""
        rows, lost = self.triangle.rows.astype(dtype), self.lost
        if (fresh := nothing_lost(rows)) is None and lost is not None:
            rows += lost
        return replace(
            self,
            mean=self.mean.astype(dtype),
            triangle=self.triangle._replace(rows=rows),
            excitation=self.excitation._replace(anchor=self.excitation.anchor.astype(dtype)),
            lost=fresh if fresh is None or lost is None else lost.astype(dtype),
        )

    def checking_rank(self) -> Self:
        """One that is `holding` a triangle of samples, with any collinear pivots provisional."""
        return self._judged(self.triangle.d > 0) if _is_coarser(self.floor) else self

    def _judged(self, suspect: Bool[Array, " n"]) -> Self:
        """With these pivots provisional if they are near to rounding, and left out if within it."""
        fixed = jax.lax.stop_gradient(self.triangle)

        def near() -> Array:
            return jnp.any(suspect & (fixed.d <= CLEAR * fixed.rounding()))

        def judge() -> tuple[Array, Array]:
            triangle, clarity = self.triangle.without_collinear(suspect | (self.floor == 0))
            floor = jnp.where(clarity > CLEAR, _floor(self.triangle.d), UNCONFIRMED)
            floor = jnp.where(clarity > 1, floor, COLLINEAR)
            return triangle.solve(), jnp.where(suspect, floor, self.floor)

        needed = when(suspect.any(), near, lambda: jnp.array(False))
        mean, floor = when(needed, seldom(judge), lambda: (self.mean, self.floor))
        return replace(self, mean=mean, floor=floor)

    def _solved(self) -> Triangle:
        """The triangle whose solution is `mean`."""
        return _confirmed(self.triangle, self.floor) if _is_coarser(self.floor) else self.triangle

    def moments(self) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
        V, directions = (triangle := self._solved()).inverse()
        return divide(V, triangle.d[None, :]) @ adjoint(V), directions

    @property
    def identified(self) -> Bool[Array, ""]:
        return jnp.all((self.triangle.d > 0) & (self.floor != COLLINEAR))

    @property
    def ok(self) -> Bool[Array, ""]:
        return jnp.all(self.triangle.d < jnp.inf)

    def project(self, H: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m m"], Bool[Array, " m"]]:
        V, directions = (triangle := self._solved()).inverse()
        HV, d = H @ V, triangle.d[None, :]
        if _is_coarser(d):  # A pivot that has faded would magnify the rounding of H.
            rounding = abs2(4 * regressor_eps(d) * jnp.abs(H) @ jnp.abs(V))
            HV = zeroed((abs2(HV) <= rounding) & (d <= regressor_eps(d) * self._usual[None, :]), HV)
        return divide(HV, d) @ adjoint(HV), diffuse.seen_by(H, directions)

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
        mean, rounding = belief.triangle.solve(), regressor_eps(H) * (4 + self._slack)
        excitation, triangle = self.excitation.hold(
            belief.triangle, mean, white, self.age, rounding
        )
        belief = replace(belief, mean=mean, triangle=triangle, excitation=excitation)
        if not _is_coarser(H):
            return belief, parts
        # These pivots are new, or provisional, or so swamped by the sample as to be new.
        return belief._judged(belief.floor > 4 * self.floor), parts

    @property
    def _usual(self) -> Float[Array, " n"]:
        """What a sample added to each pivot. The floor remembers it from when one last did."""
        return self.floor / (eps(self.floor) ** 2 * jnp.maximum(self.age, 1))

    @property
    def _slack(self) -> Float[Array, ""]:
        return jnp.minimum(self.age, regressor_eps(self.age) ** -0.5 / 2)

    def _observe(self, h: Array, y: Array, r: Array, present: Array) -> tuple[Self, ScalarUpdate]:
        sample = jnp.concatenate([h, y])
        new, error, w, lost = self.triangle.rotate(
            sample, divide(1.0, r), self._slack, present=present, usual=self._usual, lost=self.lost
        )
        floor = jnp.where(new.d != self.triangle.d, _floor(new.d), self.floor)
        belief = replace(self, triangle=new, floor=floor, lost=lost)
        # K = P hᴴ / r, with the new P.
        scaled = divide(substitute(new.U.T, h, lower=True), new.d).conj()
        K = jnp.where(present, divide(substitute(new.U, scaled, lower=False), r), 0)
        pins = w < smallest(w)
        return belief, ScalarUpdate(error, divide(1.0, jnp.where(pins, 0, w)), pins, K)


def _is_coarser(x: Array) -> bool:
    """Whether the regressors came in a coarser type than that of `x`."""
    return regressor_eps(x) > eps(x)


@jax.jit  # A step asks for it several times, and this way traces it once.
def _confirmed(triangle: Triangle, floor: Float[Array, " n"]) -> Triangle:
    without = seldom(lambda: triangle.without_collinear(floor <= 0)[0])
    return when(jnp.any(floor == COLLINEAR), without, lambda: triangle)


def nothing_lost(rows: Inexact[Array, "n n+k"]) -> Inexact[Array, "n n+k"] | None:
    return jnp.zeros_like(rows) if eps(rows) > 1e-10 else None


def _floor(d: Float[Array, " n"]) -> Float[Array, " n"]:
    floor = jnp.minimum(jnp.maximum(eps(d) ** 2 * d, smallest(d)), d)
    return jax.lax.stop_gradient(floor)
