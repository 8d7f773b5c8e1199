"""Rows and columns are taken by position. Their labels only object."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxrls import LMS, RLS, Kalman, PerStep, arx, lasso, load, lstsq, merge, models, save

from ..support import T, close, regression, silently

X, y = regression()
frame, series = pd.DataFrame(X, columns=["price", "rain", "sun"]), pd.Series(y)
shuffled = frame[["rain", "price", "sun"]]


def test_labels_that_disagree_get_a_warning():
    dates = pd.date_range("2020", periods=T + 1)
    frame = pd.DataFrame(X, dates[1:])
    with pytest.warns(UserWarning, match="X and y have different indexes"):
        RLS(1.0).run(frame, pd.Series(y, dates[:-1]))
    with silently():
        for index in dates[1:], None:
            RLS(1.0).run(frame, pd.Series(y, index))
        RLS(1.0).run(pd.DataFrame(X), pd.Series(y, pd.Index(range(T), "Int64")))
        utc = frame.tz_localize("UTC")
        RLS(1.0).run(utc, pd.Series(y, utc.index.tz_convert("Europe/Paris")))


CALLS = {
    "lstsq": lambda y: lstsq(frame, y),
    "weights": lambda y: lstsq(frame, series, weights=y**2),
    "RLS": lambda y: RLS(1.0).run(frame, y),
    "PerStep": lambda y: RLS(noise_cov=PerStep(series**2)).run(X, y),
    "regression": lambda y: (models.regression(frame) + models.noise(1.0)).run(y),
    "arx": lambda y: arx(y, frame.rain, na=1, nb=1),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_rows_that_were_sorted(call):
    with pytest.warns(UserWarning, match="different indexes"):
        call(series.sort_values())
    with silently():
        call(series)
        call(series.sort_values().to_numpy())


@pytest.mark.parametrize("kind", [pd.DataFrame, lambda x: pl.DataFrame(x.to_dict("list"))])
def test_columns_in_another_order_are_refused(kind, tmp_path):
    model, same, other = RLS(1.0), kind(frame), kind(shuffled)
    fit, state = lstsq(same, y), model.run(same, y).state
    save(tmp_path / "a.npz", (fit, state))
    lms = LMS(0.1).run(same, y).state
    for call in [
        fit.predict,
        load(tmp_path / "a.npz")[0].predict,
        lasso(same, y, 0.1).predict,
        lambda X: model.predict(fit.state, X),
        lambda X: model.predict(load(tmp_path / "a.npz")[1], X),
        lambda X: model.run(X, y, state=state),
        lambda X: model.run(X, y, state=model.step(state, [1.0, 2.0, 3.0], 1.0)[0]),
        lambda X: merge(state, model.run(X, y).state),
        lambda X: LMS(0.1).run(X, y, state=lms),
    ]:
        with pytest.raises(ValueError, match="rain.*price.*sun.*price.*rain.*sun"):
            call(other)
        with silently():
            call(same)
            call(other.to_numpy())


def test_so_are_a_rows_and_a_filters():
    state = RLS(1.0).run(frame, y).state
    with pytest.raises(ValueError, match="same order"):
        RLS(1.0).step(state, shuffled.iloc[0], 1.0)
    with pytest.raises(ValueError, match="same order"):
        lstsq(pd.DataFrame(X), y).predict(pd.DataFrame(X)[[1, 0, 2]].iloc[0])
    state = (models.regression(frame) + models.noise(1.0)).run(y).state
    with pytest.raises(ValueError, match="same order"):
        (models.noise(1.0) + models.regression(shuffled)).run(y, state=state)
    model = Kalman(1.0, np.ones((3, 1)), 1.0, [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="y has the columns"):
        model.run(shuffled, state=model.run(frame).state)


def test_labels_are_no_part_of_the_pytree():
    plain, labelled = RLS(1.0).run(X, y), RLS(1.0).run(frame, series)
    assert jax.tree.structure(plain) == jax.tree.structure(labelled)


@pytest.mark.parametrize("narrow", ["float16", "float32", "int8", "bool"])
def test_a_narrow_column_does_not_round_the_others(narrow):
    first, second = np.array([0, 1, 0, 1], narrow), np.array([2049, 4099, 70001, 8197])
    for whole in second, second + 2**30:
        fit = lstsq(pd.DataFrame({"a": first, "b": whole}), first + 2.0 * whole)
        close(fit.coef, np.array([1, 2]), 1e-5)
