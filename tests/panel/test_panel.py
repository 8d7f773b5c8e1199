"""Each result of a panel equals a loop over its groups."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxrls import RLS, Kalman, Panel, UnitInterval, fit, load, models, save
from jaxrls._panel import batching

from ..support import close, compilations, silently

slow = pytest.mark.slow
LEVEL, FIXED = models.local_level() + models.noise(), models.local_level(0.3) + models.noise(1.0)


def shops(lengths=(60, 90, 45, 70), seed=0):
    """Daily sales with some days absent, in no order, under an index that repeats."""
    rng, parts = np.random.default_rng(seed), []
    for i, n in enumerate(lengths):
        price, day = (
            rng.normal(size=n),
            pd.date_range("2024-01-01", periods=n) + pd.Timedelta(days=3 * i),
        )
        sales = rng.normal(size=n).cumsum() + rng.normal(size=n) - 2 * price
        part = pd.DataFrame(
            {"store": f"s{i}", "date": day, "constant": 1.0, "price": price, "sales": sales}
        )
        parts.append(part.drop([7, 8, 20], errors="ignore"))
    return pd.concat(parts).sample(frac=1, random_state=0)


frame = shops()
panel = Panel(frame, by="store", time="date", freq="D")


def series(store, table=frame):
    return table[table.store == store].set_index("date").sort_index().asfreq("D")


def equals_loop(found, each, table=frame):
    assert found.index.equals(table.index)
    for store in table.store.unique():
        expected, rows = each(store).to_frame(), (table.store == store).to_numpy()
        expected = expected.loc[table.date[rows]]
        assert list(found) == list(expected)
        for name in found:
            known = found[name][rows].notna().to_numpy()
            lost = expected[~known]
            assert (
                lost.get("identified", lost.iloc[:, 0].isna()).sum() <= 1 or lost[name].isna().all()
            )
            np.testing.assert_allclose(found[name][rows][known], expected[name][known], 1e-6, 1e-8)


@pytest.mark.smoke
def test_a_regression_runs_on_every_group():
    found, X = panel.run(RLS(0.98), y="sales", X=["constant", "price"]), ["constant", "price"]
    equals_loop(found, lambda store: RLS(0.98).run(series(store)[X], series(store).sales))
    assert found.price.isna().equals(~found.identified)
    assert found.prediction.isna().sum() == 2 * 4 == 2 * found.price.isna().sum()
    other = pl.DataFrame(frame.to_dict("list"))
    with compilations() as compiled:
        again = Panel(other, "store", "date", "1d").run(RLS(0.9), "sales", X)
        again = Panel(other, "store", "date", "1d").run(RLS(0.98), "sales", X)
    assert (compiled, type(again), again.columns) == ([], pl.DataFrame, list(found))
    close(again["price"].to_numpy(), found.price.to_numpy(), 0)


def test_fits_equal_a_loop_and_serve_the_other_calls(tmp_path):
    fits = panel.fit(LEVEL, y="sales")
    loop = {store: fit(LEVEL, series(store).sales) for store in fits}
    table = fits.to_frame().set_index("store")
    assert list(table) == ["level.variance", "noise.variance", "loglik", "converged"]
    for store, expected in loop.items():
        variances = [expected.model[name].variance for name in ("level", "noise")]
        np.testing.assert_allclose(
            table.loc[store].to_numpy(float), [*variances, expected.loglik, 1], 1e-6
        )
        close((fits[store].bic, fits[store].model), (expected.bic, expected.model), 1e-6)
    equals_loop(panel.run(fits, y="sales"), lambda x: fits[x].model.run(series(x).sales))
    save(tmp_path / "fits.npz", fits)
    pd.testing.assert_frame_equal(
        (fits := load(tmp_path / "fits.npz")).to_frame(), table.reset_index()
    )
    ahead = panel.forecast(fits, y="sales", steps=3)
    assert list(ahead)[:7] == [
        "store",
        "step",
        "date",
        "prediction",
        "prediction_std",
        "lower",
        "upper",
    ]
    for store, rows in ahead.groupby("store"):
        model = fits[store].model
        expected = model.forecast(model.run(series(store).sales).state, 3)
        assert (list(rows.step), list(rows.date)) == ([1, 2, 3], list(expected.to_frame().index))
        close(tuple(rows[["lower", "upper"]].to_numpy().T), expected.interval())


def test_bad_and_tiny_groups_spoil_no_other():
    spoilt = frame.assign(sales=frame.sales.where(frame.store != "s1", np.inf))
    spoilt = spoilt[(spoilt.store != "s2") | (spoilt.date == "2024-01-08")]
    few, whole = Panel(spoilt, "store", "date", "D"), panel.fit(LEVEL, y="sales").to_frame()
    with pytest.warns(
        UserWarning, match="2 of the 4 groups.*finite loss.*'s1'.*few samples.*'s2'"
    ) as heard:
        fits = few.fit(LEVEL, y="sales")
    assert len(heard) == 1
    pd.testing.assert_frame_equal(fits.to_frame().loc[[0, 3]], whole.loc[[0, 3]])
    assert fits.to_frame().loc[[1, 2]].iloc[:, 1:4].isna().all(axis=None)
    with pytest.warns(UserWarning, match="Without a fitted model, so NaN: 's1', 's2'"):
        found = few.run(fits, y="sales")
    assert found.level.isna().equals(spoilt.store.isin(["s1", "s2"]))


@slow
@pytest.mark.float64
def test_regressors_join_a_structural_model():
    def whole(store, model=LEVEL):
        return model + models.regression(series(store)[["price"]])

    fits, last = panel.fit(LEVEL, y="sales", X=["price"]), frame.groupby("store").date.max()
    close(fits["s1"].loglik, fit(whole("s1"), series("s1").sales).loglik)
    assert fits["s1"].summary().names[-1] == "price"
    close(fits.to_frame().price[1], fits["s1"].model.run(series("s1").sales).state.mean[1])
    equals_loop(panel.smooth(fits, y="sales"), lambda x: fits[x].model.smooth(series(x).sales))
    rows = [(x, last[x] + pd.Timedelta(days=k), k + 0.5) for k in (2, 0, 1, 3) for x in last.index]
    future = pd.DataFrame(rows[1:], columns=["store", "date", "price"]).assign(constant=1.0)
    with pytest.warns(UserWarning, match="future lacks, so NaN there: 's0'"):
        ahead = panel.forecast(fits, y="sales", steps=2, future=future)
    model = fits["s3"].model
    expected = model.forecast(model.run(series("s3").sales).state, 2, regressors=[[1.5], [2.5]])
    close(ahead.prediction[-2:].to_numpy(), expected.prediction)
    assert ahead.prediction.isna().tolist() == [False, True] + [False] * 6
    X, rls = ["constant", "price"], RLS(0.98)
    ahead = panel.forecast(rls, y="sales", X=X, steps=1, future=future)
    expected = rls.predict(rls.run(series("s3")[X], series("s3").sales).state, [1.0, 1.5])
    close((ahead.prediction[3], ahead.prediction_std[3] ** 2), expected)
    with pytest.raises(ValueError, match="Give both or neither"):
        panel.forecast(fits, y="sales", steps=2)


@slow
def test_one_model_is_learned_from_series_of_very_different_lengths(capsys):
    lengths = [40_000, 30, 50, 60, 40, 1]
    table = shops(lengths).assign(date=lambda x: (x.date - x.date.min()).dt.days)
    uneven, columns = Panel(table, "store", "date", 1), ["constant", "price"]
    pooled = uneven.fit(LEVEL, y="sales", pooled=True, progress=True)
    ys = [
        x.set_index("date").sales.reindex(range(x.date.min(), x.date.max() + 1))
        for _, x in table.groupby("store")
    ]
    padded = np.stack([np.pad(y, (0, 40_000 - len(y)), constant_values=np.nan) for y in ys])
    expected = fit(LEVEL, padded, pooled=True)
    close((pooled.model, pooled.result.bic), (expected.model, expected.bic), 1e-6)
    close(pooled.to_frame().loglik.sum(), expected.loglik)
    assert "rows" in capsys.readouterr().err
    with pytest.warns(UserWarning, match="not identified: 's5'"):
        found = uneven.run(RLS(UnitInterval(0.9)), y="sales", X=columns)
    own = table[table.store == "s0"].sort_values("date")
    close(
        found.price[(table.store == "s0") & (table.date == own.date.max())].item(),
        RLS(0.9).run(own[columns], own.sales).coef[-1, 1],
    )


def test_a_long_series_lengthens_no_other_batch():
    lengths = np.array([100_000] + [50] * 5000 + [600] * 3)
    batches = list(batching._batches(lengths, 1))
    assert sorted(np.concatenate([x.members for x in batches])) == list(range(len(lengths)))
    assert sum(x.width * lengths[x.members].max() for x in batches) < 1.1 * lengths.sum()
    assert len({(x.width, x.size) for x in batches}) == 3


@pytest.mark.parametrize(
    ("times", "freq"),
    [
        (pd.date_range("2024-01-31", periods=9, freq="ME"), "ME"),
        (pd.date_range("2024-01-01", periods=9, freq="QS"), "1q"),
        (pd.date_range("2024-01-01", periods=9, freq="MS") + pd.Timedelta(days=14), "1mo"),
        (pd.bdate_range("2024-01-04", periods=9), "B"),
        (pd.date_range("2024-01-03", periods=9, freq="7D"), "W"),
        (pd.date_range("2024-03-27", periods=9, tz="Europe/Paris"), "D"),
        (pd.date_range("2024-10-26 23:00", periods=9, freq="h", tz="Europe/Paris"), "h"),
        (pd.date_range("2024", periods=9).date, "D"),
        (pd.period_range("2024", periods=9, freq="M"), "M"),
        (pd.timedelta_range(0, periods=9, freq="10min"), pd.Timedelta(minutes=10)),
        (np.arange(1990, 2035, 5), 5),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
@pytest.mark.smoke
def test_an_absent_time_is_a_missing_sample(times, freq):
    y = np.array([1.0, 3, np.nan, np.nan, 2, 5, 4])
    table = pd.DataFrame({"a": 1, "b": "x", "t": times[:7], "y": y}).dropna()[::-1]
    ahead = Panel(table.set_index("b"), ["a", "b"], "t", freq).forecast(FIXED, "y", 2)
    pd.testing.assert_series_equal(ahead.t, pd.Series(times[7:], name="t"))
    close(ahead.prediction.to_numpy(), np.full(2, FIXED.run(y).mean[-1, 0]))


def test_columns_may_be_numbered_and_a_fine_frequency_is_doubted():
    numbered = frame.set_axis(range(5), axis=1)
    found = Panel(numbered, 0, 1, "D").run(RLS(0.98), y=4, X=[2, 3])
    close(
        found["3"].to_numpy(), panel.run(RLS(0.98), "sales", ["constant", "price"]).price.to_numpy()
    )
    with pytest.warns(UserWarning, match="always 24 or more steps"):
        Panel(frame, "store", "date", "h")


def test_without_a_frequency_each_row_is_a_step():
    plain = Panel(frame, "store", "date")
    with silently():
        found = plain.run(RLS(0.98), y="sales", X=["constant", "price"])
    own = series("s0").dropna()
    expected = RLS(0.98).run(own[["constant", "price"]], own.sales).coef[-1, 1]
    close(found.price[(frame.store == "s0") & (frame.date == own.index[-1])].item(), expected)
    hole = "'s0' have a hole between 2024-01-07 and 2024-01-10"
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match=hole):
        plain.run(FIXED + models.seasonal(7), y="sales")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Panel(pd.concat([frame, series("s2")[:1].reset_index()]), "store", "date"),
            "store=s2, date=2024-01-07 comes twice",
        ),
        (lambda: Panel(frame, "store", "date", "B"), "is off the steps of freq='B'"),
        (lambda: Panel(frame, "store", "date", "2D"), "is off the steps of freq='2D'"),
        (lambda: Panel(frame, "store", "date", "ms"), "would make"),
        (lambda: Panel(frame, "store", "date", "often"), "freq must be"),
        (lambda: Panel(frame, "shop", "date"), "no column 'shop'"),
        (lambda: Panel(frame.assign(store=None), "store", "date"), "'store' is empty in row 0"),
        (lambda: Panel(frame.assign(date="1/2/24"), "store", "date"), "Parse it first"),
        (lambda: panel.run(RLS(), y="sales"), "X must name"),
        (lambda: panel.run(FIXED, y="store"), "must hold numbers"),
        (lambda: panel.run(FIXED, y=frame.sales), "y must be a column's name"),
        (lambda: panel.run(FIXED + models.regression([1.0]), y="sales"), "name its columns as X"),
        (lambda: panel.smooth(RLS(), y="sales", X="price"), "a Kalman filter"),
        (lambda: panel.run(Kalman(1, 1, 1, 1), y="sales", weights="price"), "a regression"),
    ],
)
def test_what_cannot_be_meant_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
