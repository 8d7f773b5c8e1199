"""`discretize`, against closed forms and SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.special

from jaxrls import Gaussian, Kalman, PerStep, discretize

from ..support import N, close, covariance, natively, slopes

RNG = np.random.default_rng(0)
A, Q, B = RNG.normal(size=(N, N)), covariance(RNG, N), RNG.normal(size=(N, 2))


def by_scipy(A, Q, dt):
    """From the equations that the two integrals satisfy."""
    F = scipy.linalg.expm(A * dt)
    noise = scipy.linalg.solve_continuous_lyapunov(A, F @ Q @ F.T - Q)
    return F, noise, np.linalg.solve(A, (F - np.eye(len(A))) @ B)


@pytest.mark.parametrize(("shift", "dt"), [(0, 0.01), (0, 1.0), (0, 9.0), (300, 1.0), (5, 1e4)])
@pytest.mark.float64
def test_it_is_exact(shift, dt):
    shifted = A - shift * np.eye(N)
    close(tuple(discretize(shifted, Q, dt, B)), by_scipy(shifted, Q, dt), 1e-11)


def test_a_stiff_scalar_takes_the_precision_of_the_data():
    F, noise, control = discretize(-1000.0, 1.0, 1.0)
    assert (F, control) == (0, None)
    assert noise == pytest.approx(1 / 2000, rel=1e-14)
    assert (noise * np.float32(1)).dtype == np.float32


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 2e-5)])
@pytest.mark.float64
def test_each_entry_keeps_its_digits(dtype, tolerance):
    rates = np.array([-1e9, -30.0, -1e-3])
    out = discretize(dtype(np.diag(rates)), dtype(np.eye(N)), 1.0, dtype(np.ones((N, 2))))
    found = np.diag(out.transition), np.diag(out.process_cov), out.control[:, 0]
    expected = np.exp(rates), np.expm1(2 * rates) / (2 * rates), np.expm1(rates) / rates
    np.testing.assert_allclose(found, expected, rtol=tolerance)
    chain = discretize(dtype(np.eye(N, k=1)), dtype(np.diag([0, 0, 1])), 1e-3, dtype(B)).process_cov
    powers = np.arange(N)[::-1]
    sums, factorials = powers[:, None] + powers + 1, scipy.special.factorial(powers)
    np.testing.assert_allclose(
        chain, 1e-3**sums / sums / np.outer(factorials, factorials), tolerance
    )
    assert chain.dtype == dtype


@pytest.mark.float64
def test_uneven_steps_go_straight_into_a_filter():
    dt, index = np.array([0.5, 0.0, 2.0]), pd.Index(list("abc"))
    with natively():
        out = discretize(A, Q, PerStep(pd.Series(dt, index)), B)
    model = Kalman(
        observation=np.ones(N), observation_cov=1.0, prior=Gaussian(1, 0), **out._asdict()
    )
    ahead, whole = model.run(np.full(3, np.nan), np.ones((3, 2))), by_scipy(A, Q, dt.sum())
    close((ahead.mean[-1], ahead.cov[-1]), (whole[0].sum(1) + whole[2].sum(1), whole[1]))
    assert ahead.to_pandas().shape[0] == 3


@pytest.mark.float64
def test_it_is_differentiable_even_at_zero_and_when_stiff():
    def entries(p):
        return sum(x.sum() for x in discretize(p[0] * A - p[1] * np.eye(N), p[2] * Q, p[3], B))

    both = jax.jit(jax.value_and_grad(entries))
    for p in np.array([[1, 0, 1, 0.7], [0, 0, 1, 1], [1, 1000, 1, 1]]):
        close(both(p)[1], slopes(lambda p: both(p)[0], p), 1e-6)
    assert np.isnan(both(np.array([1, 0, 1, -1.0]))[0])


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ((B, Q, 1.0), "square"),
        ((A * np.nan, Q, 1.0), "finite"),
        ((A, -Q, 1.0), "process_cov"),
        ((A, np.eye(2), 1.0), "process_cov"),
        ((A, Q, -1.0), "dt"),
        ((A, Q, [1.0, 2.0]), "PerStep"),
        ((A, Q, 1.0, B.T), "control"),
        ((A, PerStep([1.0]), PerStep([1.0, 2.0])), "one length"),
    ],
)
def test_refusals(arguments, match):
    with pytest.raises(ValueError, match=match):
        discretize(*arguments)
