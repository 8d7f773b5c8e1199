"""ARIMA, cycles and damped trends, against statsmodels and against dense Gaussian densities."""

import itertools
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
import statsmodels.api as sm

from jaxrls import Free, Invertible, Positive, Stationary, UnitInterval, datasets, fit, models

from ..support import close, natively, slopes, table

slow = pytest.mark.slow
AIRLINE = (0, 1, 1), (0, 1, 1, 12)
co2, spots = datasets.co2().values[100:300], datasets.sunspots().values
VALUES = {
    "ar": [0.5, -0.3, 0.1],
    "ma": [0.4, -0.2, 1.5],
    "seasonal_ar": [0.6],
    "seasonal_ma": [-0.7],
}


def at_values(order, seasonal):
    """The model, and its values in statsmodels' order."""
    sizes = order[0], order[2], *(seasonal or (0, 0, 0))[:3:2]
    given = {name: x[:n] for (name, x), n in zip(VALUES.items(), sizes, strict=True)}
    return models.arima(order, seasonal, **given, variance=2.0), [*sum(given.values(), []), 2.0]


def peer(y, order, seasonal=None, differenced=True):
    how = {"simple_differencing": differenced, "use_exact_diffuse": not differenced}
    return sm.tsa.SARIMAX(
        y, order=order, seasonal_order=seasonal or (0, 0, 0, 0), tolerance=0, **how
    )


@pytest.mark.parametrize(
    ("order", "seasonal"),
    [
        ((2, 1, 1), None),
        pytest.param((0, 2, 0), None, marks=slow),
        pytest.param((1, 0, 3), None, marks=slow),
        pytest.param((1, 1, 1), (1, 1, 1, 4), marks=slow),
        pytest.param((3, 0, 0), (1, 0, 0, 4), marks=slow),
    ],
)
@pytest.mark.float64
def test_the_likelihood_is_that_of_the_differenced_series(order, seasonal):
    model, values = at_values(order, seasonal)
    assert model.run(co2).loglik == pytest.approx(peer(co2, order, seasonal).loglike(values), 1e-9)


@slow
@pytest.mark.float64
def test_repeated_differences_do_not_magnify_rounding():
    orders, w = ((1, 2, 0), (0, 2, 1, 12)), sm.tsa.statespace.tools.diff(co2, 2, 2, 12)
    for ar, ma, variance in itertools.product([-0.5, 0.3], [-0.9, -0.5, 0.2], [0.01, 1.0, 7.0]):
        lags = sm.tsa.ArmaProcess([1, -ar], [1, *[0] * 11, ma]).acovf(len(w))
        expected = scipy.stats.multivariate_normal.logpdf(
            w, cov=variance * scipy.linalg.toeplitz(lags)
        )
        close(
            models.arima(*orders, ar=ar, seasonal_ma=ma, variance=variance).run(co2).loglik,
            expected,
        )


@pytest.mark.float64
def test_gaps_may_be_anywhere():
    y, (model, values) = co2.copy(), at_values((2, 1, 1), None)
    y[[0, 1, 3, 50, 51, 52, -1]] = np.nan
    # What is left is sums of the differences between one sample that is present and the next.
    present = np.flatnonzero(~np.isnan(y))
    sums = (np.arange(len(y)) > present[:-1, None]) & (np.arange(len(y)) <= present[1:, None])
    lags = sm.tsa.ArmaProcess([1, -0.5, 0.3], [1, 0.4]).acovf(len(y))
    cov = 2 * (1.0 * sums) @ scipy.linalg.toeplitz(lags) @ sums.T
    out = model.run(y)
    close(out.loglik, scipy.stats.multivariate_normal.logpdf(np.diff(y[present]), cov=cov))
    theirs = peer(y, (2, 1, 1), differenced=False).filter(values).get_forecast(5)
    close(np.column_stack(model.forecast(out.state, 5).interval(0.9)), theirs.conf_int(alpha=0.1))


@slow
@pytest.mark.float64
def test_it_smooths_differentiates_and_keeps_single_precision():
    y, (model, values) = co2.copy(), at_values((2, 1, 1), None)
    y[50:53] = np.nan
    theirs = peer(y, (2, 1, 1), differenced=False).smooth(values).smoother_results
    close(model.smooth(y).mean[:, 0], theirs.smoothed_forecasts[0])

    def loss(x):
        return models.arima((2, 1, 1), ar=x[:2], ma=x[2], variance=x[3]).loss(y)

    close(jax.grad(loss)(np.array(values)), slopes(loss, np.array(values)), 1e-6)
    single = fit(models.arima((2, 1, 1)), np.float32(y))
    assert single.loss.dtype == single.model["arima"].ar.dtype == np.float32
    close(single.loss, single.model.loss(y), 1e-4)


@slow
def test_the_airline_model_of_the_drivers():
    y = np.log(table("series/seatbelts.csv").drivers)
    with natively():
        result = fit(models.arima(*AIRLINE), y)
    assert result.loglik == pytest.approx(188.849, abs=5e-4)
    assert result.model["arima"].seasonal_ma[0] == pytest.approx(-0.897, abs=5e-4)
    assert result.bic == pytest.approx(3 * np.log(192 - 13) - 2 * result.loglik)


@slow
@pytest.mark.parametrize("order", [(1, 1, 1), (2, 1, 2), (0, 2, 2), (3, 1, 3)])
def test_a_fit_is_as_good_as_statsmodels_whatever_the_minima(order):
    """From zeros alone, a search ends 10 to 40 lower on some of these."""
    rng, macro = np.random.default_rng(0), sm.datasets.macrodata.load_pandas().data
    made = [([1, -0.7], [1, 0.4]), ([1, -1.2, 0.5], [1, -0.3])]
    made = [sm.tsa.arma_generate_sample(*x, 150, distrvs=rng.standard_normal) for x in made]
    carbon = pd.Series(datasets.co2().values).interpolate()
    for y in map(np.asarray, [spots, datasets.nile().values, carbon, macro.tbilrate, *made]):
        with warnings.catch_warnings(action="ignore"):
            best = peer(y, order).fit(disp=False, maxiter=500).llf
        assert fit(models.arima(order), y).loglik >= best - 1e-4


@slow
def test_a_forgotten_mean_is_taken_up_by_a_root_near_one():
    y = np.random.default_rng(1).normal(size=192) + 100
    assert fit(models.arima((2, 0, 1)), y).loglik > peer(y, (2, 0, 1)).loglike(
        [0.99999, 0, -0.9, 1]
    )


@slow
@pytest.mark.float64
def test_a_regression_with_arima_errors_lists_its_coefficients():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(200, 2)), columns=["price", "rain"])
    y = X @ [2.0, -1.0] + sm.tsa.arma_generate_sample(
        [1, -0.6], [1], 200, distrvs=rng.standard_normal
    )
    result = fit(models.arima((1, 0, 0)) + models.regression(X), y)
    part, summary = result.model["arima"], result.summary()
    V = scipy.linalg.toeplitz(
        sm.tsa.ArmaProcess([1, -float(part.ar[0])]).acovf(200) * part.variance
    )
    theirs = sm.GLS(y, X, V).fit(cov_type="fixed scale")
    assert summary.names == ["arima.ar[0]", "arima.variance", "price", "rain"]
    close(
        [summary.columns[x][2:] for x in ("estimate", "std err")],
        [*map(np.array, (theirs.params, theirs.bse))],
    )


@slow
def test_a_mean_is_listed_and_too_short_a_series_is_named():
    model = models.arima((2, 0, 0)) + models.local_level(0.0)
    summary, theirs = fit(model, spots).summary(), sm.tsa.ARIMA(spots, order=(2, 0, 0)).fit()
    assert summary.names[-1] == "level"
    close(summary.columns["estimate"][-1], theirs.params[0], 1e-2)
    idle = pytest.warns(UserWarning, match="does not depend")
    with idle, pytest.warns(UserWarning, match="used up in finding the first state"):
        fit(model, np.append(1.0, [np.nan] * 5))


@pytest.mark.parametrize(("wrapper", "sign"), [(Stationary, -1), (Invertible, 1)])
@pytest.mark.float64
def test_a_polynomial_keeps_its_roots_outside_the_circle(wrapper, sign):
    coef = sign * np.array([-1.2, 0.5, -0.1])
    close(wrapper(coef).value, coef, 1e-14)
    assert wrapper(0.3).value.shape == ()
    raws = 4 * np.random.default_rng(0).normal(size=(50, 3))
    for row in np.asarray(jax.tree.map(lambda _: raws, wrapper(coef)).value):
        assert np.abs(np.roots([1, *sign * row])).max() < 1
    with pytest.raises(ValueError, match="every root outside"):
        wrapper(sign * np.array([-0.5, -0.6]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.arima((1, 1)), r"order must be \(p, d, q\)"),
        (lambda: models.arima((1, -1, 0)), "order's d must be at least 0"),
        (lambda: models.arima((0, 0, 0), (0, 1, 0, 1)), "s must be at least 2"),
        (lambda: models.arima((2, 0, 0), ar=[0.5]), r"ar must have shape \(2,\)"),
        (lambda: models.arima((0, 0, 0), seasonal_ma=0.5), r"seasonal_ma must have shape \(0,\)"),
        (lambda: models.arima((1, 0, 0), ar=1.0), "raise d or D"),
        (lambda: models.cycle(1.5), "period must be finite and at least 2"),
        (lambda: models.cycle(8.0, damping=1.1), r"damping must be in \[0, 1\]"),
        (lambda: models.local_linear_trend(damping=Free(1.0)), "start inside"),
    ],
)
def test_what_is_no_model_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.float64
def test_a_damped_cycle_or_slope_starts_stationary():
    cycle = models.cycle(11.0, 3.0, damping=0.9) + models.noise(2.0)
    lags = np.arange(60)
    cov = scipy.linalg.toeplitz(3 / (1 - 0.81) * 0.9**lags * np.cos(2 * np.pi * lags / 11))
    density = scipy.stats.multivariate_normal.logpdf
    close(cycle.run(spots[:60] / 30).loglik, density(spots[:60] / 30, cov=cov + 2 * np.eye(60)))
    # The differences of a damped trend are its slope, an autoregression, plus the level's steps.
    trend, cov = models.local_linear_trend(0.5, 0.1, damping=0.8), 0.1 / 0.36 * 0.8**lags
    close(
        trend.run(co2[:61]).loglik,
        density(np.diff(co2[:61]), cov=scipy.linalg.toeplitz(cov) + np.eye(60) / 2),
    )
    assert np.isinf(np.diag(models.cycle(11.0).prior.cov)).all()
    assert (models.local_linear_trend().prior, models.local_linear_trend()["trend"].damping) == (
        None,
        1,
    )


@slow
def test_the_period_of_the_sunspots_is_learned():
    for period in 6.0, 20.0:
        cycle = models.cycle(Positive(period), damping=UnitInterval(0.9))
        found = fit(models.local_level() + cycle + models.noise(), spots).model["cycle"]
        assert 10 < found.period < 11.5
        assert 0.9 < found.damping < 1
