"""`LMS` where it is unstable, or its input goes quiet."""

import numpy as np
import pytest

from jaxrls import LMS

from ..support import close, not_ok, silently


def echo(taps, loudness, seed=0):
    rng = np.random.default_rng(seed)
    signal = np.r_[np.zeros(taps - 1), loudness * rng.normal(size=len(loudness))]
    X, coef = np.lib.stride_tricks.sliding_window_view(signal, taps), rng.normal(size=taps)
    return X, X @ coef + 0.01 * rng.normal(size=len(X)), coef


def test_a_step_size_past_stability():
    X, y, coef = echo(13, np.ones(300))
    for step_size in 0.8, 0.25:
        with not_ok("step_size is too large"):
            assert not LMS(step_size).run(X, y).ok
    with silently():
        for step_size in 0.03, 0.1:
            close(LMS(step_size).run(X, y).state.coef, coef, 0.05)


def test_a_stream_diverges_or_not_as_a_run_does():
    X, y, _ = echo(13, np.ones(300))

    def stream(model):
        state = model.init(13)
        for row in zip(X, y, strict=True):
            state, out = model.step(state, *row)
            if not out.ok:
                break
        return state.coef

    close(stream(LMS(1.9, normalized=True)), LMS(1.9, normalized=True).run(X, y).state.coef)
    with not_ok("step_size is too large. Keep it below 2"):
        assert np.isnan(stream(LMS(2.5, normalized=True))).all()


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("pause", [0, 1e-6, 1e-3])
def test_a_pause_in_the_signal(unit, pause):
    X, y, coef = echo(32, np.repeat([1, pause], [3000, 1000]))
    out = LMS(0.5, normalized=True).run(unit * X, unit * y)
    assert out.ok
    assert np.abs(out.coef[2000:] - coef[None]).max() < 0.1


@pytest.mark.parametrize("added", [None, 0.0, 3.0])
@pytest.mark.float64
def test_ordinary_input_gets_the_textbook_step(added):
    (X, y, _), b = echo(13, np.ones(300)), np.zeros(13)
    for x, target in zip(X[:50], y, strict=False):
        b += 0.5 * (target - x @ b) * x / (x @ x + (added or 0))
    close(LMS(0.5, normalized=True, regularization=added).run(X, y).coef[49], b)


def test_regularization_is_checked():
    with pytest.raises(ValueError, match="normalized=True"):
        LMS(0.5, regularization=1.0)
    with pytest.raises(ValueError, match="regularization"):
        LMS(0.5, normalized=True, regularization=-1.0)
