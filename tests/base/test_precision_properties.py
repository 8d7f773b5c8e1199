"""At any offset and in any units, JAX's defaults give the float64 results, rounded once.

The other tests hold the float64 results to their oracles.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrls
from jaxrls import LMS, RLS, ExtendedKalman, Gaussian, Kalman, Positive, UnscentedKalman, models
from jaxrls.forgetting import Adaptive, Directional, Resetting, Stabilized, Window
from jaxrls.robust import Gate, Huber, StudentT

from ..support import FORMS

STEPS, SEEDS = 40, range(24)
TREND, KEY = [[1, 1], [0, 1]], jax.random.key(0)


def draw(seed):
    """Parameters and data in float32. The first seeds have the largest offset, in extreme units."""
    rng = np.random.default_rng(seed)
    unit, other = 10.0 ** rng.uniform(-9, 9, 2)
    offset, shift = 10.0 ** rng.uniform([0, 0], [6, 4]) * rng.choice([-1, 1], 2)
    if seed < 3:
        unit, offset = [1e-9, 1, 1e9][seed], 1e6
    z, level = rng.normal(size=(STEPS, 2)), 0.3 * rng.normal(size=STEPS).cumsum()
    y = unit * (offset + level + z.sum(axis=1) + rng.normal(size=STEPS))
    y[rng.integers(5, STEPS, 2)] = np.nan
    found = {
        "X": np.c_[np.ones(STEPS), other * (z[:, 0] + shift), z[:, 1]],
        "y": y,
        "factor": rng.uniform(0.9, 0.99),
        "q": 0.1 * unit**2,
        "r": 3 * unit**2,
        "level": unit * offset,
        "unit": unit,
        "prior": np.array([1 + shift**2, other**-2, 1]),
    }
    return {name: np.float32(x) for name, x in found.items()}


def regress(build):
    def work(p):
        out = build(p).run(p["X"], p["y"])
        return out, [out.coef[-1], out.error[5:], out.loglik]

    return work


def prior(p):
    return Gaussian(jnp.stack([p["level"], 0, 0]), p["prior"])


def filtering(build, **options):
    def work(p):
        out = build(p).run(p["y"], **options)
        return out, [out.mean[2:], out.cov[-1], out.error[2:], out.loglik]

    return work


def smoothing(**options):
    def work(p):
        out = trend(p).smooth(p["y"], **options)
        return out, [out.mean, out.cov, out.loglik]

    return work


def trend(p, **options):
    return Kalman(TREND, [1, 0], p["q"], p["r"], **options)


def nonlinear(kind):
    def build(p):
        def move(x):
            return x + jnp.stack([p["unit"] * jnp.tanh(x[1] / p["unit"]), 0])

        start = Gaussian(jnp.stack([p["level"], 0]), p["r"])
        return kind(move, lambda x: x[0], p["q"], p["r"], prior=start)

    return filtering(build)


def parts(p):
    return models.local_level(p["q"]) + models.seasonal(4, p["q"]) + models.noise(p["r"])


def forecast(p):
    out = trend(p).forecast(trend(p).run(p["y"]).state, 5)
    return out, [out.mean, out.variance]


def sample(p):
    out = trend(p).sample(KEY, 5, state=trend(p).run(p["y"]).state)
    return out, [out.states, out.observations]


def batch(solve):
    def work(p):
        out = solve(p)
        return out, [out.coef, out.r2]

    return work


def curve(p):
    x, start = jnp.arange(STEPS) / 32, jnp.stack([p["level"], p["unit"]])
    return jaxrls.curve_fit(lambda c, x: c[0] + c[1] * x**2, start, x, p["y"])


WORK = {
    **{f"rls-{x}": regress(lambda p, x=x: RLS(p["factor"], form=x)) for x in ["qr", *FORMS]},
    "window": regress(lambda p: RLS(Window(12))),
    "directional": regress(lambda p: RLS(Directional(p["factor"]))),
    "stabilized": regress(lambda p: RLS(Stabilized(p["factor"]), prior=prior(p))),
    "resetting": regress(lambda p: RLS(Resetting(p["factor"], to=p["prior"], every=15))),
    "adaptive": regress(lambda p: RLS(Adaptive(p["factor"], rate=2**-10))),
    "rls-huber": regress(lambda p: RLS(p["factor"], robust=Huber(1.5))),
    "nlms": regress(lambda p: LMS(p["factor"], normalized=True)),
    **{f"kalman-{x}": filtering(lambda p, x=x: trend(p, form=x)) for x in FORMS},
    "gate": filtering(lambda p: trend(p, robust=Gate())),
    "student": filtering(lambda p: trend(p, robust=StudentT())),
    "steady": filtering(lambda p: trend(p).steady_state()),
    "parallel": filtering(trend, parallel=True),
    "extended": nonlinear(ExtendedKalman),
    "unscented": nonlinear(UnscentedKalman),
    "parts": filtering(parts),
    "arima": filtering(lambda p: models.arima((1, 1, 1), ar=p["factor"], ma=0.5, variance=p["r"])),
    "smoother": smoothing(),
    "forecast": forecast,
    "sample": sample,
    "lstsq": batch(lambda p: jaxrls.lstsq(p["X"], p["y"])),
    "lasso": batch(lambda p: jaxrls.lasso(p["X"], p["y"], jnp.stack([0, 0, p["unit"] / 8]))),
    "total": batch(lambda p: jaxrls.total_lstsq(p["X"][:, 2:], p["y"])),
    "curve": batch(curve),
}
QUICK = "rls-qr", "kalman-joseph", "lstsq"


def in_both_settings(function):
    """For each seed, the results by default and those in float64 from the same numbers."""
    function = jax.jit(function)
    for seed in SEEDS:
        p = draw(seed)
        found = jax.device_get(function(p))
        with jax.enable_x64(True):
            expected = jax.device_get(function(jax.tree.map(np.float64, p)))
        yield seed, found, expected


def rounded_once(found, expected, seed, tolerance=3e-7):
    for (path, a), b in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert (a.dtype, b.dtype) == (np.float32, np.float64)
        size = np.abs(b).max(
            axis=0 if b.ndim and len(b) > 3 else (), where=np.isfinite(b), initial=0
        )
        with np.errstate(over="ignore", invalid="ignore"):
            same = (a == np.float32(b)) | (np.isnan(a) & np.isnan(b))
            near = np.abs(a - b) <= tolerance * size + 1.2e-38
        assert np.all(same | near), (seed, path, a[~(same | near)], b[~(same | near)])


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in WORK]
)
def test_values_and_gradients(name):
    def first_and_last(p):
        out, values = WORK[name](p)
        loss = values[-1] if name.split("-")[0] != "nlms" else values[0]
        return loss.ravel()[-1], (out.ok, values)

    for seed, (slopes, (ok, values)), (exact, (fine, expected)) in in_both_settings(
        jax.grad(first_and_last, has_aux=True)
    ):
        assert ok and fine, seed  # noqa: PT018
        assert any(x.any() for x in exact.values())
        rounded_once(values, expected, seed)
        # A steady filter's gain is the result of a call of its own, and so is rounded first.
        rounded_once(slopes, exact, seed, 1e-5 if name == "steady" else 1e-6)


@pytest.mark.slow
def test_fits():
    def work(p):
        found = jaxrls.fit(Kalman(1, 1, Positive(p["q"]), Positive(p["r"])), p["y"])
        return found.converged, found.loss, found.model.observation_cov

    for seed, (converged, *found), (_, *expected) in in_both_settings(work):
        assert converged, seed
        rounded_once(found, expected, seed, 1e-5)
