"""float32 over long streams. `make soak` runs the long versions, and prints the errors."""

import numpy as np
import pytest

from jaxrls import RLS

from ..oracles import discounted_fit
from ..support import regression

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
def test_how_far_float32_goes_without_forgetting(pieces):
    """Rounding is well below the statistical error for a million steps, and like it after."""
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
        assert error < stderr.min() * (1 / 3 if i <= 10 else 2)
        np.testing.assert_allclose(out.state.stderr, stderr, rtol=1e-4 * i)
