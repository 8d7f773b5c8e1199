"""A covariance as people give it: a scalar, a diagonal or a matrix."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._execution import inlined
from .arrays import diagonal, diagonal_matrix, eps, input_eps, is_concrete
from .checks import Flag, require, wrong_shape


def as_matrix(name: str, cov: Array, n: int, *, compact: bool = False) -> Array:
    """A covariance of n things as a matrix, or if `compact` and it can be, as its diagonal."""
    check_size(name, cov.shape, n)
    if cov.ndim == 2:
        return cov
    return jnp.broadcast_to(cov, (n,)) if compact else diagonal_matrix(jnp.broadcast_to(cov, (n,)))


def check_size(name: str, shape: tuple[int, ...], n: int) -> None:
    if shape not in [(), (n,), (n, n)]:
        must = f"be a scalar, or have shape ({n},) or ({n}, {n})"
        raise wrong_shape(name, must, shape, "Wrap what varies with time in PerStep.")


def check_covariance(
    name: str, value: Any, *, stacked: bool = False, unbounded: bool = False, definite: str = ""
) -> Flag:
    """Check a scalar, diagonal or full covariance, or a stack of them.

    `unbounded` admits `inf` on the diagonal. If it must be `definite`, that says what to do.
    """
    shape = value.shape[stacked:]
    if len(shape) > 2 or (len(shape) == 2 and shape[0] != shape[1]):
        must = "be a scalar, a vector (the diagonal) or a square matrix"
        raise wrong_shape(name, must, shape, "Wrap what varies with time in PerStep.")

    if len(shape) == 2 and not is_concrete(value):
        return _is_covariance(jax.lax.stop_gradient(value), unbounded, bool(definite))

    def variance(xp: Any, x: Any) -> Any:
        return (x.real >= 0) & (x.imag == 0) & ((x.real < xp.inf) | unbounded)

    singular = "positive definite, not singular", definite
    if len(shape) < 2:
        valid = require(name, value, variance, "a variance: finite and not negative")
        return valid & (not definite or require(name, value, lambda _, x: x.real > 0, *singular))

    def insist(holds: Any, must: str, fix: str = "") -> None:
        require(name, value, lambda *_: holds.all(axis=(-1, -2)), must, fix)

    with np.errstate(invalid="ignore"):
        C, symmetric, consistent = _correlations(np, np.asarray(value), unbounded)
    insist(np.isfinite(C), "finite")
    insist(symmetric, "symmetric", "Average it with its transpose.")
    spectrum = np.linalg.eigvalsh(C.astype(np.promote_types(C.dtype, "f4")))[..., None]
    fix = "No variance may be negative, and no correlation above 1."
    insist(consistent & (spectrum > _least_eigenvalue(value, False)), "positive semidefinite", fix)
    if definite:
        insist(spectrum > _least_eigenvalue(value, True), *singular)
    return True


@inlined
def _correlations(xp: Any, x: Any, unbounded: bool) -> tuple[Any, Any, Any]:
    """Matrices scaled to a unit diagonal, so that units do not matter.

    Also which entries are symmetric, and which are consistent with their variance.
    """
    if unbounded:
        on_diagonal = xp.broadcast_to(xp.eye(x.shape[-1], dtype=bool), x.shape)
        x = xp.where(on_diagonal & (x == xp.inf), 1, x)
    variances = (diagonal(x) if xp is jnp else x.diagonal(0, -2, -1).real)[..., None]
    # A variance can underflow before its covariances do, as that of a very short step does.
    tiny = float(jnp.finfo(x.dtype).tiny)
    scale = xp.sqrt(xp.where(variances >= tiny, variances, 1))
    C = x / scale / scale.mT
    consistent = (variances >= tiny) | ((variances >= 0) & (xp.abs(C) <= tiny**0.5))
    return C, xp.abs(C - C.mT.conj()) <= input_eps(x) ** 0.5, consistent


def _least_eigenvalue(x: Any, definite: bool) -> float:
    return 4 * x.shape[-1] * eps(x) if definite else -(input_eps(x) ** 0.5)


@functools.partial(jax.jit, static_argnames=["unbounded", "definite"])
def _is_covariance(x: Array, unbounded: bool, definite: bool) -> Bool[Array, ""]:
    """The same verdict on traced matrices, in few operations, since each costs a compilation."""
    C, symmetric, consistent = _correlations(jnp, x, unbounded)
    n = x.shape[-1]
    shift = _least_eigenvalue(x, definite) * jnp.eye(n, dtype=x.dtype)

    def eliminate(i: Array, rest: Array) -> Array:
        column = jax.lax.dynamic_slice_in_dim(rest, i, 1, -1, allow_negative_indices=False)
        pivot = jax.lax.dynamic_slice_in_dim(column, i, 1, -2, allow_negative_indices=False).real
        return rest - column * column.mT.conj() / jnp.where(pivot > 0, pivot, jnp.nan)

    start = jnp.where(symmetric & consistent, C - jax.lax.broadcast(shift, x.shape[:-2]), jnp.nan)
    return jnp.isfinite(jax.lax.fori_loop(0, n, eliminate, start)).all()
