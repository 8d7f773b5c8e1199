"""What JAX, paramax and optax promise their users holds here too."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import paramax
import pytest

from jaxrls import LMS, RLS, Free, Gaussian, Kalman, Positive, curve_fit, fit, lstsq

from .oracles import direct_fit, discounted_fit
from .support import close, regression, slopes

X, y = regression()
LEVEL = Kalman(1.0, 1.0, 0.5, 1.0, prior=Gaussian(0.0, 1.0))


def coef(factor, y=y):
    return RLS(factor).run(X[: len(y)], y).state.coef


@pytest.mark.smoke
@pytest.mark.float64
def test_a_bound_method_can_be_jitted():
    model, expected = RLS(0.9), discounted_fit(X, y, 0.9)[0]
    close(jax.jit(model.run)(X, y).state.coef, expected)
    close(jax.jit(lstsq(X, y).predict)(X), X @ direct_fit(X, y)[0])
    for method in LEVEL.run, LEVEL.smooth, LEVEL.loss, LMS(0.1).step:
        assert jax.jit(method).__name__ == method.__name__


@pytest.mark.slow
@pytest.mark.float64
def test_a_gradient_without_jit():
    def loss(p):
        level = Kalman(1.0, 1.0, p[1], 1.0)
        return RLS(p[0]).loss(X[:4, :1], y[:4]) + level.loss(y[:3]) + level.smooth(y[:3]).mean[0, 0]

    with jax.disable_jit():
        slope = jax.grad(loss)(np.array([0.9, 0.5]))
    close(slope, slopes(loss, np.array([0.9, 0.5])), 1e-6)


@pytest.mark.smoke
def test_64_bit_mode_for_one_call_inside_jit():
    @jax.jit
    def slope(ticks):
        with jax.enable_x64(True):
            x = 1.7e9 + ticks.astype("float64")
            return RLS().run(jnp.stack([x**0, x], 1), 2 * x - 3.4e9).state.coef[1].astype("float32")

    with jax.enable_x64(False):
        close(slope(jnp.arange(5.0)), 2, 1e-5)


@pytest.mark.float64
def test_the_transpose_of_a_pullback_is_the_derivative():
    value, pull_back = jax.vjp(lambda y: coef(0.9, y), y)
    tangent = jax.jit(jax.linear_transpose(pull_back, value))((X[:, 0] ** 2,))[0]
    close(tangent, discounted_fit(X, X[:, 0] ** 2, 0.9)[0])


def revived(function, *arguments):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*arguments).serialize()).call


@pytest.mark.parametrize(
    "call",
    [
        lambda y: RLS(0.9).run(X, y),
        LEVEL.run,
        pytest.param(lambda y: lstsq(X, y), marks=pytest.mark.slow),
        pytest.param(
            lambda y: curve_fit(lambda p, x: x @ p, np.ones(3), X, y), marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.float64
def test_a_whole_result_is_exported(call):
    out, expected = revived(call, y)(y), call(y)
    assert jax.tree.structure(out) == jax.tree.structure(expected)
    close(out, expected)


@pytest.mark.smoke
@pytest.mark.float64
def test_a_symbolic_length_is_refused():
    series = jax.ShapeDtypeStruct(jax.export.symbolic_shape("T"), y.dtype)
    for call in LEVEL.run, lambda y: RLS().run(y, y), lambda y: lstsq(y, y):
        with pytest.raises(ValueError, match="symbolic.*length="):
            revived(call, series)


def squares(p):
    return 1 + sum(jnp.sum((x - 3) ** 2) for x in jax.tree.leaves(p))


@pytest.mark.slow
def test_fit_under_jaxs_strictest_settings():
    model = Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))
    series = np.cumsum(y) + 3 * X[:, 0]
    with jax.debug_nans(True), jax.numpy_dtype_promotion("strict"):
        strict = fit(model, series)
        single = fit(Free(np.float32([1, 2])), loss=squares, optimizer=optax.sgd(0.1), stderr=True)
    assert strict.converged
    slope = jax.grad(lambda m: m.loss(series))(strict.model)
    assert np.abs([slope.process_cov, slope.observation_cov]).max() < 1e-7
    close(single.model, np.array([3, 3]), 1e-4)


@pytest.mark.smoke
def test_paramaxs_own_wrappers():
    start = {
        "frozen": paramax.non_trainable(Positive(2.0)),
        "scale": paramax.Parameterize(jnp.exp, 0.0),
        "shift": paramax.Parameterize(lambda x: x + 1, 0),
        "plain": 5.0,
    }
    with pytest.warns(UserWarning, match="holds no float"):
        found = fit(start, loss=squares)
    assert found.converged
    close(found.model, {"frozen": 2, "scale": 3, "shift": 1, "plain": 5}, 1e-6)


@pytest.mark.slow
@pytest.mark.smoke
def test_optimizers_that_want_more_than_a_gradient():
    found = fit(Free([1.0, 2.0]), loss=squares, optimizer=optax.contrib.sophia(0.1, weight_decay=0))
    close(found.model, np.array([3, 3]), 1e-4)
    with pytest.raises(TypeError, match="optax.lookahead"):
        fit(Free([1.0, 2.0]), loss=squares, optimizer=optax.lookahead(optax.sgd(0.1), 5, 0.5))
