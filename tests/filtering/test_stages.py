"""A filter is its stages, and an innovation can be changed before it is applied."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import Gaussian, Kalman, PerStep
from jaxrls._state_space.linear import LinearStages

from ..support import T, close

rng = np.random.default_rng(7)
PRIOR = Gaussian(3.0, 1.0)
LEVEL = Kalman(1.0, 1.0, 0.01, 0.04, prior=PRIOR)


def level_with(change):
    """`LEVEL`, with `change(innovation, belief)` between its innovation and its update."""

    class Changed(LinearStages):
        def innovation(self, belief, observation, sample):
            return change(super().innovation(belief, observation, sample), belief)

    class Level(Kalman):
        def _stages(self):
            return Changed(**vars(super()._stages()))

    return Level(1.0, 1.0, 0.01, 0.04, prior=PRIOR)


@pytest.mark.float64
def test_an_angle_is_wrapped_in_one_place():
    def wrap(innovation, belief):
        return innovation.with_error(jnp.angle(jnp.exp(1j * innovation.error)))

    heading = 3 + 0.05 * np.arange(T) + 0.2 * rng.normal(size=T)
    model, wrapped = level_with(wrap), np.angle(np.exp(1j * heading))
    assert np.ptp(wrapped) > 6
    ours, plain = model.run(wrapped), LEVEL.run(heading)
    close((ours.mean, ours.error, ours.loglik), (plain.mean, plain.error, plain.loglik))
    close(model.smooth(wrapped).mean, LEVEL.smooth(heading).mean)


@pytest.mark.float64
def test_a_gate_rejects_in_one_place():
    def gate(innovation, belief):
        return innovation.weighted(innovation.error**2 < 25 * jnp.diag(innovation.cov(belief)))

    y, outliers = 3 + 0.2 * rng.normal(size=T), np.isin(np.arange(T), [4, 11])
    ours = level_with(gate).run(y + 50 * outliers)
    plain = LEVEL.run(np.where(outliers, np.nan, y))
    close((ours.mean, ours.cov, ours.loglik), (plain.mean, plain.cov, plain.loglik))
    assert np.array_equal(ours.scored, ~outliers)


def test_a_missing_measurement_has_no_error_to_be_judged_by():
    def spoil_if_large(innovation, belief):
        size = jnp.abs(innovation.error)
        return innovation._replace(prediction=jnp.where(size > 2, jnp.nan, innovation.prediction))

    y = np.where(np.arange(T) == 5, np.nan, 3.0)
    close(level_with(spoil_if_large).run(y).prediction, LEVEL.run(y).prediction)


@pytest.mark.float64
def test_a_weight_divides_the_noise():
    def huber(innovation, belief):
        return innovation.weighted(jnp.minimum(1, 0.1 / jnp.abs(innovation.error)))

    y = 3 + 0.2 * rng.normal(size=T)
    ours = level_with(huber).run(y)
    noise = 0.04 / np.minimum(1, 0.1 / np.abs(ours.error))
    plain = Kalman(1.0, 1.0, 0.01, PerStep(noise), prior=PRIOR).run(y)
    assert noise.max() > 0.08
    close((ours.mean, ours.cov, ours.variance), (plain.mean, plain.cov, plain.variance))
