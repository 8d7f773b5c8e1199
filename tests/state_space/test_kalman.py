import filterpy.kalman
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxrls
from jaxrls import RLS, ExtendedKalman, Gaussian, Kalman, PerStep, predict, update

from ..oracles import joint_posterior, statsmodels_smoother
from ..support import FORMS, M, N, T, close, covariance, not_ok, regression, slopes, state_space

rng = np.random.default_rng(4)
F, H, Q, R, y = state_space()
mean, cov = rng.normal(size=N), covariance(rng, N)
PRIOR = Gaussian(mean, cov)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.float64
def test_beliefs_follow_the_textbook(form):
    before = predict(PRIOR, F, Q)
    after, innovation = update(before, H, np.array([1.0, -2.0]), R, form=form)
    expected = joint_posterior(F, H, Q, R, np.array([[1.0, -2.0]]), mean, cov)
    close((after.mean[None], after.cov[None], innovation.loglik), expected)
    S = H @ before.cov @ H.T + R
    close((innovation.variance, innovation.gain), (S, before.cov @ H.T @ np.linalg.inv(S)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.float64
def test_filter_and_smoother_condition_the_joint_gaussian(form):
    """With varying matrices, inputs, gaps, correlated noise and singular process noise."""
    Fs, Hs = F + 0.1 * rng.normal(size=(T, N, N)), rng.normal(size=(T, M, N))
    B, D, u = rng.normal(size=(N, 2)), rng.normal(size=(M, 2)), rng.normal(size=(T, 2))
    rank_one, unseen = np.outer(mean, mean), np.where(np.arange(T)[:, None, None] == 6, np.nan, Hs)
    model = Kalman(
        PerStep(Fs), PerStep(unseen), rank_one, R, prior=PRIOR, control=B, feedthrough=D, form=form
    )

    def oracle(last):
        known = np.where((np.arange(T)[:, None] <= last) & ~np.isnan(unseen[..., 0]), y, np.nan)
        return joint_posterior(Fs, Hs, rank_one, R, known, mean, cov, u @ B.T, u @ D.T)

    smooth, out = (
        model.smooth(y, u),
        model.run(y, u, keep=["gain", "predicted_mean", "predicted_cov"]),
    )
    close((smooth.mean, smooth.cov, smooth.loglik), oracle(T))
    for t in 3, 6, T - 2:
        means, covs, _ = oracle(t)
        close((out.mean[t], out.cov[t], out.predicted_cov[t + 1]), (means[t], covs[t], covs[t + 1]))
    close(
        out.mean - out.predicted_mean, np.einsum("tnm,tm->tn", out.gain, np.nan_to_num(out.error))
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.float64
def test_a_complex_filter_is_a_real_one_of_twice_the_size(form):
    """Circular noise gives the real and the imaginary part half of the covariance each."""
    rng = np.random.default_rng(8)

    def noise(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    def real(A):
        return np.block([[A.real, -A.imag], [A.imag, A.real]])

    def stacked(x):
        return np.concatenate([x.real, np.where(np.isnan(x), np.nan, x.imag)], axis=-1)

    F, H, mean, z = 0.9 * np.linalg.qr(noise(N, N))[0], noise(M, N), noise(N), y + noise(T, M)
    Q, R, P = (A @ A.conj().T for A in (noise(N, N), noise(M, M), noise(N, N)))
    model = Kalman(F, H, Q, R, prior=Gaussian(mean, P), form=form)
    expected = joint_posterior(
        real(F), real(H), real(Q) / 2, real(R) / 2, stacked(z), stacked(mean), real(P) / 2
    )
    smooth, out = model.smooth(z), model.run(z)
    close((stacked(smooth.mean), np.stack([real(C) / 2 for C in smooth.cov])), expected[:2])
    close((stacked(out.mean[-1]), out.loglik), (expected[0][-1], expected[2]))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.float64
def test_agrees_with_statsmodels_from_a_prior_and_from_none(form):
    wide = np.diag([np.inf] * N)
    for ours, theirs in (cov, (mean, cov)), (wide, None):
        # Built under `jit`, both priors take the path that can hold an infinite one.
        smooth = smooth_from(ours, form)
        peer = statsmodels_smoother(F, H, Q, R if theirs else np.diag(np.diag(R)), y, theirs)
        close((smooth.mean, smooth.cov), (peer.smoothed_state.T, peer.smoothed_state_cov.T), 1e-8)
        if theirs:
            close(smooth.loglik, peer.llf)


@jax.jit(static_argnums=1)
def smooth_from(cov, form):
    noise = jnp.where(jnp.isinf(cov[0, 0]), np.diag(np.diag(R)), R)
    return Kalman(F, H, Q, noise, prior=Gaussian(mean, cov), form=form, first_step="update").smooth(
        y
    )


def test_nile_likelihoods():
    nile = jaxrls.datasets.nile().values
    out = Kalman(1.0, 1.0, 1469.1, 15099.0).run(nile)
    assert out.loglik == pytest.approx(-632.5456, abs=1e-4)
    assert (out.variance[0], out.scored[0], out.mean[0, 0]) == (np.inf, False, nile[0])


def test_single_unknown_states_are_the_limit_of_a_wide_prior():
    late = np.where(np.arange(T)[:, None] < 2, np.nan, y)
    model = Kalman(np.diag([1, 0.5, 0.8]), H, Q, R, prior=Gaussian(mean, [np.inf, 1, 2]))
    out, smooth = model.run(late), model.smooth(late)
    assert np.isinf(np.diag(out.cov[1])).tolist() == [True, False, False]
    assert not out.identified[1]
    wide = joint_posterior(np.diag([1, 0.5, 0.8]), H, Q, R, late, mean, np.diag([1e7, 1, 2]))
    close((smooth.mean, smooth.cov), wide[:2], 1e-5)


def test_a_state_that_is_never_seen_stays_unknown():
    turn = np.array([[np.cos(np.pi), np.sin(np.pi)], [-np.sin(np.pi), np.cos(np.pi)]])
    smooth = Kalman(turn, [1, 0], 0.1, 1.0).smooth(y[:, 0])
    assert np.isinf(smooth.cov[:, 1, 1]).all()
    close(smooth.mean[:, 0], Kalman(-1.0, 1.0, 0.1, 1.0).smooth(y[:, 0]).mean[:, 0])


@pytest.mark.parametrize("prior", [Gaussian(0.0, 2.0), None], ids=["informed", "uninformed"])
@pytest.mark.slow
@pytest.mark.float64
def test_parallel_equals_sequential(prior):
    F, H, Q, R, y = state_space(n=2, steps=7)
    Fs, y[:3] = F + 0.1 * rng.normal(size=(7, 2, 2)), np.nan

    def everything(q, parallel):
        model = Kalman(PerStep(Fs), H, q * Q, R, prior=prior)
        # Differentiating one of the two is enough, and halves the compiling.
        out = (
            model.smooth(y, parallel=parallel)
            if prior
            else model.run(y, parallel=parallel, length=6)
        )
        return -out.loglik + out.mean[-2].sum(), (out.mean, out.cov)

    sequential = jax.jit(lambda q: everything(q, False))
    (value, moments), slope = jax.jit(
        jax.value_and_grad(lambda q: everything(q, True), has_aux=True)
    )(0.7)
    close((value, moments), sequential(0.7))
    close(slope, (sequential(0.70001)[0] - sequential(0.69999)[0]) / 2e-5, 1e-7)


@pytest.mark.float64
def test_a_forecast_is_a_run_on_missing_data():
    model = Kalman(F, H, Q, R, prior=PRIOR)
    out, ahead = (
        model.run(np.where(np.arange(T)[:, None] < 0, y, np.nan)),
        model.forecast(model.init(), T),
    )
    close((ahead.mean, ahead.cov, ahead.prediction), (out.mean, out.cov, out.prediction))
    close((ahead.prediction[1], ahead.variance[1]), (H @ F @ F @ mean, H @ ahead.cov[1] @ H.T + R))


@pytest.mark.float64
def test_the_steady_state_is_scipys():
    def gain(F, Q):
        P = scipy.linalg.solve_discrete_are(F.T, H.T, Q, R)
        return P @ H.T @ np.linalg.inv(H @ P @ H.T + R)

    for transition, noise in (F, Q), (2 * F, 0 * Q), (1.1 * F, 1e-6 * Q):
        close(Kalman(transition, H, noise, R).steady_state().gain, gain(transition, noise))
    steady, full = Kalman(F, H, Q, R).steady_state(), np.nan_to_num(y)
    out = steady.run(full)
    close((out.mean[5], out.cov[5]), (F @ out.mean[4] + steady.gain @ out.error[5], steady.cov))
    with pytest.raises(ValueError, match="no stable steady state"):
        Kalman(2 * np.eye(N), H, Q, R).steady_state()
    with pytest.raises(ValueError, match="no stable steady state"):
        Kalman(1.0, 1.0, 0.0, 1.0).steady_state()


@pytest.mark.float64
def test_the_steady_state_is_differentiable():
    def exact(q):
        return (q + jnp.sqrt(q**2 + 4 * q)) / 2

    slope = jax.grad(lambda q: Kalman(1.0, 1.0, q, 1.0).steady_state().predicted_cov[0, 0])
    close(slope(0.3), jax.grad(exact)(0.3))


@pytest.mark.slow
def test_samples_have_the_right_moments():
    model, keys = Kalman(F, H, Q, R, prior=PRIOR), jax.random.split(jax.random.key(0), 40_000)
    states, observations = jax.vmap(lambda key: model.sample(key, 2))(keys)
    P = F @ (F @ cov @ F.T + Q) @ F.T + Q
    close((np.cov(states[:, 1].T), np.cov(observations[:, 1].T)), (P, H @ P @ H.T + R), 0.03)
    np.testing.assert_allclose(states[:, 1].mean(axis=0), F @ F @ mean, atol=0.04)

    paths = jax.vmap(lambda key: model.sample_posterior(key, y[:6]))(keys)
    means, covs, _ = joint_posterior(F, H, Q, R, y[:6], mean, cov)
    np.testing.assert_allclose(paths.mean(axis=0), means, atol=0.03)
    close(np.cov(paths[:, 2].T), covs[2], 0.03)


@pytest.mark.float64
def test_without_motion_it_is_rls():
    X, y = regression(gaps=True)
    ours, rls = Kalman(np.eye(N), PerStep(X), 0.0, 1.0).run(y), RLS(1.0).run(X, y)
    close((ours.mean[3:], ours.variance, ours.loglik), (rls.coef[3:], rls.variance, rls.loglik))


@pytest.mark.float64
def test_square_root_gradients_at_singular_covariances():
    def loglik(p, library):
        v = jnp.array([p[0], 1.0, p[1]])
        if library:
            return (
                Kalman(F, H, jnp.outer(v, v), R, prior=Gaussian(mean, p[2] * cov), form="sqrt")
                .run(y)
                .loglik
            )
        return joint_posterior(F, H, np.outer(v, v), R, y, mean, p[2] * cov)[2]

    point = np.array([0.0, 0.5, 0.0])
    close(
        jax.jit(jax.grad(lambda p: loglik(p, True)))(point),
        slopes(lambda p: loglik(p, False), point),
        1e-7,
    )


@pytest.mark.float64
def test_the_square_root_form_survives_float32():
    y = np.float32(np.arange(T) + 1e-3 * rng.normal(size=T))
    arguments = [[1, 1], [0, 1]], [1, 0.3], 0.0, 1e-4

    def run(form, y, width):
        return Kalman(*arguments, prior=Gaussian(0.0, width), form=form, precision="float32").run(y)

    widths, exact = np.geomspace(1e3, 1e6, 12).tolist(), Kalman(*arguments).run(np.float64(y))
    with not_ok("rounding took all the digits"):
        outs = [run("standard", y, width) for width in widths]
    broken = [out for out in outs if out.cov[:, 0, 0].min() < 0]
    assert broken
    assert not any(out.ok for out in broken)
    for width in [1e5, *widths]:
        out = run("sqrt", y, width)
        assert out.ok
        np.testing.assert_allclose(out.cov[-1], exact.cov[-1], rtol=1e-2)


@pytest.mark.float64
def test_extended_agrees_with_filterpy():
    def f(x, u):
        return x + 0.1 * jnp.sin(x[::-1]) + u

    def h(x, u):
        return jnp.array([jnp.hypot(x[0], 2 + x[1]), x[2] * x[0]])

    full, u = np.nan_to_num(y), 0.1 * rng.normal(size=T)
    out = ExtendedKalman(f, h, Q, R, prior=PRIOR).run(full, u)
    peer = filterpy.kalman.ExtendedKalmanFilter(N, M)
    peer.x, peer.P, peer.Q, peer.R = mean, cov, Q, R
    move, look = (jax.jit(lambda x, u, g=g: (g(x, u), jax.jacfwd(g)(x, u))) for g in (f, h))
    for t in range(T):
        moved, peer.F = map(np.array, move(peer.x, u[t]))
        peer.predict()
        peer.x = moved
        peer.update(
            full[t], lambda x: np.array(look(x, 0.0)[1]), lambda x: np.array(look(x, 0.0)[0])
        )
        close((out.mean[t], out.cov[t]), (peer.x, peer.P), 1e-8)


@pytest.mark.float64
def test_the_extended_smoother_is_exact_for_a_linear_model():
    smooth = ExtendedKalman(lambda x: F @ x + 1, lambda x: H @ x - 1, Q, R, prior=PRIOR).smooth(y)
    close(
        (smooth.mean, smooth.cov, smooth.loglik),
        joint_posterior(F, H, Q, R, y, mean, cov, np.ones((T, N)), -1.0),
    )


@pytest.mark.slow
def test_the_parallel_smoother_needs_no_prior():
    *matrices, y = state_space(n=2, steps=7)
    y[:3], model = np.nan, Kalman(*matrices)
    close(model.smooth(y, parallel=True), model.smooth(y))
