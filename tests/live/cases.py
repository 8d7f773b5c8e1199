"""Models with their data, for streams and for C. Each gives `Case`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrls import (
    LMS,
    RLS,
    ExtendedKalman,
    Free,
    Gaussian,
    Kalman,
    PerStep,
    Positive,
    UnscentedKalman,
    basis,
    discretize,
    models,
)
from jaxrls.forgetting import Directional, Window
from jaxrls.robust import Gate, Huber, StudentT

from ..estimators import ESTIMATORS, data_for
from ..support import regression, state_space

STEPS = 120


class Case(NamedTuple):
    """`varying` has the entries of the model's `PerStep`s, and any weights, by their keywords."""

    model: Any
    data: tuple
    varying: dict = {}

    def run(self, **options):
        weights = {"weights": self.varying["weight"]} if "weight" in self.varying else {}
        return self.model.run(*self.data, **weights, **options)

    def samples(self):
        for t in range(len(self.data[0])):
            yield [x[t] for x in self.data], {name: x[t] for name, x in self.varying.items()}

    def at(self, dtype):
        def cast(x):
            kind = np.promote_types(dtype, "F") if np.iscomplexobj(x) else dtype
            return x.astype(kind) if eqx.is_inexact_array(x) else x

        return jax.tree.map(cast, self)


def track(steps=STEPS):
    """Uneven times, and fixes with gaps and a few outliers."""
    rng = np.random.default_rng(0)
    dt = rng.uniform(0.05, 0.5, steps)
    y = np.cumsum(dt)[:, None] * [2.0, -1.0] + rng.normal(0, 0.5, (steps, 2))
    y[rng.random(y.shape) < 0.15], y[20::25] = np.nan, 80.0
    return dt, y


def gated_tracker():
    dt, y = track()
    R = np.where(np.arange(STEPS) % 3, 0.25, 1.0)
    model = models.constant_velocity(2, 0.1, dt=PerStep(dt)) + models.noise(PerStep(R))
    return Case(model.using(robust=Gate(4.0)), (y,), {"dt": dt, "noise_variance": R})


def radar(kind=ExtendedKalman):
    dt, y = track()
    seen = np.c_[np.hypot(y[:, 0] + 5, y[:, 1]), np.arctan2(y[:, 1], y[:, 0] + 5)]
    seen[20::25] = np.nan

    def move(x, dt):
        return jnp.concatenate([x[:2] + dt * x[2:], x[2:] * jnp.exp(-0.01 * dt)])

    def sense(x, _):
        return jnp.stack([jnp.linalg.norm(x[:2]), jnp.arctan2(x[1], x[0])])

    prior = Gaussian([5.0, 0.0, 0.0, 0.0], 4.0)
    return Case(kind(move, sense, 0.01, [0.25, 0.01], prior=prior, angles=[1]), (seen, dt))


def curve(features, **options):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, STEPS)
    y = np.sin(2 * x) + 0.1 * rng.normal(size=STEPS)
    x[7], y[30] = np.nan, np.nan
    return Case(RLS(0.99, basis=features, prior=Gaussian(0.0, 10.0), **options), (x, y))


def learned_basis():
    return curve(basis.Constant() + basis.RBF(Free(np.linspace(-2, 2, 4)), Positive(0.8)))


def network():
    mlp = eqx.nn.MLP("scalar", 4, 32, 2, jax.nn.gelu, key=jax.random.key(0))
    return curve(Free(mlp))


def window(size=25, steps=STEPS):
    X, y = regression(steps, gaps=True)
    y[40] = 1e4
    weights = np.where(np.arange(steps) % 7, np.linspace(1, 2, steps), 0)
    return Case(RLS(Window(size)), (X, y), {"weight": weights})


def sensors():
    F, H, Q, R, y = state_space(steps=STEPS)
    scales = np.random.default_rng(1).uniform(0.5, 1.0, (3, STEPS, 1, 1))
    varying = dict(zip(["transition", "observation", "observation_cov"], [F, H, R], strict=True))
    varying = {name: scale * x for (name, x), scale in zip(varying.items(), scales, strict=True)}
    varying["observation"][::4, 0] = np.nan
    return Case(Kalman(process_cov=Q, **{k: PerStep(x) for k, x in varying.items()}), (y,), varying)


def seasons(model, **varying):
    rng, t = np.random.default_rng(0), np.arange(STEPS)
    y = 0.1 * t + np.sin(2 * np.pi * t / 12) + 0.3 * rng.normal(size=STEPS)
    return Case(model, (np.where(t % 17 == 16, np.nan, y),), varying)


def with_regressors():
    X = regression(STEPS, gaps=True)[0]
    return seasons(models.local_level(0.1) + models.regression(X) + models.noise(0.2), X=X)


def regressions(model, n=3, **varying):
    return Case(model, regression(STEPS, n, gaps=True), varying)


def complex_outputs():
    rng = np.random.default_rng(0)
    X, y = (rng.normal(size=(STEPS, n, 2)) @ [1, 1j] for n in (3, 2))
    return Case(RLS(0.98), (X, y))


def vectors():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(STEPS, 2, 3)), rng.normal(size=(STEPS, 2))
    return Case(RLS(Window(9), noise_cov=[[1.0, 0.5], [0.5, 2.0]]), (X, y))


def continuous():
    dt, y = track()

    def move(x, dt):
        return discretize(jnp.array([[0, 1], [-0.1, -0.2]], x.dtype), 0.1, dt).transition @ x

    model = ExtendedKalman(move, lambda x, _: x[0], 0.1, 1.0, prior=Gaussian([0.0, 0.0], 1.0))
    return Case(model, (y[:, 0], dt))


def dense(n, m, **options):
    *matrices, y = state_space(n, m, STEPS)
    return Case(Kalman(*matrices, **options), (y,))


def steady():
    case = dense(3, 2, control=np.ones(3))
    return Case(case.model.steady_state(), (*case.data, np.linspace(0, 1, STEPS)))


def from_table(name):
    model = ESTIMATORS[name](0.9)
    varying = {"per-step": "forgetting", "parts": "dt"}.get(name)
    rows = [x.array for x in jax.tree.leaves(model, _is_per_step) if _is_per_step(x)]
    return Case(model, data_for(model), {varying: np.asarray(rows[0])} if rows else {})


def _is_per_step(x):
    return isinstance(x, PerStep)


FACTORS = np.linspace(0.9, 1, STEPS)
USUAL = {
    "gate": gated_tracker,
    "extended": radar,
    "learned-basis": learned_basis,
    "window": window,
}
OTHERS = {
    **{f"table-{name}": lambda name=name: from_table(name) for name in ESTIMATORS},
    "sensors": sensors,
    "unscented": lambda: radar(UnscentedKalman),
    "network": network,
    "long-window": lambda: window(100, 450),
    "seasons": lambda: seasons(
        models.local_linear_trend(0.1, 0.01, damping=0.9) + models.seasonal(12) + models.noise()
    ),
    "airline": lambda: seasons(models.arima((1, 1, 1), (0, 1, 1, 12), ma=-0.4, seasonal_ma=-0.6)),
    "regressors": with_regressors,
    "huber": lambda: regressions(RLS(0.98, robust=Huber())),
    "student": lambda: dense(3, 2, robust=StudentT()),
    "constrained": lambda: regressions(RLS(0.98, constraints=(np.ones(3), 6.0))),
    "factor": lambda: regressions(RLS(Directional(PerStep(FACTORS))), forgetting=FACTORS),
    "step-size": lambda: regressions(LMS(PerStep(FACTORS / 20)), step_size=FACTORS / 20),
    "wide": lambda: regressions(RLS(0.99), 30),
    "complex": complex_outputs,
    "vectors": vectors,
    "continuous": continuous,
    "dense": lambda: dense(20, 6),
    "steady": steady,
}
