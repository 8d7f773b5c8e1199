"""Outside a transformation, series of many lengths share one program, and nobody can tell."""

import jax
import numpy as np
import pandas as pd
import pytest

from jaxrls import (
    LMS,
    RLS,
    Free,
    Gaussian,
    Kalman,
    PerStep,
    Positive,
    UnitInterval,
    fit,
    losses,
    models,
)
from jaxrls._execution import eager

from ..estimators import ESTIMATORS, data_for
from ..oracles import dense, discounted_fit, joint_posterior
from ..support import close, compilations, not_ok, padded, regression, slopes, state_space

LEVEL = Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))
F, H, Q, R, _ = state_space()


def walk(steps):
    noise = np.random.default_rng(steps).normal(size=(2, steps))
    return noise[0].cumsum() / 2 + noise[1]


CALLS = {
    "run": lambda steps: LEVEL.run(walk(steps)).mean,
    "smooth": lambda steps: LEVEL.smooth(walk(steps)).mean,
    "series": lambda steps: LEVEL.run(pd.Series(walk(steps))).error,
    "fit": lambda steps: fit(LEVEL, walk(steps)).model.run(walk(steps)).mean,
    "rls": lambda steps: RLS(0.9).run(*regression(steps), weights=np.ones(steps)).coef,
    "loss": lambda steps: jax.device_put(np.full(steps, LMS(0.1).loss(*regression(steps)))),
    "parts": lambda steps: (
        (models.regression(walk(steps)) + models.noise()).run(walk(steps)[::-1]).mean
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_new_length_compiles_nothing(call):
    call(100)
    with compilations() as compiled:
        for steps in (20, 101, 777, eager.SHORTEST):
            rows = call(steps)
            assert isinstance(rows, jax.Array)
            assert len(rows) == steps
    assert compiled == []


@pytest.mark.float64
def test_longer_series_share_a_program_within_a_factor_of_two():
    LEVEL.run(walk(eager.SHORTEST + 1))
    with compilations() as compiled:
        out = LEVEL.run(y := walk(2 * eager.SHORTEST - 5))
    assert compiled == []
    close(out, jax.jit(LEVEL.run)(y))


@pytest.mark.parametrize("steps", [2, 5, 33, 150])
@pytest.mark.float64
def test_the_padding_leaves_no_trace(steps):
    y, model = state_space(steps=steps)[-1], Kalman(F, H, Q, R, prior=Gaussian(0.0, 1.0))
    mean, cov, loglik = joint_posterior(F, H, Q, R, y, np.zeros(3), np.eye(3))
    out, smooth = model.run(y), model.smooth(y)
    close((out.state.mean, out.state.cov, out.loglik), (mean[-1], cov[-1], loglik))
    close((smooth.mean, smooth.cov, smooth.loglik), (mean, cov, loglik))
    X, y = regression(steps + 3)
    close(RLS(0.9).run(X, y).state.coef, discounted_fit(X, y, 0.9)[0])


@pytest.mark.slow
@pytest.mark.parametrize("build", ESTIMATORS.values(), ids=ESTIMATORS)
@pytest.mark.float64
def test_every_field_is_that_of_a_program_for_the_one_length(build):
    model, data = build(0.9), data_for(build(0.9))
    close(model.run(*data, length=17), jax.jit(model.run)(*data, length=17))


@pytest.mark.slow
@pytest.mark.float64
def test_work_that_is_not_brief_takes_its_loops_for_the_start_and_its_chunks(monkeypatch):
    monkeypatch.setattr(eager, "BRIEF", 0)
    y = state_space(steps=150)[-1]
    y[:40] = np.nan
    for steps in (50, 150):
        close(Kalman(F, H, Q, R).smooth(y[:steps]).mean, dense(F, H, Q, R, y[:steps]).mean, 1e-7)
    *matrices, y = state_space(24, 2, steps=333, missing=0)
    model = Kalman(*matrices, prior=Gaussian(0.0, 1.0))
    close(model.run(y), jax.jit(model.run)(y))


def test_a_refusal_names_the_callers_own_shapes():
    with pytest.raises(ValueError, match=r"got shape \(7, 2, 2\)"):
        LEVEL.run(np.ones((7, 2, 2)))
    with pytest.raises(ValueError, match="length 5, but this call has 7"):
        Kalman(1.0, 1.0, 1.0, PerStep(np.ones(5))).run(np.ones(7))


@pytest.mark.parametrize("length", [None, 100])
@pytest.mark.slow
def test_rank_that_was_taken_for_rounding_is_judged_on_the_callers_rows(length):
    z = np.random.default_rng(0).uniform(size=(100, 3))
    X, y = np.c_[np.ones(100), z + [3e13, 0, 0]], z.sum(axis=1)
    X, y = (X, y) if length is None else (padded(X, 2000), padded(y, 2000))
    with not_ok("so nearly collinear"):
        assert not RLS().run(X, y, length=length).ok


@pytest.mark.slow
@pytest.mark.float64
def test_a_fit_gives_back_its_per_step_values_as_they_came():
    X, y = regression(60, 2)
    frame = pd.DataFrame(X, columns=["a", "b"])
    result = fit(models.regression(frame) + models.noise(), y, stderr=True)
    for model in (result.model, result.params):
        close(model["regression"].X.array, X)
    assert result.stderr["regression"].X.array.shape == X.shape
    variance = np.linalg.lstsq(X, y)[1][0] / 58
    close(result.model["noise"].variance, variance, 1e-6)
    close(result.stderr["noise"].variance, variance * np.sqrt(2 / 58), 1e-5)


@pytest.mark.parametrize(
    ("build", "loss"),
    [
        (lambda a: RLS(a), losses.nll),
        (lambda a: LMS(a, normalized=True), losses.prediction_error),
        pytest.param(lambda a: RLS(a), losses.prediction_error, marks=pytest.mark.slow),
    ],
)
def test_a_fit_ends_at_the_minimum_of_the_loss_with_no_padding(build, loss):
    X, y = regression(200, 2, gaps=True)
    y, weights = y + X[:, 0] * walk(200) / 4, np.linspace(1, 2, 200)
    result = fit(build(UnitInterval(0.5)), X, y, loss=loss, weights=weights)
    unpadded = jax.jit(lambda a: loss(build(a[0]), X, y, weights=weights))
    best = np.array([jax.tree.leaves(result.model)[0]])
    close(result.loss, unpadded(best))
    assert abs(slopes(unpadded, best, 1e-6)[0]) < 1e-4 * abs(result.loss)


def test_a_loss_of_ones_own_sees_the_data_as_they_came():
    class Trimmed(Kalman):
        def loss(self, y):
            return (self.transition - y[-1]) ** 2 + len(y)

    result = fit(Trimmed(Free(0.0), 1.0, 1.0, 1.0), np.arange(5.0))
    close((result.model.transition, result.loss), (4.0, 5.0), 1e-6)
