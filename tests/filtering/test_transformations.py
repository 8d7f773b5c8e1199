"""JAX's transformations, in any order, with gaps in the data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import RLS, Gaussian, Kalman, Positive
from jaxrls.basis import RBF

from ..support import close, regression, slopes, state_space

X, y = regression(n=2, gaps=True)
F, H, Q, R, Y = state_space(n=2)
LOSSES = {
    "rls": lambda p: RLS(p[0]).loss(X + p[1] * np.nan_to_num(X[::-1]) ** 2, y),
    "kalman": lambda p: Kalman(p[0] * F, H, p[1] * Q, R).loss(Y),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
@pytest.mark.slow
@pytest.mark.float64
def test_derivatives_match_differences(loss):
    loss, points = jax.jit(loss), np.array([[0.9, 0.5], [0.8, 0.7]])
    expected = np.array([slopes(loss, p) for p in points])
    gradients = jax.jit(jax.vmap(jax.grad(loss)))
    close(gradients(points), expected, 1e-7)
    close(jax.jit(jax.grad(lambda p: jax.vmap(loss)(p).sum()))(points), expected, 1e-7)
    close(jax.jit(jax.jacfwd(loss))(points[0]), expected[0], 1e-7)
    curvature = slopes(lambda p: gradients(np.array([p, p]))[0], points[0])
    close(jax.jit(jax.hessian(loss))(points[0]), curvature, 1e-6)


@pytest.mark.float64
def test_nested_vmap_with_a_shared_parameter():
    ys, variances = np.stack([y, -y, 2 * y]), np.array([0.5, 2.0])

    def loss(r, q, y):
        return Kalman(1.0, 1.0, q, r).loss(y)

    def grid(r):
        return jax.vmap(jax.vmap(loss, (None, None, 0)), (None, 0, None))(r, variances, ys)

    def by_hand(r):
        return np.array([[loss(r, float(q), y) for y in ys] for q in variances])

    values, pull_back = jax.vjp(jax.jit(grid), 1.5)
    close(values, by_hand(1.5))
    close(pull_back(np.ones((2, 3)))[0], (by_hand(1.5001) - by_hand(1.4999)).sum() / 2e-4, 1e-7)


@pytest.mark.float64
def test_a_true_zero_in_x_keeps_its_gradient():
    X, y = regression(n=2)
    X[5:, 1] = 0
    final = jax.jit(
        lambda column: RLS(0.9).run(jnp.column_stack([X[:, 0], column]), y).state.coef.sum()
    )
    close(jax.grad(final)(X[:, 1]), slopes(final, X[:, 1]), 1e-7)


def test_plain_jit_takes_a_network_and_new_values_compile_nothing():
    network = eqx.nn.MLP("scalar", 2, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    model, traces = RLS(0.9, basis=network), []
    assert eqx.tree_equal(model.basis, network)

    @jax.jit
    def run(model):
        traces.append(model)
        return model.run(X[:, 1], y).ok

    assert run(model)
    assert run(RLS(0.5, basis=network))
    assert len(traces) == 1


def test_arguments_read_back_as_given():
    model = Kalman(np.eye(2), [1, 0], Positive([1.0, 2.0]), 3, prior=Gaussian(0.0, [1, np.inf]))
    assert (model.observation.shape, model.observation_cov.shape, model.control) == ((2,), (), None)
    close((model.process_cov.value, model.prior.cov), (np.array([1, 2]), np.array([1, np.inf])))
    assert RLS(basis=RBF([0.0, 1.0], 2.0)).basis.widths == 2
    assert "observation_cov=3" in repr(model)


@pytest.mark.float64
def test_step_is_a_scan_body():
    model = Kalman(1.0, 1.0, 1.5, 0.5)
    close(jax.lax.scan(model.step, model.init(), y)[1].mean, model.run(y).mean)


def test_so_is_the_step_of_a_subclass():
    class Clipped(Kalman):
        def step(self, state, y):
            return super().step(state, jnp.clip(y, -1, 1))

    model, y = Clipped(1.0, 1.0, 0.1, 1.0), np.linspace(-3, 3, 9)
    close(jax.lax.scan(model.step, model.init(), y)[1].mean, model.run(y.clip(-1, 1)).mean)
