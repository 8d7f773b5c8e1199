import jax
import numpy as np
import padasip
import pytest

import jaxrls
from jaxrls import LMS, RLS, Gaussian, PerStep, losses, lstsq, merge

from ..oracles import direct_fit, discounted_fit
from ..support import (
    FORMS,
    NIST_DIGITS,
    M,
    N,
    T,
    close,
    covariance,
    digits,
    nist_linear,
    regression,
    table,
)

rng = np.random.default_rng(1)


@pytest.mark.parametrize("form", ["qr", *FORMS])
@pytest.mark.float64
def test_every_form_solves_the_weighted_discounted_regularised_complex_problem(form):
    X, y = regression(gaps=True)
    X, y = X + 1j * rng.normal(size=X.shape), y + 1j * rng.normal(size=T)
    factors, weights = rng.uniform(0.8, 1, T), rng.uniform(0.5, 2, T) * (np.arange(T) != 4)
    mean, cov = rng.normal(size=N), covariance(rng, N) + 0.1j * (np.eye(N, k=1) - np.eye(N, k=-1))
    model = RLS(PerStep(factors), prior=Gaussian(mean, cov), noise_cov=0.5, form=form)
    out = model.run(X, y, weights=weights, keep=["cov", "gain"])
    for t in range(1, T + 1):
        expected = discounted_fit(
            X[:t], y[:t], factors[:t], weights[:t] / 0.5, (mean, np.linalg.inv(cov))
        )
        close((out.coef[t - 1], out.cov[t - 1]), expected)
    close(out.coef[-1] - out.coef[-2], out.gain[-1] * out.error[-1])
    variance = (X[-1] @ out.cov[-2] @ X[-1].conj()).real / factors[-1] + 0.5 / weights[-1]
    close(out.variance[-1], variance)
    close(out.loglik_terms[-1], -np.log(np.pi * variance) - abs(out.error[-1]) ** 2 / variance)


@pytest.mark.parametrize("form", ["qr", "sqrt"])
@pytest.mark.float64
def test_correlated_vector_measurements_with_gaps(form):
    X, y = rng.normal(size=(T, M, N)), rng.normal(size=(T, M))
    R = np.array([covariance(rng, M) for _ in range(T)])
    y[3, 0] = y[7, 1] = np.nan
    out = RLS(noise_cov=PerStep(R), form=form).run(X, y, keep=["cov"])
    seen = ~np.isnan(y)
    roots = [
        np.linalg.inv(np.linalg.cholesky(r[np.ix_(s, s)])) for r, s in zip(R, seen, strict=True)
    ]
    white = (
        np.concatenate([w @ x[s] for w, x, s in zip(roots, a, seen, strict=True)]) for a in (X, y)
    )
    close((out.state.coef, out.state.cov), direct_fit(*white))
    close(out.variance[-1], X[-1] @ out.cov[-2] @ X[-1].T + R[-1])
    assert out.scored[:2].tolist() == [[False, False], [False, True]]


@pytest.mark.float64
def test_outputs_share_regressors_and_have_their_own_noise():
    X, y = regression()
    Y = np.column_stack([y, 10 * y[::-1]])
    state = RLS().run(X, Y).state
    prediction, variance = RLS().predict(state, X[:2])
    for j, y in enumerate(Y.T):
        coef, cov = direct_fit(X, y)
        noise = np.sum((y - X @ coef) ** 2) / (T - N)
        close(
            (state.coef[:, j], state.noise_var[j], state.stderr[:, j]),
            (coef, noise, np.sqrt(noise * np.diag(cov))),
        )
        close(
            (prediction[:, j], variance[:, j]),
            (X[:2] @ coef, noise * (1 + np.diag(X[:2] @ cov @ X[:2].T))),
        )


@pytest.mark.float64
def test_steps_take_weights_and_several_outputs():
    (X, y), w = regression(), np.linspace(0.2, 3, T) * (np.arange(T) != 6)
    Y, model = np.column_stack([y, 10 * y[::-1]]), RLS(0.9)
    state = model.init(N, 2)
    assert (state.coef.shape, state.noise_var.shape, state.identified) == ((N, 2), (2,), False)
    for t in range(T):
        state, row = model.step(state, X[t], Y[t], weight=w[t])
        assert row.scored.tolist() == [t >= N and w[t] > 0] * 2
    for j in range(2):
        close((state.coef[:, j], state.cov), discounted_fit(X, Y[:, j], 0.9, w))
    with pytest.raises(ValueError, match=r"Use init\(3, 2\)"):
        model.step(model.init(N), X[0], Y[0])
    with pytest.raises(ValueError, match="weight must be finite and not negative"):
        model.step(state, X[0], Y[0], weight=-1.0)


@pytest.mark.float64
def test_a_weight_multiplies_the_step_of_lms():
    model, x, y = LMS(0.1), np.array([1.0, -2, 3]), np.array([2.0, 5])
    close(model.step(model.init(N, 2), x, y, weight=0.25)[0].coef, 0.025 * np.outer(x, y))


@pytest.mark.float64
def test_the_gain_for_one_constant():
    y, k = regression()[1], np.arange(1, T + 1)
    out = RLS(prior=Gaussian(0.0, 5.0), noise_cov=2.0).run(np.ones(T), y, keep="gain")
    close(out.gain[:, 0], 5 / (5 * k + 2))
    close(RLS().run(np.ones(T), y).coef[:, 0], y.cumsum() / k)


def test_perfect_measurements_and_priors():
    X, y = regression()
    exact = RLS(prior=Gaussian(0.0, 1.0), noise_cov=0.0, form="joseph").run(X, X @ [1, 2, 3])
    assert exact.ok
    close((exact.state.coef, exact.state.cov), (np.array([1, 2, 3]), np.zeros((N, N))))
    certain = RLS(prior=Gaussian(1.0, 0.0), noise_cov=1.0, form="joseph").run(X, y)
    assert (certain.coef == 1).all()


@pytest.mark.float64
def test_agrees_with_padasip():
    X, y = regression()
    peer = padasip.filters.FilterRLS(N, mu=0.9, eps=0.1, w="zeros").run(y, X)
    out = RLS(0.9, prior=Gaussian(0.0, 10.0)).run(X, y)
    close((out.prediction, out.coef[:-1]), (peer[0], peer[2][1:]))
    close(LMS(0.1).run(X, y).error, padasip.filters.FilterLMS(N, mu=0.1, w="zeros").run(y, X)[1])
    peer = padasip.filters.FilterNLMS(N, mu=0.5, eps=0, w="zeros")
    close(LMS(0.5, normalized=True).run(X, y).error, peer.run(y, X)[1])


def test_complex_lms_steps_along_the_conjugate():
    state, _ = LMS(0.5).step(LMS(0.5).init(1), [2j], 1 + 1j)
    close(state.coef, np.array([0.5 * (1 + 1j) * -2j]))


@pytest.mark.float64
def test_the_loss_is_the_concentrated_likelihood():
    X, y = regression(gaps=True)
    out = RLS(0.9).run(X, y)
    e, v = out.error[out.scored], out.variance[out.scored]
    close(
        RLS(0.9).loss(X, y),
        (np.log(v).sum() + len(e) * (np.log(2 * np.pi * np.mean(e**2 / v)) + 1)) / 2,
    )
    fading = 0.9 ** np.arange(T)[::-1][out.scored]
    close(out.state.noise_var, np.average(e**2 / v, weights=fading))


def test_merging_and_continuing_from_a_batch_fit():
    X, y = regression()
    whole = RLS(1.0).run(X, y).state
    early, late = (np.where(rows, y, np.nan) for rows in (np.arange(T) < 2, np.arange(T) >= 2))
    joined = merge(RLS(1.0).run(X, early).state, RLS(1.0).run(X, late).state)
    batch = lstsq(X, early).state
    for state in (
        joined,
        *(RLS(1.0, form=f).run(X, late, state=batch).state for f in ("qr", "joseph")),
    ):
        close((state.coef, state.cov, state.noise_var), (whole.coef, whole.cov, whole.noise_var))


@pytest.mark.float64
def test_only_the_undetermined_coefficients_have_infinite_variance():
    X, y = regression()
    X[:, 2] = 3 * X[:, 1]
    state = RLS(1.0).run(X, y).state
    assert np.isinf(np.diag(state.cov)).tolist() == [False, True, True]
    close(state.cov[0, 0], direct_fit(X[:, :2], y)[1][0, 0])


def test_collinear_columns_are_never_taken_for_information():
    A = rng.normal(size=(300, 200, 3)) * 10 ** rng.uniform(-3, 3, (300, 1, 3))
    mix = rng.normal(size=(300, 3, 1)) / np.abs(A).mean(axis=1)[:, :, None]
    X, y = np.concatenate([A[..., :2], A @ mix, A[..., 2:]], axis=2), rng.normal(size=(300, 200))
    identified = jax.jit(jax.vmap(lambda X, y: RLS().run(X, y).identified.any()))
    assert not identified(X, y).any()


@pytest.mark.parametrize("name", NIST_DIGITS)
@pytest.mark.float64
def test_nist_digits(name):
    X, y, coef, _ = nist_linear(name)
    # Padding with missing rows lets files of one width share a compilation.
    padded = (np.concatenate([x, np.full((82 - len(x), *x.shape[1:]), np.nan)]) for x in (X, y))
    assert digits(RLS().run(*padded).state.coef, coef) >= NIST_DIGITS[name]


@pytest.mark.float64
def test_recursive_residuals_equal_those_of_r():
    data, expected = table("series/macrodata.csv"), table("reference/macrodata_rls_R.csv")
    out = RLS().run(np.column_stack([np.ones(len(data)), data.m1]), data.cpi)
    np.testing.assert_allclose(out.coef[2:], expected[["beta1", "beta2"]], atol=1e-7, rtol=0)
    np.testing.assert_allclose(out.standardized_error[2:], expected.rec_resid, atol=1e-7, rtol=0)


def test_sunspots_give_statas_coefficients():
    y = jaxrls.datasets.sunspots().values
    X = np.column_stack([np.ones(len(y)), jaxrls.lags(y, 9, delay=1)])
    stata = [6.7430535917, 1.1649421971, -0.4053574226, -0.1665393425, 0.1498062942]
    stata += [-0.0946241706, 0.0049100124, 0.0504665931, -0.0863534919, 0.2534910319]
    np.testing.assert_allclose(RLS().run(X, y).state.coef, stata, atol=1e-6, rtol=0)


@pytest.mark.float64
def test_arx_on_the_gas_furnace():
    u, y = table("series/gas_furnace.csv").to_numpy().T
    direct = direct_fit(np.column_stack([y[2:-1], y[1:-2], u[:-3]]), y[3:])[0]
    close(RLS().run(jaxrls.arx(y, u, 2, 1, delay=3), y).state.coef, direct)


@pytest.mark.float64
def test_prediction_error_is_a_weighted_mean():
    (X, y), weights = regression(gaps=True), np.arange(T) % 4.0
    out = RLS(0.9).run(X, y, weights=weights)
    expected = np.average(out.error[out.scored] ** 2, weights=weights[out.scored])
    close(losses.prediction_error(RLS(0.9), X, y, weights=weights), expected)
