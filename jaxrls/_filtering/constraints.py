"""Constraints C · coef = d as users give them: a pair (C, d)."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Inexact, Int

from .._base import Learnable, checks, common_dtype, is_concrete, parameter, unwrap
from .._base.labels import Labels, of_query
from .._execution import compiled
from .._math.belief import Belief
from .._math.constrained import Echelon, surface_of

Constraints: TypeAlias = tuple[Learnable, Learnable]


def as_constraints(constraints: Any) -> tuple[Any, int]:
    """The pair as arrays or wrappers, and how many constraints are independent.

    That number is a size. So if C is traced, its rows are taken to be independent.
    """
    if constraints is None:
        return None, 0
    if not isinstance(constraints, tuple | list) or len(constraints) != 2:
        must = "be a pair (C, d), for C · coef = d"
        raise TypeError(f"constraints must {must}, but got {constraints!r:.60}.")
    with jax.ensure_compile_time_eval():
        pair = tuple(map(parameter, ("constraints' C", "constraints' d"), constraints))
        C, d = unwrap(pair)
        rows, n = C.shape if C.ndim == 2 else (1, C.size)
        if C.ndim not in (1, 2) or d.ndim > 2 or (d.ndim and len(d) != rows):
            must, got = "have an entry of d for each row of C", f"shapes {C.shape} and {d.shape}"
            raise checks.wrong("constraints", must, got)
        if not rows:
            return None, 0
        rank = int(_survey(C, np.zeros((), C.dtype))[0]) if is_concrete(C) else min(rows, n)
        check_constraints((C, d), rank)
    return pair, rank


def check_constraints(pair: Any, rank: int) -> checks.Flag:
    """Check an unwrapped pair."""
    if pair is None:
        return True
    valid = checks.finite("constraints' C", pair[0]) & checks.finite("constraints' d", pair[1])
    found, consistent = _survey(*pair)
    fault = "constraints contradict each other: no coef has C · coef = d. Drop or correct a row."
    return valid & checks.refuse_unless(consistent, fault) & (found == rank)


def names_of(constraints: Any) -> Labels:
    """The names of the coefficients, as those of X, if C is a frame or a row of one."""
    return Labels() if constraints is None else of_query(constraints[0])


def check_names(named: Labels, data: Labels) -> None:
    """Refuse a C whose columns are those of X in another order."""
    ours, theirs = (list(x.columns.get("X", ())) for x in (named, data))
    if ours != theirs and sorted(ours) == sorted(theirs):
        fault = f"constraints' C has the columns {ours}, but X has {theirs}"
        raise ValueError(f"{fault}. They are taken by position, so put them in the same order.")


def equations(
    pair: Any, shape: tuple[int, int], dtype: Any
) -> tuple[Inexact[Array, "r n"], Inexact[Array, "r k"]]:
    """C and d, for coefficients of this `shape`."""
    (C, d), (n, k) = _as_matrices(*pair), shape
    if C.shape[1] != n:
        must = f"have a column for each of the {n} coefficients"
        raise checks.wrong_shape("constraints' C", must, pair[0].shape)
    if d.shape[1] not in (1, k):
        must = f"have shape ({len(C)},), or a column for each output"
        raise checks.wrong_shape("constraints' d", must, pair[1].shape)
    return C.astype(dtype), jnp.broadcast_to(d, (len(C), k)).astype(dtype)


def check_continued(pair: Any, rank: int, belief: Belief) -> checks.Flag:
    """Refuse a state that was made under other constraints. It may have been made in float32."""
    fault = "state was made under other constraints than this model's. Give both the same."
    if pair is None or (surface := surface_of(belief)) is None:
        return checks.refuse_unless(pair is None and surface_of(belief) is None, fault)
    parts = *unwrap(pair), surface.origin, surface.basis
    xp: Any = np if all(map(is_concrete, parts)) else jnp
    C, d, origin, basis = map(xp.asarray, parts)
    C, (n, free) = xp.atleast_2d(C), basis.shape[-2:]
    d = d.reshape((*d.shape, 1, 1)[:2])
    if (C.shape[1], rank) != (n, n - free) or d.shape[1] not in (1, origin.shape[-1]):
        raise ValueError(fault)

    def holds(x: Any, value: Any) -> Any:
        return xp.all(abs(C @ x - value) <= 1e-5 * (abs(C) @ abs(x) + abs(value)))

    return checks.refuse_unless(holds(basis, 0) & holds(origin, d), fault)


def _as_matrices(C: Array, d: Array) -> tuple[Array, Array]:
    C, d = jnp.atleast_2d(C), d.reshape((*d.shape, 1, 1)[:2])
    return C, jnp.broadcast_to(d, (len(C), d.shape[1]))


@compiled
def _survey(C: Array, d: Any) -> tuple[Int[Array, ""], Bool[Array, ""]]:
    """The rank of C, and whether the equations have a solution."""
    dtype = common_dtype(C, d)
    C, d = (jax.lax.stop_gradient(x).astype(dtype) for x in _as_matrices(C, d))
    echelon = Echelon.of(C, d, min(C.shape), jnp.ones(C.shape[1], C.real.dtype))
    return echelon.rank, echelon.consistent
