"""A call keeps what it was given, as it was then."""

import contextvars
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxrls import (
    RLS,
    ExtendedKalman,
    Free,
    Gaussian,
    Kalman,
    LMSState,
    PerStep,
    Positive,
    basis,
    fit,
    lstsq,
)
from jaxrls._base.captures import Fingerprint

from ..oracles import direct_fit
from ..support import close, compilations, regression

X, y = regression()


def aligned(values):
    """A copy that JAX would take as it is."""
    space = np.empty(values.nbytes + 64, np.uint8)
    array = np.ndarray(values.shape, values.dtype, space, -space.ctypes.data % 64)
    array[...] = values
    return array


@pytest.mark.float64
def test_a_buffer_may_be_refilled_at_once():
    (X, y), model = regression(80_000), RLS(1.0)
    rows, targets, state = aligned(X[:20_000]), aligned(y[:20_000]), model.init(3)
    for piece in np.arange(80_000).reshape(4, -1):
        rows[:], targets[:] = X[piece], y[piece]
        state = model.run(rows, targets, state=state).state
    rows[:] = targets[:] = 0
    close(state.coef, direct_fit(X, y)[0])


@pytest.mark.parametrize("size", [3, 100])
@pytest.mark.parametrize(
    "build",
    [
        PerStep,
        Free,
        Positive,
        LMSState,
        lambda A: Gaussian(A[0], A),
        lambda A: Kalman(A, A, A, A),
        lambda A: basis.RBF(A[0], A[1]),
        lambda A: RLS(basis=jax.tree_util.Partial(jnp.dot, A)),
    ],
)
def test_so_may_a_constructors(build, size):
    buffer = aligned(1 + np.eye(size))
    made, expected = build(buffer), build(buffer.copy())
    buffer[:] = 7
    close(made, expected, 0)


@pytest.mark.float64
def test_a_new_estimator_reads_what_its_functions_capture():
    setting = {}

    def scaled(x, *_):
        return setting["gain"] * x

    def estimators(gain):
        setting["gain"] = gain
        tracker = ExtendedKalman(lambda x, *_: x, scaled, 0.0, 1.0, prior=Gaussian([0.0], [[1.0]]))
        slope = RLS(basis=scaled)
        expected = np.array([gain * y.sum() / (1 + len(y) * gain**2), X[:, 0] @ y / gain])
        expected[1] /= X[:, 0] @ X[:, 0]

        def check():
            ends = tracker.run(y).state.mean, slope.run(X[:, 0], y).state.coef
            close(np.concatenate(ends), expected)

        check()
        return check

    first, _ = estimators(1.0), estimators(2.0)
    first()
    with compilations() as found:
        estimators(1.0)
    assert found == []
    close(lstsq(X[:, 0], y, basis=scaled).coef, direct_fit(X[:, :1], y)[0])


@pytest.mark.slow
def test_fit_reads_them_at_each_call():
    target = np.zeros(2)

    def learn():
        options = {"optimizer": optax.sgd(0.1), "loss": lambda p: 1 + jnp.sum((p - target) ** 2)}
        return fit(Free([1.0, 1.0]), **options).model

    for target[:] in (2, 3), (4, 5):
        close(learn(), target, 1e-6)
    with compilations() as found:
        learn()
    assert found == []


def test_an_equal_function_does_not_inherit_anothers_buffer_or_rule():
    def plain(gain):
        return lambda x: gain * x

    def with_rule(gain):
        f = jax.custom_jvp(plain(gain))
        f.defjvp(lambda x, dx: (gain * x[0], gain * dx[0]))
        return f

    def slope(model):
        return jax.value_and_grad(lambda x: model.run(x, 6 * y).state.coef[0])(y)[0]

    for make in plain, with_rule:
        buffer = aligned(np.ones(1))
        RLS(basis=make(buffer)).run(y, y)
        buffer[:] = 3
        close(slope(RLS(basis=make(np.ones(1)))), 6)


def test_a_function_that_reads_from_outside_is_read_again(tmp_path):
    for gain in 2.0, 3.0:
        np.save(tmp_path / "gain.npy", gain)
        close(lstsq(y, 6 * y, basis=lambda x: np.load(tmp_path / "gain.npy") * x).coef[0], 6 / gain)
    for f in lambda: np.random.rand(), lambda: os.environ["A"], lambda: eval("1"):  # noqa: NPY002
        assert not Fingerprint(f).complete
    for f in lambda key: np.pi * jax.random.normal(key), lambda p: p.load, Holder().method:
        assert Fingerprint(f).complete


LEVEL, SETTING = 1.0, contextvars.ContextVar("setting")
FIRST = 1.0


class Holder:
    shared = 1.0

    def __init__(self):
        self.own = np.full(2, FIRST)

    def restore(self, path):
        self.own = np.load(path)

    def method(self, x):
        return self.own * self.shared * x


def test_a_fingerprint_sees_all_that_code_can_reach(monkeypatch):
    holder, here, nested = Holder(), sys.modules[__name__], {"a": [jnp.ones(2)]}

    def helper(x, default=nested):
        return LEVEL * holder.method(x) * default["a"][0] * SETTING.get(1) * Holder().own

    def digest():
        return Fingerprint(jax.tree_util.Partial(lambda x: jax.vmap(helper)(x))).digest

    seen = [digest()]
    for change in [
        lambda: monkeypatch.setattr(here, "LEVEL", 2.0),
        lambda: monkeypatch.setattr(Holder, "shared", 2.0),
        lambda: holder.own.fill(2),
        lambda: SETTING.set(2),
        lambda: monkeypatch.setattr(here, "FIRST", 2.0),
        lambda: nested["a"].insert(0, jnp.zeros(2)),
    ]:
        assert digest() == seen[-1]
        change()
        assert digest() not in seen
        seen.append(digest())
