"""The smoother is right where the filter grows certain of a direction, or is very unsure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxrls import ExtendedKalman, Gaussian, Kalman, PerStep, models

from ..oracles import dense
from ..support import close, matrices

slow = pytest.mark.slow
H, STEPS = np.array([1.0, 0]), 100
y = np.where(np.arange(STEPS) == 3, np.nan, np.random.default_rng(0).normal(size=STEPS))


def moving_average(theta):
    F, Q = np.array([[0.7, 1], [0, 0]]), np.outer([1, theta], [1, theta])
    return F, Q, 0.0, scipy.linalg.solve_discrete_lyapunov(F, Q)


DYING, TREND, NONE = (
    np.array([[0.8, 0.2], [0.2, 0.8]]),
    np.array([[1.0, 1], [0, 1]]),
    np.zeros((2, 2)),
)
#: F, Q, R and the prior's covariance.
CASES = {
    "moving average": moving_average(0.4),
    "not invertible": moving_average(2.5),
    "dying": (DYING, NONE, 1.0, 10 * np.eye(2)),
    "wide prior": (TREND, NONE, 1.0, 1e4 * np.eye(2)),
    "very wide prior": (TREND, 1e-3 * np.eye(2), 1.0, 1e8 * np.eye(2)),
}


def cases(form="joseph", dtype=np.float64):
    for name, (F, Q, R, P) in CASES.items():
        if R or form != "information":
            F_, Q_, R_, P_ = (np.asarray(x, dtype) for x in (F, Q, R, P))
            how = {"form": form, "first_step": "update", "precision": np.dtype(dtype).name}
            model = Kalman(F_, H.astype(dtype), Q_, R_, prior=Gaussian(0.0, P_), **how)
            yield name, model, dense(F, H, Q, R, y, P, "update")


def agrees(smooth, exact, tolerance):
    assert smooth.ok
    close(smooth.mean, exact.mean, tolerance)
    for i in range(2):
        close(smooth.cov[:, i, i], exact.cov[:, i, i], tolerance)
    close(smooth.cov, exact.cov, tolerance)


@pytest.mark.parametrize(
    ("form", "dtype", "parallel"),
    [
        ("joseph", np.float64, False),
        ("joseph", np.float32, False),
        *(
            pytest.param(x, np.float64, False, marks=slow)
            for x in ["sqrt", "standard", "information"]
        ),
        pytest.param("joseph", np.float64, True, marks=slow),
    ],
)
@pytest.mark.float64
def test_singular_noise_and_wide_priors(form, dtype, parallel):
    for name, model, exact in cases(form, dtype):
        smooth = model.smooth(y.astype(dtype), parallel=parallel)
        agrees(smooth, exact, 1e-4 if dtype == np.float32 else 1e-8)
        assert name != "moving average" or smooth.cov[3, 0, 0] == pytest.approx(0.410749, abs=1e-6)


@pytest.mark.parametrize("form", ["joseph", pytest.param("sqrt", marks=slow)])
@pytest.mark.float64
def test_states_that_die_away_with_no_prior(form):
    whole = np.nan_to_num(y)
    smooth = Kalman(DYING, H, 0.0, 1.0, form=form).smooth(whole)
    agrees(smooth, dense(DYING, H, NONE, 1.0, whole), 1e-9)
    assert smooth.cov[0, 0, 0] == pytest.approx(0.64375, abs=1e-5)


@slow
def test_a_long_series_without_process_noise_keeps_its_digits():
    """The last samples say 10¹¹ times more of the curvature than the first thirty."""
    F, t = np.float32([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]), np.arange(5003)
    smooth = Kalman(F, np.float32([1, 0, 0]), 0.0, 1.0, precision="float32").smooth(
        np.float32(np.sin(t))
    )
    basis = np.linalg.qr(np.vander(t / 5003, 3))[0]
    assert smooth.ok
    np.testing.assert_allclose(smooth.cov[:, 0, 0], np.sum(basis**2, axis=1), rtol=1e-3)
    np.testing.assert_allclose(smooth.mean[:, 0], basis @ (basis.T @ np.sin(t)), atol=1e-4)


@slow
@pytest.mark.parametrize("pause", [3e4, 1e5])
def test_a_long_pause_that_ends_on_a_missing_sample(pause):
    def tracker(dt):
        return models.constant_acceleration(1, 0.1, dt=PerStep(dt)) + models.noise(1.0)

    # The samples before it say next to nothing, so the series might as well start there.
    after, dt = np.append(np.nan, y[51:]), np.where(np.arange(STEPS) == 50, pause, 1.0)
    smooth = tracker(dt).smooth(np.append(y[:50], after))
    expected = dense(*matrices(tracker(np.ones(50))), after)
    assert smooth.ok
    close((smooth.mean[50:], smooth.cov[50:]), (expected.mean, expected.cov), 1e-3)


@slow
def test_the_parallel_smoother_has_no_batches_of_lapack_calls_that_could_deadlock():
    model = Kalman(TREND, H, 1.0, 1.0, prior=Gaussian(0.0, 1.0))
    program = jax.jit(lambda y: model.smooth(y, parallel=True)).lower(y[:8]).as_text()
    assert "getrf" not in program and "trsm" not in program  # noqa: PT018


@slow
@pytest.mark.float64
def test_a_long_season_is_smoothed_from_its_first_sample():
    """There the later samples have to pin sixty states at once."""
    model = models.local_linear_trend(1.0, 1e-4) + models.seasonal(60, 1e-3) + models.noise(1.0)
    agrees(model.smooth(np.tile(y, 2)), dense(*matrices(model), np.tile(y, 2)), 1e-10)


@slow
@pytest.mark.float64
def test_posterior_draws_have_the_smoothed_moments():
    keys = jax.random.split(jax.random.key(0), 4000)
    draw = jax.jit(jax.vmap(lambda model, key: model.sample_posterior(key, y), (None, 0)))
    for name, model, exact in cases():
        draws, variances = np.asarray(draw(model, keys)), np.einsum("tii->ti", exact.cov)
        assert np.all(np.abs(draws.mean(0) - exact.mean) <= 0.08 * variances**0.5 + 1e-9), name
        np.testing.assert_allclose(draws.var(0), variances, rtol=0.12, atol=1e-15, err_msg=name)
        # Each draw is a path that the model can take.
        moves = (draws[:, 1:] - draws[:, :-1] @ CASES[name][0].T).reshape(-1, 2)
        assert np.abs(moves @ scipy.linalg.null_space(CASES[name][1])).max(initial=0) < 1e-9


@slow
@pytest.mark.float64
def test_the_extended_smoother():
    for _, model, exact in cases():
        f = jax.tree_util.Partial(jnp.matmul, model.transition)
        noises = model.process_cov, model.observation_cov
        extended = ExtendedKalman(f, _first, *noises, prior=model.prior, first_step="update")
        agrees(extended.smooth(y), exact, 1e-8)


def _first(x):
    return x[0]
