import jax
import numpy as np
import pytest
import scipy.signal

from jaxrls import arx, arx_simulate, lags

from ..support import close, slopes

nan, e = np.nan, np.e


def test_lags_line_up_with_their_signal():
    close(lags([1, 2, 3], 2), np.array([[1, nan], [2, 1], [3, 2]]))
    close(arx([1, 2, 3], [4, 5, 6], 1, 2, delay=0), np.array([[nan, 4, nan], [1, 5, 4], [2, 6, 5]]))
    assert np.isnan(lags([1, 2, 3], 1, delay=5)).all()


@pytest.mark.float64
def test_a_free_run_is_the_filter_that_the_coefficients_describe():
    u, coef = np.random.default_rng(0).normal(size=50), np.array([1.2, -0.5, 0.3, 0.1])
    y = scipy.signal.lfilter([0, 0, 0.3, 0.1], [1, -1.2, 0.5], u)
    close(arx_simulate(coef, u, 2, 2, delay=2), y)
    started = arx_simulate(coef, u, 2, 2, delay=2, initial=[5.0, -1.0, 2.0])
    assert started[:3].tolist() == [5, -1, 2]
    close(started[3:], (arx(started, u, 2, 2, delay=2) @ coef)[3:])

    def loss(coef):
        return ((arx_simulate(coef, u, 2, 2, delay=2) - u) ** 2).sum()

    close(jax.grad(loss)(coef), slopes(loss, coef), 1e-7)
    with pytest.raises(ValueError, match="coef must have 3 rows"):
        arx_simulate(coef, u, 2, 1)
    with pytest.raises(ValueError, match="u must be finite"):
        arx_simulate(coef, u * np.nan, 2, 2)
    with pytest.warns(UserWarning, match="overflowed at sample"):
        arx_simulate(1e20 * coef, u, 2, 2, delay=2)


def test_a_free_run_takes_several_channels():
    rng = np.random.default_rng(0)
    u, coef = np.float32(rng.normal(size=(30, 3))), np.float32(0.2 * rng.normal(size=(7, 2)))
    y = arx_simulate(coef, u, 2, 1, delay=0)
    assert y.dtype == np.float32
    close(y, np.nan_to_num(arx(y, u, 2, 1, delay=0)) @ coef, 1e-6)
