"""A Gaussian belief, whatever form holds it, and its one update."""

import abc
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._base import diagonal_matrix, eps, input_eps
from .._execution import inlined, loop
from .diffuse import states
from .numerics import divide, ldl, log_of_product, outer, root, substitute


class Measurement(NamedTuple):
    """y = H x + noise(R). Every entry is finite; `present` says which rows count.

    R is a matrix or its diagonal. With k columns in `y`, k states share one covariance.
    """

    H: Inexact[Array, "m n"]
    y: Inexact[Array, "m *k"]
    R: Inexact[Array, "m m"] | Float[Array, " m"]
    present: Bool[Array, " m"]


def measure(
    H: Inexact[Array, "m n"], y: Inexact[Array, "m *k"], R: Array, seen: Array | None = None
) -> Measurement:
    """A measurement in which the components that hold a NaN, or are not `seen`, are missing."""
    complete, seen = jnp.isfinite(H).all(axis=1), jnp.isfinite(y) if seen is None else seen
    present = complete & seen.reshape(len(y), -1).all(axis=1)
    H, y = jnp.where(complete[:, None], H, 0), jnp.where(seen, y, 0)
    return Measurement(H, y, R, present)


class ScalarUpdate(NamedTuple):
    """The innovation and the gain of one component, given the components before it."""

    error: Inexact[Array, "*k"]
    variance: Float[Array, ""]
    diffuse: Bool[Array, ""]
    gain: Inexact[Array, " n"]


class Correction(NamedTuple):
    """What an update found: the gain, and how likely the innovation was.

    `variance` and `gain` are those of the whole innovation. `error` and
    `error_variance` are each component's given those before it, and are 0 and 1 where
    it is not `scored`. `ok` is False if the arithmetic broke down, or if the
    measurement contradicts something that was certain. A component that was certain is
    `foregone`. `terms` are the log-densities, if they are not the Gaussian's. It is `exact` if a
    component had no noise. `swallowed` is the share of the prediction's variance that it removed
    by a move too small for the mean's last digit.
    """

    variance: Inexact[Array, "m m"]
    gain: Inexact[Array, "n m"]
    error: Inexact[Array, "m *k"]
    error_variance: Float[Array, "m *k"]
    scored: Bool[Array, "m *k"]
    ok: Bool[Array, ""]
    foregone: Any = None
    terms: Any = None
    exact: Any = None
    swallowed: Any = None

    @property
    def standardized(self) -> Inexact[Array, "m *k"]:
        return divide(self.error, root(self.error_variance))

    @property
    def squares(self) -> Float[Array, "m *k"]:
        return (self.error.conj() * divide(self.error, self.error_variance)).real

    def in_units(self, noise: Float[Array, " k"]) -> Self:
        """With its variances times each output's `noise`. Nothing is scored if one is zero."""
        scored = self.scored & jnp.all(noise > 0)
        variance = jnp.where(scored, self.error_variance * noise[None, :], 1)
        error = jnp.where(scored, self.error, 0)
        return self._replace(error=error, error_variance=variance, scored=scored)

    @property
    def loglik(self) -> Float[Array, "m *k"]:
        if self.terms is not None:
            return self.terms
        return log_density(self.error, jnp.log(self.error_variance), self.squares, self.scored)

    @property
    def total_loglik(self) -> Float[Array, ""]:
        """The sum of `loglik`."""
        if self.terms is not None:
            return self.terms.sum()
        count = self.scored.sum(dtype=self.error_variance.dtype)
        spread = log_of_product(self.error_variance)
        return log_density(self.error, spread, self.squares.sum(), count)


def log_density(like: Array, log_variance: Array, squares: Array, count: Array) -> Array:
    """That of `count` Gaussian errors `like` these, from the sums of log v and of |e|² / v."""
    # A circular complex Gaussian is two real ones, each with half the variance.
    halves = 2 if jnp.iscomplexobj(like) else 1
    spread = log_variance + count.astype(squares.dtype) * math.log(2 * math.pi / halves)
    return jnp.where(count, -halves / 2 * (spread + squares), 0)


def concentrated(like: Array, log_variance: Array, squares: Array, count: Array) -> Array:
    """`log_density`, with the variances times the level that makes it largest."""
    # An exact fit has no best level, so give it the least that there is.
    level = jnp.maximum(divide(squares, count), jnp.finfo(squares.dtype).tiny)
    return log_density(like, log_variance + count * jnp.log(level), count, count)


class Belief(eqx.Module):
    """A mean and a covariance that may be infinite, held in one of the forms.

    Users' strategies receive one, so what `Strategy.forget` says of it is public.
    """

    mean: eqx.AbstractVar[Inexact[Array, "n *k"]]

    @abc.abstractmethod
    def moments(self) -> tuple[Inexact[Array, "n n"], Inexact[Array, "n n"]]:
        """The finite part of the covariance, and columns along which it is infinite."""

    def with_start(self) -> Self:
        """The same belief, in the structure of one that may have diffuse states."""
        return self

    @property
    def cov(self) -> Inexact[Array, "n n"]:
        """The covariance, with `inf` on the diagonal for the states still unknown."""
        P, directions = self.moments()
        return with_infinite(P, states(directions))

    @property
    @abc.abstractmethod
    def identified(self) -> Bool[Array, ""]:
        """Whether every state has a finite variance."""

    @property
    @abc.abstractmethod
    def ok(self) -> Bool[Array, ""]:
        """Whether no variance is negative or NaN."""

    @abc.abstractmethod
    def project(self, H: Inexact[Array, "m n"]) -> tuple[Inexact[Array, "m m"], Bool[Array, " m"]]:
        """The finite part of H P Hᴴ, and the components for which there is more."""

    @abc.abstractmethod
    def discount(self, factor: Float[Array, ""]) -> Self:
        """Forget evenly: P ← P / factor."""

    @abc.abstractmethod
    def discount_along(self, x: Inexact[Array, " n"], factor: Float[Array, ""]) -> Self:
        """Forget what x informs: with A = P⁻¹, A ← A − (1 − factor) A x xᵀ A / (xᵀ A x)."""

    @abc.abstractmethod
    def restart(self, cov: Inexact[Array, "n n"]) -> Self:
        """Keep the mean, and take a new covariance."""

    @abc.abstractmethod
    def observe_each(self, H: Array, white: Measurement) -> tuple[Self, ScalarUpdate]:
        """Condition on each component of `white` in turn. H is its matrix before decorrelation."""

    def innovation_cov(self, H: Inexact[Array, "m n"], R: Array) -> Inexact[Array, "m m"]:
        """S = H P Hᴴ + R, with `inf` on the diagonal for the components that are diffuse."""
        HPH, diffuse = self.project(H)
        return with_infinite(HPH + (R if R.ndim == 2 else diagonal_matrix(R)), diffuse)

    @inlined
    def update(self, measurement: Measurement) -> tuple[Self, Correction]:
        """Condition on a measurement, one component at a time.

        Taking components singly needs no inverse of H P Hᴴ + R, which a wide prior
        makes singular, and lets any of them be missing, perfect or the first of its kind.
        """
        H, y, R, present = measurement
        m, n = H.shape
        white, W = decorrelate(measurement)
        belief, parts = self.observe_each(H, white)

        def add_gain(K: Array, row: tuple) -> tuple[Array, None]:
            h, w, gain = row
            return K + outer(gain, w - h @ K), None

        K = loop(add_gain, jnp.zeros((n, m), H.dtype), (white.H, W, parts.gain))[0]
        if m == 1:
            S = with_infinite(parts.variance[:, None].astype(H.dtype), parts.diffuse)
        else:
            S = self.innovation_cov(H, R)

        def by_row(x: Array) -> Array:
            return jnp.broadcast_to(x.reshape(m, *[1] * (y.ndim - 1)), y.shape)

        counts, s = by_row(present & ~parts.diffuse), by_row(parts.variance)
        scored = counts & (s > 0)
        size, error = jnp.abs(y) + jnp.abs(H) @ jnp.abs(self.mean), jnp.abs(parts.error)
        agrees = (s == 0) & (error <= input_eps(y) ** 0.5 * size)
        # The prediction moves by about h P hᴴ / √s.
        hPh, digit = s - by_row(white.R), 2 * eps(y) * jnp.abs(y)
        lost = hPh * hPh < digit * digit * s
        shares = jnp.where(lost & scored & (error > digit), divide(hPh, s), 0).sum()
        return belief, Correction(
            variance=S,
            gain=K,
            error=jnp.where(scored, parts.error, 0),
            error_variance=jnp.where(scored, s, 1),
            scored=scored,
            ok=jnp.all(~counts | scored | agrees),
            foregone=~parts.diffuse & (parts.variance == 0),
            exact=jnp.any(present & (white.R == 0)),
            swallowed=jax.lax.stop_gradient(shares),
        )


class BeliefForm(Belief):
    """One of the forms: a belief that can be made from its moments alone."""

    @classmethod
    @abc.abstractmethod
    def of(cls, mean: Array, cov: Array, diffuse: Bool[Array, " n"] | None = None) -> Self:
        """The belief with these moments, and an infinite variance for the `diffuse` states."""

    def restart(self, cov: Inexact[Array, "n n"]) -> Self:
        return self.of(self.mean, cov)


def with_infinite(cov: Inexact[Array, "n n"], diffuse: Bool[Array, " n"]) -> Inexact[Array, "n n"]:
    """`cov` with infinite variance, and no covariance, for the `diffuse` components."""
    blank = jnp.where(jnp.eye(len(cov), dtype=bool), jnp.inf, 0)
    return jnp.where(diffuse[:, None] | diffuse[None, :], blank, cov)


def decorrelate(measurement: Measurement) -> tuple[Measurement, Inexact[Array, "m m"]]:
    """The measurement W y, whose noise is diagonal among the components present, and W."""
    H, y, R, present = measurement
    identity = jnp.eye(len(H), dtype=H.dtype)
    if R.ndim == 1:
        return Measurement(H, y, R.real, present), identity
    L, r = ldl(R, present)
    H, y, W = (substitute(L, x, lower=True) for x in (H, y, identity))
    return Measurement(H, y, r, present), W
