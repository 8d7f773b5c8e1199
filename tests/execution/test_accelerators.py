"""The program that a GPU is given. It is plain JAX, so here it runs on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import RLS, ExtendedKalman, Gaussian, Kalman, Positive, fit
from jaxrls._execution import scan, staged, tapes
from jaxrls.forgetting import Window

from ..estimators import ESTIMATORS, data_for, estimate, for_back_ends
from ..oracles import dense, direct_fit, discounted_fit, joint_posterior
from ..support import as_on_a_gpu, back_ends, close, regression, slopes, state_space

F, H, Q, R, Y = state_space(2, 2, steps=40)
SCALES = np.array([0.5, 1.0, 2.0])
slow = pytest.mark.slow


def loglik(q, y=Y):
    return Kalman(F, H, q * Q, R, prior=Gaussian(0.0, 1.0)).run(y).loglik


def oracle(q, y=Y):
    return joint_posterior(F, H, q * Q, R, y, np.zeros(2), np.eye(2))[2]


def slope(f, q, h=1e-5):
    return slopes(lambda q: f(q[0]), np.array([q]), h)[0]


def lowered(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


def test_a_step_is_elementwise_over_the_batch():
    text = lowered(jax.vmap(loglik), np.ones(77), np.ones((77, 40, 2)))
    assert text.count("stablehlo.while") == 1
    assert not re.search(r"stablehlo\.(dot_general|case|if|custom_call)", text)
    divisions = re.findall(r"stablehlo\.divide .*: tensor<(\S+)>", text)
    assert {x for x in divisions if "77" in x} == {"77xf64"}


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-9)])
def test_a_batch_of_likelihoods_spares_its_neighbours(dtype, tolerance):
    matrices = [x.astype(dtype) for x in (F, H, R)]

    def run(Q, y):
        out = Kalman(*matrices[:2], Q, matrices[2], prior=Gaussian(0.0, 1.0)).run(y)
        return out.loglik, out.ok

    Qs, ys = np.array([Q, -Q, 2 * Q, Q], dtype), np.array([Y, Y, Y[::-1], Y + np.inf], dtype)
    values, ok = as_on_a_gpu(jax.vmap(run), Qs, ys)
    assert (values.dtype, ok.tolist()) == (dtype, [True, False, True, False])
    close(values, np.array([oracle(1), np.nan, oracle(2, Y[::-1]), np.nan]), tolerance)


def test_maps_nest_in_either_order_or_not_at_all():
    ys = np.stack([Y, -Y, 2 * Y, Y[::-1]])

    def grids(qs, ys):
        by_rows = jax.vmap(jax.vmap(loglik, (None, 0)), (0, None))(qs, ys)
        return by_rows, jax.vmap(jax.vmap(loglik, (0, None)), (None, 0))(qs, ys).T, loglik(qs[0])

    expected = np.array([[oracle(q, y) for y in ys] for q in SCALES])
    close(as_on_a_gpu(grids, SCALES, ys), (expected, expected, expected[0, 0]))


@pytest.mark.parametrize("room", [pytest.param(tapes.TAPE_BYTES, marks=slow), 0])
def test_gradients_with_a_long_tape_and_a_short(room, monkeypatch):
    monkeypatch.setattr(tapes, "TAPE_BYTES", room)
    y = Y[:37]  # A prime, which leaves a last piece.
    found = as_on_a_gpu(jax.vmap(jax.grad(lambda q: loglik(q, y))), SCALES)
    close(found, np.array([slope(lambda q: oracle(q, y), q) for q in SCALES]), 1e-7)


def test_a_large_batch_keeps_no_carry_for_every_step():
    shapes = (jax.ShapeDtypeStruct(x, float) for x in [(65_536,), (65_536, 500, 1)])
    gradient = jax.grad(lambda q, y: Kalman(0.9, 1.0, q, 1.0, prior=Gaussian(0.0, 1.0)).loss(y))
    loops = re.findall(r"stablehlo\.while.*", lowered(jax.vmap(gradient), *shapes))
    assert any("tensor<25x" in line for line in loops)
    assert not any("tensor<500x" in line for line in loops)


@slow
def test_other_derivatives():
    def pooled(q):
        return jax.vmap(loglik, (None, 0))(q, np.stack([Y] * 9)).sum() / 9

    def derivatives(q):
        return jax.grad(pooled)(q), jax.jacfwd(pooled)(q), jax.hessian(loglik)(q)

    first, second = slope(oracle, 0.7), slope(lambda q: slope(oracle, q, 1e-3), 0.7, 1e-3)
    close(as_on_a_gpu(derivatives, 0.7), (first, first, second), 1e-5)


@slow
@pytest.mark.parametrize("steps", [40, 300], ids=["one loop", "a loop for the start"])
def test_no_prior_with_starts_that_end_at_different_samples(steps):
    y = state_space(2, 2, steps=steps)[-1]
    ys = np.stack([y, np.where(np.arange(steps)[:, None] < steps // 4, np.nan, y)])

    def smooth(y):
        out = Kalman(F, H, Q, R).smooth(y)
        return out.mean, out.cov

    expected = [dense(F, H, Q, R, y)[:2] for y in ys]
    close(
        as_on_a_gpu(jax.vmap(smooth), ys), tuple(map(np.stack, zip(*expected, strict=True))), 1e-7
    )


@pytest.mark.parametrize("unit", [1, pytest.param(1 + 2j, marks=slow)])
def test_recursive_least_squares(unit):
    X, y = regression(n=2, gaps=True)
    X, factors = X * unit ** np.arange(2), np.array([0.8, 0.9, 1.0])
    coef = as_on_a_gpu(jax.vmap(lambda factor: RLS(factor).run(X, y).coef), factors)
    expected = [[discounted_fit(X[:t], y[:t], f)[0] for t in range(3, 25)] for f in factors]
    close(coef[:, 2:], np.array(expected))


@slow
def test_a_long_window_keeps_its_rings_as_arrays():
    X, y = regression(150, 2)
    coef = as_on_a_gpu(jax.vmap(lambda y: RLS(Window(60)).run(X, y).coef[-1]), np.stack([y, -y]))
    close(coef, np.outer([1, -1], direct_fit(X[-60:], y[-60:])[0]))


def test_an_operation_with_no_rule_stays_as_it_is():
    def mean(sense, y):
        return ExtendedKalman(jnp.sin, sense, 1.0, 1.0, prior=Gaussian([0.1], 1.0)).run(y).mean

    def logarithm(x):
        return jax.lax.lgamma(x[0] + 4) - jax.lax.lgamma(x[0] + 3)

    ys = np.linspace(0, 1, 24).reshape(2, 12)
    found = as_on_a_gpu(jax.vmap(lambda y: mean(logarithm, y)), ys)
    close(found, np.stack([mean(lambda x: jnp.log(x[0] + 3), y) for y in ys]))


def test_a_function_may_hold_a_large_constant(monkeypatch):
    monkeypatch.setattr(tapes, "TAPE_BYTES", 0)
    weights, xs = np.linspace(1, 2, 100), np.linspace(0, 1, 200).reshape(2, 100)

    @staged
    def total(x):
        return scan(lambda c, x: (c + x, None), jnp.zeros(()), x**2 * weights)[0]

    found = as_on_a_gpu(jax.vmap(jax.value_and_grad(total)), xs)
    close(found, (xs**2 @ weights, 2 * xs * weights))


def test_a_large_model_keeps_its_matrix_products():
    *matrices, y = state_space(12, 1)
    with back_ends() as lines:
        text = lowered(
            jax.vmap(Kalman(*matrices, prior=Gaussian(0.0, 1.0)).loss), np.stack([y] * 3)
        )
    assert "Using XLA, since a step multiplies large matrices." in lines
    assert "dot_general" in text


@slow
def test_a_batch_of_fits():
    ys = np.random.default_rng(0).normal(size=(2, 2, 60))
    ys, level = ys[0].cumsum(axis=1) + ys[1], Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))
    losses = as_on_a_gpu(jax.vmap(lambda y: fit(level, y).loss), ys)
    close(losses, np.array([fit(level, y).loss for y in ys]))


@for_back_ends()
def test_every_estimator_agrees_with_native_code(name):
    build = ESTIMATORS[name]
    data, values = data_for(build(0.9)), np.array([0.8, 0.9])

    @jax.vmap
    def run(a):
        out = build(a).run(*data)
        return out.loglik, out.ok, estimate(out)[8:], out.scored

    close(as_on_a_gpu(run, values), run(values))
