"""Robust rules: their weights and densities, and what they do for a filter and for RLS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import jaxrls
from jaxrls import RLS, Gaussian, Kalman, PerStep, Positive, fit, models
from jaxrls.forgetting import Adaptive, Directional, Window
from jaxrls.robust import Gate, Huber, Rule, StudentT

from ..oracles import direct_fit, joint_posterior
from ..support import (
    FORMS,
    N,
    T,
    close,
    natively,
    not_ok,
    regression,
    silently,
    slopes,
    state_space,
)

RULES = {"gate": Gate(), "huber": Huber(), "student": StudentT()}
each_rule = pytest.mark.parametrize("name", RULES)
STEPS = 2000
F, H, Q, R, Y = state_space(missing=0.2)
Y = Y + 30 * np.isin(np.arange(T), [3, 11, 12])[:, None]
PRIOR = Gaussian(np.zeros(N), np.eye(N))


def huber_density(d, m, k=1.345):
    def fall(r):
        return r * r / 2 if r <= k else k * r - k * k / 2

    parts = [(0, k), (k, np.inf)]
    mass = sum(
        scipy.integrate.quad(lambda r: r ** (m - 1) * np.exp(-fall(r)), *x)[0] for x in parts
    )
    return -fall(d) - np.log(mass * 2 * np.pi ** (m / 2) / scipy.special.gamma(m / 2))


def student_density(d, m, dof=4.0):
    return scipy.stats.multivariate_t(np.zeros(m), df=dof).logpdf(d * np.eye(m)[0])


def passes(d, m, threshold=3.0):
    return scipy.stats.chi2.logsf(d**2, m) >= scipy.stats.chi2.logsf(threshold**2, 1)


ORACLES = {
    "gate": (lambda d, m: float(passes(d, m)), lambda d, m: -(d**2 + m * np.log(2 * np.pi)) / 2),
    "huber": (lambda d, m: min(1, 1.345 / d), huber_density),
    "student": (lambda d, m: (4 + m) / (4 + d**2), student_density),
}


def by_hand(name):
    """The means, the weights and the log-likelihood."""
    (weigh, density), x, P, rows, loglik = ORACLES[name], np.zeros(N), np.eye(N), [], 0
    for y in Y:
        x, P, w = F @ x, F @ P @ F.T + Q, 1.0
        if (seen := ~np.isnan(y)).any():
            h, noise = H[seen], R[np.ix_(seen, seen)]
            e, S = y[seen] - h @ x, h @ P @ h.T + noise
            d = np.sqrt(e @ np.linalg.solve(S, e))
            if w := weigh(d, len(e)):
                loglik += density(d, len(e)) - np.log(np.linalg.det(S)) / 2
                K = P @ h.T @ np.linalg.inv(h @ P @ h.T + noise / w)
                x, P = x + K @ e, P - K @ h @ P
        rows.append((x, w))
    return *map(np.array, zip(*rows, strict=True)), loglik


def level(rule=None):
    return Kalman(1.0, 1.0, 0.09, 1.0, robust=rule)


def spoiled(seed, clean_start=2 * N):
    """A level, its clean noise, that noise with 5% outliers, and with gaps in their place."""
    rng = np.random.default_rng(seed)
    x, noise = np.cumsum(0.3 * rng.normal(size=STEPS)), rng.normal(size=STEPS)
    bad = (rng.random(STEPS) < 0.05) & (np.arange(STEPS) >= clean_start)
    wild = rng.choice([-1, 1], STEPS) * rng.uniform(20, 100, STEPS)
    return x, noise, noise + bad * wild, np.where(bad, np.nan, noise)


def misses(model, y, x):
    return np.abs(np.asarray(model.run(y).mean)[:, 0] - x)


def rms(x):
    return np.sqrt(np.mean(np.square(x)))


@each_rule
@pytest.mark.float64
def test_a_filter_follows_its_rule(name):
    with natively():
        out = Kalman(F, H, Q, R, prior=PRIOR, robust=RULES[name]).run(Y, keep=["predicted_cov"])
    close((out.mean, out.weight, out.loglik), by_hand(name))
    close(out.loglik_terms.sum(), out.loglik)
    close(out.variance, H @ np.asarray(out.predicted_cov) @ H.T + R)
    counts = np.asarray(out.weight)[:, None] > 0
    assert np.array_equal(out.scored, counts & ~np.isnan(Y))
    assert min(out.weight) < 0.1
    close(out.to_pandas()["weight"].to_numpy(), out.weight)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS[1:])
@pytest.mark.float64
def test_every_form_serves(form):
    out = Kalman(F, H, Q, R, prior=PRIOR, robust=StudentT(), form=form).run(Y)
    close((out.mean, out.weight, out.loglik), by_hand("student"))


@pytest.mark.float64
def test_densities_and_tails_hold_for_any_size_and_setting():
    m = np.arange(1.0, 12)
    found = jax.jit(
        lambda d, a: (
            StudentT(a).log_density(d, m),
            Huber(a).log_density(d, m),
            Gate(a).weight(d, m),
        )
    )
    for d, a in [(0.0, 0.3), (2.5, 0.01), (4.4, 3.0), (13.0, 12.0), (31.2, 30.0), (2.0, 2000.0)]:
        student, huber, gate = found(d, a)
        close(student, np.array([student_density(d, int(i), a) for i in m]))
        close(huber, np.array([huber_density(d, i, min(a, 30)) for i in m]), 1e-7)
        assert np.array_equal(gate, passes(d, m, a))
    nearly = StudentT(np.float32(1e7)).log_density(jnp.float32(2), np.float32([1]))
    close(nearly, scipy.stats.norm.logpdf([2.0]), 1e-6)


@pytest.mark.float64
def test_the_smoother_uses_the_weights():
    out = Kalman(F, H, Q, R, prior=PRIOR, robust=StudentT()).smooth(Y)
    _, weights, loglik = by_hand("student")
    expected = joint_posterior(F, H, Q, R / weights[:, None, None], Y, np.zeros(N), np.eye(N))[:2]
    close((out.mean, out.cov, out.weight, out.loglik), (*expected, weights, loglik))


@each_rule
def test_outliers_cost_a_level_little_and_so_does_the_rule(name):
    model, plain = level(RULES[name]), level()
    for x, clean, dirty, told in map(spoiled, range(3)):
        assert rms(misses(model, x + dirty, x)) < 1.15 * rms(misses(plain, x + told, x))
        assert rms(misses(model, x + clean, x)) < 1.06 * rms(misses(plain, x + clean, x))


@each_rule
def test_a_level_recovers_from_a_jump_and_from_a_false_start(name):
    model, time = level(RULES[name]), np.arange(STEPS)
    for x, _, dirty, _ in map(spoiled, range(3)):
        jumped = x + 50 * (time >= 1000)
        assert misses(model, jumped + dirty, jumped)[1075:].max() < 3
        for size in 20, 100, 1e4:
            assert misses(model, x + dirty + size * (time == 0), x)[75:].max() < 3


def test_a_gate_loses_patience_until_the_two_agree():
    y = np.zeros(STEPS)
    y[10:], y[12], y[60] = 40, np.nan, 0
    weights = np.asarray(level(Gate(patience=3)).run(y).weight)
    assert list(np.flatnonzero(weights == 0)) == [10, 11, 13, 60]


def test_student_learns_through_outliers_and_the_others_warn():
    x, _, dirty, _ = spoiled(0)
    parts = models.local_level() + models.noise()
    for unit in 1, 1e-3, 1e3, 1e6:
        with silently():
            fitted = fit(parts.using(robust=StudentT()), unit * (x + dirty)).model
        assert fitted["noise"].variance == pytest.approx(unit**2, rel=0.3)
        assert fitted["level"].variance == pytest.approx(0.09 * unit**2, rel=0.5)
    assert fit(parts, x + dirty).model["noise"].variance > 100
    with pytest.warns(UserWarning, match="has none"):
        models.local_level(1.0).using(robust=StudentT())
    for rule in Gate(), Huber():
        with pytest.raises(UserWarning, match="StudentT"), silently():
            fit(parts.using(robust=rule), x + dirty)


@pytest.mark.slow
def test_the_degrees_of_freedom_are_learned():
    y = np.random.default_rng(0).standard_t(3, size=STEPS)
    model = Kalman(
        0.0, 1.0, 0.0, Positive(1.0), prior=Gaussian(0.0, 0.0), robust=StudentT(Positive(9.0))
    )
    fitted, (dof, _, scale) = fit(model, y).model, scipy.stats.t.fit(y, floc=0)
    close([fitted.robust.dof, fitted.observation_cov], [dof, scale**2], 1e-3)


@pytest.mark.parametrize("rule", [StudentT, pytest.param(Huber, marks=pytest.mark.slow)])
@pytest.mark.float64
def test_gradients_go_through_the_weights(rule):
    def loss(p):
        return Kalman(F, H, p[0] * Q, p[1] * R, prior=PRIOR, robust=rule(p[2])).loss(Y)

    p = np.array([0.9, 1.2, 2.0])
    with natively():
        gradient = jax.jit(jax.grad(loss))(p)
    close(gradient, slopes(jax.jit(loss), p), 1e-6)


@each_rule
def test_rls_of_unknown_noise_matches_one_that_is_told(name):
    found, coef = [], np.arange(1.0, N + 1)
    for seed in range(8):
        X, (_, _, dirty, told) = regression(STEPS, seed=seed + 10)[0], spoiled(seed)
        state = RLS(robust=RULES[name]).run(X, 1e-3 * (X @ coef + dirty)).state
        found.append((1e3 * state.coef - coef, direct_fit(X, X @ coef + told)[0] - coef))
        assert state.noise_var == pytest.approx(1e-6, rel=0.12)
    assert rms([x[0] for x in found]) < 1.5 * rms([x[1] for x in found])


@each_rule
def test_so_it_does_over_many_series_of_which_some_start_with_an_outlier(name):
    found, model = [], RLS(robust=RULES[name])
    for seed in range(200):
        X, (_, _, dirty, told) = regression(STEPS, seed=seed + 1000)[0], spoiled(seed, 0)
        coef = model.run(X, X.sum(axis=1) + dirty).state.coef
        found.append((np.asarray(coef), direct_fit(X, X.sum(axis=1) + told)[0]))
    robust, informed = np.swapaxes(found, 0, 1) - 1
    assert rms(robust) < 1.5 * rms(informed)


@pytest.mark.float64
def test_the_noise_estimate_survives_its_start_and_follows_a_change():
    model, time = RLS(robust=StudentT()), np.arange(STEPS)
    X, (_, _, dirty, _) = regression(STEPS, seed=10)[0], spoiled(0)
    for noise in dirty + 100 * (time == N), dirty * (time > 100):
        out = model.run(X, X.sum(axis=1) + noise)
        assert out.state.noise_var == pytest.approx(1, rel=0.25)
        close((out.state.coef, out.state.cov), direct_fit(X, X.sum(axis=1) + noise, out.weight))
    exact = model.run(X, X.sum(axis=1) + 50 * (time % 20 == 19))
    close(exact.state.coef, np.ones(N))


def test_a_coarse_sensor_is_not_taken_to_have_no_noise():
    for seed in range(10):
        X, noise = regression(STEPS, seed=seed + 10)[0], spoiled(seed)[1]
        X[:, 0], y = 1, np.round(20.1 + 0.1 * X[:, 1] + 0.3 * noise)
        state = RLS(robust=StudentT()).run(X, y).state
        assert state.noise_var == pytest.approx(y.var(), rel=0.25)


@pytest.mark.slow
def test_a_regression_of_known_noise_is_not_locked_out_by_its_start():
    for seed in range(20):
        X, noise = regression(STEPS, seed=seed + 30)[0], spoiled(seed)[1]
        noise[seed % N] += 100
        out = RLS(noise_cov=1.0, robust=StudentT()).run(X, X.sum(axis=1) + noise)
        assert np.min(out.weight[-500:]) > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("forgetting", [Window(200), Directional(0.99), Adaptive(0.99, rate=1e-5)])
def test_strategies_keep_outliers_out_of_the_noise(forgetting):
    X, (_, _, dirty, _) = regression(STEPS, seed=10)[0], spoiled(0)
    out = RLS(forgetting, robust=Huber()).run(X, X.sum(axis=1) + dirty, keep=["noise_var"])
    assert np.median(out.noise_var) == pytest.approx(1, rel=0.15)
    assert rms(out.coef[200:] - 1) < 0.12


@pytest.mark.slow
def test_pieces_steps_and_a_saved_state_keep_the_streak(tmp_path):
    X, y = regression(gaps=True)
    y, model = y + 40 * (np.arange(T) >= 12), RLS(0.9, robust=Gate(patience=4))
    whole, state, weights = model.run(X, y), model.init(N), []
    for x, sample in zip(X, y, strict=True):
        jaxrls.save(tmp_path / "a.npz", (model, state))
        state, row = model.step(jaxrls.load(tmp_path / "a.npz")[1], x, sample)
        weights.append(row.weight)
    close((np.array(weights), state.coef), (whole.weight, whole.state.coef))
    close(state.noise_var, whole.state.noise_var)
    assert list(whole.weight[12:18]) == [0, 0, 1, 0, 0, 1]


def test_a_batch_in_float32_is_not_put_off_by_a_code_for_no_reading():
    y = np.float32([np.nan_to_num(Y[:, 0]), np.zeros(T)])
    y[:, 5] = 9.97e36

    def both(dof, y):
        how = {"prior": Gaussian(0.0, 1.0), "robust": StudentT(dof), "precision": "float32"}
        model = Kalman(1.0, 1.0, 0.09, 1.0, **how)
        return -(out := model.run(y)).loglik, out

    batch = jax.jit(jax.vmap(jax.grad(both, has_aux=True), (None, 0)))
    gradient, out = batch(np.float32(4), y)
    assert out.weight.dtype == out.mean.dtype == np.float32
    assert np.isfinite(gradient).all()
    assert out.ok.all()
    assert not np.asarray(out.mean[1]).any()
    assert out.weight[0, 3] < 0.1
    density = scipy.stats.t(4, scale=float(out.variance[1, 5]) ** 0.5).logpdf(9.97e36)
    close(out.loglik_terms[1, 5], density, 1e-5)


@pytest.mark.slow
def test_a_complex_sample_is_two_real_ones():
    y = np.nan_to_num(Y)
    one = Kalman(0.9, 1.0, 0.4, 2.0, prior=Gaussian(0.0, 2.0), robust=StudentT()).run(y @ [1, 1j])
    two = Kalman(
        0.9 * np.eye(2), np.eye(2), 0.2, 1.0, prior=Gaussian(0.0, 1.0), robust=StudentT()
    ).run(y)
    close(
        (one.mean[:, 0], one.weight, one.loglik),
        (two.mean @ np.array([1, 1j]), two.weight, two.loglik),
    )


class Constant(Rule):
    value: float

    def weight(self, distance, m):
        return self.value


def test_a_users_rule_needs_only_a_weight():
    y, prior = Y[:, 0], Gaussian(0.0, 1.0)
    out = Kalman(1.0, 1.0, 0.1, 1.0, prior=prior, robust=Constant(0.5)).run(y)
    plain = Kalman(1.0, 1.0, 0.1, 2.0, prior=prior).run(y)
    close((out.mean, out.loglik), (plain.mean, plain.loglik))
    assert plain.weight is None
    with not_ok():
        Kalman(1.0, 1.0, 0.1, 1.0, prior=prior, robust=Constant(np.nan)).run(y)


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda: Gate(0.0), ValueError, "threshold"),
        (lambda: Gate(patience=1.5), ValueError, "patience"),
        (lambda: Huber([1.0, 2.0]), ValueError, "threshold"),
        (lambda: Huber(PerStep([1.0, 2.0])), TypeError, "threshold"),
        (lambda: StudentT(-1.0), ValueError, "dof"),
        (lambda: RLS(robust=Huber), TypeError, "robust"),
        (lambda: level("huber"), TypeError, "robust"),
        (lambda: level(Gate()).run(Y[:, 0], parallel=True), ValueError, "parallel"),
        (lambda: level(Gate()).smooth(Y[:, 0], parallel=True), ValueError, "parallel"),
        (lambda: level(Gate()).steady_state(), ValueError, "robust"),
        (
            lambda: models.local_level().using(robust=Gate()) + models.noise(),
            ValueError,
            "Add first",
        ),
    ],
)
def test_refusals(call, error, match):
    with pytest.raises(error, match=match):
        call()
