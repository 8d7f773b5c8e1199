"""Many fits of forecasting models: against statsforecast, and statsmodels group by group."""

import sys
import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxrls
from jaxrls import models

from .harness import Race, on_one_core, precision


def airline_fits():
    from statsforecast.models import ARIMA

    rng, orders = np.random.default_rng(0), ((0, 1, 1), (0, 1, 1, 12))
    e = 0.04 * rng.normal(size=(256, 157))
    differences = e[:, 13:] - 0.4 * e[:, 12:-1] - 0.56 * (e[:, 1:-12] - 0.4 * e[:, :-13])
    ys = differences.reshape(256, 12, 12).cumsum(axis=1).reshape(256, 144).cumsum(axis=1)
    ys += 5 + 0.1 * np.tile(rng.normal(size=(256, 12)), 12)

    @jax.jit
    @jax.vmap
    def fitted(y):
        part = jaxrls.fit(models.arima(*orders).using(precision=precision.get()), y).model["arima"]
        return jax.numpy.concatenate([part.ma, part.seasonal_ma, part.variance[None]])

    def theirs():
        peer = ARIMA(order=orders[0], seasonal_order=orders[1][:3], season_length=12)
        with warnings.catch_warnings(action="ignore"):
            fits = (peer.fit(y).model_ for y in ys)
            return np.array([[*fit["coef"].values(), fit["sigma2"]] for fit in fits])

    def ours():
        return fitted(ys)

    @jax.vmap
    def losses(x, y):
        return models.arima(*orders, ma=x[0], seasonal_ma=x[1], variance=x[2]).loss(y)

    # Its search stops a little short, so it is the losses that are compared, and none may be lower.
    def mean_loss(values):
        assert np.all(losses(values, ys) >= losses(ours(), ys) - 1e-6)
        return losses(values, ys).mean()

    return Race(ours, theirs, len(ys), on_one_core(ours), 1e-2, rounds=3, compare=mean_loss)


def long_table():
    rng = np.random.default_rng(0)
    lengths = rng.integers(50, 301, 2000)
    columns = {
        "store": np.repeat([f"store {i}" for i in range(len(lengths))], lengths).astype(object),
        "date": np.concatenate([np.datetime64("2020-01-01") + np.arange(n) for n in lengths]),
        "y": np.concatenate(
            [rng.normal(size=n).cumsum() / 2 + rng.normal(size=n) for n in lengths]
        ),
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


def our_table(frame):
    panel = jaxrls.Panel(frame, by="store", time="date", freq="D")
    model = (models.local_level() + models.noise()).using(precision=precision.get())
    return panel.fit(model, y="y").to_frame()


def their_table(frame):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    rows = []
    with warnings.catch_warnings(action="ignore"):
        for store, group in frame.sort_values("date").groupby("store"):
            model = UnobservedComponents(group.y.to_numpy(), "llevel")
            rows.append((store, *model.fit(disp=False, return_params=True)[::-1]))
    return pd.DataFrame(rows, columns=["store", "level.variance", "noise.variance"])


def variances(table):
    return table[["level.variance", "noise.variance"]].to_numpy()


def panel_fits():
    frame = long_table()
    sides = lambda: our_table(frame), lambda: their_table(frame)  # noqa: E731
    return Race(*sides, frame.store.nunique(), tolerance=1e-2, rounds=6, compare=variances)


if __name__ == "__main__":
    import statsmodels.tsa.statespace.structural as _  # noqa: F401

    frame, start = long_table(), time.perf_counter()
    table = (our_table if sys.argv[1] == "ours" else their_table)(frame)
    print(variances(table).mean(), time.perf_counter() - start)
