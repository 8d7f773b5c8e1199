"""Float32 arithmetic over long streams. `make soak` runs longer ones, and prints the errors."""

import functools

import numpy as np
import pytest

import jaxrls
from jaxrls import merge

from ..oracles import direct_fit, discounted_fit
from ..support import close, not_ok, regression

RLS = functools.partial(jaxrls.RLS, precision="float32")
PIECE = 100_000
lengths = pytest.mark.parametrize("pieces", [2, pytest.param(100, marks=pytest.mark.soak)])


def stream(factor, pieces):
    model = RLS(factor)
    state = model.init(4, dtype=np.float32)
    for seed in range(pieces):
        X, y = map(np.float32, regression(PIECE, 4, seed))
        out = model.run(X, y, state=state)
        assert out.ok
        assert out.coef.dtype == np.float32
        state = out.state
        yield np.float64(X), np.float64(y), out


@lengths
def test_forgetting_keeps_float32_accurate(pieces):
    """Each piece is checked at its end, and early on, while the last one still counts."""
    errors, past = [], (np.zeros((0, 4)), np.zeros(0))
    for X, y, out in stream(0.999, pieces):
        early = (np.concatenate([old, new[:100]]) for old, new in zip(past, (X, y), strict=True))
        errors.append(out.coef[99] - discounted_fit(*early, 0.999)[0])
        coef, cov = discounted_fit(X, y, 0.999)
        errors.append(out.state.coef - coef)
        np.testing.assert_allclose(np.diag(out.state.cov), np.diag(cov), rtol=1e-3)
        past = X, y
    error = np.abs(errors).max()
    print(f"\nλ = 0.999, {pieces * PIECE:,} steps: worst error {error:.1e}")
    assert error < 3e-5


@lengths
def test_so_does_float32_without_forgetting(pieces):
    A, b, squares, worst = np.zeros((4, 4)), np.zeros(4), 0, 0
    for i, (X, y, out) in enumerate(stream(1.0, pieces), 1):
        A, b, squares = A + X.T @ X, b + X.T @ y, squares + y @ y
        coef = np.linalg.solve(A, b)
        stderr = np.sqrt(np.diag(np.linalg.inv(A)) * (squares - b @ coef) / (i * PIECE - 4))
        error = np.abs(out.state.coef - coef).max()
        worst = max(worst, error)
        if i in (1, 10, 100):
            print(f"\nλ = 1, {i * PIECE:,} steps: worst error {worst:.1e}")
            print(f"stderr {out.state.stderr[0]:.2e}, which should be {stderr[0]:.2e}")
        assert error < stderr.min() / 10
        np.testing.assert_allclose(out.state.stderr, stderr, rtol=1e-4 * i)


@pytest.mark.slow
def test_float32_stops_being_ok_when_a_sample_no_longer_counts():
    X, y = map(np.float32, regression(PIECE, 4))
    model, state = RLS(1.0), RLS(1.0).init(4, dtype=np.float32)
    state = model.run(X, y, state=state).state
    for _ in range(7):
        state = merge(state, state)
    for _ in range((2**24 - 2**7 * PIECE) // PIECE):
        state = model.run(X, y, state=state).state
    assert state.ok
    close(state.coef, direct_fit(np.float64(X), np.float64(y))[0], 1e-5)
    with not_ok("one more sample is lost in rounding.*float64"):
        assert not model.run(X, y, state=state).ok


def wandering(offset):
    """A slow regressor far from zero, and the same in float64 without its offset."""
    X, y = regression(PIECE, 4)
    X[:, 0], X[:, 1] = 1, 0.3 * X[:, 1] + np.sin(np.linspace(0, 5, PIECE))
    X, y = np.float32(X + [0, offset, 0, 0]), np.float32(y + 2 * X[:, 1])
    return X, y, np.float64(X) - [0, offset, 0, 0]


@pytest.mark.parametrize("offset", [300, 1e4])
def test_float32_follows_a_regressor_far_from_zero(offset):
    (X, y, centred), start = wandering(offset), RLS(1.0).init(4, dtype=np.float32)
    for factor in 0.999, 0.9999, 1.0:
        out = RLS(factor).run(X, y, state=start)
        assert out.ok
        close(out.state.coef[1:], discounted_fit(centred, y, factor)[0][1:], 1e-3)
    halves = (np.where(part, y, np.nan) for part in (X[:, 1] > offset, X[:, 1] <= offset))
    both = merge(*(RLS(1.0).run(X, half, state=start).state for half in halves))
    close(both.coef[1:], direct_fit(centred, y)[0][1:], 1e-3)


@pytest.mark.slow
def test_a_covariance_form_that_cannot_says_so():
    X, y, centred = wandering(0)
    close(RLS(form="joseph").run(X, y).state.coef, direct_fit(centred, y)[0], 1e-4)
    with not_ok('far from zero.*form="qr"'):
        assert not RLS(form="joseph").run(*wandering(300)[:2]).ok
