"""The ARIMA part: φ(B) w = θ(B) ε, where w = δ(B) y is y differenced to a total degree d.

State j is the forecast of w for j steps ahead. The first d also hold what the past of y adds to y
at that step, so state 0 is y itself. That takes the fewest states, max(p + d, q + 1), and keeps two
kinds apart: the first d start unknown, and the rest from their stationary distribution. Forecasts
of y itself would do that too, but repeated differences would magnify their rounding.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._base import checks, diagonal_matrix
from .._base.polynomials import is_stationary
from .._math.numerics import outer, stationary_cov, substitute
from .parts import Block, Part


class Arima(Part):
    order: tuple[int, int, int] = eqx.field(static=True)
    seasonal_order: tuple[int, int, int, int] | None = eqx.field(static=True)
    ar: Array
    ma: Array
    seasonal_ar: Array
    seasonal_ma: Array
    variance: Array

    def _block(self) -> Block:
        delta = self._differences()
        phi = self._product(-self.ar, -self.seasonal_ar)
        theta = self._product(self.ma, self.seasonal_ma)
        d, p = len(delta) - 1, len(phi) - 1
        n = max(p + d, len(theta))

        # Each moves up a place. The first d take their share of y, and the last comes from φ.
        shift = np.eye(n, k=1)
        shift[:d, 0] -= delta[1:]
        F = jnp.asarray(shift, phi.dtype) - jnp.pad(phi[None, :0:-1], [(n - 1, 0), (n - p, 0)])
        # A shock moves them all by the impulse response of w, θ / φ.
        g = _over(jnp.pad(theta, (0, n - len(theta))), phi)
        return Block(F, jnp.eye(1, n)[0], self.variance * outer(g, g))

    def _start(self) -> Float[Array, "n n"] | None:
        (F, _, Q, _), d = self._block(), len(self._differences()) - 1
        if d == len(F):
            return None
        unknown = diagonal_matrix(jnp.full(d, jnp.inf, Q.dtype))
        return block_diag(unknown, stationary_cov(F[d:, d:], Q[d:, d:]))

    def _check(self) -> checks.Flag:
        checks.scalar("variance", self.variance)
        valid = checks.not_negative("variance", self.variance)
        for name, size in sizes(self.order, self.seasonal_order).items():
            checks.real(name, coef := getattr(self, name))
            if coef.ndim > 1 or coef.size != size:
                raise checks.wrong_shape(
                    name, f"have shape ({size},), as the order says", coef.shape
                )
            if size and name.endswith("ar"):
                fix = "A root on the unit circle is a difference: raise d or D for it."
                valid &= checks.require(name, coef, is_stationary, "stationary", fix)
            elif size:
                valid &= checks.finite(name, coef)
        return valid

    def _differences(self) -> np.ndarray:
        """δ(B) = (1 − B)ᵈ (1 − Bˢ)ᴰ, from the power 0 up."""
        delta, (_, D, _, s) = np.ones(1), self.seasonal_order or (0, 0, 0, 0)
        for lag in [1] * self.order[1] + [s] * D:
            delta = np.pad(delta, (0, lag)) - np.pad(delta, (lag, 0))
        return delta

    def _product(self, coef: Array, seasonal: Array) -> Array:
        """(1 + Σ coefᵢ Bⁱ) (1 + Σ seasonalⱼ Bʲˢ), from the power 0 up."""
        s, count = (self.seasonal_order or (0,))[-1], seasonal.size
        plain = jnp.pad(coef.reshape(-1), (1, 0), constant_values=1)
        product = jnp.pad(plain, (0, count * s))
        for j in range(count):
            product += seasonal.reshape(-1)[j] * jnp.pad(plain, ((j + 1) * s, (count - j - 1) * s))
        return product


def sizes(order: tuple, seasonal_order: tuple | None) -> dict[str, int]:
    """How many coefficients each polynomial has."""
    (p, _, q), (P, _, Q, _) = order, seasonal_order or (0, 0, 0, 0)
    return {"ar": p, "ma": q, "seasonal_ar": P, "seasonal_ma": Q}


def _over(series: Float[Array, " n"], polynomial: Array) -> Float[Array, " n"]:
    """A power series, divided by a polynomial that begins with 1."""
    n, p = len(series), len(polynomial) - 1
    if not p:
        return series
    # Rows that are one longer than they are laid out have each power one place further along.
    row = jnp.pad(polynomial[1:], (1, 2 * n - p))
    later = jnp.tile(row, n)[: 2 * n * n].reshape(n, 2 * n)[:, :n]
    return substitute(later.T, series, lower=True)
