"""Covariances of least-squares coefficients that hold when the noise is uneven or correlated.

The estimate's error is a sum of one score for each row. White's covariance adds up their squares,
and Newey and West's also the products of those that are near in time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._base import eps
from .numerics import abs2, adjoint, divide, hermitian, root
from .solve import Solution

KINDS = "nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC"


class Sandwich(NamedTuple):
    """The covariance of each output's coefficients is half · `filling` · halfᴴ, as in `Solution`.

    It says nothing of what hangs on the rows of `exact`, which the fit is forced to pass through.
    """

    filling: Inexact[Array, "k n n"]
    exact: Inexact[Array, "n n"]

    @staticmethod
    def of(
        solution: Solution,
        X: Inexact[Array, "T n"],
        residuals: Inexact[Array, "T k"],
        w: Float[Array, " T"],
        freedom: Float[Array, ""],
        kind: str,
        lags: int | None,
    ) -> "Sandwich":
        """From the data's rows, in order. One of weight zero keeps its place in time."""
        Z, scale, forced = X @ solution.whitening, w, jnp.zeros_like(w, bool)
        if kind == "HC1":
            scale = w * root(divide(jnp.sum(w > 0, dtype=w.dtype), freedom))
        if kind in ("HC2", "HC3"):
            left = 1 - w * ((X @ solution.half) * Z.conj()).sum(axis=1).real
            forced = left <= eps(w) ** 0.75
            scale = jnp.where(forced, 0, divide(w, root(left) if kind == "HC2" else left))

        def filling(e: Array) -> Array:
            scores = Z * (scale * e.conj())[:, None]
            if lags:
                # Bartlett's weights are how much two windows of lags + 1 rows overlap.
                span = min(lags, len(w)) + 1
                sums = jnp.cumsum(jnp.pad(scores, [(span, span - 1), (0, 0)]), axis=0)
                rest = (lags + 1 - span) ** 0.5 * sums[-1:]
                scores = jnp.concatenate([sums[span:] - sums[:-span], rest]) / (lags + 1) ** 0.5
            return adjoint(scores) @ scores

        exact = (adjoint(Z) * jnp.where(forced, w, 0)[None, :]) @ Z
        return Sandwich(jax.vmap(filling, 1)(residuals), jax.lax.stop_gradient(exact))

    def cov(self, rows: Inexact[Array, "m n"]) -> Inexact[Array, "k m m"]:
        """That of some combinations of the coefficients, given as `rows` = X · half."""
        return jax.vmap(lambda M: hermitian(rows @ M @ adjoint(rows)))(self.filling)

    def variances(self, rows: Inexact[Array, "m n"]) -> Float[Array, "m k"]:
        return jax.vmap(lambda M: _forms(rows, M), out_axes=1)(self.filling)

    def is_blind_to(self, rows: Inexact[Array, "m n"]) -> Bool[Array, " m"]:
        return _forms(rows, self.exact) > eps(rows) ** 0.75 * abs2(rows).sum(axis=1)


def _forms(rows: Array, matrix: Array) -> Array:
    return ((rows @ matrix) * rows.conj()).sum(axis=1).real
