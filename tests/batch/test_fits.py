import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sklearn.linear_model
import statsmodels.api as sm

from jaxrls import Gaussian, curve_fit, lasso, lstsq, total_lstsq

from ..oracles import direct_fit
from ..support import (
    NIST_DIGITS,
    N,
    T,
    close,
    covariance,
    digits,
    nist_linear,
    not_ok,
    padded,
    regression,
    silently,
    slopes,
)

rng = np.random.default_rng(3)
X, y = regression(gaps=True)
X[:, 1] = 1
seen = ~np.isnan(X.sum(axis=1) + y)


@pytest.mark.float64
def test_ordinary_and_weighted_agree_with_statsmodels():
    for w in np.ones(T), rng.uniform(0.5, 2, T):
        ours, peer = lstsq(X, y, weights=w), sm.WLS(y[seen], X[seen], w[seen]).fit()
        close(
            (
                ours.coef,
                ours.stderr,
                ours.cov,
                ours.r2,
                ours.noise_var,
                ours.residuals[seen],
                ours.predict(X[seen]),
            ),
            (
                peer.params,
                peer.bse,
                peer.cov_params(),
                peer.rsquared,
                peer.scale,
                peer.resid,
                peer.fittedvalues,
            ),
        )
        assert np.isnan(ours.residuals[~seen]).all()


@pytest.mark.float64
def test_generalised_agrees_with_statsmodels():
    V = covariance(rng, T)
    ours, peer = lstsq(X, y, noise_cov=V), sm.GLS(y[seen], X[seen], V[np.ix_(seen, seen)]).fit()
    close((ours.coef, ours.cov), (peer.params, peer.normalized_cov_params))


@pytest.mark.float64
def test_ridge_and_prior_on_complex_data():
    mean, cov, Z = rng.normal(size=N), covariance(rng, N), X + 1j * rng.normal(size=X.shape)
    precision = np.linalg.inv(cov) + 2 * np.eye(N)
    expected = direct_fit(
        Z, y, prior=(np.linalg.solve(precision, np.linalg.solve(cov, mean)), precision)
    )
    ours = lstsq(Z, y, prior=Gaussian(mean, cov), ridge=2.0, noise_cov=1.0)
    close((ours.coef, ours.cov), expected)


@pytest.mark.float64
def test_rank_deficiency_gives_the_least_norm():
    Z = X @ np.array([[1, 0, 100], [0, 1, 0], [0, 0, 0]])
    ours = lstsq(Z, y, weights=np.ones(T))
    close(ours.coef, direct_fit(Z, y)[0])
    assert (ours.rank, np.isinf(ours.stderr).tolist()) == (2, [True, False, True])


def test_lasso_agrees_with_scikit_learn():
    X, y = regression(40, 8)
    X[:, 1] = X[:, 0] + 0.01 * X[:, 1]
    for penalty in 0.01, 1.0, 4.0, 100.0:
        peer = sklearn.linear_model.Lasso(penalty, fit_intercept=False, tol=1e-14, max_iter=10**7)
        ours = lasso(X, y, penalty)
        assert ours.ok
        close(ours.coef, peer.fit(X, y).coef_, 1e-7)


@pytest.mark.float64
def test_total_least_squares_is_the_last_singular_vector():
    v = np.linalg.svd(np.column_stack([X, y])[seen])[2][-1]
    close(total_lstsq(X, y).coef, -v[:-1] / v[-1])


def test_lasso_far_from_the_origin():
    rng = np.random.default_rng(0)
    x, z = np.float32(1013 + 3 * rng.normal(size=200)), np.float32(rng.normal(size=200))
    y = 2 * (x - 1013) + z
    ours = lasso(np.c_[x**0, x, z], y, np.float32([0, 0.01, 0.01]))
    peer = sklearn.linear_model.Lasso(0.01, tol=1e-14).fit(np.float64(np.c_[x, z]), np.float64(y))
    assert (ours.ok, ours.coef.dtype) == (True, np.float32)
    close(ours.coef[1:], peer.coef_, 1e-5)


@pytest.mark.float64
def test_lasso_with_dependent_columns_or_too_few_rows():
    for seed, rows, penalty in itertools.product(range(12), [3, 6, 40], [0, 1e-4, 0.1, 1]):
        X, y = regression(rows, 8, seed)
        X[:, seed % 4] = [X[:, 5], -2 * X[:, 5], X[:, 5] + X[:, 6], 0][seed % 4]
        fit = lasso(padded(X, 40), padded(y, 40), float(penalty))
        slope, signs = X.T @ (y - X @ fit.coef) / rows, np.sign(fit.coef)
        assert fit.ok
        assert np.abs(slope).max() <= penalty + 1e-10
        assert np.abs(slope - penalty * signs)[signs != 0].max(initial=0) <= 1e-10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result is not ok")
def test_a_wide_lasso_far_from_the_origin():
    answered = 0
    for seed, offset, penalty in itertools.product(range(3), [1e2, 1e3, 1e4], [3e-4, 3e-3, 0.1]):
        X = np.random.default_rng(seed).normal(size=(40, 100))
        X, y = np.float32(X + offset), np.float32(X[:, :3] @ [1, -2, 3] + 0.1 * X[::-1, 9])
        fit = lasso(np.c_[y**0, X], y, np.float32([0] + 100 * [penalty]))
        peer = sklearn.linear_model.LassoLars(penalty).fit(np.float64(X), np.float64(y))
        answered += bool(fit.ok)
        assert not fit.ok or np.abs(fit.coef[1:] - peer.coef_).max() < 5e-3
    assert answered >= 18


@pytest.mark.parametrize("rows", [1000, 10**6])
def test_more_rows_do_not_lower_the_rank(rows):
    x = np.float32(48.85 + 0.005 * np.random.default_rng(0).normal(size=rows))
    y = np.float32(200 * (np.float64(x) - 48.85))
    fit, tied = (lstsq(np.c_[x**0, x, z], y) for z in (np.roll(x, 1) - x, 3 * x - 7))
    assert (fit.rank, tied.rank) == (3, 2)
    close(fit.coef[1], 200, 1e-4)


def test_one_outputs_gaps_are_not_silent():
    Y = np.c_[y, np.where(np.arange(T) < 4, np.nan, y)]
    with pytest.warns(UserWarning, match="gaps in column 1 that cost the other outputs 3 of"):
        assert lstsq(X, Y).ok
    with pytest.warns(UserWarning, match="gaps in column 1"), not_ok("no rows"):
        assert not lstsq(X, Y * [1, np.nan]).ok
    with silently():
        assert lstsq(X, np.c_[y, y]).ok


def decay(p, x):
    return p["size"] * jnp.exp(-p["rate"] * x)


t, Z = np.linspace(0, 2, T), np.nan_to_num(X)
FITS = {
    "lstsq": lambda p: lstsq(X + p[0] * Z**2, y, ridge=p[1]).stderr,
    "deficient": lambda p: lstsq(Z[:, [0, 0, 2]] * jnp.array([1, p[0], p[1]])[None], y).coef,
    "total": lambda p: total_lstsq(X + p[0] * Z**2, y + p[1]).coef,
    "lasso": lambda p: lasso(X + p[0] * Z**2, y, p[1]).coef,
    "curve": lambda p: curve_fit(
        decay, {"size": 1, "rate": 1}, t, jnp.exp(-p[0] * t) + p[1] * X[:, 2] / 9
    ).coef["rate"],
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
@pytest.mark.float64
def test_fits_are_differentiable(fit):
    both, point = jax.jit(jax.value_and_grad(lambda p: fit(p).sum())), np.array([0.3, 0.7])
    close(both(point)[1], slopes(lambda p: both(p)[0], point), 1e-6)


@pytest.mark.parametrize("name", NIST_DIGITS)
@pytest.mark.float64
def test_nist_coefficients_and_deviations(name):
    X, y, coef, deviations = nist_linear(name)
    fit = lstsq(padded(X, 82), padded(y, 82))
    assert digits(fit.coef, coef) >= NIST_DIGITS[name]
    np.testing.assert_allclose(
        fit.stderr, deviations, rtol=1e-6, atol=0 if deviations.any() else 1e-9
    )
