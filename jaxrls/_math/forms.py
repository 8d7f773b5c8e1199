"""The forms that carry a covariance P. Each says how P changes, and nothing else."""

import abc
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact

from .._base import diagonal, diagonal_matrix, eps, regressor_eps, replace, select
from .._base.arrays import Tree
from .._execution import inlined, loop, mended, one_triangle, seldom, when
from . import diffuse, numerics
from .belief import Belief, BeliefForm, Measurement, ScalarUpdate, with_infinite
from .numerics import abs2, adjoint, divide, hermitian, outer, root, square_root, straight_through
from .start import CONDITION, Start

#: With more states than this, the components of a measurement are taken together.
MANY = 12


class CovarianceForm(BeliefForm):
    """A mean and a covariance: P, and if it can have one, all that its `start` keeps out of P."""

    mean: Inexact[Array, "n *k"]
    P: Inexact[Array, "n n"]
    start: Start | None

    @classmethod
    def of(cls, mean: Array, cov: Array, diffuse: Bool[Array, " n"] | None = None) -> Self:
        start = None
        if diffuse is not None:
            start = Start.spanning(mean, diagonal_matrix(diffuse.astype(cov.dtype)))
        return cls(mean, cov, start).with_cov(hermitian(cov))

    @classmethod
    def like(cls, belief: Belief, dtype: DTypeLike) -> Self:
        """The same belief in this form and type."""
        if not isinstance(belief, CovarianceForm):
            P, directions = belief.moments()
            belief = cls(belief.mean, P, Start.spanning(belief.mean, directions)).with_cov(P)
        elif type(belief) is not cls:
            belief = cls(belief.mean, belief.P, belief.start).with_cov(belief.P)
        cast = jax.tree.map(lambda x: x.astype(dtype), replace(belief, start=None))
        return replace(cast, start=belief.start and belief.start.astype(dtype))

    def with_cov(self, P: Inexact[Array, "n n"]) -> Self:
        """The belief with another P."""
        return replace(self, P=P)

    def with_start(self) -> Self:
        none = Start.spanning(jnp.zeros_like(self.mean), jnp.zeros_like(self.P))
        return replace(self, start=select(self.starting, self.start or none, none))

    def restart(self, cov: Inexact[Array, "n n"]) -> Self:
        return super().restart(cov).with_start() if self.start else super().restart(cov)

    def at_anchor(self) -> Self:
        """The ordinary belief that goes on as if the start's δ were known to be zero."""
        if self.start is None:
            return self
        mean = jnp.where(self.start.remains, self.start.anchor, self.mean)
        return replace(self, mean=mean, start=None)

    def during_start(self, then: Callable[[Start], Tree], otherwise: Tree) -> Tree:
        """`then(start)` while anything of it remains."""
        if (start := self.start) is None:
            return otherwise
        return when(start.remains, lambda: seldom(then)(start), lambda: otherwise)

    @property
    def starting(self) -> Bool[Array, ""]:
        """Whether there is more to the covariance than P."""
        return self.start.remains if self.start else jnp.array(False)

    def moments(self) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
        plain = self.P, jnp.zeros_like(self.P)
        return self.during_start(lambda start: (self.P + start.cov(), start.directions), plain)

    @property
    def cov(self) -> Inexact[Array, "n n"]:
        P = self.P
        return self.during_start(lambda start: with_infinite(P + start.cov(), start.unknown(P)), P)

    @property
    def identified(self) -> Bool[Array, ""]:
        if self.start is None:
            return jnp.array(True)
        return ~(self.start.free.any(axis=-1) | self.start.blurred)

    @property
    def ok(self) -> Bool[Array, ""]:
        ok = jnp.all(diagonal(self.P) >= 0)
        return ok & jnp.all(self.start.variances < jnp.inf) if self.start else ok

    def has_cancelled(
        self, before: Self, H: Array, exact: Bool[Array, ""], refill: Array | float = 0.0
    ) -> Bool[Array, ""]:
        """Whether an update has left a variance below the rounding of what it was `before`.

        That does no harm if the next step's noise will `refill` it, or an `exact` measurement has
        made it zero for good. Joseph's formula keeps that of a state that is measured alone.
        """
        left, rounding = diagonal(self.P), 8 * self._eps * diagonal(before.P)
        alone = jnp.any((H != 0) & ((H != 0).sum(axis=1) == 1)[:, None], axis=0)
        kept = jnp.where(
            exact, (refill == 0) | (len(left) == 1), alone & (type(self) is not Standard)
        )
        lost = jnp.any((left + refill < rounding) & ~kept)
        return mended(jnp.any(left < rounding), lost, jnp.array(False))

    @property
    def _eps(self) -> float:
        """The share of a variance that one update's rounding leaves in it."""
        return eps(self.P)

    def project(self, H: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m m"], Bool[Array, " m"]]:
        HPH = H @ self.P @ adjoint(H)

        def whole(start: Start) -> tuple[Array, Array]:
            return HPH + start.cov(H), diffuse.seen_by(H, start.directions)

        return self.during_start(whole, (HPH, jnp.zeros(len(H), bool)))

    @inlined
    def predict(self, F: Array, Q: Array, mean: Array, offset: Array) -> Self:
        """The belief about F x + offset + noise(Q), whose mean the caller has worked out."""
        start, Q = self.during_start(lambda start: start.predict(F, Q, offset), (self.start, Q))
        P = one_triangle(F @ one_triangle(self.P) @ adjoint(F) + hermitian(Q))
        P = without_rounding(P, abs2(F) @ diagonal(self.P))
        return replace(self, mean=mean, start=start)._predicted(P, F, Q)

    def discount(self, factor: Float[Array, ""]) -> Self:
        return replace(self._discounted(factor), start=self.start and self.start.discount(factor))

    def discount_along(self, x: Inexact[Array, " n"], factor: Float[Array, ""]) -> Self:
        information = (x @ numerics.inverse(self.moments()[0])[0] @ x.conj()).real
        information = jnp.where(self.identified, information, jnp.nan)
        return self._widened(divide(1 / factor - 1, information) * outer(x.conj(), x))

    def _discounted(self, factor: Float[Array, ""]) -> Self:
        return replace(self, P=self.P / factor)

    def _predicted(self, P: Array, F: Array, Q: Array) -> Self:
        return self.with_cov(P)

    def _widened(self, Q: Inexact[Array, "n n"]) -> Self:
        return self._predicted(self.P + Q, jnp.eye(len(Q), dtype=Q.dtype), Q)

    def _innovation(self, h: Array, r: Array) -> tuple[Array, Array]:
        """P hᴴ, and s = h P hᴴ + r."""
        Ph = self.P @ h.conj()
        s = (h @ Ph).real + r
        rounding = _rounding(self.P) * (abs2(h) @ diagonal(self.P))
        return Ph, mended(r == 0, jnp.where(s <= rounding, 0, s), s)

    @abc.abstractmethod
    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array) -> Self:
        """The covariance after the gain K, which is zero for a component that is missing."""

    def _observe(self, h: Array, y: Array, r: Array, present: Array) -> tuple[Self, ScalarUpdate]:
        """Condition on one component, y = h x + noise(r), if it is present."""
        e = y - h @ self.mean
        Ph, s = self._innovation(h, r)
        K = jnp.where(present, Ph * divide(1.0, s), 0)
        belief = replace(self._conditioned(h, r, K, Ph), mean=self.mean + outer(K, e))
        return belief, ScalarUpdate(e, s, jnp.array(False), K)

    def _observe_all(self, white: Measurement) -> tuple[Self, ScalarUpdate]:
        return loop(lambda belief, row: belief._observe(*row), self, white)

    def observe_each(self, H: Array, white: Measurement) -> tuple[Self, ScalarUpdate]:
        given, parts = replace(self.at_anchor(), P=one_triangle(self.P))._observe_all(white)
        # Joseph's rounding cancels between the two triangles, so here it takes the mean of both.
        given = replace(given, P=hermitian(given.P), start=self.start)

        def regress(start: Start) -> tuple[Self, ScalarUpdate]:
            start, whole = start.update(H, white, given.mean, parts)
            belief: Any = replace(given, mean=start.mean, start=start)

            def settled() -> Any:
                rest, folded = start.settle(belief.P)
                return replace(belief._widened(folded), start=rest)

            return when(start.is_due(belief.P), settled, lambda: belief), whole

        return self.during_start(regress, (given, parts))


def joseph(P: Array, h: Array, r: Array, K: Array, Ph: Array) -> Array:
    """(I − K h) P (I − K h)ᴴ + K r Kᴴ, in O(n²) for each row of h. It holds for any gain K."""
    left = P - _times_adjoint(K, Ph)
    right = left @ adjoint(h) - r[None] * K
    return _after_exact(r, P, left - _times_adjoint(right, K))


class Plain(CovarianceForm):
    """A form that carries nothing but P, and whose `_conditioned` also takes several rows."""

    def _observe_all(self, white: Measurement) -> tuple[Self, ScalarUpdate]:
        """With many states, the same by matrix products, unless forming H P Hᴴ + R loses digits."""
        H, y, r, present = white
        singly: Callable = CovarianceForm._observe_all
        if len(self.P) <= MANY or len(H) == 1:
            return singly(self, white)
        HP = H @ self.P
        S = HP @ adjoint(H) + diagonal_matrix(r)
        L, s = numerics.ldl(S, present)

        def at_once() -> tuple[Self, ScalarUpdate]:
            W = numerics.substitute(L, jnp.eye(len(L), dtype=L.dtype), lower=True)
            gains = (jnp.where(present, divide(1.0, s), 0)[:, None] * W @ HP).conj()
            K, e = gains.T @ W, y - H @ self.mean
            belief = replace(self._conditioned(H, r, K, adjoint(HP)), mean=self.mean + K @ e)
            return belief, ScalarUpdate(W @ e, s, jnp.zeros_like(present), gains)

        sound = jnp.all((r > 0) & (CONDITION * s > diagonal(S)))
        return when(~sound, lambda: seldom(singly)(self, white), at_once)


class Joseph(Plain):
    """P ← (I − K H) P (I − K H)ᴴ + K R Kᴴ, which forgives rounding in the gain."""

    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array) -> Self:
        return replace(self, P=joseph(self.P, h, r, K, Ph))


class Standard(Plain):
    """P ← (I − K H) P, the cheapest, which cancels against a wide prior."""

    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array) -> Self:
        return replace(self, P=_after_exact(r, self.P, self.P - _times_adjoint(K, Ph)))


class Information(CovarianceForm):
    """P ← (P⁻¹ + Hᴴ R⁻¹ H)⁻¹. `information` is P⁻¹, or zero while P has no inverse.

    That is so during the diffuse start, and Joseph's formula stands in.
    """

    information: Any = None

    def with_cov(self, P: Inexact[Array, "n n"]) -> Self:
        A, exists = numerics.inverse(P)
        return replace(self, P=P, information=jnp.where(exists, A, 0))

    def _discounted(self, factor: Float[Array, ""]) -> Self:
        return replace(self, P=self.P / factor, information=self.information * factor)

    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array) -> Self:
        A = self.information + outer(h.conj(), divide(h, r))
        P, exists = numerics.inverse(A)
        usable = exists & jnp.any(self.information != 0) & jnp.any(K != 0) & (r > 0)
        return when(
            ~usable,
            lambda: self.with_cov(joseph(self.P, h, r, K, Ph)),
            lambda: replace(self, P=P, information=A),
        )


class SquareRoot(CovarianceForm):
    """`factor` is an S with P = S Sᴴ, which needs half the digits that P does.

    A factor has no derivative where P is singular, though P has. So values come from
    S, and derivatives from Joseph's formulas at those values.
    """

    factor: Any = None

    def with_cov(self, P: Inexact[Array, "n n"]) -> Self:
        return replace(self, P=P, factor=square_root(jax.lax.stop_gradient(P)))

    def _discounted(self, factor: Float[Array, ""]) -> Self:
        return self._factored(self.factor / jnp.sqrt(factor), self.P / factor)

    @property
    def _eps(self) -> float:
        return eps(self.P) ** 2

    def _factored(self, S: Array, P: Array) -> Self:
        S = jax.lax.stop_gradient(S)
        return replace(self, P=straight_through(hermitian(S @ adjoint(S)), P), factor=S)

    def _predicted(self, P: Array, F: Array, Q: Array) -> Self:
        return self._factored(_compress(F @ self.factor, square_root(Q)), P)

    def _innovation(self, h: Array, r: Array) -> tuple[Array, Array]:
        S, Ph = self.factor, self.P @ h.conj()
        f = h @ S
        share = max(_rounding(S), 4 * regressor_eps(S)) ** 2
        rounding = jnp.where(r == 0, share * (abs2(h) @ diagonal(self.P)), 0)
        s = abs2(f).sum() + r
        values = S @ f.conj(), jnp.where(s <= rounding, 0, s)
        return straight_through(values, (Ph, (h @ Ph).real + r))

    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array) -> Self:
        S = self.factor
        f = h @ S
        # Potter's update: project h out of S, then put back the share √(r / s) of what was there.
        # Measuring the projection again removes its rounding error, as far as h is removed at all.
        g = divide(S @ f.conj(), abs2(f).sum())
        rest, share = S - outer(g, f), root(divide(r, abs2(f).sum() + r))
        shrunk = rest + outer(g, share * f - (1 - share) * (h @ rest))
        spent = (r == 0) & (abs2(shrunk).sum(1) <= _rounding(S) ** 2 * diagonal(self.P))
        S = select(jnp.any(K != 0), jnp.where(spent[:, None], 0, shrunk), S)
        return self._factored(S, joseph(self.P, h, r, K, Ph))


COVARIANCE_FORMS: dict[str, type[CovarianceForm]] = {
    "joseph": Joseph,
    "standard": Standard,
    "information": Information,
    "sqrt": SquareRoot,
}


def _compress(*factors: Array) -> Array:
    """One square factor of the sum of the covariances that `factors` stand for, by Gram–Schmidt."""
    wide = jax.lax.stop_gradient(jnp.concatenate(factors, axis=1))

    def orthogonalise(rows: Array, i: Array) -> tuple[Array, Array]:
        unit = divide(rows[i], numerics.length(rows[i]).astype(rows.dtype))
        column = jnp.where(jnp.arange(len(rows)) >= i, rows @ unit.conj(), 0)
        return rows - outer(column, unit), column

    return loop(orthogonalise, wide, range(len(wide)))[1].T


def _rounding(P: Array) -> float:
    """The share of a variance that a few cancelling updates can leave behind."""
    return eps(P) ** 0.75


def without_rounding(
    P: Inexact[Array, "n n"], cancelled: Float[Array, " n"]
) -> Inexact[Array, "n n"]:
    """P with zeros for the variances that are negative, or the last few bits, of `cancelled`."""
    lost = diagonal(P) < 16 * eps(P) * cancelled
    return _zero_if_certain(P, lost.any(), jnp.where(lost, cancelled, 0))


def _times_adjoint(a: Array, b: Array) -> Array:
    """a bᴴ, for two matrices or two columns."""
    return outer(a, b.conj()) if a.ndim == 1 else a @ adjoint(b)


def _after_exact(r: Array, before: Array, P: Array) -> Array:
    """P, without the rounding that a measurement with no noise r has left of what was `before`."""
    exact = jnp.any(r == 0)
    return _zero_if_certain(P, exact, jnp.where(exact, diagonal(before), 0))


def _zero_if_certain(P: Array, any_cancelled: Array, cancelled: Array) -> Array:
    """P with exact zeros for each state whose variance is what rounding left of `cancelled`."""
    fixed = jax.lax.stop_gradient(P)
    variances = diagonal(fixed)
    certain = (variances < _rounding(P) * cancelled) & (variances > -(eps(P) ** 0.5) * cancelled)
    # The covariances of a variance that has underflowed would make others negative.
    faint = jnp.abs(variances) < jnp.finfo(P.dtype).tiny
    cleared = jnp.where((certain | faint)[:, None] | (certain | faint)[None, :], 0, fixed)
    return straight_through(mended(any_cancelled | faint.any(), cleared, fixed), P)
