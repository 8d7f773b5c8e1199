"""Labels follow the data into frames and forecasts."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxrls import RLS, load, models, save
from jaxrls._tables.dates import following

from ..support import T, close, regression, silently

X, y = regression()
DATES = pd.date_range("2020-01-31", periods=T + 3, freq="ME", name="month")
frame = pd.DataFrame(X, DATES[:T], ["price", "error", "rain"])
sales = pd.Series(y, DATES[:T], name="sales")
level = models.local_level(1.0) + models.noise(1.0)


def test_a_frame_has_the_labels_that_came_in(tmp_path):
    out = RLS(1.0).run(frame, sales)
    names = ["price", "coef_error", "rain"]
    pd.testing.assert_frame_equal(out.to_frame(), out.to_pandas(DATES[:T], names))
    assert list(out.to_pandas())[:2] == ["coef_0", "coef_1"]
    assert out.to_pandas().index.equals(pd.RangeIndex(T))
    other = RLS(1.0).run(pl.DataFrame(frame.to_dict("list")), pl.Series(y)).to_frame()
    assert isinstance(other, pl.DataFrame)
    close(other["rain"].to_numpy(), out.coef[:, 2])
    save(tmp_path / "out.npz", level.run(y))
    assert list(load(tmp_path / "out.npz").to_frame())[:2] == ["level", "level_std"]


@pytest.mark.parametrize(
    "whole",
    [
        DATES,
        pd.bdate_range("2021-03-04", periods=12),
        pd.date_range("2021-03-20", periods=12, tz="Europe/Paris"),
        pd.DatetimeIndex([f"2020-{month}-15" for month in range(1, 13)]),
        pd.Index(pd.date_range("2021", periods=9, freq="W").date),
        pd.period_range("2020Q1", periods=9, freq="Q"),
        pd.timedelta_range(0, periods=9, freq="10ms"),
        pd.Index([1990, 1995, 2000, 2005, 2010]),
        pd.Index(np.arange(9) / 4),
        pd.RangeIndex(4),
    ],
    ids=lambda index: str(index.dtype),
)
def test_a_regular_index_goes_on(whole):
    past = whole[np.arange(len(whole) - 3)]
    assert following(pd.Index(list(past), past.dtype), 3).equals(whole[-3:])
    assert len(past) < 5 or following(past.delete(2), 3) is None


def test_a_forecast_goes_on_from_the_last_sample_taken():
    def dates(state):
        return level.forecast(state, 3).to_frame().index

    bare = sales.set_axis(pd.DatetimeIndex(list(sales.index), name="month"))
    pd.testing.assert_index_equal(dates(level.run(bare).state), DATES[T:])
    pieces = level.run(bare[-2:], state=level.run(bare[:-2]).state)
    pd.testing.assert_index_equal(dates(pieces.state), DATES[T:])
    assert dates(level.forecast(pieces.state, 3).state)[0] == pd.Timestamp("2022-04-30")
    assert dates(level.run(bare, length=5).state).equals(DATES[5:8])
    assert dates(level.run(y).state).equals(pd.RangeIndex(3))


def test_rows_ahead_do_not_move_the_dates_in_silence():
    model = level + models.regression(frame[["price", "rain"]])
    state, rows = model.run(sales).state, frame[["price", "rain"]][3:6]
    with pytest.warns(UserWarning, match="Step 1 .* at 2022-01-31, but .* from 2020-04-30"):
        assert model.forecast(state, 3, regressors=rows).to_frame().index.equals(DATES[T:])
    for index in DATES[T:], [12, 13, 14]:
        with silently():
            ahead = model.forecast(state, 3, regressors=rows.set_axis(index))
        assert ahead.to_frame().index.equals(DATES[T:])
    with pytest.warns(UserWarning, match="NaN in row 0"):
        model.forecast(state, 3, regressors=np.nan * rows.to_numpy())


@pytest.mark.float64
def test_the_rows_ahead_are_checked_by_name():
    model, later = (
        level + models.regression(frame[["price", "rain"]]),
        frame[:3].reset_index(drop=True),
    )
    state, rows = model.run(sales).state, later[["price", "rain"]]
    ahead = model.forecast(state, 3, regressors=rows).to_frame()
    padded = (level + models.regression(np.vstack([X, X[:3]])[:, ::2])).run(
        np.append(y, [np.nan] * 3)
    )
    close(
        (ahead.prediction.to_numpy(), ahead.prediction_std.to_numpy() ** 2),
        (padded.prediction[T:], padded.variance[T:]),
    )
    assert (list(ahead)[:3], list(ahead.index)) == (["level", "price", "rain"], list(DATES[T:]))
    two = level + models.regression(frame.price, name="a") + models.regression(frame.rain, name="b")
    by_name = two.forecast(state, 3, regressors={"b": later.rain, "a": later.price})
    close(by_name.prediction, padded.prediction[T:])
    for wrong, who, message in [
        (
            later[["rain", "price"]],
            model,
            r"columns \['price', 'rain'\], but got \['rain', 'price'\]",
        ),
        (rows[:2], model, r"shape \(3, 2\)"),
        (rows, two, r"dict with the rows of the parts \['a', 'b'\]"),
        (rows, level, "no regression part"),
        (None, model, "pass the rows ahead as regressors="),
    ]:
        with pytest.raises(ValueError, match=message):
            who.forecast(state, 3, regressors=wrong)
