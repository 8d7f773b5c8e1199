"""From a model in continuous time to the matrices of its samples."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base import (
    PerStep,
    Varying,
    as_matrix,
    at_precision,
    checks,
    common_dtype,
    per_step,
    precise,
    unwrap,
)
from .._base.arrays import weakly_typed
from .._base.labels import labelled, of_tables
from .._base.per_step import entries, entry_shape
from .._execution import on_host_if_small, scan, staged
from .._math.exponential import integrate
from .._math.numerics import hermitian


class Discretized(NamedTuple):
    """What `discretize` gives: arguments of `Kalman`, by the same names.

    Attributes:
        transition: F = exp(A dt).
        process_cov: The covariance of the noise that builds up in a step.
        control: What an input that is held through the step does, or None if there is no B.
    """

    transition: Array | PerStep
    process_cov: Array | PerStep
    control: Array | PerStep | None


@on_host_if_small
def discretize(
    A: Varying, process_cov: Varying, dt: Varying, control: Varying | None = None
) -> Discretized:
    """The exact model for samples `dt` apart of dx = (A x + B u) dt + noise, however stiff A is.

    Wrappers are taken off. To learn what goes in, call this inside the loss.

    Args:
        A: `(n, n)`, or a scalar for one state.
        process_cov: The noise's covariance for each unit of time: a scalar, a diagonal or a matrix.
        dt: The time since the sample before: a scalar, or a `PerStep`.
        control: B, `(n, p)` or `(n,)`.

    Returns:
        The `transition` and `process_cov`, in the shape of A, and the `control`, in that of B. All
            are `PerStep`s if any argument is one. They are NaN if a traced argument is invalid.

    Raises:
        ValueError: If the shapes or the numbers of steps disagree, a matrix is not finite,
            `process_cov` is not a covariance, or `dt` is negative or not one number a step.

    Examples:
        >>> from jaxrls import discretize
        >>> F, Q, _ = discretize([[0.0, 1.0], [0.0, 0.0]], [0.0, 3.0], dt=2.0)
        >>> print(F.round(2).tolist(), Q.round(2).tolist())
        [[1.0, 2.0], [0.0, 1.0]] [[8.0, 6.0], [6.0, 6.0]]
    """
    given = {"A": A, "process_cov": process_cov, "dt": dt, "control": control}
    given = {name: unwrap(per_step.optional(name, x)) for name, x in given.items()}
    varying = {name: x for name, x in given.items() if isinstance(x, PerStep)}
    if len(set((lengths := {k: len(entries(x)) for k, x in varying.items()}).values())) > 1:
        raise checks.wrong("The PerSteps", "have one length", lengths)
    out, labels = _discretize(tuple(given.values()), _check(*given.values())), of_tables(**varying)
    if not varying:
        return out
    return jax.tree.map(lambda x: labelled(PerStep(x), labels._replace(columns={})), out)


def _check(A: Any, Q: Any, dt: Any, B: Any) -> checks.Flag:
    shape = entry_shape(A)
    if shape and (len(shape) != 2 or shape[0] != shape[1] or not shape[0]):
        raise checks.wrong_shape("A", "be a square matrix or a scalar", shape)
    per_step.check_scalar("dt", dt)
    valid = checks.finite("A", entries(A)) & checks.not_negative("dt", entries(dt))
    if B is not None:
        n, drive = (*shape, 1)[0], entry_shape(B)
        if len(drive) > 2 or ((*drive, 1)[0] != n and (n > 1 or len(drive) == 2)):
            raise checks.wrong_shape("control", f"have shape ({n}, p) for p inputs", drive)
        valid &= checks.finite("control", entries(B))
    return valid & per_step.check_covariance("process_cov", Q)


@precise
def _discretize(given: tuple, valid: checks.Flag) -> Discretized:
    dtype = common_dtype(given)

    def one(A: Array, Q: Array, dt: Array, B: Array | None) -> Discretized:
        n = len(jnp.atleast_2d(A))
        drive = jnp.zeros((n, 1)) if B is None else B.reshape(n, -1)
        Q = hermitian(as_matrix("process_cov", Q, n)).astype(dtype)
        F, Q, drive, _ = integrate(A.reshape(n, n).astype(dtype), Q, drive.astype(dtype), dt)
        B = None if B is None else drive.reshape(B.shape)
        return Discretized(F.reshape(A.shape), Q.reshape(A.shape), B)

    def every(given: tuple) -> Discretized:
        rows = per_step.rows_of(given)
        return scan(lambda _, row: (None, one(*per_step.with_row(given, row))), None, rows)[1]

    # One step is not staged, so that it can be part of a filter's own transition.
    cast = at_precision(given, dtype)
    out = staged(every)(cast) if per_step.rows_of(given) else one(*cast)
    out = jax.tree.map(lambda x: jnp.where(valid, x, jnp.nan), out)
    # Python's numbers take the precision of the data, and so must what is made of them.
    weak = all(x.weak_type for x in jax.tree.leaves(given))
    return jax.tree.map(weakly_typed, out) if weak else out
