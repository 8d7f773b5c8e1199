"""Time one piece of work in a new process. It uses only what the first release already had."""

import sys
import time
import timeit
import warnings

import numpy as np

import jaxrls
from jaxrls import RLS, Kalman, Positive, models

rng = np.random.default_rng(0)
LENGTHS = rng.permutation(np.linspace(100, 2000, 20).astype(int))


def level():
    return Kalman(1.0, 1.0, Positive(1.0), Positive(1.0))


def parts():
    return models.local_linear_trend() + models.seasonal(12) + models.noise()


def walk(steps):
    return rng.normal(size=steps).cumsum() / 2 + rng.normal(size=steps)


def monthly(steps):
    trend = (0.05 * rng.normal(size=steps).cumsum() + 0.5 * rng.normal(size=steps)).cumsum()
    return trend + np.resize(3 * rng.normal(size=12), steps) + rng.normal(size=steps)


def regression(steps):
    return rng.normal(size=(steps, 4)), rng.normal(size=steps)


def run(model, y):
    return model.run(y).loglik


def smooth(model, y):
    return model.smooth(y).loglik


def fit(model, y):
    return jaxrls.fit(model, y).loss


# name: the model, the call, the series
WORK = {
    "nile": (level, fit, lambda: [jaxrls.datasets.nile().values]),
    "seasonal": (parts, fit, lambda: [monthly(144)]),
    "runs": (level, run, lambda: map(walk, LENGTHS)),
    "smooths": (level, smooth, lambda: map(walk, LENGTHS)),
    "fits": (level, fit, lambda: map(walk, LENGTHS)),
    "seasonal-runs": (parts, run, lambda: map(monthly, LENGTHS)),
    "seasonal-smooths": (parts, smooth, lambda: map(monthly, LENGTHS)),
    "rls-runs": (RLS, lambda rls, Xy: rls.run(*Xy).loglik, lambda: map(regression, LENGTHS)),
}


def timed(name):
    """A number to compare, and the seconds that it took."""
    if name == "build":
        return len(parts().state_names), np.median(timeit.repeat(parts, number=1, repeat=50))
    build, call, series = WORK[name]
    series, start = list(series()), time.perf_counter()
    model = build()
    return sum(float(call(model, y)) for y in series), time.perf_counter() - start


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(*timed(sys.argv[1]))
