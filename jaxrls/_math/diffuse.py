"""The directions in which nothing is known: the `free` columns of a matrix.

Only their span matters, and it follows from F and H alone. So which measurements pin the
state down, and what that adds to the likelihood, is the same whatever the noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._base import coarser_regressor_eps, eps
from .._execution import scan, when
from .numerics import (
    adjoint,
    beyond_rounding,
    divide,
    entry_sizes,
    largest,
    outer,
    product,
    term_sizes,
    zeroed,
)


class Sight(NamedTuple):
    """What a measurement h x sees of the free columns.

    Attributes:
        values: h times each, with zeros for what may be rounding.
        pivot: The column that it sees best, if it sees any.
        clarity: That value, as a share of the terms that add up to it.
        dropped: The largest such share that was taken for zero.
    """

    values: Inexact[Array, " n"]
    pivot: Bool[Array, " n"]
    clarity: Float[Array, ""]
    dropped: Float[Array, ""]


def sight(h: Inexact[Array, " n"], directions: Inexact[Array, "n n"]) -> Sight:
    exact, terms = h @ directions, jnp.abs(h) @ jnp.abs(directions)
    # The tail of a bump can be so slight that the variance which it leaves would overflow.
    exact = zeroed(terms < (jnp.finfo(h.dtype).tiny / eps(h)) ** 0.5, exact)
    values = beyond_rounding(exact, term_sizes(h, directions))
    pivot, share = largest(jnp.abs(values)), jax.lax.stop_gradient(divide(jnp.abs(exact), terms))
    clarity, dropped = jnp.where(pivot, share, 0).sum(), jnp.where(values == 0, share, 0).max()
    return Sight(values, pivot, clarity, dropped)


def eliminate(A: Inexact[Array, "n n"], values: Array, pivot: Bool[Array, " n"]) -> Array:
    """Subtract the `pivot` column from the others, so that their `values` become zero."""
    column = jnp.where(pivot[None, :], A, 0).sum(axis=1)
    shares = divide(jnp.where(pivot, 0, values), jnp.where(pivot, values, 0).sum())
    return beyond_rounding(A - outer(column, shares), entry_sizes(A.T).T)


def moved(F: Inexact[Array, "n n"], directions: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """A basis of what F makes of `directions`. Columns that it annihilates are zero.

    Powers of F press any basis together, until rounding cannot tell its columns apart. So
    each column is given a state of its own, in which all the others are zero.
    """
    A = product(without_rounded_zeros(F), directions)
    alone = (A != 0) & ((A != 0).sum(axis=1) == 1)[:, None]
    crowded = jnp.any(A != 0, axis=0) & ~alone.any(axis=0)

    def separate(A: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        column, is_crowded = row

        def from_others() -> Array:
            state = largest(jnp.abs(jnp.where(column[None, :], A, 0).sum(axis=1)))
            return eliminate(A, jnp.where(state[:, None], A, 0).sum(axis=0), column)

        return when(is_crowded, from_others, lambda: A), None

    return scan(separate, A, (jnp.eye(len(A), dtype=bool), crowded), recompute=False)[0]


def beside(directions: Inexact[Array, "n n"], Q: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """Q, less the noise of the states that are wholly unknown. In a long gap it would swamp P."""
    axes = jnp.where(((directions != 0).sum(axis=0) == 1)[None, :], directions, 0)
    rest = jnp.eye(len(Q), dtype=Q.dtype) - axes @ divide(1.0, jax.lax.stop_gradient(axes.T))
    return rest @ Q @ adjoint(rest)


def states(directions: Inexact[Array, "n n"]) -> Bool[Array, " n"]:
    """The states whose variance is infinite."""
    return jnp.any(directions != 0, axis=1)


def seen_by(H: Inexact[Array, "m n"], directions: Inexact[Array, "n n"]) -> Bool[Array, " m"]:
    """The components of H x whose variance is infinite."""
    return jnp.any(product(H, directions) != 0, axis=1)


def seen_but_unknown(rows: Inexact[Array, "T *m n"], directions: Array) -> Bool[Array, ""]:
    """Whether a state is unknown though it has entries in these rows, which are then collinear."""
    used = jnp.any(jnp.abs(rows).reshape(-1, len(directions)) > 0, axis=0)
    return jnp.any(used & states(directions))


def without_rounded_zeros(F: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    """F without the sin π and cos π/2 of a rotation, which would reveal a hidden state.

    Units can make F[i, j] tiny, but not F[j, i] along with it.
    """
    given = coarser_regressor_eps(F)
    rounding = eps(F) if given is None else np.maximum(given, eps(F))[None, :]
    tiny = (jnp.abs(F) < 8 * rounding) & (F != 0)
    return zeroed(tiny & tiny.T, F)
