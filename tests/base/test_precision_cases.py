"""Ordinary inputs on which float32 arithmetic fails, under JAX's default settings.

Each is right by default. With `precision="float32"` it is right, or not ok.
"""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.signal

from jaxrls import (
    RLS,
    Gaussian,
    Kalman,
    Panel,
    Stream,
    curve_fit,
    fit,
    lasso,
    lstsq,
    models,
    update,
)
from jaxrls.robust import Gate

from ..regressions import gram, least_squares
from ..support import close, may_be_not_ok, not_ok

slow = pytest.mark.slow
precisions = pytest.mark.parametrize(
    "precision", [None, pytest.param("float32", marks=may_be_not_ok)], ids=["default", "float32"]
)


def noise(size):
    return np.random.default_rng(0).normal(size=size)


def right(out, precision, found, expected, tolerance):
    """To float32's rounding by default, and on request within the `tolerance` that matters."""
    assert out.ok or precision == "float32"
    assert found.dtype == np.float32
    if out.ok:
        rtol = 1e-6 if precision is None else 0
        np.testing.assert_allclose(found, expected, rtol, 0 if rtol else tolerance)


def textbook(F, Q, R, y, P):
    """The means, covariances and log-densities of a filter that measures its first state."""
    mean, rows = np.zeros(len(F)), []
    for value in np.float64(y):
        variance, error = P[0, 0] + R, value - mean[0]
        mean, P = mean + P[0] * error / variance, P - np.outer(P[0], P[0]) / variance
        rows.append((mean, P, -(np.log(2 * np.pi * variance) + error**2 / variance) / 2))
        mean, P = F @ mean, F @ P @ F.T + Q
    return map(np.array, zip(*rows, strict=True))


def exact_fit(X, y):
    return np.float64(least_squares(gram(np.float64(np.c_[X, y]), np.ones(len(y)))))


NORTHING = np.float32(5e6 + 0.01 * np.arange(2000) + 3 * noise(2000))


def tracker(q=0.01, precision=None):
    return (models.constant_velocity(1, q, dt=0.01) + models.noise(9.0)).using(precision=precision)


def track(q=0.01):
    """The last velocity and the loss, from the data less its level, with a very wide prior."""
    dt = 0.01
    F, Q = np.array([[1, dt], [0, 1]]), q * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    means, _, terms = textbook(F, Q, 9.0, NORTHING - 5e6, np.diag([1e9, 1e11]))
    return means[-1, 1], -terms[2:].sum()


@precisions
@pytest.mark.parametrize("way", ["run", "scan", "stream", pytest.param("parallel", marks=slow)])
def test_small_updates_far_from_zero(way, precision):
    model = tracker(precision=precision)
    if way == "scan":
        state = jax.lax.scan(model.step, model.init(), NORTHING)[0]
    elif way == "stream":
        stream = Stream(model)
        for y in NORTHING:
            stream.step(y)
        state = stream.state
    else:
        state = model.run(NORTHING, parallel=way == "parallel").state
    assert track()[0] == pytest.approx(0.90, abs=0.005)
    right(state, precision, state.mean[1], track()[0], 0.02)


@slow
def test_their_gradient_by_run_and_by_step():
    def by_step(q):
        return -jax.lax.scan(tracker(q).step, tracker(q).init(), NORTHING)[1].loglik.sum()

    expected = (track(0.01001)[1] - track(0.00999)[1]) / 2e-5
    for loss in lambda q: tracker(q).loss(NORTHING), by_step:
        close(jax.grad(loss)(0.01), expected, 1e-4)


@precisions
def test_a_mean_does_not_stall(precision):
    y = np.float32(1e4 + noise(10_000) + 0.2 * (np.arange(10_000) >= 5000))
    out = Kalman(1, 1, 0, 1, precision=precision).run(y)
    assert y.mean(dtype=float) == pytest.approx(10000.106, abs=1e-3)
    right(out, precision, out.state.mean[0], y.mean(dtype=float), 0.003)
    assert not out.ok or abs(out.state.mean[0] - y.mean(dtype=float)) < 0.003


@precisions
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cubic_in_years(dtype, precision):
    t = np.arange(1950, 2025.0)
    X, y = np.vander(t, 4).astype(dtype), ((t - t.mean()) ** 3 / 100 + noise(75)).astype(dtype)
    out, expected = RLS(precision=precision).run(X, y), exact_fit(X, y)[0]
    assert expected == pytest.approx(0.01, abs=5e-5)
    right(out, precision, out.state.coef[0], expected, 1e-5)


@precisions
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_quadratic_in_years(dtype, precision):
    t = np.arange(2010, 2025.0)
    X, y = np.vander(t, 3).astype(dtype), ((t - t.mean()) ** 2 + noise(15)).astype(dtype)
    out, expected = lstsq(X, y, precision=precision), exact_fit(X, y)
    assert expected[0] == pytest.approx(0.987, abs=5e-4)
    right(out, precision, out.coef, expected, 5e-3)
    if precision is None:
        assert out.rank == 3
        close(out.predict(X), np.float64(X) @ expected, 1e-6)


@precisions
def test_near_a_unit_root(precision):
    a, b = np.float64(np.float32([1.998, -0.998001]))
    y = np.float32(scipy.signal.lfilter([1], [1, -1.998, 0.998001], noise(5200))[-200:])
    F, Q = np.array([[a, b], [1, 0]]), np.diag([1.0, 0])
    variance = (1 - b) / ((1 + b) * ((1 - b) ** 2 - a**2))
    _, _, terms = textbook(F, Q, 0.0, y, variance * scipy.linalg.toeplitz([1, a / (1 - b)]))
    out = models.autoregressive([1.998, -0.998001], 1.0).using(precision=precision).run(y)
    assert terms.sum() == pytest.approx(-299.5, abs=0.05)
    right(out, precision, out.loglik, terms.sum(), 0.1)


@precisions
@slow
def test_a_yearly_season(precision):
    y = np.float32(10 + 3 * np.sin(2 * np.pi * np.arange(730) / 365.25) + noise(730))
    model = models.local_level(0.01) + models.seasonal(365.25, 0.0, harmonics=3) + models.noise(1.0)
    out = model.using(precision=precision).run(y)
    assert out.ok or precision == "float32"
    assert not out.ok or out.loglik == pytest.approx(-1128.58, abs=0.01)


@precisions
def test_a_wide_prior(precision):
    model = Kalman([[1, 1], [0, 1]], [1, 0], 0, 1, prior=Gaussian(0, 1e8), precision=precision)
    out = model.run(np.float32(noise(100)))
    right(out, precision, out.state.cov[1, 1] ** 0.5, (12 / (100 * (100**2 - 1))) ** 0.5, 1e-4)


@precisions
def test_a_smoother_far_from_zero(precision):
    steps, errors = noise((2, 500))
    y, differences = np.float32(1e6 + 0.1 * steps.cumsum() + errors), np.diff(np.eye(500), axis=0)
    expected = 1e6 + np.linalg.solve(np.eye(500) + 100 * differences.T @ differences, y - 1e6)
    out = Kalman(1, 1, 0.01, 1, precision=precision).smooth(y)
    assert out.ok or precision == "float32"
    # Float32 has a number at every sixteenth there.
    assert not out.ok or np.abs(out.mean[:, 0] - expected).max() < (0.1 if precision else 0.0313)


CLOCK = np.c_[np.ones(50), 1.7e9 + np.arange(50)]
READINGS = 0.5 * np.arange(50) + noise(50)
LINE = np.polynomial.Polynomial.fit(np.arange(50), READINGS, 1).convert()


@precisions
def test_timestamps_are_a_regressor(precision):
    batch = lstsq(CLOCK, READINGS, precision=precision)
    right(batch, precision, batch.coef[1], LINE.coef[1], 1e-3)
    out = RLS(precision=precision).run(CLOCK, READINGS)
    right(out, precision, out.state.coef[1], LINE.coef[1], 1e-3)
    model = (models.regression(CLOCK) + models.noise(1.0)).using(precision=precision)
    out = model.run(READINGS)
    right(out, precision, out.state.mean[1], LINE.coef[1], 1e-3)


@slow
def test_so_they_are_for_predictions_and_in_every_interface():
    model, later = models.regression(CLOCK) + models.noise(1.0), CLOCK[-1] + [0, 1]
    batch, state, stream = lstsq(CLOCK, READINGS), RLS().run(CLOCK, READINGS).state, Stream(RLS())
    for sample in zip(CLOCK, READINGS, strict=True):
        stream.step(*sample)
    predictions = [
        batch.predict(later),
        np.mean(batch.interval(later)),
        RLS().predict(state, later)[0],
        RLS().step(state, later, 0.0)[1].prediction,
        stream.step(later, 0.0).prediction,
        model.forecast(model.run(READINGS).state, 1, regressors=later[None]).prediction[0],
        lasso(CLOCK, READINGS, [0, 1e-9]).predict(later),
    ]
    close(predictions, [LINE(50)] * len(predictions), 1e-6)
    frame = pd.DataFrame({"k": 0, "one": 1.0, "t": CLOCK[:, 1], "row": range(50), "y": READINGS})
    table = Panel(frame, "k", "row").run(RLS(), "y", ["one", "t"])
    close(table.prediction.iloc[-1], np.polyval(np.polyfit(range(49), READINGS[:49], 1), 49), 1e-6)
    fitted = fit(models.regression(CLOCK) + models.noise(), READINGS).model["noise"].variance
    close(fitted, np.sum((READINGS - LINE(np.arange(50))) ** 2) / 48, 1e-5)


@slow
def test_a_rule_judges_them_by_all_their_digits():
    wild = np.where(np.arange(50) == 30, READINGS + 12, READINGS)
    out = RLS(robust=Gate()).run(CLOCK, wild)
    assert out.weight[30] == 0
    close(out.state.coef[1], np.polyfit(range(50), wild, 1, w=np.asarray(out.weight))[0], 1e-6)


def test_a_gaussian_that_would_stall_is_not_ok():
    assert update(Gaussian(101325.0, 1.0), 1.0, 101327.0, 4.0)[1].ok
    assert update(Gaussian(0.0, 1e-3), 1.0, 2.0, 4.0)[1].ok
    with not_ok("too small for the last digit.*Kalman.step"):
        assert not update(Gaussian(101325.0, 1e-3), 1.0, 101327.0, 4.0)[1].ok


@slow
def test_nor_is_a_curve_whose_parameter_float32_cannot_hold():
    def peak(p, t):
        return p[0] * jax.numpy.exp(-(((t - p[1]) / 20) ** 2))

    t = np.arange(150.0)
    y = 5 * np.exp(-(((t - 70) / 20) ** 2))
    close(curve_fit(peak, [4.0, 60.0], t, y).coef, np.array([5, 70]), 1e-7)
    with not_ok("float32 cannot hold a parameter"):
        assert not curve_fit(peak, [4.0, 1e9 + 64], 1e9 + t + 30, y).ok


def test_measurements_that_float32_results_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="y would lose its precision.*jax_enable_x64"):
        tracker().run(5e6 + 0.01 * noise(100))
