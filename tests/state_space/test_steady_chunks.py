import jax
import numpy as np
import pytest

from jaxrls import Gaussian, Kalman, PerStep
from jaxrls._state_space import steady_chunks

from ..support import close, exported_for_accelerators, state_space


@pytest.fixture
def always_in_chunks(monkeypatch):
    monkeypatch.setattr(steady_chunks, "STATES", 1)
    monkeypatch.setattr(steady_chunks, "ENTRIES", 0)


# No other test has this length, so nothing compiled under `always_in_chunks` is used elsewhere.
LONG = 16 * steady_chunks.CHUNK + 5


@pytest.mark.usefixtures("always_in_chunks")
@pytest.mark.float64
def test_a_steady_covariance_is_skipped_and_changes_nothing(monkeypatch):
    F, H, Q, R, y = state_space(steps=LONG, missing=0)
    y[230, 0], u = np.nan, np.sin(np.arange(LONG))
    rested, resting = [], steady_chunks._steady

    def counted(*arguments):
        jax.debug.callback(lambda: rested.append(1))
        return resting(*arguments)

    def run(F, length):
        """A PerStep takes the plain path."""
        model = Kalman(F, H, Q, R, control=[1.0, 0, 2], feedthrough=[0.0, 1], first_step="update")
        return model.run(y, u, keep=["gain", "predicted_cov"], length=length)

    monkeypatch.setattr(steady_chunks, "_steady", counted)
    for length in LONG, 200:
        fast, plain = run(F, length), run(PerStep(np.tile(F, (LONG, 1, 1))), length)
        assert fast.ok
        close(fast, plain, 1e-13)
    assert len(rested) >= 4


@pytest.mark.usefixtures("always_in_chunks")
def test_a_covariance_is_not_steady_while_it_cycles_or_its_derivative_moves():
    y = np.cos(np.arange(LONG))
    prior = Gaussian(0.0, [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
    out = Kalman(np.diag([0.5, 1, -1]), [1, 0, 0], [1, 0, 0], 1, prior=prior).run(y)
    close(out.cov[:, 1, 2], -0.5 * (-1.0) ** np.arange(LONG))

    def last_variance(q):
        return Kalman(1.0, 1.0, q, 1.0, prior=Gaussian(0.0, 0.0)).run(y).cov[-1, 0, 0]

    close(jax.grad(last_variance)(0.0), LONG)


@pytest.mark.slow
@pytest.mark.float64
def test_a_large_model_is_skipped_under_vmap_and_in_float32():
    n = steady_chunks.STATES
    F, H, Q, R, y = state_space(n, 2, steady_chunks.ENTRIES // n**2 + 1, missing=0)
    y[3000] = np.nan

    def loglik(Q, y):
        return (
            Kalman(*(x.astype(y.dtype) for x in (F, H, Q, R)), prior=Gaussian(0, 1)).run(y).loglik
        )

    Qs = np.stack([Q, 2 * Q])
    # Differentiating takes the plain path.
    plain = np.array([jax.jvp(loglik, (Q, y), (Q, y))[0] for Q in Qs])
    close(jax.vmap(loglik, (0, None))(Qs, y), plain, 1e-13)
    close(loglik(Q, np.float32(y)), plain[0], 1e-6)
    exported_for_accelerators(loglik, Q, y)
