"""`fit` gives the same answer in any units, and knows when it has none."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm

from jaxrls import RLS, Covariance, Free, Kalman, Positive, UnitInterval, fit, models

from ..oracles import dense
from ..state_space.test_start import daily
from ..support import close, matrices, regression, table
from .test_fit import LEVEL, local_level
from .test_fit import nile as NILE

slow, UNITS = pytest.mark.slow, [1e9, 1e6, 1e4, 1e-9]


def walks(rng, *shape):
    return 0.3 * rng.normal(size=(200, *shape)).cumsum(axis=0) + rng.normal(size=(200, *shape))


def converged(*arguments, **options):
    result = fit(*arguments, **options)
    assert result.converged
    return result.model


def not_converged(words):
    return pytest.warns(UserWarning, match=f"has not converged: .*{words}")


@pytest.mark.parametrize(
    "start", [Positive(np.ones(2)), Covariance(np.eye(2))], ids=["Positive", "Covariance"]
)
@slow
@pytest.mark.float64
def test_the_units_of_one_series(start):
    model = Kalman(np.eye(2), np.eye(2), start, start)
    for seed in range(8):
        y = walks(np.random.default_rng(seed), 2)
        plain = converged(model, y)
        for unit in UNITS:
            units, scaled = np.array([1, unit]), converged(model, y * [1, unit])
            squares = units**2 if isinstance(start, Positive) else np.outer(units, units)
            close(scaled.process_cov / squares, plain.process_cov, 1e-4)
            close(scaled.observation_cov / squares, plain.observation_cov, 1e-4)


@slow
def test_the_units_of_a_coefficient():
    rng = np.random.default_rng(0)
    u = rng.normal(size=200)
    y = walks(rng) + 2 * u
    peer = sm.tsa.UnobservedComponents(y, "llevel", exog=u, use_exact_diffuse=True).fit(disp=False)
    for start in 0.0, 1.0:
        model = Kalman(1.0, 1.0, Positive(1.0), Positive(1.0), feedthrough=Free(start))
        plain = converged(model, y, inputs=u).feedthrough
        assert plain == pytest.approx(peer.params[2], rel=1e-4)
        for unit in UNITS:
            close(converged(model, unit * y, inputs=u).feedthrough / unit, plain, 1e-6)
            close(converged(model, y, inputs=unit * u).feedthrough * unit, plain, 1e-6)


@slow
def test_the_units_of_one_regressor_under_vmap():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = walks(rng) + x * (1 + 0.3 * rng.normal(size=200).cumsum())

    def variances(unit):
        model = models.local_level() + models.regression(unit * x, Positive(1.0)) + models.noise()
        found = fit(model, y)
        level, slope, noise = (part.variance for part in found.model.parts)
        return found.converged, jnp.stack([level, slope * unit**2, noise])

    flags, found = jax.vmap(variances)(np.array([1, *UNITS]))
    assert flags.all()
    np.testing.assert_allclose(found, np.tile(found[0], (5, 1)), rtol=1e-4)


@slow
@pytest.mark.float64
def test_a_variance_that_has_slid_to_zero_is_tried_further_out():
    expected = local_level(NILE).params
    for q, r in (1e-30, 1e4), (1e4, 1e-30), (1e-200, 1e30):
        found = fit(Kalman(1.0, 1.0, Positive(q), Positive(r)), list(NILE), stderr=True)
        assert found.converged
        np.testing.assert_allclose(
            [found.model.observation_cov, found.model.process_cov], expected, rtol=1e-4
        )


def test_an_optimiser_of_ones_own_is_held_to_that_too():
    def loss(model):
        return (model[0] - 2) ** 2 + 1

    with not_converged(r"model\[0\]"):
        assert not fit([Positive(1e-20)], loss=loss, optimizer=optax.sgd(0.05)).converged
    close(converged([Positive(1.0)], loss=loss, optimizer=optax.sgd(0.05))[0], 2.0, 1e-7)


def test_a_variance_that_belongs_at_zero_has_converged_and_has_no_standard_error():
    y = np.random.default_rng(0).normal(size=200)[:100]
    found = fit(LEVEL, list(y), stderr=True)
    assert found.converged
    assert found.model.process_cov < 1e-8
    assert np.isnan(found.stderr.process_cov)
    close(found.model.observation_cov, y.var(ddof=1), 1e-6)
    close(found.stderr.observation_cov, y.var(ddof=1) * (2 / 99) ** 0.5, 1e-5)


@slow
def test_so_has_a_factor_that_belongs_at_one():
    found = fit(RLS(UnitInterval(0.9)), *regression(300, seed=1), stderr=True)
    assert found.converged
    assert found.model.forgetting > 1 - 1e-6
    assert np.isnan(found.stderr.forgetting)


@slow
def test_a_loss_with_no_minimum_has_not_converged():
    model = Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))
    for level in 5.0, 0.0, 1e9 / 3:
        with not_converged("without bound as model.*_cov goes to zero.*constant series"):
            assert not fit(model, [level] * 30 + [np.nan] * 70, stderr=True).converged
    with pytest.warns(UserWarning, match="does not depend"), not_converged("no slope"):
        assert not fit(model, [np.nan] * 100, stderr=True).converged
    for value in Free(0.0), Positive(1.0):
        with not_converged(r"model\[0\]"):
            assert not fit(
                [value], loss=lambda model: -jnp.log1p(model[0] ** 2) - model[0]
            ).converged


@slow
def test_minibatches_stop_when_they_only_wander_in_any_units():
    ys = walks(np.random.default_rng(0), 128).T
    whole = converged(LEVEL, ys, pooled=True)
    for seed, unit in enumerate([1, *UNITS]):
        found = fit(LEVEL, unit * ys, pooled=True, batch_size=16, key=jax.random.key(seed))
        assert found.converged and found.steps < 500  # noqa: PT018
        close(found.model.process_cov / unit**2, whole.process_cov, 0.05)
        close(found.model.observation_cov / unit**2, whole.observation_cov, 0.02)


def test_minibatches_that_are_still_on_their_way_have_not_converged():
    def loss(model, y):
        return jnp.mean((y - model[0]) ** 2)

    ys = 3 + np.random.default_rng(0).normal(size=(64, 5))
    options = {"loss": loss, "pooled": True, "batch_size": 8, "key": jax.random.key(0)}
    with not_converged("max_steps=500"):
        assert not fit([Free(0.0)], ys, optimizer=optax.adam(1e-3), **options).converged


@slow
def test_daily_data_with_a_yearly_season():
    def parts(level, slope, season, noise):
        trend = models.local_linear_trend(level, slope)
        return trend + models.seasonal(365.25, season, harmonics=3) + models.noise(noise)

    def loglik(variances):
        return dense(*matrices(parts(*variances)), daily, cov=False).loglik

    model = models.local_linear_trend() + models.seasonal(365.25, harmonics=3) + models.noise()
    trend, season, noise = converged(model, daily).parts
    found = np.array([trend.level_variance, trend.slope_variance, season.variance, noise.variance])
    best, truth = loglik(found), np.array([0.01, 0, 0, 1])
    assert best > loglik(truth)
    for change in np.diag([1e-3, 1e-8, 1e-6, 0.02]):
        assert best >= max(loglik(found + change), loglik(np.maximum(found - change, 0))) - 1e-5


@slow
def test_weekly_co2_is_at_least_as_likely_as_by_statsmodels():
    y, period = table("series/co2_weekly.csv").iloc[:, -1].to_numpy(), 365.25 / 7

    def model(noise=None, level=None, slope=None, season=None):
        seasons = models.seasonal(period, season, harmonics=3)
        return models.local_linear_trend(level, slope) + seasons + models.noise(noise)

    seasons = [{"period": period, "harmonics": 3}]
    with warnings.catch_warnings(action="ignore"):
        peer = sm.tsa.UnobservedComponents(y, "lltrend", freq_seasonal=seasons)
        theirs = peer.fit(disp=False, maxiter=500).params
    ours = converged(model(), y)
    assert ours.run(y).loglik >= model(*theirs).run(y).loglik - 1e-6


def test_an_exact_fit_holds_up_no_batch():
    """It takes the search only as far as the data's rounding, and not on to underflow."""
    model = Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))
    for value in 0.0, 5.3, 1e12:
        with pytest.warns(UserWarning, match="falls without bound"):
            assert fit(model, np.full(100, value)).steps < 40
