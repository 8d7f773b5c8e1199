"""The forms that carry a covariance P. Each says how P changes, and nothing else."""

import abc
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact

from .._base import diagonal, diagonal_matrix, eps, replace, select
from .._execution import when
from . import numerics
from .belief import Belief, ScalarUpdate, with_infinite
from .diffuse import Diffuse, DiffuseGain
from .numerics import abs2, adjoint, divide, hermitian, outer, root, square_root, straight_through


class CovarianceForm(Belief):
    """A mean, the finite part P of the covariance, and its `diffuse` part, if it can have one."""

    mean: Inexact[Array, "n *k"]
    P: Inexact[Array, "n n"]
    diffuse: Diffuse | None

    @classmethod
    def of(cls, mean: Array, cov: Array, diffuse: Bool[Array, " n"] | None = None) -> Self:
        directions = None
        if diffuse is not None:
            directions = Diffuse.spanning(diagonal_matrix(diffuse.astype(cov.dtype)))
        return cls(mean, cov, directions).with_cov(cov)

    @classmethod
    def like(cls, belief: Belief, dtype: DTypeLike) -> Self:
        """The same belief in this form and type."""
        if type(belief) is not cls:
            P, diffuse = belief.moments()
            belief = cls(belief.mean, P, diffuse).with_cov(P)
        return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(dtype), belief)

    def moments(self) -> tuple[Inexact[Array, "n n"], Diffuse]:
        return self.P, self.diffuse or Diffuse.spanning(jnp.zeros_like(self.P))

    def with_cov(self, P: Inexact[Array, "n n"]) -> Self:
        """The belief with another finite part."""
        return replace(self, P=P)

    def with_diffuse(self) -> Self:
        return replace(self, diffuse=self.moments()[1])

    def restart(self, cov: Inexact[Array, "n n"]) -> Self:
        return super().restart(cov).with_diffuse() if self.diffuse else super().restart(cov)

    @property
    def cov(self) -> Inexact[Array, "n n"]:
        return with_infinite(self.P, self.diffuse.states()) if self.diffuse else self.P

    @property
    def identified(self) -> Bool[Array, ""]:
        return ~self.diffuse.remains if self.diffuse else jnp.array(True)

    @property
    def ok(self) -> Bool[Array, ""]:
        return jnp.all(diagonal(self.P) >= 0)

    def project(self, H: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m m"], Bool[Array, " m"]]:
        unbounded = self.diffuse.seen_by(H) if self.diffuse else jnp.zeros(len(H), bool)
        return H @ self.P @ adjoint(H), unbounded

    def predict(self, F: Inexact[Array, "n n"], Q: Inexact[Array, "n n"], mean: Array) -> Self:
        """The belief about F x + noise(Q), whose mean the caller has worked out."""
        P = F @ self.P @ adjoint(F) + Q
        cancelled = jnp.where(diagonal(P) < 0, abs2(F) @ diagonal(self.P), 0)
        P = _zero_if_certain(P, diagonal(P), cancelled)
        diffuse = self.diffuse and self.diffuse.predict(F)
        return replace(self, mean=mean, diffuse=diffuse)._predicted(P, F, Q)

    def discount(self, factor: Float[Array, ""]) -> Self:
        return replace(self, P=self.P / factor)

    def discount_along(self, x: Inexact[Array, " n"], factor: Float[Array, ""]) -> Self:
        information = (x @ numerics.inverse(self.P)[0] @ x.conj()).real
        information = jnp.where(self.identified, information, jnp.nan)
        Q = divide(1 / factor - 1, information) * outer(x.conj(), x)
        return self.predict(jnp.eye(len(x), dtype=x.dtype), Q, self.mean)

    def _predicted(self, P: Array, F: Array, Q: Array) -> Self:
        return self.with_cov(P)

    def _innovation(self, h: Array, r: Array) -> tuple[Array, Array]:
        """P hᴴ, and s = h P hᴴ + r."""
        Ph = self.P @ h.conj()
        s = (h @ Ph).real + r
        rounding = _rounding(self.P) * (abs2(h) @ diagonal(self.P))
        return Ph, jnp.where((r == 0) & (s <= rounding), 0, s)

    @abc.abstractmethod
    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array, is_diffuse: Array) -> Self:
        """The covariance after the gain K, which is the optimal one unless `is_diffuse`."""

    def _begin(self, H: Array, present: Array) -> tuple[Self, DiffuseGain | None]:
        if self.diffuse is None:
            return self, None
        diffuse, gains = self.diffuse.update(H, present)
        return replace(self, diffuse=diffuse), gains

    def _observe(
        self, h: Array, y: Array, r: Array, present: Array, hint: Any
    ) -> tuple[Self, ScalarUpdate]:
        e = y - h @ self.mean
        Ph, s = self._innovation(h, r)
        K, is_diffuse = Ph * divide(1.0, s), jnp.array(False)
        if hint is not None:
            K, is_diffuse = jnp.where(hint.diffuse, hint.gain, K), hint.diffuse
        K = jnp.where(present, K, 0)
        belief = self._conditioned(h, r, K, Ph, is_diffuse & present)
        return replace(belief, mean=self.mean + outer(K, e)), ScalarUpdate(e, s, is_diffuse, K)

    def _end(self) -> Self:
        return replace(self, P=hermitian(self.P))


def joseph(P: Array, h: Array, r: Array, K: Array, Ph: Array) -> Array:
    """(I − K h) P (I − K h)ᴴ + K r Kᴴ, in O(n²). It holds for any gain K."""
    left = P - outer(K, Ph.conj())
    right = left @ h.conj() - r * K
    variances = diagonal(P) - (K * Ph.conj()).real - (right * K.conj()).real
    cancelled = jnp.where(r == 0, diagonal(P), 0)
    return _zero_if_certain(left - outer(right, K.conj()), variances, cancelled)


class Joseph(CovarianceForm):
    """P ← (I − K H) P (I − K H)ᴴ + K R Kᴴ, which forgives rounding in the gain."""

    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array, is_diffuse: Array) -> Self:
        return replace(self, P=joseph(self.P, h, r, K, Ph))


class Standard(CovarianceForm):
    """P ← (I − K H) P, the cheapest, which cancels against a wide prior."""

    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array, is_diffuse: Array) -> Self:
        def standard() -> Array:
            P, before = self.P - outer(K, Ph.conj()), diagonal(self.P)
            after = before - (K * Ph.conj()).real
            return _zero_if_certain(P, after, jnp.where(r == 0, before, 0))

        if self.diffuse is None:
            return replace(self, P=standard())
        return replace(self, P=when(is_diffuse, lambda: joseph(self.P, h, r, K, Ph), standard))


class Information(CovarianceForm):
    """P ← (P⁻¹ + Hᴴ R⁻¹ H)⁻¹. `information` is P⁻¹, or zero while P has no inverse.

    That is so during the diffuse start, and Joseph's formula stands in.
    """

    information: Any = None

    def with_cov(self, P: Inexact[Array, "n n"]) -> Self:
        A, exists = numerics.inverse(P)
        return replace(self, P=P, information=jnp.where(exists, A, 0))

    def discount(self, factor: Float[Array, ""]) -> Self:
        return replace(self, P=self.P / factor, information=self.information * factor)

    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array, is_diffuse: Array) -> Self:
        A = self.information + outer(h.conj(), divide(h, r))
        P, exists = numerics.inverse(A)
        usable = exists & jnp.any(self.information != 0) & jnp.any(K != 0) & (r > 0) & ~is_diffuse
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

    def discount(self, factor: Float[Array, ""]) -> Self:
        return self._factored(self.factor / jnp.sqrt(factor), self.P / factor)

    def _factored(self, S: Array, P: Array) -> Self:
        S = jax.lax.stop_gradient(S)
        return replace(self, P=straight_through(hermitian(S @ adjoint(S)), P), factor=S)

    def _predicted(self, P: Array, F: Array, Q: Array) -> Self:
        return self._factored(_compress(F @ self.factor, square_root(Q)), P)

    def _innovation(self, h: Array, r: Array) -> tuple[Array, Array]:
        S, Ph = self.factor, self.P @ h.conj()
        f = h @ S
        rounding = jnp.where(r == 0, _rounding(S) ** 2 * (abs2(h) @ diagonal(self.P)), 0)
        s = abs2(f).sum() + r
        values = S @ f.conj(), jnp.where(s <= rounding, 0, s)
        return straight_through(values, (Ph, (h @ Ph).real + r))

    def _conditioned(self, h: Array, r: Array, K: Array, Ph: Array, is_diffuse: Array) -> Self:
        S = self.factor
        f = h @ S

        def potter() -> Array:
            # Project h out of S, then put back the share √(r / s) of what was there.
            # Measuring the projection again removes its rounding error.
            g = divide(S @ f.conj(), abs2(f).sum())
            rest = S - outer(g, f)
            shrunk = rest + outer(g, root(divide(r, abs2(f).sum() + r)) * f - h @ rest)
            spent = (r == 0) & (abs2(shrunk).sum(1) <= _rounding(S) ** 2 * diagonal(self.P))
            return select(jnp.any(K != 0), jnp.where(spent[:, None], 0, shrunk), S)

        def after_diffuse() -> Array:
            return _compress(S - outer(K, f), (K * root(r))[:, None])

        S = potter() if self.diffuse is None else when(is_diffuse, after_diffuse, potter)
        return self._factored(S, joseph(self.P, h, r, K, Ph))


COVARIANCE_FORMS: dict[str, type[CovarianceForm]] = {
    "joseph": Joseph,
    "standard": Standard,
    "information": Information,
    "sqrt": SquareRoot,
}


def _compress(*factors: Array) -> Array:
    """One square factor of the sum of the covariances that `factors` stand for."""
    wide = jax.lax.stop_gradient(jnp.concatenate(factors, axis=1))
    return adjoint(jnp.linalg.qr(adjoint(wide), mode="r"))


def _rounding(P: Array) -> float:
    """The share of a variance that a few cancelling updates can leave behind."""
    return eps(P) ** 0.75


def _zero_if_certain(P: Array, variances: Array, cancelled: Array) -> Array:
    """P with exact zeros for each state whose variance is what rounding left of `cancelled`."""
    certain = (variances < _rounding(P) * cancelled) & (variances > -(eps(P) ** 0.5) * cancelled)
    return straight_through(jnp.where(certain[:, None] | certain[None, :], 0, P), P)
