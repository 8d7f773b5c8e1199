"""Shared data and comparisons. Compiling is most of the suite's time, so shapes are reused."""

import contextlib
import os
import pathlib
import re
import subprocess
import sys
import warnings
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

from jaxrls._execution.cuda import selftest as cuda_selftest

from .emulator import emulating
from .logs import back_ends

ROOT = pathlib.Path(__file__).parents[1]
DATA = pathlib.Path(os.environ.get("JAXRLS_DATA", ROOT.parent / "shared" / "data"))
FORMS = ["joseph", "standard", "information", "sqrt"]
T, N, M = 24, 3, 2


def close(actual, expected, tolerance=1e-9):
    """Equal to within `tolerance` of the largest expected value, with NaN and inf in place."""
    # NaN equals NaN here, so two runs that both broke down must not pass for agreement.
    assert any(np.isfinite(x).any() for x in jax.tree.leaves(expected)), "nothing to compare"
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a) * 1, np.asarray(b) * 1
        size = np.abs(b[np.isfinite(b)]).max(initial=0) or 1
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * size)


def regression(steps=T, n=N, seed=0, gaps=False):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(steps, n))
    y = X @ np.arange(1.0, n + 1) + 0.3 * rng.normal(size=steps)
    if gaps:
        y[[1, 9]], X[14, 0] = np.nan, np.nan
    return X, y


def covariance(rng, n):
    A = rng.normal(size=(n, n))
    return A @ A.T / n + 0.2 * np.eye(n)


def state_space(n=N, m=M, steps=T, seed=0, missing=0.3):
    """F, H, Q, R and y."""
    rng = np.random.default_rng(seed)
    F, y = 0.9 * np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(steps, m))
    y[rng.random(y.shape) < missing] = np.nan
    return F, rng.normal(size=(m, n)), covariance(rng, n), covariance(rng, m), y


def padded(x, rows):
    return np.concatenate([x, np.full((rows - len(x), *x.shape[1:]), np.nan)])


def silently():
    return warnings.catch_warnings(action="error")


@contextlib.contextmanager
def compilations():
    """A list, which grows by one for each program that is compiled meanwhile."""
    found = []

    def listen(event, *_, **__):
        found.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def natively():
    with back_ends() as lines:
        yield lines
    assert lines, "nothing was compiled"
    # With `--kernels`, most tests get the CUDA back end, which leaves large arrays to XLA.
    tuned = "Using native code", "Using a CUDA kernel", "Using XLA, since its arrays are large"
    assert all(line.startswith(tuned) for line in lines), lines


def finished(function, *arguments):
    """The results of a program that is lowered anew, and is kept until it has ended."""
    program = jax.jit(lambda *args: function(*args))
    return jax.block_until_ready(program(*arguments))


def on_both_back_ends(function, *arguments):
    """The results from native code, and then from XLA."""
    with natively():
        native = finished(function, *arguments)
    with mock.patch.dict(os.environ, JAXRLS_NATIVE="0"), back_ends() as lines:
        plain = finished(function, *arguments)
    assert set(lines) == {"Using XLA, since JAXRLS_NATIVE is 0."}
    return native, plain


@contextlib.contextmanager
def on_a_gpu():
    """Gives the device on which new programs get CUDA kernels: a card, or the CPU that emulates."""
    cards = cuda_selftest.devices()
    with jax.default_device(cards[0]) if cards else emulating():
        yield cards[0] if cards else jax.devices()[0]


def as_on_a_gpu(function, *arguments, also=None):
    """The results from CUDA kernels, and from XLA only for the reason that is `also` allowed."""
    with on_a_gpu(), back_ends() as lines:
        found = finished(function, *arguments)
    kinds = ["Using a CUDA kernel", *[f"Using XLA, since {also}"] * bool(also)]
    assert {next((x for x in kinds if line.startswith(x)), line) for line in lines} == {*kinds}
    return found


def not_ok(match="not ok"):
    return pytest.warns(UserWarning, match=match)


may_be_not_ok = pytest.mark.filterwarnings("ignore:The result is not ok")


def matrices(model):
    """F, H, Q and R, for an oracle."""
    found = model.transition, model.observation, model.process_cov, model.observation_cov
    return [np.asarray(getattr(x, "array", x), float) for x in found]


def slopes(f, x, h=1e-5):
    """Central differences, with the argument's axis last."""
    return np.stack([(f(x + h * e) - f(x - h * e)) / (2 * h) for e in np.eye(len(x))], axis=-1)


def reference(name):
    if not (DATA / name).exists():
        pytest.skip(f"the reference file {name} is not present; see JAXRLS_DATA in the README")
    return DATA / name


def table(name):
    return pd.read_csv(reference(name))


NIST_DIGITS = {
    "Norris": 11, "Pontius": 11, "NoInt1": 14, "NoInt2": 14, "Filip": 6.5, "Longley": 10,
    "Wampler1": 8.5, "Wampler2": 12, "Wampler3": 8.5, "Wampler4": 7, "Wampler5": 5,
}  # fmt: skip


def nist_linear(name):
    """X, y, and the certified coefficients and standard deviations."""
    path = reference(f"nist/{name}.dat")
    certified = np.array(re.findall(r"^\s*B(\d+)\s+(\S+)\s+(\S+)", path.read_text(), re.M), float)
    data = np.loadtxt(path, skiprows=60)
    x = data[:, 1:]
    X = x ** certified[:, 0] if x.shape[1] == 1 else np.column_stack([np.ones(len(x)), x])
    return X, data[:, 0], certified[:, 1], certified[:, 2]


def nist_nonlinear(name):
    """x, y, and rows of two starts, the certified values and their standard deviations."""
    path = reference(f"nist_nonlinear/{name}.dat")
    rows = re.findall(r"^\s*b\d+ =\s+(\S+)\s+(\S+)\s+(\S+)\s+(\S+)", path.read_text(), re.M)
    data = np.loadtxt(path, skiprows=60)
    x, y = np.squeeze(data[:, 1:]), np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
    return x, y, np.array(rows, float).T


def digits(value, certified):
    return -np.log10(np.max(np.abs(np.asarray(value) / certified - 1), initial=1e-15))


def exported_for_accelerators(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert not re.search("lapack|custom_call @jaxrls", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def start_python(*arguments, cwd=ROOT, **settings):
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "PYTHONPATH": str(ROOT), **settings}
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=cwd, env=environment, text=True, **pipes)


def finish(*processes):
    """What each process printed, once all have succeeded."""
    try:
        outputs = [process.communicate(timeout=600) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (_, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors[-3000:]
    return [printed for printed, _ in outputs]
