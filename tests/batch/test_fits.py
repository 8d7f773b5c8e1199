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
    nist_nonlinear,
    not_ok,
    regression,
    slopes,
)

rng = np.random.default_rng(3)
X, y = regression(gaps=True)
X[:, 1] = 1
seen = ~np.isnan(X.sum(axis=1) + y)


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


def test_generalised_agrees_with_statsmodels():
    V = covariance(rng, T)
    ours, peer = lstsq(X, y, noise_cov=V), sm.GLS(y[seen], X[seen], V[np.ix_(seen, seen)]).fit()
    close((ours.coef, ours.cov), (peer.params, peer.normalized_cov_params))


def test_ridge_and_prior_on_complex_data():
    mean, cov, Z = rng.normal(size=N), covariance(rng, N), X + 1j * rng.normal(size=X.shape)
    precision = np.linalg.inv(cov) + 2 * np.eye(N)
    expected = direct_fit(
        Z, y, prior=(np.linalg.solve(precision, np.linalg.solve(cov, mean)), precision)
    )
    ours = lstsq(Z, y, prior=Gaussian(mean, cov), ridge=2.0, noise_cov=1.0)
    close((ours.coef, ours.cov), expected)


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


def test_total_least_squares_is_the_last_singular_vector():
    v = np.linalg.svd(np.column_stack([X, y])[seen])[2][-1]
    close(total_lstsq(X, y).coef, -v[:-1] / v[-1])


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
def test_fits_are_differentiable(fit):
    both, point = jax.jit(jax.value_and_grad(lambda p: fit(p).sum())), np.array([0.3, 0.7])
    close(both(point)[1], slopes(lambda p: both(p)[0], point), 1e-6)


def padded(x, rows):
    return np.concatenate([x, np.full((rows - len(x), *x.shape[1:]), np.nan)])


@pytest.mark.parametrize("name", NIST_DIGITS)
def test_nist_coefficients_and_deviations(name):
    X, y, coef, deviations = nist_linear(name)
    fit = lstsq(padded(X, 82), padded(y, 82))
    assert digits(fit.coef, coef) >= NIST_DIGITS[name]
    np.testing.assert_allclose(
        fit.stderr, deviations, rtol=1e-6, atol=0 if deviations.any() else 1e-9
    )


def gauss(b, x):
    return b[0] * jnp.exp(-b[1] * x) + sum(
        b[i] * jnp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5)
    )


def enso(b, x):
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(
        c * jnp.cos(2 * np.pi * x / p) + s * jnp.sin(2 * np.pi * x / p) for p, c, s in cycles
    )


CURVES = {
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Lanczos3": lambda b, x: sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
}


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.slow
def test_nist_curves_from_both_starts(name):
    x, y, (*starts, certified, deviations) = nist_nonlinear(name)
    for start in starts:
        fit = curve_fit(CURVES[name], start, x, y)
        assert fit.ok
        assert digits(fit.coef, certified) >= 6
        assert digits(fit.stderr, deviations) >= 5


def test_a_curve_that_does_not_converge_says_so():
    assert curve_fit(decay, {"size": 1, "rate": 1}, t, 3 * np.exp(-2 * t)).ok
    # No decay fits a spike: the best rate is infinite.
    with not_ok():
        assert not curve_fit(decay, {"size": 1, "rate": 1}, t, np.where(t == 0, 1, -0.1)).ok
