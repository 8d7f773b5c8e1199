"""The judgement of a sample by a robust rule, between its innovation and its update."""

import abc
import math
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base import checks, eps, is_concrete, select, unwrap
from .._base.parameters import Checked
from .._math.belief import Correction
from .._math.numerics import divide, length

Tally: TypeAlias = Int[Array, ""]
#: A sample speaks against the start if its weight is below this, and its distance above that.
SLIGHT, FAR = 0.1, 6
#: A start is confirmed, or given up, when the samples on one side outnumber the others by this.
MAJORITY = 20


class Rule(Checked):
    """The base class of a robust rule. Subclass it, and write `weight`.

    Its fields may be arrays or wrappers; its methods see plain values.

    Nothing can judge the samples that a filter starts from, and one may be an outlier. So the
    start is on trial until the samples for it lead by 20. A sample is against it if its weight is
    below 0.1 and its distance above 6. While those lead by 20, they get a weight of 1.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxrls import Kalman, robust
        >>> class Welsch(robust.Rule):
        ...     width: float = 3.0
        ...
        ...     def weight(self, distance, m):
        ...         return jnp.exp(-((distance / self.width) ** 2))
        >>> print(Kalman(1.0, 1.0, 0.0, 1.0, robust=Welsch()).run([2.0, 2.0, 50.0]).weight)
        [1. 1. 0.]
    """

    #: Why a model cannot be learned by this rule's likelihood, if it cannot.
    _poor_likelihood: ClassVar[str] = ""
    #: Whether it leaves outliers out altogether.
    _rejects: ClassVar[bool] = False

    @abc.abstractmethod
    def weight(self, distance: Float[Array, ""], m: np.ndarray) -> Float[Array, "*m"]:
        """What the sample's noise covariance is divided by. Zero treats it as missing.

        Args:
            distance: The Mahalanobis distance of the innovation.
            m: How many real numbers that has. Components may be missing, so this is a NumPy array
                of every possible count. Work on it entry by entry.

        Returns:
            A weight for each entry of `m`, or one for all.
        """

    def log_density(self, distance: Float[Array, ""], m: np.ndarray) -> Float[Array, "*m"] | None:
        """The log-density of a standardized innovation, for `loglik`. Its arguments are `weight`'s.

        Returns:
            One for each entry of `m`. By default `None`: `loglik` is then Gaussian, with the noise
                as weighted, and a sample of weight zero is not `scored`.
        """
        return None

    def _relent(self, weight: Array, distance: Array, tally: Tally) -> tuple[Array, Tally]:
        """The weight to use, lest the rule lock itself out, and the tally, which starts at zero."""
        against = (weight < SLIGHT) & (distance > FAR) & (tally < MAJORITY)
        after = jnp.clip(jnp.where(against, tally - 1, tally + 1), -MAJORITY, MAJORITY)
        return jnp.where(against & (tally <= -MAJORITY), 1, weight), after


class Streaks(NamedTuple):
    """What a robust filter remembers of its recent samples.

    Attributes:
        tally: The rule's own count of them. It is negative while they disagree with the estimate.
        readings: The `Readings` of a regression.
    """

    tally: Tally
    readings: Any = None


class Judgement(NamedTuple):
    """A sample's `weight`, the `trial` update with none, and the rule's `tally` after it.

    If the rule has a density, the trial is scored by that. `noise` is that of `judge`.
    """

    weight: Float[Array, ""]
    trial: Correction
    tally: Tally
    noise: Float[Array, " k"] | None

    def scores(self, applied: Correction) -> Correction:
        """What to report, given the update that was `applied`: the prediction knew no weight."""
        scored = applied if self.trial.terms is None else self.trial
        if scored.terms is None and self.noise is not None:
            scored = scored._replace(terms=scored.in_units(self.noise).loglik)
        ok = applied.ok & self.trial.ok
        own = {name: getattr(applied, name) for name in ("gain", "foregone", "exact", "swallowed")}
        return scored._replace(variance=self.trial.variance, ok=ok, **own)


def as_rule(robust: Any) -> Rule | None:
    if robust is not None and not isinstance(unwrap(robust), Rule):
        must = "be a rule from jaxrls.robust, such as StudentT(), or None"
        raise TypeError(f"robust must {must}, but got {robust!r:.60}.")
    return robust


def poor_likelihood(rule: Rule) -> str:
    return rule._poor_likelihood


def warn_if_powerless(rule: Rule, noise_cov: Array) -> None:
    if not rule._rejects and is_concrete(noise_cov) and not np.asarray(noise_cov).any():
        fault = "A weight divides the noise, but the model has none, so outliers count in full"
        checks.warn(f"{fault}. Give it some noise, or use a Gate.")


def judge(rule: Rule, trial: Correction, tally: Tally, noise: Array | None = None) -> Judgement:
    """Weigh the components that are scored. A sample that has none keeps a weight of one.

    If the trial's variances are in units of some `noise`, that is given too.
    """
    own, trial = trial, trial if noise is None else trial.in_units(noise)
    # A circular complex number is two real ones, each with half the variance.
    halves, errors = 2 if jnp.iscomplexobj(trial.error) else 1, trial.standardized.ravel()
    distance = math.sqrt(halves) * (length(errors) if errors.size > 1 else jnp.abs(errors[0]))
    counts = np.arange(1, errors.size + 1, dtype=distance.dtype)
    count = trial.scored.sum(dtype=distance.dtype)
    distance = jnp.where(count > 0, distance, 1)  # A rule need have no derivative at zero.

    def of_count(values: Array) -> Array:
        return jnp.where(counts == count, values, 0).sum().astype(distance.dtype)

    weight = of_count(rule.weight(distance, halves * counts))
    own = own._replace(ok=own.ok & (weight >= 0) & (weight < jnp.inf))
    if (density := rule.log_density(distance, halves * counts)) is not None:
        spread = halves / 2 * jnp.log(trial.error_variance / halves)
        terms = jnp.where(trial.scored, divide(of_count(density), count) - spread, 0)
        own = own._replace(terms=terms)
    # A weight that is all but zero would make the noise overflow.
    weight, after = rule._relent(jnp.where(weight < eps(weight) ** 2, 0, weight), distance, tally)
    weight, tally = select(count > 0, (weight, after), (jnp.ones_like(weight), tally))
    return Judgement(weight, own, tally, noise)
