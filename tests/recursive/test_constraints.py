"""Constraints on `lstsq` and `RLS`, against Lagrange multipliers and Stata."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrls
from jaxrls import RLS, Gaussian, lstsq
from jaxrls.forgetting import Adaptive, Directional, Resetting, Stabilized, Window
from jaxrls.robust import Huber

from ..oracles import constrained_fit
from ..support import FORMS, T, close, covariance, natively, regression, slopes, table

X, Y = regression(n=4, gaps=True)
C, D = np.array([[1.0, 1, 0, 2], [0, 3, -1, 1]]), np.array([1.0, -2])
PRIOR = np.array([0.5, 1, -1, 2]), covariance(np.random.default_rng(1), 4)
COUNT = T - 3
slow = pytest.mark.slow


def holds(coef, tolerance=1e-14):
    close(np.asarray(coef) @ C.T, np.broadcast_to(D, (*np.shape(coef)[:-1], 2)), tolerance)


@pytest.mark.slow
@pytest.mark.float64
def test_lstsq_has_the_right_covariance_and_degrees_of_freedom():
    fit, (coef, cov) = lstsq(X, Y, constraints=(C, D)), constrained_fit(X, Y, C, D)
    noise = np.nansum((Y - X @ coef) ** 2) / (COUNT - 4 + 2)
    close(
        (fit.coef, fit.noise_var, fit.cov, fit.residuals), (coef, noise, noise * cov, Y - X @ coef)
    )
    close((fit.state.coef, fit.state.stderr), (coef, np.sqrt(noise * np.diag(cov))))
    holds(fit.coef)
    assert fit.rank == 4
    repeated = np.vstack([1e6 * C, 0.1 * C[0] + 0.3 * C[1]]), np.r_[1e6 * D, 0.1 - 0.6]
    close(lstsq(X, Y, constraints=repeated).cov, fit.cov)


@slow
@pytest.mark.float64
def test_statas_answer():
    data = table("series/macrodata.csv")
    regressors, y = np.c_[data.m1, data.unemp, np.ones(len(data))], data.infl.to_numpy()
    stata = np.array([-0.0018477514060, 1.0018477514060, -0.7001083844336])
    fit = lstsq(regressors, y, constraints=([1, 1, 0], 1))
    model = RLS(constraints=([1, 1, 0], 1))
    close((fit.coef, model.run(regressors, y).state.coef), (stata, stata), 1e-7)
    loglik = -len(y) / 2 * (np.log(2 * np.pi * np.mean(fit.residuals**2)) + 1)
    close(loglik, -534.4292052931121, 1e-8)


@slow
@pytest.mark.float64
def test_constraints_can_supply_the_rank_that_dummies_lack():
    dummies = np.c_[np.ones(T), np.eye(3)[np.arange(T) % 3]]
    y, effects = np.nan_to_num(Y), (np.array([[0.0, 1, 1, 1]]), [0.0])
    coef, cov = constrained_fit(dummies, y, *effects)
    fit, state = (
        lstsq(dummies, y, constraints=effects),
        RLS(constraints=effects).run(dummies, y).state,
    )
    close((fit.coef, state.coef, state.cov, state.stderr), (coef, coef, cov, fit.stderr))
    # One that does not is met with the least norm, and what it fixes has no error.
    fit = lstsq(dummies, y, constraints=([[0.0, 1, -1, 0]], [0.0]))
    assert np.isinf(fit.stderr).all()
    assert fit.rank == 3
    projector = np.eye(4) - np.outer([0, 1, -1, 0], [0, 1, -1, 0]) / 2
    close(fit.coef, np.linalg.pinv(dummies @ projector, 1e-9) @ y)
    fit = lstsq(dummies, y, constraints=([[0.0, 1, 0, 0]], [2.0]))
    assert (fit.coef[1], fit.stderr[1]) == (2, 0)
    assert np.isfinite(fit.stderr).all()


@slow
@pytest.mark.float64
def test_lstsq_with_weights_a_prior_a_ridge_and_outputs():
    w, ridge, A = np.linspace(0.5, 2, T), np.array([0.0, 1, 2, 3]), np.linalg.inv(PRIOR[1])
    both = np.linalg.solve(A + np.diag(ridge), A @ PRIOR[0]), A + np.diag(ridge)
    options = {"weights": w, "prior": Gaussian(*PRIOR), "ridge": ridge, "noise_cov": 1.0}
    fit = lstsq(X, np.c_[Y, 2 * Y], constraints=(C, np.c_[D, -D]), **options)
    close((fit.coef[:, 1], fit.cov[1]), constrained_fit(X, 2 * Y, C, -D, w, both))
    fixed = lstsq(X, Y, ridge=1.0, constraints=(np.eye(4), PRIOR[0]))
    close((fixed.coef, fixed.stderr, fixed.rank), (PRIOR[0], np.zeros(4), 4))
    assert jaxrls.diagnose(lstsq(X, Y, constraints=(C, D)), lags=3).count == COUNT


@pytest.mark.parametrize("prior", [None, PRIOR], ids=["none", "prior"])
@pytest.mark.parametrize("form", ["qr", "joseph", pytest.param("sqrt", marks=slow)])
@pytest.mark.float64
def test_rls_holds_them_at_every_step(form, prior):
    model = RLS(0.9, prior=prior and Gaussian(*prior), form=form, constraints=(C, D))
    with natively():
        out = model.run(X, Y, keep=["cov", "gain"])
    holds(out.coef)
    for t in range(3, T):
        faded = (prior[0], 0.9 ** (t + 1) * np.linalg.inv(prior[1])) if prior else (0, 0)
        expected = constrained_fit(X[: t + 1], Y[: t + 1], C, D, 0.9 ** np.arange(t, -1, -1), faded)
        close((out.coef[t], out.cov[t]), expected)
    close(np.diff(out.coef, axis=0), (out.gain * np.nan_to_num(out.error)[:, None])[1:])
    assert list(out.identified[:3]) == [bool(prior)] * 2 + [True]


@slow
def test_rls_goes_on_from_lstsq_from_a_file_and_step_by_step(tmp_path):
    model, whole = RLS(constraints=(C, D)), lstsq(X, Y, constraints=(C, D))
    early = lstsq(X, np.where(np.arange(T) < 12, Y, np.nan), constraints=(C, D))
    jaxrls.save(tmp_path / "a.npz", (model, early))
    model, early = jaxrls.load(tmp_path / "a.npz")
    state = early.state
    for x, y in zip(X[12:], Y[12:], strict=True):
        state, _ = model.step(state, x, y)
    close((state.coef, state.stderr, state.noise_var), (whole.coef, whole.stderr, whole.noise_var))
    close(
        model.predict(state, X[0]), (X[0] @ whole.coef, X[0] @ whole.cov @ X[0] + whole.noise_var)
    )
    for other, start in [
        (RLS(), state),
        (RLS(constraints=(C, 2 * D)), state),
        (model, RLS().init(4)),
    ]:
        with pytest.raises(ValueError, match="other constraints"):
            other.step(start, X[0], 1.0)


@slow
@pytest.mark.float64
def test_a_window_with_a_rule():
    out = RLS(Window(8), robust=Huber(), constraints=(C, D)).run(X, Y, keep=["cov"])
    holds(out.coef)
    close((out.coef[-1], out.cov[-1]), constrained_fit(X[-8:], Y[-8:], C, D, out.weight[-8:]))


@slow
@pytest.mark.float64
def test_a_prior_may_know_some_coefficients_exactly_and_others_not_at_all():
    prior = Gaussian(PRIOR[0], [np.inf, 2.0, 0.0, np.inf])
    state = RLS(prior=prior, form=FORMS[0], constraints=(C[:1], D[:1])).run(X, Y).state
    exact = np.vstack([C[0], np.eye(4)[2]]), [D[0], PRIOR[0][2]]
    close(
        (state.coef, state.cov),
        constrained_fit(X, Y, *exact, 1, (PRIOR[0], np.diag([0, 0.5, 0, 0]))),
    )


@slow
@pytest.mark.parametrize(
    "forgetting",
    [Directional(0.9), Stabilized(0.9), Resetting(0.9, to=2.0, every=7), Adaptive(0.9, rate=0.01)],
)
@pytest.mark.float64
def test_a_strategy_acts_on_what_is_free(forgetting):
    free, origin = np.linalg.svd(C)[2][2:].T, np.linalg.pinv(C) @ D
    out = RLS(forgetting, prior=Gaussian(0.0, 3.0), constraints=(C, D)).run(X, Y)
    small = RLS(forgetting, prior=Gaussian(0.0, 3.0)).run(X @ free, Y - X @ origin)
    close((out.coef, out.loglik), (origin + np.asarray(small.coef) @ free.T, small.loglik))


@slow
def test_nothing_drifts_in_a_long_float32_run():
    X, y = map(np.float32, regression(100_000, 4))
    out = RLS(0.99, constraints=(C.tolist(), D.tolist()), precision="float32").run(X, y)
    assert out.ok
    assert out.coef.dtype == np.float32
    holds(out.coef[10:], 1e-5)


@slow
@pytest.mark.float64
def test_traced_constraints_have_gradients_and_contradictions_are_not_ok():
    def both(p):
        constraints = C + p[0] * (C[::-1] - C), p[1] * D
        out, fit = (
            RLS(p[2], constraints=constraints).run(X, Y),
            lstsq(X, Y, constraints=constraints),
        )
        return out.state.coef[0] + out.loglik / 100 + fit.stderr[1], (out.ok, fit.ok)

    both, p = jax.jit(jax.value_and_grad(both, has_aux=True)), np.array([0.0, 1, 0.9])
    close(both(p)[1], slopes(lambda p: both(p)[0][0], p), 1e-6)
    assert all(both(p)[0][1])
    assert not any(both(np.array([0.5, 1, 0.9]))[0][1])


@pytest.mark.parametrize("make", [RLS, lambda **x: lstsq(X, Y, **x)], ids=["rls", "lstsq"])
@pytest.mark.parametrize(
    ("constraints", "error", "match"),
    [
        ((C[[0, 0]], [1.0, 1 + 1e-9]), ValueError, "contradict"),
        ((0 * C, D), ValueError, "contradict"),
        ((C, [1.0, 2, 3]), ValueError, "each row"),
        ((C, [1.0, np.nan]), ValueError, "finite"),
        (C, TypeError, "pair"),
    ],
)
@pytest.mark.float64
def test_refusals(make, constraints, error, match):
    with pytest.raises(error, match=match):
        make(constraints=constraints)


@slow
def test_a_large_regressor_swamps_no_other_in_float32():
    scales, (X, y) = np.array([1e6, 1, 1e-3, 1]), regression(200, 4)
    total = np.ones((1, 4)), [np.sum([1, 2, 3, 4] / scales)]
    coef, cov = constrained_fit(X, y, total[0] / scales, total[1])
    X, y, total = np.float32(X * scales), np.float32(y), tuple(map(np.float32, total))
    model = RLS(constraints=total, precision="float32")
    state = model.run(X[1:], y[1:], state=model.step(model.init(4), X[0], y[0])[0]).state
    for found in lstsq(X, y, constraints=total, precision="float32"), state:
        close(found.coef * scales, coef, 1e-4)
        close((found.stderr * scales) ** 2 / found.noise_var, np.diag(cov), 1e-4)


def test_named_columns_must_be_in_the_order_of_x():
    frame, named = pd.DataFrame(X, columns=list("abcd")), (pd.DataFrame(C, columns=list("dabc")), D)
    with pytest.raises(ValueError, match="same order"):
        lstsq(frame, Y, constraints=named)
    with pytest.raises(ValueError, match="same order"):
        RLS(constraints=named).run(frame, Y)


def test_sizes_must_suit_the_data():
    with pytest.raises(ValueError, match="3 coefficients"):
        RLS(constraints=(C, D)).run(X[:, :3], Y)
    with pytest.raises(ValueError, match="nothing to estimate"):
        RLS(constraints=(np.eye(4), 0.0))
