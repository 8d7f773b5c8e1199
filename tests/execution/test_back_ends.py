"""Whole estimators on both back ends, and when each is chosen."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import LMS, RLS, ExtendedKalman, Gaussian, Kalman, models
from jaxrls._execution import Pattern, staged
from jaxrls._execution.native import kernel, linker, printer
from jaxrls.forgetting import Window

from ..estimators import ESTIMATORS, data_for, for_back_ends
from ..logs import back_ends
from ..oracles import joint_posterior
from ..support import (
    close,
    natively,
    on_both_back_ends,
    regression,
    slopes,
    state_space,
)


@for_back_ends(quick=["nlms", "extended"])
@pytest.mark.float64
def test_every_estimator_and_its_gradient_is_native_and_agrees(name):
    data = data_for(ESTIMATORS[name](0.9))
    loss = jax.value_and_grad(lambda a: ESTIMATORS[name](a).loss(*data))
    close(*on_both_back_ends(jax.vmap(loss), np.linspace(0.8, 0.95, 5)))


@pytest.mark.parametrize(
    "seed",
    [
        0,
        *(
            pytest.param(i, marks=pytest.mark.slow if i < 4 else pytest.mark.soak)
            for i in range(1, 9)
        ),
    ],
)
@pytest.mark.float64
def test_random_models(seed):
    rng = np.random.default_rng(seed)
    n, m, steps = rng.integers(1, 18 if seed else 4), rng.integers(1, 5), rng.integers(60, 400)
    dtype, tolerance = (np.float32, 2e-3) if seed % 4 == 3 else (np.float64, 1e-8)
    *matrices, y = (x.astype(dtype) for x in state_space(n, m, steps, seed))
    X, z = (x.astype(dtype) for x in regression(steps, n, seed, gaps=True))
    how = {"prior": None if seed % 2 else Gaussian(0.0, 2.0), "precision": np.dtype(dtype).name}

    def work(scale):
        F, H, Q, R = matrices
        kalman = Kalman(F, H, scale * Q, R, **how)
        rls = RLS(Window(50) if seed % 3 == 1 else 1 - scale / 100, **how).run(X, scale * z)
        smooth = kalman.smooth(y)
        return smooth.mean, smooth.cov, smooth.loglik, rls.coef[2 * n :], rls.ok

    batch = np.linspace(0.5, 2, rng.integers(1, 20), dtype=dtype)
    close(*on_both_back_ends(jax.vmap(work), batch), tolerance)


@pytest.mark.parametrize("steps", [0, 1, 2])
@pytest.mark.float64
def test_the_shortest_series(steps):
    F, H, Q, R, y = state_space(steps=steps, missing=0)
    model = Kalman(F, H, Q, R, prior=Gaussian(0.0, 1.0))
    with natively():
        out = jax.vmap(lambda y: (model.run(y), model.smooth(y)))(np.stack([y] * 3))
    expected = joint_posterior(F, H, Q, R, y, np.zeros(3), np.eye(3))[2] if steps else 0.0
    for result in out:
        assert result.mean.shape == (3, steps, 3)
        close(result.loglik, np.full(3, expected))


@pytest.mark.float64
def test_a_large_constant_is_passed_and_not_written_out():
    weights = np.arange(200_000.0)
    with natively():
        close(jax.jit(staged(lambda x: x * weights, brief=True))(2.0), 2 * weights)


def test_an_empty_batch():
    assert jax.vmap(LMS(0.1).run)(np.zeros((0, 5, 2)), np.zeros((0, 5))).coef.shape == (0, 5, 2)


@pytest.mark.float64
def test_a_batch_of_symbolic_size_is_exported():
    F, H, Q, R, y = state_space(2, 2, steps=8)
    run = jax.jit(jax.vmap(Kalman(F, H, Q, R, prior=Gaussian(0.0, 1.0)).loss))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 8, 2"), float)
    expected = -joint_posterior(F, H, Q, R, y, np.zeros(2), np.eye(2))[2]
    close(jax.export.export(run)(shape).call(np.stack([y] * 3)), np.full(3, expected))


def chosen_for_a_sum():
    """The log of one small call, whose result is checked."""
    with back_ends() as lines:
        close(jax.jit(staged(lambda x: jnp.cumsum(x)))(np.arange(4.0)), np.array([0, 1, 3, 6]))
    return lines


@pytest.mark.smoke
@pytest.mark.float64
def test_an_operation_that_is_not_taken_goes_to_xla():
    def run(sense):
        return ExtendedKalman(jnp.sin, sense, 1.0, 1.0, prior=Gaussian([0.1, 0.2], 1.0)).run(
            np.ones(5)
        )

    with back_ends() as lines:
        out = run(lambda x: jax.lax.lgamma(x[0] + 4) - jax.lax.lgamma(x[0] + 3))
    checks, loop = lines
    assert checks.startswith("Using native code")
    assert loop.startswith("Using XLA, since it uses lgamma")
    close(out.mean, run(lambda x: jnp.log(x[0] + 3)).mean)


def test_so_does_a_program_past_the_budget(monkeypatch):
    monkeypatch.setattr(printer, "BUDGET", 3)
    assert "past the budget of 3" in chosen_for_a_sum()[0]


def test_and_one_that_fails_to_compile(monkeypatch):
    assert chosen_for_a_sum()[0].startswith("Using native code")
    monkeypatch.setattr(
        linker, "target_for", lambda text, _, link=linker.target_for: link(text + "?")
    )
    assert chosen_for_a_sum()[0].startswith("Using XLA, since compiling failed")


@pytest.mark.parametrize("prior", [Gaussian(0.0, 1.0), pytest.param(None, marks=pytest.mark.slow)])
@pytest.mark.float64
def test_one_model_over_many_series(prior):
    F, H, Q, R, y = state_space(2, 2, steps=8)
    whole = np.random.default_rng(1).normal(size=(8 * kernel.GROUP + 3, *y.shape))
    alike, different = whole + y, whole + y
    different[40, 5] = np.nan
    batches, weights = np.stack([whole, alike, different]), np.arange(len(whole), dtype=float)

    def loglik(q, y):
        return Kalman(F, H, q * Q, R, prior=prior).run(y).loglik

    def pooled(q, ys):
        each = jax.vmap(loglik, (None, 0))(q, ys)
        return each @ weights, each

    # A model for each series, which leaves nothing to share.
    apart = jax.jit(jax.vmap(jax.value_and_grad(loglik, (0, 1))))
    gradient = functools.partial(jax.grad(pooled, (0, 1), has_aux=True), 0.7)
    for found in on_both_back_ends(functools.partial(jax.lax.map, gradient), batches):
        for i, ys in enumerate(batches):
            values, (by_q, by_y) = apart(np.full(len(ys), 0.7), ys)
            expected = (weights @ by_q, weights[:, None, None] * by_y), values
            close(jax.tree.map(operator.itemgetter(i), found), expected)


@pytest.mark.slow
@pytest.mark.float64
def test_other_derivatives_of_a_shared_model():
    F, H, Q, R, y = state_space(2, 1, steps=8)
    ys = y + np.random.default_rng(1).normal(size=(8 * kernel.GROUP, *y.shape))

    def loglik(q, y):
        return Kalman(F, H, q * Q, R, prior=Gaussian(0.0, 1.0)).run(y).loglik

    def oracle(q):
        return np.array(
            [joint_posterior(F, H, q[0] * Q, R, y, np.zeros(2), np.eye(2))[2] for y in ys]
        )

    def derivatives(q):
        each = lambda q: jax.vmap(loglik, (None, 0))(q, ys)  # noqa: E731
        first = jax.vmap(jax.grad(loglik), (None, 0))(q, ys), jax.jacfwd(each)(q)
        return *first, jax.jacrev(each)(q), jax.hessian(lambda q: each(q).sum())(q)

    first = slopes(oracle, np.array([0.7]))[:, 0]
    second = slopes(lambda q: slopes(oracle, q, 1e-3).sum(), np.array([0.7]), 1e-3)[0]
    for found in on_both_back_ends(derivatives, 0.7):
        close(found, (first, first, first, second), 1e-5)


@pytest.mark.parametrize("gradient", [False, True])
def test_the_shared_covariance_has_no_batch_axis(gradient):
    F, H, Q, R, _ = state_space(10, 2)

    def total(Q, ys):
        return jax.vmap(Kalman(F, H, Q, R, prior=Gaussian(0.0, 1.0)).loss)(ys).sum()

    program = jax.jit(jax.grad(total) if gradient else total).trace(Q, np.ones((77, 9, 2)))
    text = program.lower(lowering_platforms=("tpu",)).as_text()
    loops = [line for line in text.splitlines() if "stablehlo.while" in line and "77x" in line]
    shared = [line for line in loops if "77x10x10x" not in line]
    assert len(shared) == len(loops) / 2 == 1 + gradient


def test_a_pattern_is_what_no_argument_changes():
    def matrix(a):
        return jnp.kron(jnp.array([[1, a], [0, -1]]), jnp.eye(8))

    expected = np.where(np.eye(16, k=8), np.nan, np.kron([[1, 0], [0, -1]], np.eye(8)))
    close(Pattern.of(matrix, 0.0).array, expected)


@pytest.mark.float64
def test_the_zeros_of_a_structural_model_cost_nothing():
    model = models.local_linear_trend(1.0, 0.1) + models.seasonal(6, 0.1) + models.noise(1.0)
    dense = Kalman(model.transition, model.observation, model.process_cov, model.observation_cov)
    y = np.random.default_rng(0).normal(size=31)
    with natively() as lines:
        close(model.run(y).mean, dense.run(y).mean)
    # Each has a program for its checks first. Most of either loop is the start,
    # whose products are dense.
    sparse, full = (int(line.split("(")[1].split()[0].replace(",", "")) for line in lines[1::2])
    assert sparse < full - 2 * 7**3


@pytest.mark.float64
def test_an_overflow_behind_a_structural_zero_is_noticed():
    model = models.local_level(1.0) + models.regression(np.zeros(9), 1e308) + models.noise(1.0)
    assert not jax.jit(lambda y: model.using(prior=Gaussian(0.0, 1.0)).run(y).ok)(np.ones(9))
