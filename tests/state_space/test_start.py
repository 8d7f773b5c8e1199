"""The uninformed start is exact, however little the first samples tell the states apart."""

import functools

import jax
import numpy as np
import pytest

from jaxrls import RLS, ExtendedKalman, Gaussian, Kalman, PerStep, models

from ..oracles import dense, direct_fit
from ..support import FORMS, close, matrices, may_be_not_ok, on_both_back_ends, slopes, state_space

rng, days = np.random.default_rng(0), np.arange(800)
daily = 10 + 0.1 * rng.normal(size=800).cumsum() + 3 * np.sin(2 * np.pi * days / 365.25)
daily += rng.normal(size=800)
slow = pytest.mark.slow


def yearly(q=0.01, r=1.0, harmonics=3):
    season = models.seasonal(365.25, 1e-6, harmonics=harmonics)
    return models.local_linear_trend(q, 1e-8) + season + models.noise(r)


@functools.cache
def exact(q=0.01, r=1.0, harmonics=3):
    return dense(*matrices(yearly(q, r, harmonics)), daily, cov=False)


@pytest.mark.parametrize(
    ("harmonics", "form", "dtype", "precision"),
    [
        (3, "joseph", np.float64, None),
        pytest.param(3, "sqrt", np.float32, None, marks=slow),
        pytest.param(10, "joseph", np.float32, None, marks=slow),
        pytest.param(10, "joseph", np.float32, "float32", marks=[slow, may_be_not_ok]),
        pytest.param(10, "sqrt", np.float64, None, marks=slow),
    ],
)
@pytest.mark.float64
def test_a_slow_season(harmonics, form, dtype, precision):
    y, single = daily.astype(dtype), dtype == np.float32
    how = {"form": form, "precision": precision}
    first, second = (yearly(*x, harmonics).using(**how) for x in [(0.01, 1.0), (0.03, 0.7)])
    smooth, out, H = first.smooth(y), first.run(y), np.asarray(first.observation)
    assert out.ok == smooth.ok == (precision is None)
    signal = exact(harmonics=harmonics).mean @ H
    np.testing.assert_allclose(smooth.mean @ H, signal, rtol=0, atol=1e-2 if single else 1e-6)
    gap = 20.329366 if harmonics == 3 else exact(0.01, 1.0, 10).loglik - exact(0.03, 0.7, 10).loglik
    total, other = (np.sum(np.float64(x.loglik_terms)) for x in (out, second.run(y)))
    assert total - other == pytest.approx(gap, abs=1e-2 if single else 1e-6)
    expected = total if out.ok else np.nan
    np.testing.assert_allclose(out.loglik, expected, rtol=1e-6 if single else 1e-12)
    assert np.array_equal(out.identified, np.isfinite(out.cov).all(axis=(1, 2)))


@slow
@may_be_not_ok
@pytest.mark.parametrize("days_seen", [30, 60, 250])
@pytest.mark.float64
def test_part_of_a_slow_season_is_smoothed_right_or_left_unknown_in_float32(days_seen):
    smooth = (
        yearly()
        .using(precision="float32")
        .smooth(np.float32(np.where(days < days_seen, daily, np.nan)))
    )
    mean, variances = smooth.mean[:days_seen], np.einsum("tii->ti", smooth.cov[:days_seen])
    expected = dense(*matrices(yearly()), daily[:days_seen])
    sd, known = np.sqrt(np.einsum("tii->ti", expected.cov)), np.isfinite(variances)
    assert known.all() or days_seen < 250
    assert np.all(np.abs(mean - expected.mean)[known] < 0.01 * sd[known])
    np.testing.assert_allclose(variances[known], sd[known] ** 2, rtol=0.01)


@slow
@pytest.mark.float64
def test_a_regressor_that_repeats_the_level_leaves_a_slow_season_known():
    def model(*columns):
        return yearly() + models.regression(np.column_stack(columns) * 1.0)

    t, y = days[:300], daily[:300]
    z, weekday = np.sin(t**2), t % 7 < 5
    for first, second in (z, t >= 0), (weekday, ~weekday):
        F, H, Q, R = matrices(model(first))
        smooth, expected = model(first, second).smooth(y), dense(F, H[:, None], Q, R, y)
        close(smooth.mean[:, 2:8], expected.mean[:, 2:8], 1e-7)
        close(smooth.cov[:, 2:8, 2:8], expected.cov[:, 2:8, 2:8], 1e-7)
        assert np.isinf(smooth.cov[:, 0, 0]).all()
    stepped = model(z, t < 200)
    close(stepped.smooth(y).loglik, stepped.run(y).loglik)


@slow
@pytest.mark.float64
def test_pieces_steps_forecasts_and_draws_go_on_from_the_middle_of_a_start():
    model, cut = yearly(), 40
    whole, state = model.run(daily), model.init()
    for y in daily[:cut]:
        state, row = model.step(state, y)
    close(row.mean, whole.mean[cut - 1], 1e-6)
    rest = model.run(np.roll(daily, -cut), state=state, length=800 - cut)
    expected = dense(*matrices(model), daily)
    close((rest.state.mean, rest.state.cov), (expected.mean[-1], expected.cov[-1]))
    close(rest.loglik + whole.loglik_terms[:cut].sum(), whole.loglik, 1e-8)

    ahead, H = model.forecast(state, 3), np.asarray(model.observation)
    expected = dense(*matrices(model), np.append(daily[:cut], [np.nan] * 3))
    close(ahead.prediction, expected.mean[cut:] @ H, 1e-6)
    close(ahead.variance, H @ expected.cov[cut:] @ H + 1, 1e-4)
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.vmap(lambda key: model.sample(key, 3, state=state).observations)(keys)
    np.testing.assert_allclose(draws.var(axis=0), ahead.variance, rtol=0.1)


@slow
@pytest.mark.float64
def test_gradients_through_a_long_start():
    def loglik(logs):
        return yearly(*jax.numpy.exp(logs)).run(daily).loglik

    at = np.log([0.03, 0.7])
    expected = slopes(lambda logs: exact(*np.exp(logs)).loglik, at, 1e-4)
    close(jax.grad(loglik)(at), expected, 1e-6)


TREND = [[1, 1, 0], [0, 1, 0]]
#: F above H. In each, something cancels exactly, or says nothing of a state.
ROUND = {
    "half": [*TREND, [0, 0, 0.5], [1, 0, 1], [0, 1, 0]],
    "zero": [*TREND, [0, 0, 0], [1, 0, 1], [0, 0, 1]],
    "quarter turn": [[1, 0, 0], [0, 6e-17, 1], [0, -1, 6e-17], [1, 1, 0], [1, 0, 0]],
    "hidden": [*TREND, [0, 0, 0.5], [1, 0, 0], [0, 1, 0]],
    "twice": [[1, 1, 0], [0, 1, 1], [0, 0, 1], [1, 0, 0], [1, 0, 0]],
}


@slow
@pytest.mark.parametrize("prior", [None, Gaussian(1.0, 4.0)], ids=["no prior", "prior"])
@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.float64
def test_derivatives_by_round_entries_of_the_matrices(prior, parallel):
    y = np.random.default_rng(0).normal(size=(12, 2))
    y[:5, 1] = np.nan

    @jax.jit
    def outputs(entries):
        F, H = jax.numpy.split(entries.reshape(5, 3), [3])
        out = Kalman(F, H, 0.1, 0.5, prior=prior, first_step="update").smooth(y, parallel=parallel)
        return jax.numpy.stack([out.loglik, out.mean.sum(), out.cov.sum()])

    derivatives = jax.jit((jax.jacfwd if parallel else jax.jacrev)(outputs))
    for name, rows in ROUND.items():
        if prior is not None or name != "hidden":
            entries = np.ravel(rows) * 1.0
            expected = slopes(outputs, entries)
            # Some entries would change which samples are scored, and then the likelihood jumps.
            steady = np.abs(expected - slopes(outputs, entries, 2e-5)) < 1e-4
            assert steady.mean() > 0.6, name
            close(np.where(steady, derivatives(entries), 0), np.where(steady, expected, 0), 1e-6)


@slow
@pytest.mark.float64
def test_the_starts_of_a_batch_end_at_different_samples_or_never():
    F, H, Q, R, y = state_space(3, 1, steps=131, missing=0.1)
    gaps = [0, 1, 5, 6, 40, 100, 122, 130, 2]
    ys = np.stack([np.where(np.arange(131)[:, None] < gap, np.nan, y) for gap in gaps])

    def run(q, y):
        out = Kalman(F, H, q * Q, R).run(y)
        return out.loglik, (out.mean, out.cov, out.identified)

    def in_halves(y):
        first = Kalman(F, H, Q, R).run(y[:65])
        second = Kalman(F, H, Q, R).run(y[65:], state=first.state)
        fields = ((out.mean, out.cov, out.identified) for out in (first, second))
        return tuple(map(np.concatenate, zip(*fields, strict=True)))

    def oracle(i, q):
        exact = dense(F, H, q[0] * Q, R, ys[i])
        return exact.loglik + exact.pinning[0]

    each = jax.vmap(jax.value_and_grad(run, has_aux=True))
    for (_, fields), gradients in on_both_back_ends(each, np.ones(len(gaps)), ys):
        assert not fields[2][7].any()
        for i, y in enumerate(ys):
            close([x[i] for x in fields], in_halves(y))
        for i in (0, 3, 4, 8):
            close(fields[0][i, -1], dense(F, H, Q, R, ys[i]).mean[-1])
            close(gradients[i], slopes(functools.partial(oracle, i), np.ones(1))[0], 1e-6)


@slow
def test_the_samples_of_the_start_are_not_differentiated_at_a_later_state():
    floor = -np.arange(1024.0)
    y = 2 + 0.1 * np.random.default_rng(0).normal(size=1024)

    def loglik(method, q):
        functions = lambda x, u: x - 1, lambda x, u: jax.numpy.sqrt(x[0] - u[0])
        model = ExtendedKalman(*functions, q, 0.01, prior=Gaussian([5.0], 1.0))
        return getattr(model, method)(y, inputs=floor[:, None]).loglik

    close(*(jax.grad(loglik, 1)(method, 0.01) for method in ("smooth", "run")), 1e-6)


@pytest.mark.parametrize(
    "F",
    [[[1.2, -0.35], [1, 0]], [[1.5, 1], [0, 0.3]], [[1, 1], [0, 1.0]]],
    ids=["stable", "explosive", "trend"],
)
@pytest.mark.float64
def test_a_leading_gap_changes_nothing(F):
    y, gap = np.array([1.0, 3, 2, 5, 4, 6]), np.full(100, np.nan)
    model = Kalman(F, [1.0, 0], [1.0, 0], 1.0)
    late, expected = model.smooth(np.append(gap, y)), dense(F, [1.0, 0], np.diag([1.0, 0]), 1.0, y)
    assert late.ok
    close((late.mean[100:], late.cov[100:]), (expected.mean, expected.cov))
    close(late.loglik, expected.loglik + expected.pinning[0])
    assert F[0][0] != 1.2 or late.mean[100, 0] == pytest.approx(0.9369, abs=1e-4)
    # Before the data, each state is the next one run backwards.
    close(late.mean[20] @ np.transpose(F), late.mean[21])


@slow
def test_a_shock_in_a_leading_gap_keeps_its_own_variance():
    """The other states of this ARIMA(1, 1, 1) grow by 1 / φ with each step back from the data."""
    y, shock = np.append(np.full(60, np.nan), daily[:40]), np.array([0, 1, 0.4])
    for phi in 0.05, 0.2, 0.5:
        F = [[1, 1, 0], [0, phi, 1], [0, 0, 0]]
        smooth = Kalman(F, [1.0, 1, 0], np.outer(shock, shock), 0.0).smooth(y)
        np.testing.assert_allclose(smooth.mean[1:59, 2], 0, atol=1e-6)
        np.testing.assert_allclose(smooth.cov[1:59, 2, 2], 0.16, rtol=1e-6)


@pytest.mark.parametrize(
    "motion", [models.constant_velocity, pytest.param(models.constant_acceleration, marks=slow)]
)
def test_a_burst_of_close_samples_in_float32(motion):
    for first, burst in (1.0, 2), (1e-4, 2), (1.0, 40), (1e-4, 40):
        dt = np.float32([first] + [1e-4] * burst + [1.0] * (89 - burst))
        t, model = np.cumsum(np.float64(dt)), motion(1, 0.0, dt=PerStep(dt)) + models.noise(1.0)
        model, y = model.using(precision="float32"), np.float32(2 * t + rng.normal(size=90))
        line = np.polynomial.Polynomial.fit(t, y, len(model.state_names) - 1)(t)
        out, smooth = model.run(y), model.smooth(y)
        assert out.ok and smooth.ok  # noqa: PT018
        assert abs(out.mean[-1, 0] - line[-1]) < 2e-3
        assert np.abs(smooth.mean[:, 0] - line).max() < 2e-3


@slow
@pytest.mark.float64
def test_parts_that_overlap_stay_unknown_and_still_predict():
    y = np.sin(np.arange(200)) + rng.normal(size=200)
    both = models.seasonal(4, 0.0) + models.seasonal(8, 0.0, harmonics=2, name="other")
    out = (both + models.local_level(0.1) + models.noise(1.0)).run(y)
    once = models.seasonal(4, 0.0) + models.seasonal(8, 0.0, harmonics=1, name="other")
    expected = (once + models.local_level(0.1) + models.noise(1.0)).run(y)
    assert out.ok and not out.identified.any()  # noqa: PT018
    close((out.prediction[6:], out.loglik), (expected.prediction[6:], expected.loglik))
    close(out.cov[-1, -1, -1], expected.cov[-1, -1, -1])
    model = both + models.local_level(0.1) + models.noise(1.0)
    smooth, lean = model.smooth(y), once + models.local_level(0.1) + models.noise(1.0)
    exactly = dense(*matrices(lean), y)
    close(smooth.mean @ model.observation, exactly.mean @ lean.observation)
    close(smooth.cov[:, -1, -1], exactly.cov[:, -1, -1])
    assert np.isinf(smooth.cov[:, 0, 0]).all()


def test_the_tail_of_a_bump_pins_nothing_that_would_overflow():
    X = np.column_stack([np.ones(800), days / 800, np.exp(-(((days - 500) / 25) ** 2) / 2)])
    out = RLS(form="joseph", precision="float32").run(np.float32(X), np.float32(daily))
    assert out.ok
    close(out.state.coef, direct_fit(X, daily)[0], 1e-3)


@pytest.mark.parametrize("form", [FORMS[0], *(pytest.param(x, marks=slow) for x in FORMS[1:])])
@pytest.mark.float64
def test_the_covariance_forms_of_rls_have_the_same_start(form):
    angles = 2 * np.pi * days[:, None] / 365.25 * np.arange(1, 4)
    X = np.column_stack([np.ones(800), days, np.sin(angles), np.cos(angles)])
    out, expected = RLS(form=form).run(X, daily), direct_fit(X, daily)
    assert out.ok
    close((out.state.coef, out.state.cov), expected)
    close(out.state.noise_var, np.sum((daily - X @ expected[0]) ** 2) / 792)


@pytest.mark.float64
def test_a_steady_filter_with_no_prior_starts_from_the_data():
    y = 1000 + daily[:106]
    steady = Kalman(1.0, 1.0, 0.01, 1.0).steady_state()
    expected = [y[0]]
    for sample in y[1:]:
        expected.append(expected[-1] + float(steady.gain[0]) * (sample - expected[-1]))
    out = steady.run(y)
    close(out.mean[:, 0], np.array(expected))
    assert out.scored.tolist() == [False] + [True] * 105
    informed = Kalman(1.0, 1.0, 0.01, 1.0, prior=Gaussian(0.0, 1e6)).steady_state()
    close(informed.run(y).mean[0, 0], steady.gain[0] * y[0])


@slow
@pytest.mark.float64
def test_a_steady_filter_waits_for_a_slow_season():
    steady = yearly().steady_state()
    out, ordinary = steady.run(daily, keep=["gain"]), yearly().run(daily)
    close(out.gain[-1], steady.gain)
    assert np.std(out.error[400:]) < 1.2 * np.std(ordinary.error[400:])
