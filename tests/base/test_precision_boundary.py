"""The work is in float64 under every transformation, and what it is given keeps its meaning."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrls
from jaxrls import (
    LMS,
    RLS,
    ExtendedKalman,
    Free,
    Gaussian,
    Kalman,
    UnitInterval,
    curve_fit,
    fit,
    lstsq,
    models,
)
from jaxrls.forgetting import Directional, Window

from ..oracles import direct_fit
from ..support import as_on_a_gpu, close, on_both_back_ends, regression

slow, rng = pytest.mark.slow, np.random.default_rng(0)
STEPS = 200
FAR = np.float32(5e6 + 0.01 * np.arange(STEPS) + 3 * rng.normal(size=(2, STEPS)))


def loss(q, y, **options):
    return (models.local_linear_trend(q, 0.0) + models.noise(9.0)).loss(y, **options)


def exact(q, y):
    """Less a constant, the likelihood of the differences, which share an unknown mean."""
    d, n = np.diff(np.float64(y)), len(y) - 1
    S = (q + 18) * np.eye(n) - 9 * (np.eye(n, k=1) + np.eye(n, k=-1))
    (a, b), (_, c) = np.stack([d**0, d]) @ np.linalg.solve(S, np.c_[d**0, d])
    return (np.linalg.slogdet(S)[1] + np.log(a) + c - b**2 / a) / 2


def slope(y, h=1e-4):
    return (exact(0.5 + h, y) - exact(0.5 - h, y)) / (2 * h)


SLOPES = {
    "grad of jit": jax.grad(jax.jit(loss)),
    "jit of grad": jax.jit(jax.grad(loss)),
    "jvp": lambda q, y: jax.jvp(lambda q: loss(q, y), (q,), (1.0,))[1],
    "vmap of grad": lambda q, y: jax.vmap(jax.grad(loss), (None, 0))(q, jnp.stack([y, -y]))[0],
    "grad of vmap": jax.grad(lambda q, y: jax.vmap(loss, (None, 0))(q, jnp.stack([y, -y]))[0]),
    "cond and checkpoint": jax.grad(
        lambda q, y: jax.lax.cond(q > 0, jax.checkpoint(loss), lambda q, _: q, q, y)
    ),
    "parallel": jax.grad(lambda q, y: loss(q, y, parallel=True)),
}


@pytest.mark.parametrize(
    "way", [pytest.param(x, marks=() if x == "grad of jit" else slow) for x in SLOPES]
)
def test_derivatives_in_any_order(way):
    found = SLOPES[way](0.5, FAR[0])
    assert found.dtype == np.float32
    close(found, slope(FAR[0]), 1e-6)
    assert not jax.enable_x64.value


@slow
def test_a_hessian():
    expected = (exact(0.501, FAR[0]) - 2 * exact(0.5, FAR[0]) + exact(0.499, FAR[0])) / 1e-6
    close(jax.jit(jax.hessian(loss))(0.5, FAR[0]), expected, 1e-5)


@slow
def test_every_back_end():
    each, expected = jax.vmap(jax.grad(loss), (None, 0)), np.array(list(map(slope, FAR)))
    for found in *on_both_back_ends(each, 0.5, FAR), as_on_a_gpu(each, 0.5, FAR):
        close(found, expected, 1e-6)


@pytest.mark.parametrize("precision", [None, "float32"])
@slow
def test_only_float32_on_request_has_no_float64_in_it(precision):
    X, y = map(np.float32, regression())

    def everything(a):
        filters = (
            RLS(a, precision=precision).run(X, y),
            Kalman(1, 1, a, 1, precision=precision).smooth(y),
        )
        return lstsq(a * X, y, precision=precision).coef.sum() + sum(x.loglik for x in filters)

    exported = jax.export.export(jax.jit(jax.grad(everything)), platforms=["tpu"])(0.9)
    assert ("f64" in exported.mlir_module()) == (precision is None)


def test_a_precision_that_is_none_is_refused():
    for make in (
        RLS,
        lambda **x: LMS(0.1, **x),
        models.noise().using,
        lambda **x: lstsq([1], [1], **x),
    ):
        with pytest.raises(ValueError, match="precision.*float32.*float64"):
            make(precision="float16")


@slow
def test_complex_data():
    (X, y), (Z, z) = regression(), regression(seed=1)
    X, y = np.complex64(X + 1j * Z + [1e4, 1e4, 0]), np.complex64(y + 1j * z)
    expected = np.linalg.lstsq(np.complex128(X), y)[0]
    model, state = RLS(), RLS().init(3, dtype=np.complex64)
    state = jax.lax.scan(lambda state, row: model.step(state, *row), state, (X, y))[0]
    for coef in lstsq(X, y).coef, model.run(X, y).state.coef, state.coef:
        assert coef.dtype == np.complex64
        close(coef, expected, 2e-7)


def collinear(kind, seed):
    """Four columns, of which one follows from the others but for float32's rounding."""
    rng = np.random.default_rng(seed)
    (a, b), one, years = rng.normal(size=(2, STEPS)), np.ones(STEPS), 1900.0 + np.arange(STEPS)
    celsius = 15 + 5 * a
    columns = {
        "a multiple": [one, a, 0.1 * a, b],
        "two scales": [celsius + 273.15, one, 1.8 * celsius + 32, b],
        "shares": [one, *jax.nn.softmax(np.float32([a, b, a * b]), axis=0)],
        "decades": [one, years, years / 10, b],
    }
    return np.float32(columns[kind]).T, np.float32(1 + a + b + 0.1 * rng.normal(size=STEPS))


@pytest.mark.parametrize("kind", ["a multiple", "two scales", "shares", "decades"])
@pytest.mark.parametrize(
    "model",
    [
        lambda: RLS(0.98),
        pytest.param(lambda: RLS(Window(50)), marks=slow),
        pytest.param(lambda: RLS(Directional(0.98)), marks=slow),
        pytest.param(lambda: RLS(form="joseph"), marks=slow),
    ],
    ids=["qr", "window", "directional", "joseph"],
)
def test_rounding_is_no_new_direction(model, kind):
    for seed in range(10):
        X, y = collinear(kind, seed)
        out, batch = model().run(X, y), lstsq(X, y)
        assert (out.ok, out.identified.any(), batch.rank) == (True, False, 3)
        assert max(np.abs(out.state.coef).max(), np.abs(batch.coef).max()) < 1000
        kept = np.float64(X[:, [0, 1, 3]])
        close(batch.residuals, y - kept @ direct_fit(kept, y)[0], 1e-4)


def test_nor_is_it_beside_a_column_of_float64():
    X, y = collinear("shares", 0)
    frame = pd.DataFrame(X[:, 1:]).assign(constant=1.0)
    for data in frame, np.c_[np.ones(STEPS), X[:, 1:]]:
        assert lstsq(data, y).rank == 3
        assert not RLS(0.98).run(data, y).identified.any()
    clock = np.c_[np.ones(STEPS), 1.7e9 + np.arange(STEPS), X[:, 1:3]]
    close(lstsq(clock, y).coef[1:], direct_fit(clock - [0, 1.7e9, 0, 0], y)[0][1:], 1e-6)


def test_rounding_is_no_contradiction_and_no_noise():
    g = np.array([0.3, 0.7])
    model = Kalman(np.eye(2), np.eye(2), np.outer(g, g), 0.0, prior=Gaussian(0.0, 0.0))
    steps = np.random.default_rng(0).normal(size=50)
    out = model.run(np.float32(np.outer(steps.cumsum(), g)))
    assert out.ok
    assert out.scored.sum(axis=0).tolist() == [50, 0]
    close(out.loglik, -np.sum(np.log(2 * np.pi * 0.09) + steps**2) / 2, 1e-5)


@slow
def test_a_network_that_cannot_take_float64_keeps_its_precision():
    (X, y), network = regression(STEPS), eqx.nn.Conv1d(1, 2, 2, key=jax.random.key(0))

    def features(x):
        return jnp.tanh(network(x[None])).ravel()

    expected = direct_fit(np.float64(jax.vmap(features)(X)), y)[0]
    for out in RLS(basis=features).run(X, y).state, lstsq(X, y, basis=features):
        close(out.coef, expected, 1e-5)
    assert fit(RLS(UnitInterval(0.9), basis=features), X, y).converged


@slow
def test_a_users_function_may_have_effects():
    calls, drift = [], jax.new_ref(jnp.float32(0))

    def walk(q, y, effect):
        def transition(x):
            effect(x)
            return x

        return ExtendedKalman(transition, jnp.sum, q, 9.0, prior=Gaussian([5e6], 100.0)).loss(y)

    def slopes(loss):
        return jax.vmap(jax.grad(loss), (None, 0))(0.5, FAR)

    linear = Kalman(1.0, 1.0, 0.5, 9.0, prior=Gaussian(5e6, 100.0))
    expected = slopes(lambda q, y: Kalman(1.0, 1.0, q, 9.0, prior=linear.prior).loss(y))
    noted = slopes(lambda q, y: walk(q, y, lambda x: jax.debug.callback(calls.append, x)))
    close(noted, expected, 1e-6)
    jax.effects_barrier()
    assert len(calls) >= FAR.size
    close(jax.jit(lambda y: walk(0.5, y, lambda x: drift[...]))(FAR[0]), linear.loss(FAR[0]), 1e-6)


@slow
def test_a_call_that_vmap_does_not_map_runs_once():
    _, found = jax.vmap(lambda y: (y, loss(0.5, jnp.asarray(FAR[0]))), out_axes=(0, None))(FAR)
    close(found, loss(0.5, FAR[0]), 1e-6)


@slow
def test_a_key_gives_a_users_function_the_draws_that_it_gives_the_user():
    (X, y), key = regression(STEPS), jax.random.key(0)

    def features(x):
        return jnp.cos(x @ jax.random.normal(key, (3, 4))) + jax.random.bernoulli(key, shape=(4,))

    def held_out(p):
        return jnp.sum(jax.random.bernoulli(key, shape=y.shape) * (y - p) ** 2)

    expected = direct_fit(np.float64(jax.vmap(features)(X)), y)[0]
    close(RLS(basis=features).run(X, y).state.coef, expected, 1e-5)
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, k=0, t=range(STEPS))
    table = jaxrls.Panel(frame, "k", "t").run(RLS(basis=features), "y", list("abc"))
    close(table.prediction.iloc[-1], RLS(basis=features).run(X, y).prediction[-1], 1e-5)
    close(
        fit(Free(0.0), loss=held_out).model,
        y[jax.random.bernoulli(key, shape=y.shape)].mean(),
        1e-4,
    )


@pytest.mark.filterwarnings("error")
@slow
def test_a_users_float32_array_takes_an_entry_from_the_state():
    F, how = jnp.eye(2), {"prior": Gaussian([5e6, 0], 9.0)}
    model = jaxrls.ExtendedKalman(
        lambda x: F.at[0, 1].set(x[1] ** 0) @ x, lambda x: x[0], 0, 9, **how
    )
    close(
        model.run(FAR[0]).mean[:, 1],
        Kalman([[1, 1], [0, 1]], [1, 0], 0, 9, **how).run(FAR[0]).mean[:, 1],
        1e-6,
    )


@jax.custom_jvp
def exp_on_the_host(z):
    return jax.pure_callback(np.exp, jax.typeof(z), z, vmap_method="expand_dims")


exp_on_the_host.defjvps(lambda change, value, _: change * value)


@slow
def test_so_does_a_callback():
    x = np.linspace(0, 3, 40)
    y = 3 * np.exp(-0.8 * x)
    curve = curve_fit(lambda p, x: p[0] * exp_on_the_host(-p[1] * x), [1.0, 1.0], x, y)
    close(curve.coef, np.array([3, 0.8]), 1e-5)
    out = RLS(basis=lambda x: exp_on_the_host(-0.8 * x)[None]).run(x, y)
    close(out.state.coef, np.array([3]), 1e-6)
    found = jaxrls.fit(Free(1.0), loss=lambda p: jnp.sum((3 * exp_on_the_host(-p * x) - y) ** 2))
    close(found.model, 0.8, 1e-5)
