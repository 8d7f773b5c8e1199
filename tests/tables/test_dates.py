"""Rows are taken by position, so dates that say otherwise get a warning."""

import numpy as np
import pandas as pd
import pytest

from jaxrls import LMS, RLS, Kalman, fit, models
from jaxrls.sklearn import RLSRegressor

from ..support import T, regression

X, y = regression()
SEASONS = models.local_linear_trend(0.9, 0.01) + models.seasonal(4, 0.1) + models.noise(1.0)
LEVEL = Kalman(1.0, 1.0, 1.0, 1.0)


def dates(frequency, steps=T, start="2021-03-01", **options):
    """With no frequency attached, as they come from a file."""
    return pd.DatetimeIndex(list(pd.date_range(start, periods=steps, freq=frequency, **options)))


@pytest.mark.parametrize(
    ("order", "words"),
    [
        (np.arange(T)[::-1], "run backwards, from 2021-03-24 to 2021-03-23"),
        (np.minimum(np.arange(T), T - 2), "repeat: 2021-03-23 comes twice"),
    ],
)
def test_every_recursive_estimator_warns_of_disorder(order, words):
    index = dates("D")[order]
    frame, series = pd.DataFrame(X, index), pd.Series(y, index)
    calls = [
        lambda: LEVEL.run(series),
        lambda: LEVEL.run(pd.Series(y, index.date)),
        lambda: LEVEL.run(series.to_period("D")),
        lambda: RLS(1.0).run(frame, series),
        lambda: LMS(0.1).run(frame, y),
        lambda: RLSRegressor().fit(frame, y),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match=words) as heard:
            call()
        assert len(heard) == 1


@pytest.mark.parametrize(
    ("frequency", "hole"),
    [
        ("D", "2021-03-06"),
        ("B", "2021-03-08"),
        ("W", "2021-04-11"),
        ("MS", "2021-08-01"),
        ("ME", "2021-08-31"),
        ("QS", "2022-07-01"),
        ("h", "2021-03-01 05:00:00"),
    ],
)
def test_a_season_warns_of_the_first_hole(frequency, hole):
    series = pd.Series(y, dates(frequency, T + 3).delete([5, 9, 10]))
    with pytest.warns(UserWarning, match=f"hole at {hole},.*asfreq"):
        SEASONS.run(series)
    assert LEVEL.run(series).ok
    assert SEASONS.run(series.asfreq(frequency)[:T]).ok


def test_regular_dates_get_no_warning():
    """One would be an error here."""
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-99, 99, T), "ms")
    regular = [dates(x) for x in ("D", "B", "W", "MS", "ME", "BME", "QE", "YS", "SMS", "bh")]
    regular += [dates("D", tz="America/New_York"), dates("s") + jitter, dates("MS").to_period("M")]
    assert all(SEASONS.run(pd.Series(y, index)).ok for index in regular)


def test_fit_warns_before_it_begins():
    series = pd.Series(y, dates("D", T + 1).delete(5))
    with pytest.raises(UserWarning, match="hole at 2021-03-06"):
        fit(models.local_level() + models.seasonal(7) + models.noise(), series)
