import jax
import numpy as np
import pytest
import scipy.linalg
import statsmodels.api as sm

from jaxrls import Gaussian, Kalman, PerStep, fit, models

from .oracles import joint_posterior
from .support import T, close, compilations, table

rng = np.random.default_rng(5)


def test_trend_and_seasonal_equal_statsmodels_exact_diffuse_smoother():
    y = rng.normal(size=60).cumsum() + 3 * np.sin(np.arange(60) * np.pi / 6)
    y[[0, 2, 5, 14, 17, 40]] = np.nan
    model = models.local_linear_trend(0.5, 0.01) + models.seasonal(12, 0.1) + models.noise(1.0)
    peer = sm.tsa.UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True)
    ours, peer = model.smooth(y), peer.smooth([1.0, 0.5, 0.01, 0.1])
    assert isinstance(model, Kalman)
    assert (ours.mean.shape, model.state_slice("seasonal")) == ((60, 13), slice(2, 13))
    np.testing.assert_allclose(ours.mean, peer.smoothed_state.T, atol=1e-6, rtol=0)
    np.testing.assert_allclose(ours.cov, peer.smoothed_state_cov.T, atol=1e-6, rtol=0)
    close(
        model.contribution("seasonal", ours),
        (peer.seasonal.smoothed, peer.seasonal.smoothed_cov),
        1e-6,
    )


@pytest.mark.float64
def test_an_autoregression_starts_from_its_stationary_distribution():
    y, model = rng.normal(size=60), models.autoregressive([0.5, -0.3], 2.0)
    close(model.run(y).loglik, sm.tsa.SARIMAX(y, order=(2, 0, 0)).loglike([0.5, -0.3, 2.0]))
    close(model.smooth(y).mean[:, 0], y)
    assert np.isinf(np.diag((models.local_level() + model).prior.cov)).tolist() == [
        True,
        False,
        False,
    ]


@pytest.mark.float64
def test_motion_is_the_exact_discretisation():
    model = models.constant_acceleration(2, [1.0, 3.0], dt=PerStep([0.1, 0.7])).at(1)
    A, W = np.eye(6, k=2), np.diag([0, 0, 0, 0, 1.0, 3.0])
    E = scipy.linalg.expm(0.7 * np.block([[-A, W], [0 * A, A.T]]))
    close((model.transition, model.process_cov), (E[6:, 6:].T, E[6:, 6:].T @ E[:6, 6:]))


@pytest.mark.slow
def test_seat_belts():
    data = table("series/seatbelts.csv")
    y, X = np.log(data.drivers), np.column_stack([np.log(data.PetrolPrice), data.law])
    result = fit(
        models.local_level()
        + models.seasonal(12, harmonics=6)
        + models.regression(X)
        + models.noise(),
        y,
    )
    model = result.model
    assert result.converged
    variances = [model[name].variance for name in ("noise", "level", "seasonal")]
    np.testing.assert_allclose(variances, [0.003786183, 0.0002676875, 1.161438e-06], rtol=0.02)
    coef = model.run(y).state.mean[model.state_slice("regression")]
    np.testing.assert_allclose(coef, [-0.2913944, -0.2377374], rtol=1e-3)


@pytest.mark.slow
def test_co2_is_smoothed_through_its_gaps():
    y = table("series/co2_weekly.csv").co2.to_numpy()
    hidden = np.where(np.arange(len(y)) // 10 == 100, np.nan, y)
    model = (
        models.local_linear_trend(0.02, 1e-7)
        + models.seasonal(52.18, 1e-5, harmonics=2)
        + models.noise(0.09)
    )
    smooth = model.smooth(hidden)
    filled = smooth.mean @ model.observation
    assert smooth.ok
    assert np.abs(filled - y)[1000:1010].max() < 1
    assert np.abs(np.diff(filled)).max() < 1


def test_the_car_is_followed_through_uneven_steps():
    car = table("series/car_gps.csv")
    y = car[["east_m", "north_m"]].where(car.new_fix == 1)
    out = (
        models.constant_velocity(2, 1.0, dt=PerStep(car.t_s.diff().fillna(0))) + models.noise(1.0)
    ).run(y)
    assert np.nanmax(np.abs(out.mean[:, :2] - y.to_numpy())) < 5
    # Its velocities add up, over the uneven steps, to the distance that the car went.
    travelled = np.diff(car.t_s)[600:] @ np.asarray(out.mean[601:, 2])
    assert travelled == pytest.approx(car.east_m.iloc[-1] - car.east_m[600], rel=0.05)


def test_the_car_has_the_speed_that_its_receiver_gives():
    """The receiver makes ten fixes a second, and `t_s` says only when the logger got them.

    By that clock the car does 29 km/h for ten seconds and about 63 after, though each fix is
    1.5 m past the last. So time is counted in fixes here, of which a third are lost.
    """
    car = table("series/car_gps.csv").query("new_fix == 1").reset_index()
    car = car[np.random.default_rng(0).random(len(car)) > 1 / 3]
    dt = np.diff(car.index, prepend=0) / 10
    model = models.constant_velocity(2, 1.0, dt=PerStep(dt)) + models.noise(1.0)
    speed = 3.6 * np.hypot(*model.run(car[["east_m", "north_m"]]).mean[:, 2:].T)
    assert np.median(speed[30:]) == pytest.approx(np.median(car.speed_kmh[30:]), rel=0.05)
    assert np.median(np.abs(speed[30:] / car.speed_kmh[30:].to_numpy() - 1)) < 0.05


@pytest.mark.float64
def test_using_gives_a_sum_another_prior_or_form():
    y = rng.normal(size=(T, 1)).cumsum(axis=0)
    plain = models.local_linear_trend(0.5, 0.01) + models.noise(2.0)
    mean, cov = np.array([1.0, -0.5]), np.array([[2.0, 0.3], [0.3, 0.5]])
    model = plain.using(prior=Gaussian(mean, cov)).using(form="sqrt")
    F, H, Q, R = np.triu(np.ones((2, 2))), np.eye(1, 2), np.diag([0.5, 0.01]), 2 * np.eye(1)
    smooth = model.smooth(y[:, 0])
    close((smooth.mean, smooth.cov, smooth.loglik), joint_posterior(F, H, Q, R, y, mean, cov))
    assert (model.form, plain.form, plain.prior) == ("sqrt", "joseph", None)
    with pytest.raises(ValueError, match="Add first"):
        model + models.seasonal(4)
    with pytest.raises(ValueError, match=r"prior's mean must .* shape \(2,\)"):
        plain.using(prior=Gaussian(np.zeros(3), 1.0))


def test_parts_name_their_states_and_noise_has_none():
    model = models.local_level(1.0) + models.regression(np.ones((5, 2))) + models.noise(1.0)
    assert model.state_names == ["level", "regression_0", "regression_1"]
    with pytest.raises(ValueError, match="'noise' has none"):
        model.contribution("noise", model.run(np.ones(5)))
    with pytest.raises(ValueError, match="only 5 entries.*pad y with NaN"):
        model.at(slice(5, 8))


def test_building_a_sum_again_traces_nothing(monkeypatch):
    def build(variance):
        return models.local_linear_trend(variance) + models.seasonal(12) + models.noise()

    build(1.0)
    monkeypatch.setattr(jax, "eval_shape", None)
    with compilations() as compiled:
        assert len(build(2.0).state_names) == 13
    assert compiled == []
