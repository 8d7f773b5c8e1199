"""What an extended filter's function gives for a missing component touches nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import ExtendedKalman, Gaussian

from ..support import close, not_ok, slopes

BEACONS = np.array([[0.0, 0], [10, 0], [0, 10]])
ranges = np.tile(np.linalg.norm(BEACONS - [3, 4], axis=1), (10, 1))
silent = np.where([True, False, False], np.nan, ranges)


def distances(beacons, x):
    return jnp.sqrt(((x[None] - beacons) ** 2).sum(axis=1))


def same(x):
    return x


def tracker(beacons=BEACONS, q=0.1):
    """It starts on the first beacon, where the range has no derivative."""
    h = jax.tree_util.Partial(distances, jnp.asarray(beacons))
    return ExtendedKalman(same, h, q, 0.01, prior=Gaussian([0.0, 0.0], 25.0))


def test_a_silent_sensor_is_as_if_it_were_not_there():
    out, expected = tracker().run(silent), tracker(BEACONS[1:]).run(silent[:, 1:])
    assert out.ok
    close(out.mean[-1], np.array([3.0, 4.0]), 1e-4)
    close((out.mean, out.cov, out.loglik), (expected.mean, expected.cov, expected.loglik))
    with not_ok("at sample 0, .* a function that has no value"):
        assert not tracker().run(ranges).ok


@pytest.mark.slow
@pytest.mark.float64
def test_nor_does_it_touch_a_gradient_or_the_smoother():
    def loglik(theta, sensors=slice(None)):
        """By the noise, and by a value inside the function."""
        return tracker((theta[1] * BEACONS)[sensors], theta[0]).run(silent[:, sensors]).loglik

    at = np.array([0.1, 1.1])
    expected = slopes(lambda theta: loglik(theta, slice(1, None)), at, 1e-6)
    close(jax.grad(loglik)(at), expected, 1e-6)
    close(jax.vmap(jax.grad(loglik))(np.stack([at, at]))[1], expected, 1e-6)
    close(tracker().smooth(silent).mean, tracker(BEACONS[1:]).smooth(silent[:, 1:]).mean)


@pytest.mark.float64
def test_a_forecast_keeps_its_states_where_the_function_has_no_value():
    model = ExtendedKalman(lambda x: x - 1, jnp.log, 0.1, 0.01, prior=Gaussian([2.5], 0.1))
    ahead = model.forecast(model.init(), 4)
    assert ahead.ok
    close(ahead.mean[:, 0], np.array([1.5, 0.5, -0.5, -1.5]))
    close(ahead.cov[:, 0, 0], np.array([0.2, 0.3, 0.4, 0.5]))
    close(ahead.prediction[:, 0], np.array([np.log(1.5), np.log(0.5), np.nan, np.nan]))
    assert np.isnan(ahead.variance[:, 0, 0]).tolist() == [False, False, True, True]
