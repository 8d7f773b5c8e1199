"""Time large batches on a GPU beside their peers, and the README's examples beside the CPU.

Name rows, or `everyday`, to run only those. `--series=N` makes every batch that small.
"""

import argparse
import functools
import os
import pathlib
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrls

from . import harness, kalman, regression

STEPS = 500
ROOT = pathlib.Path(__file__).parents[1]


def normal(*shape):
    return (
        np.random.default_rng(0).standard_normal(shape, np.float32).astype(jnp.result_type(float))
    )


def spread(series, low, high):
    return np.linspace(low, high, series, dtype=jnp.result_type(float))


def filters(series, n, m, ours, theirs):
    """Ours and the peer's for one series, and the arguments of a batch, each with its own noise."""
    F, H, Q, R, _ = (np.asarray(x) for x in kalman.problem(n, m, 1))
    sides = (
        lambda Q, R, y: ours(kalman.model(F, H, Q, R), y),
        lambda Q, R, y: theirs(F, H, Q, R, y),
    )
    scales = spread(series, 0.5, 2)[:, None, None]
    return *sides, (scales * Q, scales[::-1] * R, normal(series, STEPS, m))


def likelihood(series, n=4, m=2):
    def theirs(*args):
        return kalman.dynamax("lgssm_filter", *args).marginal_loglik

    return filters(series, n, m, lambda model, y: model.run(y).loglik, theirs)


def gradient(series):
    def differentiated(side):
        return lambda *args: kalman.symmetric(jax.value_and_grad(side, (0, 1))(*args))

    *sides, arguments = likelihood(series)
    return *map(differentiated, sides), arguments


def smoother(series):
    def ours(model, y):
        out = model.smooth(y)
        return out.mean, out.cov

    def theirs(*args):
        out = kalman.dynamax("lgssm_smoother", *args)
        return out.smoothed_means, out.smoothed_covariances

    return filters(series, 4, 2, ours, theirs)


def one_model(series):
    *matrices, _ = (np.asarray(x) for x in kalman.problem(4, 2, 1))

    def ours(y):
        out = kalman.model(*matrices).run(y)
        return out.mean, out.loglik

    def theirs(y):
        out = kalman.dynamax("lgssm_filter", *matrices, y)
        return out.filtered_means, out.marginal_loglik

    return ours, theirs, (normal(series, STEPS, 2),)


def local_level(series):
    def ours(q, r, y):
        return jaxrls.Kalman(1.0, 1.0, q, r, precision=harness.precision.get()).run(y).loglik

    def theirs(q, r, y):
        """With no prior, the first sample only says where the level is."""
        from dynamax.linear_gaussian_ssm import inference

        one = jnp.ones((1, 1))
        params = inference.make_lgssm_params(y[:1], (q + r) * one, one, q * one, one, r * one)
        return inference.lgssm_filter(params, y[1:, None]).marginal_loglik

    return ours, theirs, (spread(series, 0.5, 2), spread(series, 2, 0.5), normal(series, STEPS))


def rls(series):
    def ours(forgetting, X, y):
        return regression.model(forgetting).run(X, y).coef

    X = normal(series, STEPS, 5)
    return ours, regression.textbook, (spread(series, 0.99, 1), X[..., :4], X.sum(axis=-1))


def basis(series):
    x, noise = np.moveaxis(normal(series, STEPS, 2), -1, 0)
    centers = np.tile(spread(8, -2, 2), (series, 1))
    sides = (jax.value_and_grad(side, (0, 1, 2)) for side in regression.rbf_losses())
    given = spread(series, 0.99, 1), centers, np.full_like(centers, 0.5)
    return *sides, (*given, x, np.sin(2 * x) + noise / 10)


class Row(NamedTuple):
    work: str
    series: int
    peer: str
    race: Callable


ROWS = {
    "likelihood": Row("Likelihood, 4 states", 65_536, "dynamax", likelihood),
    "gradient": Row("Its gradient", 65_536, "dynamax", gradient),
    "smoother": Row("Smoother", 65_536, "dynamax", smoother),
    "one-model": Row("One model for all the series", 65_536, "dynamax", one_model),
    "level": Row("Local level, no prior", 65_536, "dynamax", local_level),
    "rls": Row("RLS, 4 features", 65_536, "plain scan", rls),
    "states8": Row("8 states", 16_384, "dynamax", lambda series: likelihood(series, 8, 4)),
    "states16": Row("16 dense states", 16_384, "dynamax", lambda series: likelihood(series, 16, 4)),
    "basis": Row("Gradient by an RBF basis", 16_384, "plain scan", basis),
}


def timed(race, series):
    """The series, seconds of the first call, and milliseconds of each side.

    There are half as many series for as long as either side runs out of memory.
    """
    *sides, arguments = race(series)
    try:
        arguments = jax.block_until_ready(jax.device_put(arguments))
        ours, theirs = (functools.partial(jax.jit(jax.vmap(side)), *arguments) for side in sides)
        start = time.perf_counter()
        jax.block_until_ready(ours())
        first = time.perf_counter() - start

        def ends(outputs):
            return jax.tree.map(lambda x: jnp.concatenate([x[:64], x[-64:]]), outputs)

        tolerance = 1e-6 if jax.enable_x64.value else 5e-3
        both = harness.Race(ours, theirs, 10**6, tolerance=tolerance, rounds=6, compare=ends)
        return series, first, harness.nanoseconds(both)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) or series == 1:
            raise
    del arguments
    return timed(race, series // 2)


def batches(rows, most):
    # Otherwise the peer's products would be rounded to ten bits, and ours would not.
    jax.config.update("jax_default_matmul_precision", "highest")
    print(f"JAX {jax.__version__}, on {jax.devices()[0].device_kind}; series of {STEPS} steps\n")
    print("| Work | Setting | Series | Peer | Ratio | Ours, ms | Peer, ms | First call, s |")
    print("|---" * 8 + "|")
    for row in rows:
        for setting in harness.SETTINGS:
            with harness.setting(setting):
                series, first, ms = timed(row.race, min(row.series, most))
            times = f"{ms['theirs'] / ms['ours']:.1f}× | {ms['ours']:.3g} | {ms['theirs']:.3g}"
            print(f"| {row.work} | {setting} | {series:,} | {row.peer} | {times} | {first:.1f} |")


_TWICE = """
import sys, time, jax, pandas, jaxrls, jaxrls.plot
jax.numpy.zeros(1).block_until_ready()
names = {}
for _ in range(2):
    start = time.perf_counter()
    exec(sys.argv[1], names)
    jax.block_until_ready(jax.live_arrays())
    print("seconds", time.perf_counter() - start)
"""


def everyday():
    """The README's examples in a new process, with the GPU as JAX's default and with no GPU."""
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S))

    def seconds(platforms):
        settings = {"JAX_PLATFORMS": platforms, "PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
        with tempfile.TemporaryDirectory() as folder:
            command, env = [sys.executable, "-c", _TWICE, code], os.environ | settings
            printed = subprocess.check_output(command, cwd=folder, env=env, text=True, timeout=900)
        return map(float, re.findall(r"^seconds (\S+)", printed, re.M))

    times = zip(seconds(os.environ.get("JAX_PLATFORMS", "")), seconds("cpu"), strict=True)
    print("| The README's examples | Ratio | With the GPU, s | Without, s |\n" + "|---" * 4 + "|")
    for turn, (ours, cpu) in zip(["First call", "Warm"], times, strict=True):
        print(f"| {turn} | {ours / cpu:.2f} | {ours:.2f} | {cpu:.2f} |")
    print()


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["everyday", *ROWS])
    parser.add_argument("--series", type=int, default=sys.maxsize)
    options = parser.parse_args()
    # This comes first, while the card's memory is still free for its processes.
    if "everyday" in options.names:
        everyday()
    if rows := [ROWS[name] for name in options.names if name != "everyday"]:
        batches(rows, options.series)
