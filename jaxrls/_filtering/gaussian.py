"""Gaussian beliefs as users hold them: a mean and a covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._base import Record, as_matrix, check_covariance, check_size, checks, diagonal, is_concrete
from .._base.parameters import Covariance, Learnable, Parameter, Positive, parameter, unwrap
from .._math.belief import BeliefForm


class Gaussian(Record):
    """A prior or a posterior.

    Args:
        mean: `(n,)`, or a scalar for all `n`.
        cov: A scalar (times the identity), a vector (the diagonal) or a matrix. `inf` on
            the diagonal says that nothing is known of that state.

    Raises:
        ValueError: If `mean` is not finite, `cov` is not a covariance, or their sizes differ.
    """

    mean: Array | Parameter
    cov: Array | Parameter

    def __init__(self, mean: Learnable, cov: Learnable):
        self.mean, self.cov = parameter("mean", mean), parameter("cov", cov)
        check_gaussian("Gaussian's", unwrap(self))


def check_gaussian(name: str, belief: Any, definite: str = "", n: int | None = None) -> checks.Flag:
    """Check an unwrapped `Gaussian`, if there is one, and that it is of `n` states."""
    if belief is None:
        return True
    mean, cov = belief.mean, belief.cov
    if n is not None:
        check_size(f"{name} cov", cov.shape, n)
        if mean.shape not in [(), (n,)]:
            must = f"be a scalar or have shape ({n},)"
            raise checks.wrong_shape(f"{name} mean", must, mean.shape)
    if mean.ndim and cov.ndim and len(mean) != len(cov):
        raise ValueError(
            f"{name} mean has shape {mean.shape}, but its cov has shape {cov.shape}."
            " Give both the same number of states."
        )
    valid = check_covariance(f"{name} cov", cov, unbounded=True, definite=definite)
    return valid & checks.finite(f"{name} mean", mean)


def needs_inverse(form: str) -> str:
    """What to do about a singular covariance, if `form` cannot hold one."""
    if form not in ("qr", "information"):
        return ""
    return f'The "{form}" form inverts it; form="joseph" and form="sqrt" do not.'


def as_prior(prior: Any) -> Gaussian | None:
    if prior is not None and not isinstance(unwrap(prior), Gaussian):
        raise TypeError(f"prior must be Gaussian(mean, cov) or None, but got {prior!r:.60}.")
    return prior


def may_be_diffuse(prior: Gaussian | None) -> bool:
    """False if every variance of `prior` is sure to be finite."""
    if not isinstance(prior, Gaussian):
        return True
    if isinstance(prior.cov, Positive | Covariance):
        return False
    cov: Any = unwrap(prior.cov)
    return not (is_concrete(cov) and np.isfinite(np.asarray(cov)).all())


def to_belief(
    form: type[BeliefForm], prior: Any, shape: tuple, dtype: DTypeLike, diffuse: bool = True
) -> Any:
    """An unwrapped `prior` in `form`, with a mean of `shape`. Unless `diffuse`, it is finite."""
    n = shape[0]
    if prior is None:
        return form.of(jnp.zeros(shape, dtype), jnp.zeros((n, n), dtype), jnp.ones(n, bool))
    if prior.mean.shape not in [(), (n,), shape]:
        must = f"be a scalar or have shape ({n},), to match the model"
        raise checks.wrong_shape("prior's mean", must, prior.mean.shape)
    mean = prior.mean.reshape(prior.mean.shape + (1,) * (len(shape) - prior.mean.ndim))
    mean, cov = jnp.broadcast_to(mean, shape).astype(dtype), as_matrix("prior's cov", prior.cov, n)
    if not diffuse:
        return form.of(mean, cov.astype(dtype))
    infinite = jnp.isinf(diagonal(cov))
    cov = jnp.where(infinite[:, None] | infinite[None, :], 0, cov)
    return form.of(mean, cov.astype(dtype), infinite)
