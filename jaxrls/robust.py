"""Rules that keep outliers out of an estimate, to pass to a filter or to `RLS` as `robust`.

A rule gives each sample a weight, by the Mahalanobis distance d of its innovation, and the
sample's noise covariance is divided by that weight.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._base import Learnable, checks, parameter
from ._base.convert import owned
from ._filtering.rule import Rule, Tally
from ._math.numerics import divide
from ._math.special import log_chi_square_tail, log_gamma, log_of_sum, log_rising

__all__ = ["Gate", "Huber", "Rule", "StudentT"]

_LOG_TAU = math.log(math.tau)


class Gate(Rule):
    """Treats a sample as missing if it is too far from its prediction.

    After a true jump, every sample is too far. So once `patience` in a row have been rejected,
    the gate believes the sensor until the two agree again. A gate has no density: what it rejects
    is not `scored`.

    Args:
        threshold: How many standard deviations are too far. For a vector, the distance that is
            as improbable.
        patience: How many samples in a row it may reject. Missing ones do not count. With `inf`
            it never relents.

    Raises:
        ValueError: If `threshold` is not one positive number, or `patience` is not a positive
            integer.

    Examples:
        >>> from jaxrls import Kalman
        >>> from jaxrls.robust import Gate
        >>> out = Kalman(1.0, 1.0, 0.0, 1.0, robust=Gate()).run([1.0, 3.0, 50.0, 2.0])
        >>> print(out.weight, out.state.mean.round(2))
        [1. 1. 0. 1.] [2.]
    """

    threshold: Array
    patience: Array
    _poor_likelihood = "A Gate leaves what it rejects unscored, which rewards too little noise"
    _rejects = True

    def __init__(self, threshold: Learnable = 3.0, patience: int | Array = 5):
        self.threshold = parameter("threshold", threshold)
        if patience is None:
            raise TypeError("patience must be a positive integer, or inf, but got None.")
        self.patience = jnp.asarray(owned(patience))

    def weight(self, distance: Float[Array, ""], m: np.ndarray) -> Float[Array, "*m"]:
        usual = log_chi_square_tail(self.threshold**2, np.array(1))
        within = log_chi_square_tail(_squarable(distance) ** 2, m) >= usual
        return jnp.where(m == 1, distance <= self.threshold, within).astype(distance.dtype)

    def _relent(self, weight: Array, distance: Array, tally: Tally) -> tuple[Array, Tally]:
        believes, rejected = -tally >= self.patience, jnp.maximum(-tally, 0)
        after = jnp.where(weight > 0, 0, -rejected - ~believes)
        return jnp.where(believes, 1, weight), after

    def _check(self) -> checks.Flag:
        checks.scalar("patience", self.patience)

        def whole(xp: Any, x: Any) -> Any:
            return (x >= 1) & (xp.floor(x) == x)

        valid = checks.require("patience", self.patience, whole, "a positive integer")
        return valid & _check_positive("threshold", self.threshold)


class Huber(Rule):
    """Bounds the pull of a sample: its weight is min(1, threshold / d).

    Its density is Gaussian up to the threshold, and falls exponentially beyond.

    Args:
        threshold: The distance up to which a sample counts in full.

    Raises:
        ValueError: If `threshold` is not one positive number.
    """

    threshold: Array
    _poor_likelihood = "Huber's tails are too light for outliers, which inflate the noise"

    def __init__(self, threshold: Learnable = 1.345):
        self.threshold = parameter("threshold", threshold)

    def weight(self, distance: Float[Array, ""], m: np.ndarray) -> Float[Array, "*m"]:
        return jnp.where(distance > self.threshold, divide(self.threshold, distance), 1)

    def log_density(self, distance: Float[Array, ""], m: np.ndarray) -> Float[Array, "*m"]:
        k, near = self.threshold, jnp.minimum(distance, self.threshold)
        # The mass within the threshold and beyond it, beside that of a Gaussian.
        within = jnp.maximum(-jnp.expm1(log_chi_square_tail(k**2, m)), jnp.finfo(k.dtype).tiny)
        sphere = log_gamma(m) - log_gamma(m / 2) - (m / 2 - 1) * math.log(2)
        beyond = log_chi_square_tail(2 * k**2, 2 * m) + k**2 / 2 - m * jnp.log(k)
        mass = log_of_sum(jnp.log(within), beyond + jnp.asarray(sphere, k.dtype))
        return -near * (distance - near / 2) - (mass + m / 2 * _LOG_TAU)

    def _check(self) -> checks.Flag:
        return _check_positive("threshold", self.threshold)


class StudentT(Rule):
    """Takes the innovations to follow Student's t: the weight is (dof + m) / (dof + d²).

    Its tails are heavy enough that a model can be learned through the outliers, by `fit`.

    Args:
        dof: The degrees of freedom. Fewer make heavier tails. Wrap it in `Positive` to learn it.

    Raises:
        ValueError: If `dof` is not one positive number.
    """

    dof: Array

    def __init__(self, dof: Learnable = 4.0):
        self.dof = parameter("dof", dof)

    def weight(self, distance: Float[Array, ""], m: np.ndarray) -> Float[Array, "*m"]:
        return divide(self.dof + m, self.dof + _squarable(distance) ** 2)

    def log_density(self, distance: Float[Array, ""], m: np.ndarray) -> Float[Array, "*m"]:
        near = _squarable(distance)
        beyond = jnp.log(jnp.where(distance > near, divide(distance, near), 1))
        fall = jnp.log1p(near**2 / self.dof) / 2 + beyond
        return log_rising(self.dof / 2, m / 2) - m / 2 * _LOG_TAU - (self.dof + m) * fall

    def _check(self) -> checks.Flag:
        return _check_positive("dof", self.dof)


def _check_positive(name: str, value: Array) -> checks.Flag:
    checks.scalar(name, value)
    return checks.positive(name, value)


def _squarable(distance: Array) -> Array:
    """A code for "no reading", such as 1e30, has no square in float32."""
    return jnp.minimum(distance, float(jnp.finfo(distance.dtype).max) ** 0.25)
