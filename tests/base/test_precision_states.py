"""A state shows float32, and keeps the digits that make a loop of `step` equal to `run`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import LMS, RLS, Kalman, load, merge, save
from jaxrls.forgetting import Adaptive, Window

from ..estimators import estimate
from ..oracles import direct_fit
from ..support import close, regression

rng = np.random.default_rng(0)
X = np.float32(np.c_[np.ones(60), 1e4 + rng.normal(size=60)])
Y = np.float32(1e6 + X[:, 1] + rng.normal(size=60))
MODELS = {
    "kalman": lambda: Kalman([[1, 1], [0, 1]], [1, 0], 1e-4, 1.0),
    "rls": lambda: RLS(0.99),
    "window": lambda: RLS(Window(20)),
    "adaptive": lambda: RLS(Adaptive(0.99, rate=1e-3)),
    "lms": lambda: LMS(0.5, normalized=True),
}


def through_numpy(state, _):
    return jax.device_get(state)


def through_where(state, _):
    return jax.tree.map(lambda x: jnp.where(True, x, jnp.zeros_like(x)), state)


def through_a_batch(state, _):
    return jax.tree.map(lambda x: jnp.stack([x, x])[1], state)


def through_a_file(state, path):
    save(path, state)
    return load(path)


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=() if x in ("kalman", "rls") else pytest.mark.slow) for x in MODELS],
)
def test_a_loop_of_step_equals_run(name, tmp_path):
    model = MODELS[name]()
    state, data = (model.init(), [Y]) if name == "kalman" else (model.init(2), [X, Y])
    ways, step, rows = (
        [through_numpy, through_where, through_a_batch, through_a_file],
        model.step,
        [],
    )
    for t, sample in enumerate(zip(*data, strict=True)):
        state, row = (jax.jit(step) if t == 30 else step)(state, *sample)
        state = ways[t % 4](state, tmp_path / "state.npz")
        rows.append((estimate(row), row.error))
    out = model.run(*data)
    assert {x.dtype for x in jax.tree.leaves(state)} <= set(map(np.dtype, ["f", "i", "?"]))
    for found, expected in zip(zip(*rows, strict=True), (estimate(out), out.error), strict=True):
        np.testing.assert_allclose(np.array(found)[2:], expected[2:], rtol=2e-7, atol=1e-7)


@pytest.mark.parametrize("precision", [None, "float32"])
def test_a_saved_state_comes_back_as_it_was(precision, tmp_path):
    how, X, y = {"precision": precision}, *map(np.float32, regression())
    states = [model.run(X, y).state for model in (RLS(0.9, **how), LMS(0.1, **how))]
    states += [Kalman(1, 1, 1, 1, **how).run(y).state, LMS(0.1, **how).init(3), RLS(**how).init(3)]
    assert eqx.tree_equal(through_a_file(states, tmp_path / "states.npz"), states, typematch=True)


def test_a_field_that_is_edited_counts():
    model = MODELS["lms"]()
    state = eqx.tree_at(lambda x: x.coef, model.run(X, Y).state, jnp.array([2.0, 0.0]))
    assert model.step(state, X[0], Y[0])[1].prediction == 2


def test_merged_states_keep_them_too():
    halves = (RLS().run(X, np.where(np.arange(60) % 2 == i, Y, np.nan)).state for i in range(2))
    centred = direct_fit(np.float64(X) - [0, 1e4], Y - 1e6)[0]
    close(merge(*halves).coef[1], centred[1], 2e-7)
