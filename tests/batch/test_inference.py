"""Tests, intervals and criteria of the batch fits, against statsmodels and SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm

from jaxrls import curve_fit, lstsq

from ..support import T, close, regression, slopes

X, y = regression()
X[:, 0], w = 1, np.linspace(0.5, 3, T)
slow = pytest.mark.slow


def agrees(ours, theirs, new):
    close(
        (ours.stderr, ours.tvalues, ours.conf_int(0.9)),
        (theirs.bse, theirs.tvalues, theirs.conf_int(0.1)),
    )
    np.testing.assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-7)
    close((ours.loglik, ours.aic, ours.bic), (theirs.llf, theirs.aic, theirs.bic))
    close(np.column_stack(ours.interval(new, 0.8)), theirs.get_prediction(new).conf_int(True, 0.2))


@pytest.mark.parametrize(
    ("cov_type", "lags"),
    [("nonrobust", None), ("HC3", None)]
    + [
        pytest.param(*x, marks=slow)
        for x in [("HC0", None), ("HC1", None), ("HC2", None), ("HAC", 3)]
    ],
)
@pytest.mark.smoke
@pytest.mark.float64
def test_it_agrees_with_statsmodels(cov_type, lags):
    how = {"cov_type": cov_type, "cov_kwds": lags and {"maxlags": lags}, "use_t": True}
    for weights in np.ones(T), w:
        ours = lstsq(X, y, weights=weights, cov_type=cov_type, lags=lags)
        agrees(ours, theirs := sm.WLS(y, X, weights).fit(**how), 2 * X)
        close(ours.cov, theirs.cov_params())


@pytest.mark.parametrize("lags", [2, pytest.param(40, marks=slow)])
@pytest.mark.float64
def test_a_gap_keeps_its_place_among_the_lags(lags):
    present = np.arange(T) % 5 != 2
    ours = lstsq(X, np.where(present, y, np.nan), cov_type="HAC", lags=lags)
    scores = X * np.nan_to_num(ours.residuals)[:, None] @ np.linalg.inv(X[present].T @ X[present])
    kernel = np.maximum(1 - np.abs(np.subtract.outer(np.arange(T), np.arange(T))) / (lags + 1), 0)
    close(ours.cov, scores.T @ kernel @ scores)


@pytest.mark.float64
def test_what_the_data_do_not_determine_has_no_test():
    trap = np.column_stack([np.ones(T), X[:, 1] > 0, X[:, 1] <= 0])
    ours, theirs = lstsq(trap, y, weights=np.ones(T)), sm.OLS(y, trap[:, :2]).fit()
    assert np.isnan(ours.pvalues).all()
    close((ours.aic, ours.bic), (theirs.aic, theirs.bic))
    close(np.column_stack(ours.interval(trap)), theirs.get_prediction(trap[:, :2]).conf_int(True))
    assert np.isinf(ours.interval(X)).all()
    alone = np.column_stack([X[:, :2], np.arange(T) == 3])
    robust = lstsq(alone, y, weights=np.ones(T), cov_type="HC3")
    rest = sm.OLS(np.delete(y, 3), np.delete(X[:, :2], 3, 0)).fit(cov_type="HC3")
    close(robust.stderr, np.append(rest.bse, np.inf))


def test_an_interval_keeps_its_digits_far_from_the_origin():
    t = np.column_stack([np.ones(T), 1.7e9 + np.arange(T), X[:, 2]])
    near = sm.OLS(y, t - [0, 1.7e9, 0]).fit().get_prediction().conf_int(True)
    close(np.column_stack(lstsq(t, y, weights=np.ones(T)).interval(t)), near, 1e-6)


@slow
@pytest.mark.float64
def test_outputs_known_noise_and_constraints():
    both = lstsq(X, np.column_stack([y, y**2]), cov_type="HC1")
    theirs = sm.OLS(y**2, X).fit(cov_type="HC1", use_t=True)
    close(
        (both.conf_int()[:, 1], both.pvalues[:, 1], both.bic[1]),
        (theirs.conf_int(), theirs.pvalues, theirs.bic),
    )
    assert both.summary().names[3] == "1: coef_0"
    V = 0.1 * 0.5 ** np.abs(np.subtract.outer(np.arange(T), np.arange(T)))
    known = lstsq(X, y, noise_cov=V)
    close(known.loglik, scipy.stats.multivariate_normal.logpdf(known.residuals, cov=V))
    close(known.conf_int(), sm.GLS(y, X, V).fit(cov_type="fixed scale", use_t=False).conf_int())
    held = lstsq(X, y, constraints=([0, 0, 1], 3.0), cov_type="HC2")
    theirs = sm.OLS(y - 3 * X[:, 2], X[:, :2]).fit(cov_type="HC2", use_t=True)
    close((held.conf_int(), held.aic), (np.vstack([theirs.conf_int(), [3, 3]]), theirs.aic))
    close(held.interval(X)[0], theirs.get_prediction().conf_int(True)[:, 0] + 3 * X[:, 2])


@slow
@pytest.mark.float64
def test_it_goes_through_transformations():
    def numbers(y):
        fit = lstsq(X, y, cov_type="HC3")
        return fit.pvalues[0] + fit.conf_int()[1, 0] + fit.interval(X[0])[1] + fit.bic

    ys = np.stack([y - 1, y**2])
    close(jax.jit(jax.vmap(numbers))(ys), np.array([numbers(y) for y in ys]))
    close(jax.grad(numbers)(ys[0]), slopes(numbers, ys[0]), 1e-6)
    batch, one = jax.vmap(lambda y: lstsq(X, y))(ys), lstsq(X, ys[1])
    close(
        (batch.conf_int()[1], batch.pvalues[1], batch.bic[1]),
        (one.conf_int(), one.pvalues, one.bic),
    )


@slow
def test_a_curve_has_tests_and_intervals():
    x = np.linspace(0, 3, T)
    decay = 2 * np.exp(-x) + 0.1 * X[:, 1]
    ours = curve_fit(
        lambda p, x: p["a"] * jax.numpy.exp(-p["b"] * x), {"a": 1.0, "b": 2.0}, x, decay
    )
    coef, cov = scipy.optimize.curve_fit(lambda x, a, b: a * np.exp(-b * x), x, decay, ftol=1e-14)
    stderr, t = np.sqrt(np.diag(cov)), scipy.stats.t(T - 2)
    close(ours.conf_int(), coef[:, None] + stderr[:, None] * t.ppf([0.025, 0.975]), 1e-6)
    assert ours.pvalues["b"] == pytest.approx(2 * t.sf(coef[1] / stderr[1]), rel=1e-4)
    assert ours.summary().names == ["a", "b"] == list(ours.to_frame())[:2]


def test_a_summary_has_the_names_and_they_stay_text():
    frame = pd.DataFrame(X, columns=["one", "<script>alert(1)</script>", "two\nlines"])
    fit = lstsq(frame, pd.Series(y, name="<b>y</b>"), weights=np.ones(T))
    text, page = str(fit.summary()), fit.summary()._repr_html_()
    row = next(line for line in text.splitlines() if line.startswith("two\\nlines"))
    theirs = sm.OLS(y, X).fit()
    expected = theirs.params[2], theirs.bse[2], theirs.tvalues[2], 0, *theirs.conf_int()[2]
    np.testing.assert_allclose(np.array(row.split()[1:], float), expected, rtol=1e-3)
    assert f"AIC {theirs.aic:.3f}" in text
    assert "&lt;script&gt;" in page
    assert "<script" not in page
    assert "<b>y" not in page


def test_wrong_options_are_refused():
    for how in {"cov_type": "HAC"}, {"lags": 2}, {"cov_type": "HC4"}:
        with pytest.raises(ValueError, match="cov_type"):
            lstsq(X, y, **how)
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        lstsq(X, y, weights=w).conf_int(95)
