"""Angles, against the same problems in a frame where nothing wraps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import ExtendedKalman, Gaussian, Kalman, UnscentedKalman, models

from ..oracles import on_circle
from ..support import close, natively, slopes

STEPS = 200
RNG = np.random.default_rng(0)
HEADING = 2.5 + 0.11 * np.arange(STEPS) + RNG.normal(0, 0.02, STEPS).cumsum()
COMPASS = np.where(RNG.random(STEPS) < 0.1, np.nan, HEADING + RNG.normal(0, 0.1, STEPS))
TREND = models.local_linear_trend(4e-4, 1e-6) + models.noise(0.01)
CIRCULAR = TREND.using(angles=[0], state_angles=0)
NONLINEAR = [ExtendedKalman, UnscentedKalman]


def folded(mean):
    return np.c_[on_circle(mean[:, 0]), mean[:, 1:]]


@pytest.mark.parametrize("kind", NONLINEAR)
def test_a_target_that_circles_a_radar_is_tracked_as_if_its_bearing_never_wrapped(kind):
    F, truth = np.eye(4) + np.eye(4, k=2), 200 * np.c_[np.cos(HEADING / 3), np.sin(HEADING / 3)]
    y = np.c_[np.full(STEPS, 200.0), HEADING / 3] + np.random.default_rng(1).normal(
        size=(STEPS, 2)
    ) * [2, 0.02]

    def radar(x, facing):
        """The bearing, worked out in a frame that turns with the target."""
        z = (x[0] + 1j * x[1]) * jnp.exp(-1j * facing)
        return jnp.stack([jnp.hypot(x[0], x[1]), facing + jnp.arctan2(z.imag, z.real)])

    def model(**angles):
        prior = Gaussian([*truth[0], 0, 0], 100.0)
        return kind(lambda x, _: F @ x, radar, [1, 1, 1, 1], [4, 4e-4], prior=prior, **angles)

    out = model(angles=[1]).smooth(np.c_[y[:, 0], on_circle(y[:, 1])], np.zeros(STEPS))
    turning = model().smooth(y, HEADING / 3)
    close((out.mean, out.cov, out.loglik), (turning.mean, turning.cov, turning.loglik), 1e-8)
    assert np.abs(out.mean[:, :2] - truth).max() < 8


@pytest.mark.slow
@pytest.mark.float64
def test_a_heading_with_no_prior_is_filtered_smoothed_and_forecast_on_the_circle():
    with natively():
        out = CIRCULAR.run(COMPASS % (2 * np.pi), keep=["predicted_mean"])
    plain = TREND.run(COMPASS, keep=["predicted_mean"])
    close((out.mean, out.predicted_mean), (folded(plain.mean), folded(plain.predicted_mean)))
    close((out.prediction, out.error[2:]), (on_circle(plain.prediction), plain.error[2:]))
    close((out.loglik, out.state.mean), (plain.loglik, out.mean[-1]))
    back, straight = CIRCULAR.smooth(on_circle(COMPASS)), TREND.smooth(COMPASS)
    close((back.mean, back.cov), (folded(straight.mean), straight.cov))
    ahead = CIRCULAR.forecast(out.state, STEPS)
    close(ahead.mean, folded(TREND.forecast(plain.state, STEPS).mean))


@pytest.mark.slow
@pytest.mark.float64
def test_steps_go_on_through_the_start():
    state, y = CIRCULAR.init(), on_circle(COMPASS)
    for sample, mean in zip(
        y[:80], folded(TREND.run(COMPASS, keep=["predicted_mean"]).mean), strict=False
    ):
        state, _ = CIRCULAR.step(state, sample)
        close(state.mean, mean)


@pytest.mark.parametrize(
    "kind", [pytest.param(ExtendedKalman, marks=pytest.mark.slow), UnscentedKalman]
)
@pytest.mark.float64
def test_a_transition_may_wrap_for_itself_and_the_prior_be_vague(kind):
    def turn(x):
        return jnp.stack([(x[0] + x[1] + np.pi) % (2 * np.pi) - np.pi, x[1]])

    given = [4e-4, 1e-6], 0.01
    prior = Gaussian([2.0, 0.0], [9.0, 100.0])
    model = kind(turn, lambda x: x[0], *given, prior=prior, angles=0, state_angles=0)
    out = model.smooth(on_circle(COMPASS))
    plain = TREND.using(prior=prior).smooth(COMPASS)
    close((out.mean, out.cov, out.loglik), (folded(plain.mean), plain.cov, plain.loglik), 1e-8)


@pytest.mark.float64
def test_two_compasses_agree_across_the_cut():
    model = Kalman(1.0, [[1.0], [1.0]], 0.0, 0.01, angles=[0, 1], state_angles=[0])
    out = model.run([[3.1, -3.0], [np.nan, 3.1]])
    close(out.mean[:, 0], on_circle([(0.1 + 2 * np.pi) / 2, (3.2 + 2 * np.pi) / 3]))


@pytest.mark.float64
def test_half_a_turn_is_plus_pi():
    model = Kalman(1.0, 1.0, 0.0, 1.0, prior=Gaussian(-np.pi, 1.0), state_angles=[0])
    assert model.init().mean == np.pi


@pytest.mark.slow
@pytest.mark.float64
def test_gradients_samples_and_the_steady_filter():
    def loss(p, **angles):
        model = Kalman([[1.0, 1], [0, 1]], [1.0, 0], p[:2], p[2], **angles)
        return model.loss(on_circle(COMPASS) if angles else COMPASS)

    p, key = np.array([4e-4, 1e-4, 0.01]), jax.random.key(0)
    close(jax.grad(loss)(p, angles=0, state_angles=0), slopes(jax.jit(loss), p, 1e-9), 1e-5)
    F, how = [[1.0, 1], [0, 1]], {"prior": Gaussian([2.0, 0.1], 0.1)}
    straight = Kalman(F, [1.0, 0], p[:2], p[2], **how)
    circular = Kalman(F, [1.0, 0], p[:2], p[2], **how, angles=0, state_angles=0)
    path = circular.sample_posterior(key, on_circle(COMPASS))
    close(path, folded(straight.sample_posterior(key, COMPASS)))
    drawn, plain = (x.sample(key, STEPS) for x in (circular, straight))
    close(tuple(drawn), (folded(plain.states), on_circle(plain.observations)))
    steady = CIRCULAR.steady_state().run(on_circle(COMPASS))
    close(steady.mean, folded(TREND.steady_state().run(COMPASS).mean))


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: TREND.using(angles=[1]), ValueError, "angles"),
        (lambda: TREND.using(state_angles=[2]), ValueError, "state_angles"),
        (lambda: TREND.using(angles=[True]), TypeError, "indices"),
        (lambda: TREND.using(angles=[0.5]), TypeError, "indices"),
        (lambda: CIRCULAR.run(COMPASS, parallel=True), ValueError, "parallel"),
        (lambda: CIRCULAR.run(COMPASS + 0j), TypeError, "real"),
        (
            lambda: ExtendedKalman(jnp.sin, jnp.sin, 1, 1, prior=Gaussian(0, 1), angles=1).run(
                COMPASS
            ),
            ValueError,
            "angles",
        ),
    ],
)
@pytest.mark.float64
def test_refusals(call, error, match):
    with pytest.raises(error, match=match):
        call()
