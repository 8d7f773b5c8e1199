"""One prediction and one update, on a `Gaussian`."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from .._base import (
    ArrayLike,
    Record,
    as_matrix,
    as_numbers,
    check_covariance,
    checks,
    common_dtype,
    diagonal,
    eps,
    precise,
)
from .._base.boundary import as_results
from .._base.parameters import Learnable, parameter, unwrap
from .._execution import on_host_if_small
from .._filtering.gaussian import Gaussian, check_gaussian, needs_inverse, to_belief
from .._filtering.working import at_working_precision
from .._math.belief import measure
from .._math.forms import COVARIANCE_FORMS, CovarianceForm, Joseph
from .._math.numerics import abs2, hermitian

BROKEN = "y contradicts what the belief takes for certain, or the arithmetic broke down"
STALLS = (
    "its updates are too small for the last digit of a Gaussian's mean. Subtract the data's level,"
    " or use Kalman.step, whose state keeps more digits"
)


class Innovation(Record):
    """What a measurement said.

    Attributes:
        error: The measurement minus its prediction, and NaN where it is missing.
        variance: The covariance of that error.
        gain: K, which turns the error into the change of the mean.
        loglik: The log-density of the measurement.
        ok: False if an argument was invalid, the arithmetic broke down, or a usual update is too
            small for the last digit of the new `Gaussian`'s mean.
    """

    error: Inexact[Array, "*m"]
    variance: Inexact[Array, "..."]
    gain: Inexact[Array, "n *m"]
    loglik: Float[Array, ""]
    ok: Bool[Array, ""]


@on_host_if_small
def predict(belief: Gaussian, transition: Learnable, process_cov: Learnable) -> Gaussian:
    """The belief about F x + noise(Q): mean F m and covariance F P Fᵀ + Q.

    Args:
        belief: The belief about x.
        transition: F, `(n, n)`, or a scalar for one state.
        process_cov: Q.

    Returns:
        The new belief, with `mean` `(n,)` and `cov` `(n, n)`.

    Raises:
        ValueError: If the shapes disagree, F is not finite, or Q is not a covariance. Also if the
            result would know a combination of unknown states but none of them alone, which a
            `Gaussian` cannot say. The state of `Kalman.step` can.
        TypeError: If `belief` is not a `Gaussian`.

    Examples:
        >>> from jaxrls import Gaussian, predict
        >>> belief = predict(Gaussian(1.0, 1.0), transition=2.0, process_cov=0.5)
        >>> print(belief.mean, belief.cov)
        [2.] [[4.5]]
    """
    F, Q = _plain("transition", transition), _plain("process_cov", process_cov)
    valid = checks.finite("transition", F) & check_covariance("process_cov", Q)
    return _predict(_given(belief), F, Q, valid).as_gaussian()


@on_host_if_small
def update(
    belief: Gaussian,
    observation: Learnable,
    y: ArrayLike,
    observation_cov: Learnable,
    *,
    form: str = "joseph",
) -> tuple[Gaussian, Innovation]:
    """The belief about x after seeing y = H x + noise(R), and what y said.

    Args:
        belief: The belief before.
        observation: H, `(m, n)`, or `(n,)` for one row.
        y: `(m,)`, or a scalar. NaN marks a missing component.
        observation_cov: R.
        form: `"joseph"`, `"standard"`, `"information"` or `"sqrt"`.

    Returns:
        The new belief, with `mean` `(n,)` and `cov` `(n, n)`.
        What `y` said: its error and that error's variance, the gain and the log-density.

    Raises:
        ValueError: If the shapes disagree, H or `y` holds `inf`, R is not a covariance, `form` is
            unknown, or it is `"information"` and R or the belief is singular. Also if a `Gaussian`
            cannot say the result, as for `predict`.
        TypeError: If `belief` is not a `Gaussian`.

    Examples:
        >>> from jaxrls import Gaussian, update
        >>> belief, innovation = update(Gaussian(0.0, 1.0), 1.0, y=4.0, observation_cov=1.0)
        >>> print(belief.mean.round(2), belief.cov.round(2), innovation.error)
        [2.] [[0.5]] 4.0
    """
    checks.choice("form", form, COVARIANCE_FORMS)
    belief, y = _given(belief), as_numbers("y", y)
    H, R = _plain("observation", observation), _plain("observation_cov", observation_cov)
    valid = checks.not_infinite("observation", H) & checks.not_infinite("y", y)
    valid &= check_covariance("observation_cov", R, definite=needs_inverse(form))
    valid &= check_gaussian("belief's", belief, needs_inverse(form))
    moments, innovation, stalls = _update(belief, H, y, R, valid, form)
    return moments.as_gaussian(), checks.heard(innovation, lambda: STALLS if stalls else BROKEN)


class _Moments(NamedTuple):
    """A belief as a `Gaussian`, and whether that can say what is diffuse in it."""

    gaussian: Gaussian
    expressible: Bool[Array, ""]

    def as_gaussian(self) -> Gaussian:
        checks.refuse_unless(
            self.expressible,
            "belief has infinite variances, and the result would know a combination of those"
            " states but none of them alone, which a Gaussian cannot say."
            " Use Kalman.step, whose state can.",
        )
        return self.gaussian


def _plain(name: str, value: Learnable) -> Any:
    return unwrap(parameter(name, value))


def _given(belief: Any) -> Gaussian:
    if not isinstance(belief, Gaussian):
        raise TypeError(f"belief must be Gaussian(mean, cov), but got {belief!r:.60}.")
    return unwrap(belief)


class _Given(NamedTuple):
    """A belief and a covariance, by the names that a model has for them."""

    prior: Any
    noise_cov: Array


def _working(belief: Gaussian, cov: Array) -> _Given:
    return at_working_precision(_Given(belief, cov), whole=False)


def _moments(belief: CovarianceForm, valid: checks.Flag) -> _Moments:
    seen = belief.moments()[1] != 0
    expressible = seen.any(axis=0).sum() >= seen.any(axis=1).sum()
    moments = belief.mean, hermitian(belief.cov)
    mean, cov = (jnp.where(valid & expressible, x, jnp.nan) for x in moments)
    return _Moments(Gaussian(mean, cov), expressible)


@precise
def _predict(belief: Any, F: Array, Q: Array, valid: checks.Flag) -> _Moments:
    dtype, (belief, Q) = common_dtype(belief, F, Q), _working(belief, Q)
    n = max((belief.mean.shape + belief.cov.shape or F.shape or (1,))[:1])
    if jnp.atleast_2d(F).shape != (n, n):
        raise checks.wrong_shape("transition", f"have shape ({n}, {n}), to match belief", F.shape)
    F, Q = jnp.atleast_2d(F).astype(dtype), as_matrix("process_cov", Q, n).astype(dtype)
    before = to_belief(Joseph, belief, (n,), dtype)
    valid &= check_gaussian("belief's", belief)
    return _moments(before.predict(F, Q, F @ before.mean, jnp.zeros(n, dtype)), valid)


@functools.partial(precise, static=["form"])
def _update(
    belief: Any, H: Array, y: Array, R: Array, valid: checks.Flag, form: str
) -> tuple[_Moments, Innovation, Bool[Array, ""]]:
    dtype, (belief, R) = common_dtype(belief, H, y, R), _working(belief, R)
    n = (belief.mean.shape + belief.cov.shape or H.shape[-1:] or (1,))[0]
    if y.ndim > 1 or jnp.atleast_2d(H).shape != (y.size, n):
        raise ValueError(
            f"observation must have a row for each component of y and a column for each of the"
            f" {n} states, but got shape {H.shape}, with y of shape {y.shape}."
        )
    H, R = jnp.atleast_2d(H), as_matrix("observation_cov", R, y.size, compact=True)
    seen = measure(H.astype(dtype), y.reshape(-1).astype(dtype), R.astype(dtype))
    before = to_belief(COVARIANCE_FORMS[form], belief, (n,), dtype)
    after, correction = before.update(seen)
    moments = _moments(after, valid)
    ok = valid & moments.expressible & correction.ok & after.ok & jnp.isfinite(after.mean).all()
    stalls = _stalls(before, after)
    innovation = Innovation(
        error=jnp.where(seen.present, seen.y - seen.H @ before.mean, jnp.nan).reshape(y.shape),
        variance=correction.variance if y.ndim else correction.variance[0, 0].real,
        gain=correction.gain.reshape(n, *y.shape),
        loglik=jnp.where(ok, correction.loglik.sum(), jnp.nan),
        ok=ok & ~stalls,
    )
    return moments, innovation, stalls


def _stalls(before: CovarianceForm, after: CovarianceForm) -> Bool[Array, ""]:
    """Whether a mean's usual move is lost in its rounding, which soon matters beside its spread.

    The variance of that move is what the update takes from the belief's.
    """
    rounding = abs2(eps(as_results(after.mean)) / 4 * after.mean)
    old, new = diagonal(before.cov), diagonal(after.cov)
    return jnp.any((old > (1 + 1e-9) * new) & (old - new < rounding) & (new < 1e7 * rounding))
