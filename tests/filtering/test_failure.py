"""A result that is not ok is heard, with its cause, and a state that broke down stays so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrls
from jaxrls import LMS, RLS, Gaussian, Kalman

from ..support import T, not_ok, regression

PRIOR, key = Gaussian(1.0, 1.0), jax.random.key(0)
wild, tame = (Kalman(F, 1.0, 1.0, 1.0, prior=PRIOR, first_step="update") for F in (1e30, 1.0))
gappy = np.array([1.0, *[np.nan] * 20, 1.0])
X, y = regression()


def test_a_breakdown_names_its_first_sample_from_the_callers_line():
    with not_ok("at sample 6, the estimate or its variance overflowed") as heard:
        out = wild.run(gappy)
    assert not out.ok
    assert [warning.filename for warning in heard] == [__file__]
    with not_ok("at sample 6"):
        assert not wild.smooth(gappy).ok
    with not_ok("at sample 6"):
        assert not wild.forecast(wild.init(), 22).ok
    with not_ok("at sample 6"):
        assert np.isnan(wild.loss(gappy))


def test_no_model_makes_a_broken_state_ok_again(tmp_path):
    """A contradiction leaves numbers that look sound."""
    certain = Kalman(1.0, 1.0, 0.0, 0.0, prior=PRIOR, first_step="update")
    with not_ok("at sample 21, the measurement contradicts"):
        finite = certain.run(gappy + np.arange(22)).state
    with not_ok():
        jaxrls.save(tmp_path / "states.npz", [finite, wild.run(gappy).state])
    for state in jaxrls.load(tmp_path / "states.npz"):
        assert not state.ok
        with not_ok("broken down already"):
            assert not tame.forecast(state, 22).ok
        with not_ok("broken down already"):
            assert not tame.sample(key, 3, state=state).ok
        with not_ok("broken down already"):
            later, row = tame.step(state, 1.0)
        with not_ok("broken down already"):
            assert not tame.run(gappy, state=later).ok
        assert not row.ok


@pytest.mark.parametrize("model", [RLS(basis=jnp.log), LMS(0.1, basis=jnp.log)], ids=["RLS", "LMS"])
def test_so_it_is_with_a_regression(model):
    x = np.where(np.arange(T) == 7, -1, 1 + np.arange(T))
    with not_ok("at sample 7, the features of basis"):
        state = model.run(x, y).state
    with not_ok("broken down already"):
        assert not model.run(np.abs(x), y, state=state).ok
    if isinstance(model, RLS):
        with not_ok("at sample 7"):
            assert np.isnan(model.loss(x, y))
        with not_ok("broken down already"):
            assert np.isnan(model.predict(state, np.abs(x))).all()
        with not_ok("had broken down"):
            assert not jaxrls.merge(state, model.run(np.abs(x), y).state).ok


def test_batch_fits_and_single_updates_are_heard():
    with not_ok("at sample 1, the features of basis"):
        assert not jaxrls.lstsq([1.0, -1.0, 2.0], y[:3], basis=jnp.log).ok
    with not_ok("collinear"):
        assert not jaxrls.total_lstsq(X[:, [0, 0, 1]], y).ok
    with not_ok("contradicts"):
        assert not jaxrls.update(Gaussian(0.0, 0.0), 1.0, 1.0, 0.0)[1].ok


def test_under_a_transformation_it_is_only_a_flag():
    """A warning would be an error here."""
    outs = jax.vmap(lambda F: Kalman(F, 1.0, 1.0, 1.0, prior=PRIOR).run(gappy))(np.array([1e30, 1]))
    assert outs.ok.tolist() == outs.state.ok.tolist() == [False, True]
    assert np.isnan(jax.jvp(wild.loss, (gappy,), (gappy,))[0])


@pytest.mark.float64
def test_a_sample_has_ok_and_is_still_a_pair():
    states, observations = drawn = tame.sample(key, 22)
    assert drawn.ok
    assert (states.shape, observations.shape) == ((22, 1), (22,))
    with not_ok("at sample 11, the simulation overflowed"):
        assert not wild.sample(key, 22).ok
    both = jax.tree.map(lambda *x: jnp.stack(x), wild, tame)
    assert jax.vmap(lambda model: model.sample(key, 22))(both).ok.tolist() == [False, True]
