import dataclasses

import jax
import numpy as np
import pytest

from jaxrls import RLS, Gaussian, PerStep
from jaxrls.forgetting import Adaptive, Directional, Resetting, Stabilized, Strategy, Window

from .oracles import direct_fit, discounted_fit
from .support import N, T, close, covariance, not_ok, regression

X, y = regression(gaps=True)
rng = np.random.default_rng(9)
COV = covariance(np.random.default_rng(2), N)


@pytest.mark.parametrize("size", [6, 7])
@pytest.mark.float64
def test_a_window_is_a_fresh_fit_after_an_outlier_and_a_deficient_stretch(size):
    X, y = regression(60, 2, gaps=True)
    X[20], X[35:47] = 1e12, X[35:47, :1] * [1, 0.3]
    out = RLS(Window(size)).run(X, y, keep=["cov"])
    for t in [*range(20), *range(20 + size, 60)]:
        rows = slice(max(t + 1 - size, 0), t + 1)
        seen = X[rows][~np.isnan(X[rows].sum(axis=1) + y[rows])]
        assert out.identified[t] == (np.linalg.matrix_rank(seen) == 2)
        if out.identified[t]:
            close((out.coef[t], out.cov[t]), direct_fit(X[rows], y[rows]))
    close(out.prediction[-1], X[-1] @ out.coef[-2])
    close(out.state.noise_var, np.sum((y - X @ out.coef[-1])[-size:] ** 2) / (size - 2))


@pytest.mark.float64
def test_a_window_keeps_its_prior_and_takes_vector_measurements():
    X, y = regression(2 * T)
    model = RLS(Window(1), prior=Gaussian(1.0, COV))
    coef = model.run(X.reshape(T, 2, N), y.reshape(T, 2)).state.coef
    close(coef, direct_fit(X[-2:], y[-2:], prior=(np.ones(N), np.linalg.inv(COV)))[0])


@pytest.mark.float64
def test_a_bound_on_the_trace_waits_for_identification():
    close(
        RLS(Resetting(0.9, to=1e-3, max_trace=1e9)).run(X, y).state.coef,
        discounted_fit(X, y, 0.9)[0],
    )


def directional(A, x, t):
    return A - 0.1 * np.outer(A @ x, A @ x) / (x @ A @ x) if x.any() else A


def resetting(A, x, t):
    return (
        np.eye(N) / 0.3 if (t and t % 10 == 0) or np.trace(np.linalg.inv(0.9 * A)) > 1 else 0.9 * A
    )


@pytest.mark.parametrize("form", ["qr", "joseph"])
@pytest.mark.parametrize(
    ("strategy", "forget"),
    [
        (Directional(0.9), directional),
        (Stabilized(0.9), lambda A, x, t: 0.9 * A + 0.1 * np.linalg.inv(COV)),
        (Resetting(0.9, to=0.3, every=10, max_trace=1.0), resetting),
    ],
    ids=["directional", "stabilized", "resetting"],
)
@pytest.mark.float64
def test_a_strategy_follows_its_formula_and_stays_bounded(strategy, forget, form):
    steady = np.vstack([X, np.tile(X[0], (2800, 1))]), np.append(y, np.full(2800, y[0]))
    out = RLS(strategy, prior=Gaussian(0.0, COV), form=form).run(*steady, keep=["cov"])
    A, b = np.linalg.inv(COV), np.zeros(N)
    for t in range(T):
        x = np.zeros(N) if np.isnan(X[t].sum() + y[t]) else X[t]
        A = forget(A, x, t) + np.outer(x, x)
        b = b + np.linalg.solve(A, x) * np.nan_to_num(y[t] - x @ b)
        close((out.coef[t], out.cov[t]), (b, np.linalg.inv(A)))
    assert out.ok
    assert np.trace(out.cov, axis1=1, axis2=2).max() <= 2 * np.trace(COV)


def test_adaptive_beats_a_poor_factor_after_a_jump_at_any_scale():
    X, y = regression(1000)
    y[500:] *= -1
    fixed = np.mean(RLS(0.999).run(X, y).error[500:] ** 2)
    errors = [
        RLS(Adaptive(0.999, rate=0.002)).run(s * X, s * y).error[500:] / s
        for s in (2.0**-30, 1, 2.0**30)
    ]
    assert np.mean(errors[1] ** 2) < fixed / 4
    close(errors[::2], [errors[1]] * 2)


@pytest.mark.parametrize(
    ("start", "reached"), [(0.9, [0.85, 0.95]), (0.99, [0.85, 0.99]), (0.7, [0.7, 0.95])]
)
@pytest.mark.slow
def test_adaptive_keeps_to_its_bounds_which_widen_to_hold_its_start(start, reached):
    X, y = regression(1000)
    y[500:] *= np.where(np.arange(500) // 50 % 2, 1, -1)
    model = RLS(Adaptive(start, rate=0.02, bounds=(0.85, 0.95)))

    def factor_after(state, sample):
        state, _ = model.step(state, *sample)
        return state, state.memory.factor

    factors = jax.lax.scan(factor_after, model.init(N), (X, y))[1]
    assert [factors.min(), factors.max()] == reached


@pytest.mark.parametrize("form", ["qr", "joseph"])
@pytest.mark.parametrize(("sensors", "steps"), [(1, N + 1), (2, N)])
@pytest.mark.float64
def test_adaptive_does_not_move_while_the_fit_is_exact(form, sensors, steps):
    """N points fix N coefficients whatever their weights, so these errors have no gradient."""
    X, y = rng.normal(size=(50, N + 2, 1, N)), rng.normal(size=(50, N + 2, sensors))
    model = RLS(Adaptive(0.9, rate=0.001), form=form)

    def factor(X, y, length):
        return model.run(X.repeat(sensors, axis=1), y, length=length).state.memory.factor

    factors = jax.jit(jax.vmap(factor, (0, 0, None)))
    assert np.all(factors(X, y, steps) == 0.9)
    close(np.abs(factors(X, y, steps + 1) - 0.9), np.full(50, 0.01))


@pytest.mark.float64
def test_adaptive_with_no_room_is_a_plain_factor_and_bad_bounds_are_refused():
    coef = RLS(Adaptive(0.9, rate=0.1, bounds=(0.9, 0.9))).run(X, y).state.coef
    close(coef, discounted_fit(X, y, 0.9)[0])
    for bounds in (0.95, 0.85), (0, 1), (0.5, 1.1), 0.9:
        with pytest.raises(ValueError, match="bounds must be"):
            Adaptive(0.9, rate=0.1, bounds=bounds)


@pytest.mark.float64
def test_a_user_can_write_a_strategy():
    class EveryOther(Strategy):
        strength: jax.Array

        def init(self, prior):
            return jax.numpy.array(True)

        def forget(self, belief, memory, X):
            return belief.discount(jax.numpy.where(memory, self.strength, 1)), ~memory

    coef = RLS(EveryOther(np.array(0.5))).run(X, y).state.coef
    close(coef, direct_fit(X, y, 0.5 ** (np.arange(T)[::-1] // 2))[0])


def test_a_window_does_its_own_forgetting_and_a_states_memory_can_be_replaced():
    class Eager(Window):
        def forget(self, belief, memory, X):
            return belief.discount(0.5), memory

    ours, plain = RLS(Eager(6)).run(X, y), RLS(Window(6)).run(X, y)
    close(ours.variance, plain.variance)
    assert dataclasses.replace(ours.state, memory=None).memory is None


def test_a_factor_that_varies_discounts_the_noise_too():
    class Rising(Strategy):
        def init(self, prior):
            return {"steps": 0}

        def forget(self, belief, memory, X):
            return belief.discount(self._noise_factor(memory)), {"steps": memory["steps"] + 1}

        def _noise_factor(self, memory):
            return 1 - 0.2 * 0.9 ** memory["steps"]

    ours, plain = (
        RLS(x).run(X, y).state for x in (Rising(), PerStep(1 - 0.2 * 0.9 ** np.arange(T)))
    )
    close((ours.coef, ours.stderr), (plain.coef, plain.stderr))


@pytest.mark.parametrize(
    ("form", "change"),
    [
        ("qr", lambda belief, X: belief.restart(0 * X.T @ X)),
        ("joseph", lambda belief, X: belief.discount_along(X[0], 0.9)),
    ],
)
def test_what_a_form_cannot_serve_is_not_ok(form, change):
    class Own(Strategy):
        def forget(self, belief, memory, X):
            return change(belief, X), memory

    with not_ok():
        assert not RLS(Own(), form=form).run(*regression()).ok


@pytest.mark.float64
def test_stabilized_takes_no_gap_for_a_stuck_regressor_in_any_units():
    def coef(units):
        model = RLS(Stabilized(0.9), prior=Gaussian(0.0, units**-2))
        return np.asarray(model.run(X * units, y).coef) * units

    close(coef(np.array([1e12, 1, 1e-12])), coef(np.ones(N)))
