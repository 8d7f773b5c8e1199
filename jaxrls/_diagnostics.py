"""Is this fit any good? Tests of whether its errors look like the noise that it assumes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ._base import Record, checks
from ._base.digits import unrounded
from ._batch.regression import LstsqResult, problem_of
from ._batch.results import BatchResult
from ._execution import on_host_if_small
from ._filtering.result import Result
from ._filtering.state import carry_of
from ._recursive.results import ESTIMATED, RLSState, noise_unit
from ._recursive.rls import RLS
from ._state_space.results import KalmanResult
from ._tables.columns import Predictions, columns, single
from ._tables.frames import predictions_of

#: A test fails below this p-value.
LEVEL = 0.05
#: Brown, Durbin and Evans's constant for CUSUM bounds at that level.
CUSUM_BOUND = 0.948
FEWEST = 8


class Verdict(NamedTuple):
    """A statistic, and the chance of one as extreme if the model is right."""

    statistic: Array
    pvalue: Array


class Diagnostics(Record):
    """What `diagnose` found. It prints as a table. For a vector `y`, each field has a last
    axis of components.

    Attributes:
        count: How many errors were tested.
        r2: The share of the variation of `y` about its mean that the predictions explain.
            Early ones that are over ten times less sure than usual are left out.
        errors: The standardized errors that were tested, `(T,)`, and NaN in other rows.
        autocorrelation: Theirs, at lags 1 to `lags`, and NaN at a lag that no pair has.
        ljung_box: Are they uncorrelated? The statistic is Q(lags).
        normality: Are they Gaussian? The statistic is Jarque and Bera's.
        heteroskedasticity: Is their variance constant? The statistic is their mean square in
            the last third over that in the first.
        stability: Are the coefficients free of breaks? The statistic is the largest ratio
            of `cusum` to `cusum_bound`.
        calibration: Are they as large as the filter claims? The statistic is their mean
            square, ideally 1. It is `None` where the noise level was estimated from them.
        cusum: The running sum of the one-step errors over their standard deviation, `(T,)`,
            and NaN in the rows that have none.
        cusum_bound: The bound that it stays within, 95 times in 100.
    """

    count: Array
    r2: Array
    errors: Float[Array, "T *m"]
    autocorrelation: Float[Array, "lags *m"]
    ljung_box: Verdict
    normality: Verdict
    heteroskedasticity: Verdict
    stability: Verdict
    calibration: Verdict | None
    cusum: Float[Array, "T *m"]
    cusum_bound: Float[Array, "T *m"]

    def __repr__(self) -> str:
        if self.count.ndim:
            parts = (component(self, j) for j in range(len(self.count)))
            return "\n\n".join(f"Component {j}: {part}" for j, part in enumerate(parts))
        rows = [
            (f"Uncorrelated? Ljung-Box Q({len(self.autocorrelation)})", self.ljung_box),
            ("Gaussian? Jarque-Bera", self.normality),
            ("Constant variance? Last third / first", self.heteroskedasticity),
            ("No break? CUSUM / its bound", self.stability),
            ("As large as claimed? Mean square", self.calibration),
        ]
        lines = [
            f"{self.count} errors, R² {self.r2:.3f}, lag-1 autocorrelation"
            f" {self.autocorrelation[0]:.3f}",
            f"{'':38}{'statistic':>10}{'p':>8}",
        ]
        for question, test in rows:
            if test is not None:
                verdict = "yes" if test.pvalue >= LEVEL else "NO"
                verdict = "cannot tell" if np.isnan(test.pvalue) else verdict
                lines.append(f"{question:38}{test.statistic:10.2f}{test.pvalue:8.4f}  {verdict}")
        return "\n".join(lines)


@on_host_if_small
def diagnose(out: Result | BatchResult, *, lags: int | None = None) -> Diagnostics:
    """Test whether a fit's errors look like white Gaussian noise of the size that it claims.

    Missing and unscored samples are left out, but keep their place in time: the autocorrelation
    at lag k is that of the pairs that are k steps apart. Complex errors are tested by
    their real and imaginary parts, as two components.

    Args:
        out: The result of `run`, or of a batch fit, for one series.
        lags: How many autocorrelations to test. By default √N rounded down, and 40 at most.

    Returns:
        The tests, each a `Verdict`, and the errors behind them. It prints as a table.

    Raises:
        ValueError: If `out` is a batch, is one row from `step`, is not `ok` or has fewer than 8
            scored errors, or `lags` is below 1 or not below their number.
        TypeError: If `out` is another kind of result or is traced, or `lags` is not a plain
            integer.

    Examples:
        >>> from jaxrls import datasets, diagnose, models
        >>> model = models.local_level(1469.0) + models.noise(15099.0)
        >>> found = diagnose(model.run(datasets.nile().values))
        >>> print(found.count, f"{found.ljung_box.pvalue:.2f}")
        99 0.45
    """
    fit = predictions(out)
    if not out.ok:
        fix = "Run it outside any transformation to see why."
        raise ValueError(f"out is not ok, so its errors mean nothing. {fix}")
    errors, recursive = _errors(out, fit)
    y, raw = (np.where(np.isnan(errors) | fit.vague(), np.nan, x) for x in (fit.y, fit.error))
    if np.iscomplexobj(errors):
        y, raw, errors, recursive = (_as_real(x) for x in (y, raw, errors * 2**0.5, recursive))
    fewest = int((~np.isnan(errors)).sum(axis=0).min())
    if fewest < FEWEST:
        must = f"have at least {FEWEST} scored errors to test"
        raise ValueError(f"out must {must}, but has {fewest}.")
    lags = min(int(fewest**0.5), 40) if lags is None else checks.count("lags", lags)
    if lags >= fewest:
        raise ValueError(f"lags must be less than the {fewest} errors, but got {lags}.")

    with np.errstate(invalid="ignore", divide="ignore"):
        r2 = 1 - np.nanmean(raw**2, axis=0) / np.nanvar(y, axis=0)
        if isinstance(out, BatchResult) and r2.size == out.r2.size:
            r2 = np.ravel(out.r2)
        claimed = _claims_variances(out)
        parts = [_component(*x, lags, claimed) for x in zip(errors.T, recursive.T, r2, strict=True)]
    return jax.tree.map(lambda *x: jnp.asarray(np.stack(x, -1) if len(x) > 1 else x[0]), *parts)


def component(found: Diagnostics, j: int) -> Diagnostics:
    """The diagnostics of one component of `y`, on the host."""
    return jax.tree.map(lambda x: np.asarray(x)[(..., j) if found.count.ndim else ...], found)


def predictions(out: object) -> Predictions:
    """The data and the predictions of one whole series, or a refusal."""
    what = "run, forecast or a batch fit such as lstsq"
    return predictions_of(single(out, Result | BatchResult, what))


def white_spread(errors: Any, lags: int) -> np.ndarray:
    """The standard deviation of each autocorrelation of white noise with these gaps."""
    present = ~np.isnan(errors)
    n, pairs = present.sum(), _lagged_sums(present, lags)
    return np.sqrt(pairs * n / (n + 2)) / (pairs + np.arange(lags) + 1)


def _lagged_sums(x: np.ndarray, lags: int) -> np.ndarray:
    return np.array([x[k:] @ x[:-k].astype(float) for k in range(1, lags + 1)])


def _claims_variances(out: Any) -> bool:
    """Whether the result's variances were stated in advance, rather than scaled to fit."""
    if isinstance(out, LstsqResult):
        return bool(problem_of(out).given_noise != ESTIMATED)
    if isinstance(getattr(out, "state", None), RLSState):
        return bool(carry_of(out.state).given_noise != ESTIMATED)
    return isinstance(out, KalmanResult)


def _errors(out: Any, fit: Predictions) -> tuple[np.ndarray, np.ndarray]:
    """The errors to test, and one-step errors for the CUSUM, which residuals cannot serve."""
    if not isinstance(out, BatchResult):
        errors = _one_step_errors(out)
        if isinstance(out.state, RLSState):
            unit = np.sqrt(np.asarray(noise_unit(carry_of(out.state))))
            errors = errors / np.where((unit > 0) & (unit < np.inf), unit, 1)
        return errors, errors
    if not isinstance(out, LstsqResult):
        return fit.error / np.nanstd(fit.error, axis=0), np.full_like(fit.error, np.nan)
    samples, w, _, coef = map(np.asarray, problem_of(unrounded(jax.device_get(out))))
    steps, n = len(fit.y), len(coef)
    errors = (samples[:, n:] - samples[:, :n] @ coef) * np.sqrt(w)[:, None]
    errors = errors / np.sqrt(1 if _claims_variances(out) else np.asarray(out.noise_var))
    run = RLS().run(samples[:, :n], samples[:, n:], weights=w)
    return np.where(w[:, None] > 0, errors, np.nan)[-steps:], _one_step_errors(run)[-steps:]


def _one_step_errors(out: Any) -> np.ndarray:
    return np.where(columns(out.scored), columns(out.standardized_error), np.nan)


def _as_real(x: np.ndarray) -> np.ndarray:
    return np.stack([x.real, np.where(np.isnan(x), np.nan, x.imag)], axis=-1).reshape(len(x), -1)


def _component(
    errors: np.ndarray, recursive: np.ndarray, r2: float, lags: int, claimed: bool
) -> Diagnostics:
    e = errors[~np.isnan(errors)].astype(float)
    n, z = len(e), (e - e.mean()) / e.std()
    in_time, spread = np.nan_to_num((errors - e.mean()) / e.std()), white_spread(errors, lags)
    counts, paired = _lagged_sums(~np.isnan(errors), lags) + np.arange(lags) + 1, spread > 0
    autocorrelation = np.where(paired, _lagged_sums(in_time, lags) / counts, np.nan)
    q = np.sum((autocorrelation / spread)[paired] ** 2)
    bera = n / 6 * (np.mean(z**3) ** 2 + (np.mean(z**4) - 3) ** 2 / 4)
    third = round(n / 3)
    ratio = np.sum(e[-third:] ** 2) / np.sum(e[:third] ** 2)
    cusum, bound, stability = _cusum(recursive)
    ljung_box = Verdict(q, scipy.special.chdtrc(paired.sum() or np.nan, q))
    normality = Verdict(bera, scipy.special.chdtrc(2, bera))
    constancy = Verdict(ratio, _two_sided(scipy.special.fdtr(third, third, ratio)))
    calibration = Verdict(e @ e / n, _two_sided(scipy.special.chdtr(n, e @ e))) if claimed else None
    tests = ljung_box, normality, constancy, stability, calibration
    fields: Any = n, r2, errors, autocorrelation, *tests, cusum, bound
    return Diagnostics(*fields)


def _cusum(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, Verdict]:
    counts, nothing = ~np.isnan(errors), np.full(len(errors), np.nan)
    n = counts.sum()
    if n < 2:
        return nothing, nothing, Verdict(nothing[0], nothing[0])
    cusum = np.where(counts, np.nancumsum(errors) / np.nanstd(errors, ddof=1), np.nan)
    line = np.where(counts, n**0.5 + 2 * np.cumsum(counts) / n**0.5, np.nan)
    a = np.max(np.abs(cusum / line)[counts])
    # The chance that Brownian motion crosses either of the lines ±a (1 + 2t).
    chance = 2 * (scipy.special.ndtr(-3 * a) + np.exp(-4 * a**2) * scipy.special.ndtr(a))
    return cusum, CUSUM_BOUND * line, Verdict(a / CUSUM_BOUND, np.minimum(chance, 1))


def _two_sided(below: float) -> Any:
    return 2 * np.minimum(below, 1 - below)
