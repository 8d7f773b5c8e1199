"""The exact diffuse start: the directions in which a covariance is infinite.

The covariance is P + κ A Aᴴ in the limit κ → ∞. A measurement h that sees a column of A
is diffuse: it learns nothing but that direction. Its gain comes from A alone, and it
removes the column.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact

from .._base import eps
from .._execution import loop, when
from .numerics import divide, outer


class DiffuseGain(NamedTuple):
    """For each component of a measurement: whether it is diffuse, and its gain if so."""

    diffuse: Bool[Array, "*m"]
    gain: Inexact[Array, "*m n"]


class Diffuse(NamedTuple):
    """The columns of A, of which some are zero, and whether any is not."""

    directions: Inexact[Array, "n n"]
    remains: Bool[Array, ""]

    @staticmethod
    def spanning(directions: Inexact[Array, "n n"]) -> "Diffuse":
        return Diffuse(directions, jnp.any(directions != 0))

    def states(self) -> Bool[Array, " n"]:
        """The states whose variance is infinite."""
        return jnp.any(self.directions != 0, axis=1)

    def seen_by(self, H: Inexact[Array, "m n"]) -> Bool[Array, " m"]:
        """The components of H x whose variance is infinite."""
        return when(
            self.remains,
            lambda: jnp.any(product(H, self.directions) != 0, axis=1),
            lambda: jnp.zeros(len(H), bool),
        )

    def predict(self, F: Inexact[Array, "n n"]) -> "Diffuse":
        """What is diffuse in F x."""
        return when(
            self.remains,
            lambda: Diffuse.spanning(product(_without_rounded_zeros(F), self.directions)),
            lambda: self,
        )

    def update(
        self, H: Inexact[Array, "m n"], present: Bool[Array, " m"]
    ) -> tuple["Diffuse", DiffuseGain]:
        """What is still diffuse after measuring H x, one component after another."""

        def eliminate() -> tuple[Diffuse, DiffuseGain]:
            directions, gains = loop(_eliminate, self.directions, (H, present))
            return Diffuse.spanning(directions), gains

        nothing = DiffuseGain(jnp.zeros(len(H), bool), jnp.zeros_like(H))
        return when(self.remains, eliminate, lambda: (self, nothing))


def _eliminate(A: Array, row: tuple[Array, Array]) -> tuple[Array, DiffuseGain]:
    h, present = row
    f = product(h, A)
    size, index = jnp.abs(f), jnp.arange(len(f))
    pivot = index == jnp.min(jnp.where(size == size.max(), index, len(f)))
    gain = divide(jnp.where(pivot[None, :], A, 0).sum(1), jnp.where(pivot, f, 0).sum())
    rest = _beyond_rounding(A - outer(gain, f), jnp.abs(A))
    diffuse, rest = size.max() > 0, jnp.where(pivot[None, :], 0, rest)
    return jnp.where(diffuse & present, rest, A), DiffuseGain(diffuse, gain)


def product(a: Array, b: Array) -> Array:
    """a @ b, with exact zeros where the terms cancel."""
    return _beyond_rounding(a @ b, jnp.abs(a) @ jnp.abs(b))


def _without_rounded_zeros(F: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """F without the sin π and cos π/2 of a rotation, which would reveal a hidden state.

    Units can make F[i, j] tiny, but not F[j, i] along with it.
    """
    tiny = (jnp.abs(F) < 8 * eps(F)) & (F != 0)
    return jnp.where(tiny & tiny.T, 0, F)


def _beyond_rounding(value: Array, magnitude: Array) -> Array:
    noise = (jnp.abs(value) <= eps(value) ** (2 / 3) * magnitude) & (magnitude > 0)
    return jnp.where(noise, 0, value)
