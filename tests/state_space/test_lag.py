"""The fixed-lag smoother, against the smoother of each prefix."""

import jax
import numpy as np
import pytest

from jaxrls import ExtendedKalman, Gaussian, Kalman, PerStep, models
from jaxrls.robust import Huber

from ..estimators import sense, swing
from ..oracles import joint_posterior
from ..support import N, T, close, natively, padded, slopes, state_space

F, H, Q, R, Y = state_space()
PRIOR = Gaussian(np.ones(N), Q)


def by_prefixes(model, y, lag):
    outs = [model.smooth(padded(y[: t + lag + 1], len(y))) for t in range(len(y))]
    return [
        np.array([np.asarray(x[i])[t] for t, x in enumerate((o.mean, o.cov) for o in outs)])
        for i in (0, 1)
    ]


@pytest.mark.parametrize("lag", [0, 3, pytest.param(1, marks=pytest.mark.slow), T - 1, 10**9])
@pytest.mark.float64
def test_each_row_hears_so_many_more_samples(lag):
    Fs = np.linspace(0.8, 1.1, T)[:, None, None] * F
    out = Kalman(PerStep(Fs), H, Q, R, prior=PRIOR).smooth(Y, lag=lag)
    for t in range(T):
        heard = padded(Y[: t + lag + 1], T)
        if np.isfinite(heard).any():
            mean, cov, _ = joint_posterior(Fs, H, Q, R, heard, np.ones(N), Q)
            close((out.mean[t], out.cov[t]), (mean[t], cov[t]))


def test_with_no_prior_a_row_is_unknown_until_its_lag_reaches_enough_samples():
    model = models.local_linear_trend(0.1, 0.01) + models.noise(1.0)
    y = np.r_[1.0, np.full(4, np.nan), np.arange(T - 5.0)]
    with natively():
        out = model.smooth(y, lag=2)
    mean, cov = by_prefixes(model, y, 2)
    close((out.mean[3:], out.cov), (mean[3:], cov))
    assert list(np.isinf(out.cov[:5, 1, 1])) == [True] * 3 + [False] * 2


@pytest.mark.slow
def test_a_nonlinear_robust_filter_and_a_long_lag():
    model = ExtendedKalman(swing, sense, Q, R, prior=PRIOR, robust=Huber(0.5))
    out = model.smooth(Y, lag=T - 4)
    close([out.mean, out.cov], by_prefixes(model, Y, T - 4))


@pytest.mark.slow
@pytest.mark.float64
def test_a_batch_of_gradients():
    def total(p):
        return (
            Kalman(0.9, 1.0, p[0], p[1], prior=Gaussian(0.0, 1.0)).smooth(Y[:, 0], lag=2).mean.sum()
        )

    ps = np.array([[0.5, 1.0], [2.0, 0.3]])
    with natively():
        gradients = jax.jit(jax.vmap(jax.grad(total)))(ps)
    close(gradients, np.array([slopes(jax.jit(total), p) for p in ps]), 1e-6)


def test_refusals():
    model = Kalman(F, H, Q, R)
    for error, options in [(ValueError, {"lag": -1}), (TypeError, {"lag": 1.5})]:
        with pytest.raises(error, match="lag"):
            model.smooth(Y, **options)
    with pytest.raises(ValueError, match="parallel"):
        model.smooth(Y, lag=1, parallel=True)
