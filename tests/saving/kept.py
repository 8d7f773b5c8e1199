"""What the files in `tests/saved/` hold. They stand for what users have saved.

`python -m tests.saving.kept VERSION` writes them for a new format version, and never writes
over one. It uses public names alone, so that any release can run it.
"""

import sys
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxrls
from jaxrls import (
    LMS,
    RLS,
    Covariance,
    ExtendedKalman,
    Free,
    Gaussian,
    Kalman,
    PerStep,
    Positive,
    UnitInterval,
    basis,
    models,
)
from jaxrls.forgetting import Adaptive, Directional, Resetting, Stabilized, Strategy, Window

from ..support import FORMS, ROOT, N, T, regression, state_space

KEPT = ROOT / "tests" / "saved"
#: The samples after which each stream's state is kept: at the start, unidentified, and mid-way.
STOPS = 0, 1, 10


class Anchored(Strategy):
    """A user's strategy, whose memory holds a belief."""

    factor: jax.Array

    def init(self, prior):
        return {"prior": prior, "steps": jnp.zeros((), jnp.int32)}

    def forget(self, belief, memory, X):
        back = belief.restart(memory["prior"].cov)
        due = memory["steps"] % 8 == 7
        belief = jax.tree.map(lambda a, b: jnp.where(due, a, b), back, belief.discount(self.factor))
        return belief, {**memory, "steps": memory["steps"] + 1}


class Decay(basis.Basis):
    """A user's basis, which holds one of the library's wrappers."""

    rates: Any

    def features(self, x):
        return jnp.exp(-self.rates * x**2)


class Checkpoint(NamedTuple):
    """A user's container, which holds the library's models and states."""

    models: dict
    states: dict
    results: list


def swing(x, u):
    return 0.9 * jnp.sin(x[::-1]) + u


def sense(x, u):
    return x[:2] + 0.1 * x[2] ** 2


def streams(a=0.9):
    """Each model with its data. Another `a` gives templates, with other numbers in them."""
    rng, prior = np.random.default_rng(0), Gaussian(0.1, 4 * a)
    (X, y), (F, H, Q, R, Y) = regression(gaps=True), state_space()
    u, factors = np.sin(np.arange(T)), a * np.linspace(1, 1.1, T)
    Z, level = rng.normal(size=(T, 2, N)), np.cumsum(u) + Y[:, 0]
    network = eqx.nn.MLP("scalar", 2, 3, 1, jnp.tanh, key=jax.random.key(int(10 * a)))
    bumps = basis.RBF(Free([-1.0, 1.0]), Positive(a)) + basis.Sigmoid([a], 0.5) + basis.Constant()
    knots = basis.ReLU([0.0]) + basis.Step([0.5]) + basis.Fourier(7.0) + basis.Linear()
    seasons = models.local_linear_trend(a, 0.01) + models.seasonal(4, 0.1) + models.noise()
    mixed = models.local_level(a) + models.seasonal(7.5, 0.1, harmonics=1) + models.noise(0.5)
    mixed += models.autoregressive([0.5, -0.2]) + models.regression(np.nan_to_num(X[:, 0]))
    regressions = {
        **{f"rls-{form}": RLS(a, form=form) for form in ["qr", *FORMS]},
        "per-step": RLS(PerStep(factors), prior=prior, noise_cov=PerStep(factors)),
        "wrapped": RLS(UnitInterval(a), prior=Gaussian(Free(np.ones(N)), Covariance(Q))),
        "window": RLS(Window(5)),
        "window-prior": RLS(Window(6), prior=prior),
        "resetting": RLS(Resetting(a, to=2.0, every=7)),
        "resetting-sqrt": RLS(Resetting(a, to=0.3, max_trace=1.0), prior=prior, form="sqrt"),
        "directional": RLS(Directional(a)),
        "directional-standard": RLS(Directional(a), prior=prior, form="standard"),
        "stabilized": RLS(Stabilized(a), prior=prior),
        "stabilized-information": RLS(Stabilized(a), prior=prior, form="information"),
        **{
            f"adaptive-{form}": RLS(Adaptive(a, rate=0.001), form=form)
            for form in ["qr", "joseph", "sqrt"]
        },
        "own-qr": RLS(Anchored(jnp.array(a)), prior=prior),
        "own-joseph": RLS(Anchored(jnp.array(a)), prior=prior, form="joseph"),
        "lms": LMS(a / 10),
        "nlms": LMS(a, normalized=True),
    }
    return {
        **{name: (model, (X, y)) for name, model in regressions.items()},
        "float32": (RLS(a), (np.float32(X), np.float32(y))),
        "complex": (RLS(a), (X + 1j * Z[:, 0], y + 0j)),
        "outputs": (RLS(a), (X, np.column_stack([y, 2 * y + u]))),
        "lms-outputs": (LMS(a / 10), (X, np.column_stack([y, 2 * y + u]))),
        "vectors": (RLS(a, noise_cov=R), (Z, Y)),
        "bumps": (RLS(a, prior=prior, basis=bumps + basis.Polynomial(powers=[2])), (X[:, 1], y)),
        "knots": (LMS(a / 10, basis=knots + basis.Polynomial(2)), (X[:, 1], y)),
        "own-basis": (RLS(a, basis=Decay(Positive([a])) + Free(network)), (X[:, 1], y)),
        **{f"kalman-{form}": (Kalman(F, H, a * Q, R, form=form), (Y,)) for form in FORMS},
        "driven": (
            Kalman(
                PerStep(factors[:, None, None] * F),
                H,
                Positive(np.full(N, a)),
                R,
                prior=Gaussian(np.ones(N), [np.inf, 1, 2]),
                control=[1.0, 0, 2],
                feedthrough=[0.0, 1],
                first_step="update",
            ),
            (Y, u),
        ),
        "extended": (ExtendedKalman(swing, sense, a, R, prior=Gaussian([0.1] * N, 1.0)), (Y, u)),
        "steady": (Kalman(F, H, a * Q, R).steady_state(), (Y,)),
        "seasons": (seasons, (level,)),
        "seasons-using": (seasons.using(prior=prior, form="sqrt"), (level,)),
        "mixed": (mixed, (level,)),
        "velocity": (models.constant_velocity(2, a, dt=PerStep(factors)) + models.noise(R), (Y,)),
        "acceleration": (models.constant_acceleration(1, a) + models.noise(1.0), (level,)),
        "steady-parts": ((models.local_level(a) + models.noise(1.0)).steady_state(), (level,)),
    }


def guarded():
    """Streams that are cut in half while a guard is at work, so its memory must be in the file."""
    rng = np.random.default_rng(0)
    X, noise = rng.normal(size=(2000, N)), 0.1 * rng.normal(size=2000)
    late = np.arange(2000)[:, None] >= 200
    inputs = {
        "stuck": (RLS(0.9), np.where(late, [1e-4, 1, -2], X)),
        "far": (RLS(), np.float32([0, 1000, 0] + X * [0, 1, 1] + [1, 0, 0])),
        "silent": (LMS(0.5, normalized=True), np.where(late, 1e-6 * X, X)),
        "regularized": (LMS(0.5, normalized=True, regularization=0.1), X),
    }
    return {
        name: (model, X, (X.sum(axis=1) + noise).astype(X.dtype))
        for name, (model, X) in inputs.items()
    }


def guards():
    halves = {
        name: (model, model.run(X[:1000], y[:1000]).state)
        for name, (model, X, y) in guarded().items()
    }
    X, y = regression()
    named = jaxrls.lstsq(pd.DataFrame(X, columns=["a", "b", "c"]), y)
    return {"halves": halves, "named": named, "masked": np.ma.masked_less([1.0, -1, 2], 0)}


def sensors():
    """Streams with a rule, angles or constraints, cut in the middle of a rule's streak."""
    (X, y), Y = regression(), state_space()[-1]
    spike, robust = 40.0 * (np.arange(T) >= 8), jaxrls.robust
    angles = {"angles": [1], "state_angles": [0], "prior": Gaussian([0.1] * N, 1.0)}
    return {
        "gate": (RLS(0.9, robust=robust.Gate(), constraints=([1, 1, 0], 3.0)), (X, y + spike)),
        "huber": (Kalman(1.0, 1.0, 0.1, 1.0, robust=robust.Huber()), (X[:, 0] + spike,)),
        "student": (
            jaxrls.UnscentedKalman(swing, sense, 0.1, 0.5, robust=robust.StudentT(), **angles),
            (Y, y),
        ),
    }


def sensor_file():
    saved = {
        name: {
            "model": model,
            "state": run(model, data, None, 0, STOPS[-1]).state,
            "whole": run(model, data, None, 0, T),
        }
        for name, (model, data) in sensors().items()
    }
    fit = jaxrls.lstsq(*regression(), constraints=([1, 1, 0], 3.0))
    return saved | {"lstsq": fit, "steps": jaxrls.discretize(-1.0, 1.0, PerStep([0.5, 1.0]))}


def tables():
    """Models, fits and states that have names, tests and an R² to keep."""
    (X, y), cycle = regression(), models.cycle(Positive(8.0), damping=0.9)
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=y, shop=np.arange(T) % 2, t=range(T))
    level = models.local_level() + models.noise()
    return {
        "model": models.arima((1, 1, 1)) + cycle + models.local_linear_trend(damping=0.8),
        "lstsq": jaxrls.lstsq(frame[["a", "b"]], frame.y, cov_type="HAC", lags=2),
        "state": RLS(Window(7)).run(X[:10], y[:10]).state,
        "fits": jaxrls.Panel(frame, "shop", "t").fit(level, "y", ["a"]),
    }


def far_streams():
    """Streams far from zero, for JAX's default settings."""
    (X, y), level = regression(), models.local_level(0.01) + models.noise(1.0)
    X, y = np.float32(X + [0, 100, 0]), np.float32(y + 1000)
    return {
        "qr": (RLS(0.9), (X, y)),
        "joseph": (RLS(0.9, form="joseph"), (X, y)),
        "window": (RLS(Window(6)), (X, y)),
        "lms": (LMS(0.5, normalized=True), (X, y)),
        "kalman": (level, (y,)),
    }


def halfway():
    """Their states. Those in `single-3.npz` are from commit 9e7eb8b, which worked in float32."""
    states = {
        name: model.run(*(x[:12] for x in data)).state
        for name, (model, data) in far_streams().items()
    }
    return states | {"lstsq": jaxrls.lstsq(*far_streams()["qr"][1])}


def digits():
    """Whatever keeps float64 digits under JAX's default settings, and a requested precision."""
    (X, y), clock = regression(), np.c_[np.ones(T), 1.7e9 + np.arange(T)]
    return halfway() | {
        "clock": (jaxrls.lstsq(clock, y), models.regression(clock) + models.noise(1.0)),
        "requested": (model := RLS(0.9, precision="float32"), model.run(X, y).state),
    }


def run(model, data, state, start, stop):
    """Samples `start` to `stop`, padded so that each stream compiles once."""
    order = np.roll(np.arange(T), -start)
    keep = {LMS: ["gain"], RLS: ["cov", "gain", "noise_var"]}.get(
        type(model), ["gain", "predicted_cov", "predicted_mean"]
    )
    return model.at(order).run(
        *(x[order] for x in data), state=state, length=stop - start, keep=keep
    )


def results():
    """One of each result that no stream gives, and trees that no constructor would take."""
    (X, y), (F, H, Q, R, Y) = regression(gaps=True), state_space()
    nile, key = jaxrls.datasets.nile().values, jax.random.key(0)
    kalman = Kalman(F, H, Q, R, prior=Gaussian(0.0, 1.0))
    level = models.local_level() + models.noise()
    return {
        "lstsq": jaxrls.lstsq(X, y, ridge=0.1),
        "lstsq-basis": jaxrls.lstsq(X[:, 1], y, noise_cov=2.0, basis=basis.Polynomial(2)),
        "lasso": jaxrls.lasso(X, y, 0.1),
        "total": jaxrls.total_lstsq(X, y),
        "curve": jaxrls.curve_fit(lambda p, x: p["slope"] * x, {"slope": 1.0}, X[:, 2], y),
        "smooth": kalman.smooth(Y),
        "forecast": kalman.forecast(kalman.init(), 3),
        "sample": kalman.sample(key, 3),
        "row": kalman.step(kalman.init(), Y[2])[1],
        "update": jaxrls.update(kalman.prior, H, Y[2], R),
        "diagnostics": jaxrls.diagnose(Kalman(1.0, 1.0, 1469.1, 15099.0).run(nile)),
        "fit": jaxrls.fit(level, nile, stderr=True),
        "fit-rls": jaxrls.fit(RLS(UnitInterval(0.9), prior=kalman.prior), X, y, stderr=True),
        "fits": jax.vmap(lambda y: jaxrls.fit(Kalman(1.0, 1.0, Positive(1.0), 1e4), y))(
            np.stack([nile, 2 * nile])
        ),
        "batch": jax.vmap(lambda a: RLS(a, form="joseph").run(X, y, length=2))(np.array([0.8, 1])),
        "gradient": jax.grad(lambda model: model.loss(nile))(level),
    }


def checkpoint(saved_streams, saved_results):
    return Checkpoint(
        {name: stream["model"] for name, stream in saved_streams.items()},
        {name: stream["states"][1:] for name, stream in saved_streams.items()},
        [saved_results[name] for name in ("lstsq-basis", "fit", "smooth", "batch")],
    )


def write(version):
    saved = {}
    for name, (model, data) in streams().items():
        states = [run(model, data, None, 0, stop).state for stop in STOPS]
        whole = run(model, data, None, 0, T)
        assert whole.ok, name
        saved[name] = {"model": model, "data": data, "states": states, "whole": whole}
    others = results()
    files = {"streams": saved, "others": others, "checkpoint": checkpoint(saved, others)}
    files |= {"guards": guards(), "sensors": sensor_file(), "tables": tables()}
    with jax.enable_x64(False):
        files["digits"] = digits()
    for kind, tree in files.items():
        if not (path := KEPT / f"{kind}-{version}.npz").exists():
            jaxrls.save(path, tree)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(int(sys.argv[1]))
