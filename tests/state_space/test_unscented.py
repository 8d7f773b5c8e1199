"""The unscented filter, against the weighted sums that define it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import Gaussian, Kalman, UnscentedKalman, discretize
from jaxrls.robust import StudentT

from ..estimators import sense, swing
from ..oracles import joint_posterior, sigma_filter
from ..support import N, T, close, natively, on_both_back_ends, slopes, state_space

F, H, Q, R, Y = state_space()
MEAN = np.array([0.3, -0.2, 0.5])
PRIOR = Gaussian(MEAN, Q)


def by_hand(**options):
    return sigma_filter(lambda x: 0.9 * np.sin(x[::-1]), sense, Q, R, Y, MEAN, Q, **options)


@pytest.mark.parametrize("spread", [{}, {"alpha": 0.4, "beta": 1.0, "kappa": 2.0}, {"alpha": 1e-2}])
@pytest.mark.float64
def test_the_filter_and_the_smoother_are_the_textbooks(spread):
    model, (filtered, smoothed, loglik) = (
        UnscentedKalman(swing, sense, Q, R, prior=PRIOR, **spread),
        by_hand(**spread),
    )
    out, back = model.run(Y), model.smooth(Y)
    close((out.mean, out.cov, out.loglik), (*filtered, loglik), 1e-8)
    close((back.mean, back.cov), smoothed, 1e-8)


@pytest.mark.slow
def test_a_tiny_alpha_serves_in_float32():
    def far(x):
        return sense(x - 100)

    how = {"prior": Gaussian((100 + MEAN).tolist(), 1.0), "alpha": 1e-4}
    single, double = (
        UnscentedKalman(lambda x: x, far, 0.1, 1.0, **how, precision=x).run(Y.astype(x))
        for x in ("float32", "float64")
    )
    close((single.mean - 100, single.cov), (double.mean - 100, double.cov), 0.03)


def test_a_function_may_look_up_a_table_or_discretize():
    def loss(rate):
        def move(x):
            return discretize(-rate, 0.0, 1.0).transition * x

        def table(x):
            return jnp.interp(x[0], jnp.array([-99.0, 99]), rate * jnp.array([-99.0, 99]))

        return UnscentedKalman(move, table, 1.0, 1.0, prior=Gaussian(0.0, 1.0)).loss(Y[:, 0])

    def linear(rate):
        y = Y[:, :1]
        return -joint_posterior(np.exp([-rate]), rate[None], np.eye(1), np.eye(1), y, [0], [1])[2]

    close(jax.jit(jax.grad(loss))(0.5), slopes(linear, np.array([0.5]))[0], 1e-6)


@pytest.mark.float64
def test_a_rule_weights_the_sensors_noise_alone():
    out = UnscentedKalman(swing, sense, Q, R, prior=PRIOR, robust=StudentT(1.0), form="sqrt").run(Y)
    close((out.mean, out.cov), by_hand(weigh=lambda d, m: (1 + m) / (1 + d**2))[0])


@pytest.mark.slow
@pytest.mark.float64
def test_on_a_linear_model_it_is_the_kalman_filter_however_singular():
    def fields(model, y):
        out, back = model.run(y), model.smooth(y)
        assert out.ok
        assert back.ok
        return out.mean, out.cov, out.loglik, out.variance, back.mean, back.cov

    v = np.array([1.0, -2.0, 0.5])
    for q, r, p in [(Q, R, Q), (np.outer(v, v), R, 0 * Q), (Q, np.diag([0.0, 1]), np.outer(v, v))]:
        how = {"prior": Gaussian(MEAN, p), "first_step": "update"}
        model = UnscentedKalman(lambda x: F @ x, lambda x: H @ x, q, r, **how)
        close(fields(model, Y), fields(Kalman(F, H, q, r, **how), Y), 1e-8)


@pytest.mark.float64
def test_its_gradient_is_native_and_right():
    def loss(p):
        model = UnscentedKalman(lambda x: p[0] * swing(x), sense, p[1], R, prior=PRIOR, alpha=p[2])
        return model.loss(Y)

    p = np.array([0.9, 0.5, 0.8])
    with natively():
        gradient = jax.jit(jax.grad(loss))(p)
    close(gradient, slopes(jax.jit(loss), p), 1e-6)


@pytest.mark.slow
def test_a_missing_component_needs_no_value():
    def both(scale, h):
        model = UnscentedKalman(swing, lambda x: h(scale * x), Q, R, prior=PRIOR)
        return model.loss(np.c_[Y[:, 0], np.full(T, np.nan)])

    rooted = jax.value_and_grad(both)(1.0, lambda x: jnp.stack([x[0], jnp.sqrt(x[1])]))
    close(rooted, jax.value_and_grad(both)(1.0, lambda x: x[:2]))


@pytest.mark.slow
def test_it_has_the_other_methods_in_float32_on_both_back_ends():
    u, key = np.float32(np.sin(np.arange(T))), jax.random.key(0)
    how = {"prior": Gaussian([0.1] * N, 1.0), "precision": "float32"}
    model = UnscentedKalman(lambda x, u: swing(x) + u, lambda x, u: sense(x), 0.2, 0.5, **how)

    def everything(y):
        first = model.run(y[:9], u[:9])
        state, row = model.step(first.state, y[9], u[9])
        return model.run(y, u).mean[9], row.mean, model.forecast(state, 2, u[:2]).prediction

    native, plain = on_both_back_ends(everything, np.float32(Y))
    close(native, plain, 1e-4)
    close(native[0], native[1], 1e-5)
    assert native[2].dtype == np.float32
    assert model.sample(key, T, u).ok
    assert np.isfinite(model.sample_posterior(key, Y, u)).all()


@pytest.mark.parametrize(
    "wrong", [{"alpha": 0.0}, {"kappa": -N}, {"beta": np.nan}, {"prior": None}]
)
def test_refusals(wrong):
    with pytest.raises(ValueError, match=next(iter(wrong))):
        UnscentedKalman(swing, sense, Q, R, **{"prior": PRIOR} | wrong)


def test_points_that_can_give_a_negative_variance_are_warned_of():
    with pytest.warns(UserWarning, match="negative"):
        UnscentedKalman(swing, sense, Q, R, prior=PRIOR, beta=0.0, kappa=-1.0)
