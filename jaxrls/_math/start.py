"""The exact uninformed start: De Jong's augmented filter.

The state is x = a + A δ + noise(P). The ordinary filter runs on a and P as if δ were known,
so P never holds a huge number, and each of its innovations is a row of a regression for δ.
That regression is kept in coordinates that are independent, δⱼ ~ N(zⱼ, pⱼ), by Bierman's
update. A coordinate is `free` until a measurement pins it, and exact if that had no noise.

The covariance P + A diag(p) Aᴴ can be too ill conditioned to write down. It is formed for good,
or folded, only once it is not, and from then on the filter is the ordinary one.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._base import by_row, diagonal, diagonal_matrix, regressor_eps, select
from .._execution import scan, when
from . import diffuse
from .belief import Measurement, ScalarUpdate
from .numerics import (
    abs2,
    adjoint,
    beyond_rounding_if,
    divide,
    hermitian,
    ldl,
    root,
    sums_before,
    term_sizes,
)

#: The `order` of a coordinate that is free.
FREE = 2**30
#: A variance that is wide, if well conditioned, may yet meet a step that swamps the others. So
#: unless P is as wide, folding waits for this many measurements, or longer if steps may be uneven.
WAIT, LONG_WAIT, NEVER = 32, 1024, 2**31 - 1
#: Where no such step can come, it is tried as soon as nothing is free.
NO_WAIT = -(2**30)
#: Folding may magnify rounding by this much.
CONDITION = 1e3


class Start(NamedTuple):
    """What a belief keeps out of P. Once nothing `remains`, none of the rest has a meaning.

    Attributes:
        anchor: a.
        columns: A. Those that are not in use are zero.
        estimates: z, which is zero where δ is free.
        variances: p, likewise.
        order: Each coordinate's place, or `FREE`. One that is pinned moves to the last place.
        wait: How many more measurements to take before trying to fold.
        dropped: The largest share of a measurement that has been taken for rounding.
        blurred: Whether the estimate hangs on something that may be no more than that.
        remains: Whether any column is in use.
    """

    anchor: Inexact[Array, "n *k"]
    columns: Inexact[Array, "n n"]
    estimates: Inexact[Array, "n *k"]
    variances: Float[Array, " n"]
    order: Int[Array, " n"]
    wait: Int[Array, ""]
    dropped: Float[Array, ""]
    blurred: Bool[Array, ""]
    remains: Bool[Array, ""]

    @staticmethod
    def spanning(mean: Inexact[Array, "n *k"], directions: Inexact[Array, "n n"]) -> "Start":
        """From `mean`, with nothing known along the columns of `directions`."""
        free = jnp.any(directions != 0, axis=-2)
        remains = free.any(axis=-1)
        return Start(
            anchor=mean,
            columns=directions,
            estimates=jnp.zeros_like(mean),
            variances=jnp.zeros_like(free, mean.real.dtype),
            order=jnp.where(free, FREE, 0).astype(jnp.int32),
            wait=jnp.full_like(remains, WAIT, jnp.int32),
            dropped=jnp.zeros_like(remains, mean.real.dtype),
            blurred=jnp.zeros_like(remains),
            remains=remains,
        )

    def holding(self, prior: Inexact[Array, "n n"], draw: Array | None = None) -> Self:
        """A start that has seen nothing yet, with the finite part of the prior in it too.

        A standard normal `draw` moves the mean to a random point of that prior.
        """
        L, variances = ldl(prior[::-1, ::-1])
        L, variances, index = L[::-1, ::-1], variances[::-1], jnp.arange(len(L), dtype=jnp.int32)
        return self._replace(
            columns=jnp.where(self.free[None, :], self.columns, L + jnp.eye(len(L), dtype=L.dtype)),
            estimates=self.estimates if draw is None else root(variances) * draw,
            variances=variances,
            order=jnp.where(self.free, FREE, index),
            remains=jnp.array(True),
        )

    def waiting(self, measurements: int) -> Self:
        return self._replace(wait=jnp.full_like(self.wait, measurements))

    def astype(self, dtype: DTypeLike) -> Self:
        real = jnp.finfo(dtype).dtype
        anchor, columns, estimates = (x.astype(dtype) for x in self[:3])
        cast = self._replace(anchor=anchor, columns=columns, estimates=estimates)
        return cast._replace(
            variances=self.variances.astype(real), dropped=self.dropped.astype(real)
        )

    @property
    def free(self) -> Bool[Array, " n"]:
        return self.order == FREE

    @property
    def directions(self) -> Inexact[Array, "n n"]:
        """The columns that are free, and zeros in place of the others."""
        return jnp.where(self.free[None, :], self.columns, 0)

    @property
    def mean(self) -> Inexact[Array, "n *k"]:
        return self.anchor + self.columns @ self.estimates

    @property
    def spread(self) -> Float[Array, " n"]:
        """The diagonal of `cov()`."""
        return abs2(self.columns) @ self.variances

    def cov(self, H: Inexact[Array, "m n"] | None = None) -> Inexact[Array, "m m"]:
        """The finite covariance of A δ, or of H A δ."""
        A = self.columns if H is None else H @ self.columns
        return hermitian((A * self.variances[None, :]) @ adjoint(A))

    def unknown(self, P: Inexact[Array, "n n"]) -> Bool[Array, " n"]:
        """The states that have no finite variance yet, or none to be trusted."""
        return diffuse.states(self.directions) | (self.blurred & (self.spread > diagonal(P)))

    def predict(self, F: Array, Q: Array, offset: Array) -> tuple[Self, Inexact[Array, "n n"]]:
        """The start of F x + offset, and what P must take in of the noise Q."""

        def with_free() -> tuple[Array, Array]:
            directions = diffuse.moved(F, self.directions)
            return jnp.where(self.free[None, :], directions, pinned), diffuse.beside(directions, Q)

        pinned = F @ self.columns
        columns, Q = when(self.free.any(), with_free, lambda: (pinned, Q))
        moved: Self = self._replace(anchor=F @ self.anchor + offset, columns=columns)
        return moved._tidied(), Q

    def discount(self, factor: Float[Array, ""]) -> Self:
        return self._replace(variances=self.variances / factor)

    def update(
        self, H: Array, white: Measurement, anchor: Array, given: ScalarUpdate
    ) -> tuple[Self, ScalarUpdate]:
        """Take in a measurement, and give what each of its components did to the whole belief.

        `white` is the measurement with independent components, which have moved the anchor to
        `anchor` by the updates `given`. H is its matrix before that, which no noise has touched.
        """
        rows = H, white.H, white.R, white.present, given
        start, parts = scan(lambda start, row: start._observe(*row), self, rows, recompute=False)
        start = start._replace(anchor=anchor, wait=start.wait - white.present.any())
        # Given δ the filter can be unstable. Then a runs away, and A z would have to cancel it.
        usual = jnp.abs(H) @ jnp.abs(start.mean) + by_row(root(parts.variance), anchor)
        away = by_row(white.present, anchor) & (jnp.abs(given.error) > 16 * usual)
        centered = start._replace(anchor=start.mean, estimates=jnp.zeros_like(anchor))
        return select(away.any(), centered, start), parts

    def is_due(self, P: Inexact[Array, "n n"]) -> Bool[Array, ""]:
        """Whether it is time for `settle`."""
        pinned = jnp.any(~self.free & (jnp.any(self.columns != 0, axis=0) | (self.variances != 0)))
        return pinned & (self.blurred | self._has_waited | self._is_slight(P))

    def settle(self, P: Inexact[Array, "n n"]) -> tuple["Start", Inexact[Array, "n n"]]:
        """Fold what is pinned, if that is safe. Gives what is left, and what P must take in."""
        cov = self.cov()
        # How many times a state's variance exceeds what is left of it, given the earlier states.
        left = ldl(jax.lax.stop_gradient(cov + P + diagonal_matrix(diagonal(P))))[1]
        sound = jnp.all(self.spread <= CONDITION * left)
        clear = jnp.all(self.spread * self.dropped**2 <= 2e4 * regressor_eps(P) * left)
        folds = self._is_slight(P) | (sound & self._has_waited)
        wait = jnp.where(self._has_waited, WAIT, self.wait)
        waiting = self._replace(wait=wait, blurred=self.blurred & ~clear & ~folds)
        folded = Start.spanning(self.mean, self.directions)._replace(
            wait=wait, dropped=self.dropped
        )
        return select(folds, folded, waiting), jnp.where(folds, cov, 0)

    @property
    def _has_waited(self) -> Bool[Array, ""]:
        return jnp.where(self.wait <= NO_WAIT, ~self.free.any(), self.wait <= 0)

    def _is_slight(self, P: Array) -> Bool[Array, ""]:
        """Whether P already holds variances about as large, so that folding can do no harm."""
        return jnp.all(self.spread <= 8 * diagonal(P))

    def _observe(
        self, raw: Array, h: Array, r: Array, present: Array, given: ScalarUpdate
    ) -> tuple[Self, ScalarUpdate]:
        """One row of the regression: e = x δ + noise(s), where x = h A."""
        (e, s, _, K), last = given, jnp.arange(len(h)) == len(h) - 1
        start, sight = when(
            self.free.any(), lambda: self._pinning(raw), lambda: (self, jnp.zeros_like(h[0]))
        )
        A, z, p, pins = start.columns, start.estimates, start.variances, sight != 0
        x, pin = beyond_rounding_if(r == 0, h @ A, term_sizes(h, A)), last & pins
        x = jnp.where(pin, sight, jnp.where(start.free, 0, x))

        # Each coordinate is conditioned on the later ones, and takes the earlier ones for noise.
        px = p * x.conj()
        before = s + sums_before((px * x).real)
        after = before + (px * x).real
        covariances = (s * K)[:, None] + sums_before(A * px[None, :])
        errors = e[None] - sums_before((by_row(x, z) * z).T).T
        kept = jnp.where(pin, 0, jnp.where(after == 0, 1, divide(before, after)))
        gain = divide(jnp.where(pin, 1, px), jnp.where(pin, x, after))
        columns = A - covariances * divide(x, before)[None, :]
        updated = start._replace(
            columns=beyond_rounding_if(r == 0, columns, jnp.abs(A)),
            estimates=by_row(kept, z) * z + by_row(gain, z) * errors,
            variances=jnp.where(pin, before * abs2(gain), kept * p),
        )

        S = after[-1]
        K = jnp.where(pins, A[:, -1] * gain[-1], divide(covariances[:, -1] + A[:, -1] * px[-1], S))
        whole = ScalarUpdate(errors[-1] - x[-1] * z[-1], S, pins, jnp.where(present, K, 0))
        return when(~present, lambda: self, lambda: updated), whole

    def _pinning(self, h: Array) -> tuple[Self, Inexact[Array, ""]]:
        """With the free column that h sees best put last, and no other seen. Also h times that."""
        seen, n = diffuse.sight(h, self.directions), len(h)
        pins, moves = seen.pivot.any(), jnp.cumsum(seen.pivot) > 0

        def to_last(x: Array) -> Array:
            pivot, shifts = (jnp.broadcast_to(marks, x.shape) for marks in (seen.pivot, moves))
            own = jnp.where(pivot, x, jnp.zeros_like(x)).sum(-1, keepdims=True, dtype=x.dtype)
            return jnp.where(shifts, jnp.concatenate([x[..., 1:], own], axis=-1), x)

        start = self._replace(
            columns=to_last(diffuse.eliminate(self.columns, seen.values, seen.pivot)),
            estimates=to_last(self.estimates.T).T,
            variances=to_last(self.variances),
            order=jnp.where(to_last(self.free & ~seen.pivot), FREE, jnp.arange(n, dtype=jnp.int32)),
            wait=jnp.where(pins & (self.wait > NO_WAIT), jnp.maximum(self.wait, WAIT), self.wait),
            dropped=jnp.maximum(self.dropped, seen.dropped),
            blurred=self.blurred
            | (pins & (seen.clarity * regressor_eps(h) ** (1 / 3) < self.dropped)),
        )
        return start, jnp.where(seen.pivot, seen.values, 0).sum()

    def _tidied(self) -> Self:
        """With columns of size one, which cannot overflow, and no zero column free.

        A pinned column that has become zero keeps its coordinate, on which derivatives still hang.
        """
        size = jax.lax.stop_gradient(jnp.abs(self.columns).max(axis=0))
        scale = jnp.where(size == 0, 1, size)
        return self._replace(
            columns=self.columns * (1 / scale)[None, :],
            estimates=self.estimates * by_row(scale, self.estimates),
            variances=self.variances * scale**2,
            order=jnp.where(size == 0, 0, self.order),
            remains=jnp.any((size != 0) | (self.variances != 0)),
        )
