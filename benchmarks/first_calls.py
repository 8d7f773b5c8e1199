"""What a new process waits for: against dynamax, and against our own first release."""

import functools
import io
import os
import pathlib
import subprocess
import sys
import tarfile

import jax

from .harness import Race

ROOT = pathlib.Path(__file__).parents[1]
RELEASE = "91c7127"


def in_new_process(package, *arguments):
    """What it prints, with jaxrls from the folder `package`, and no cache on disk."""
    settings = {"PYTHONPATH": str(package), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    settings["JAX_ENABLE_X64"] = str(jax.enable_x64.value)
    command = [sys.executable, *map(str, arguments)]
    printed = subprocess.check_output(command, env=os.environ | settings, text=True)
    return tuple(map(float, printed.split()))


def release():
    """A folder that holds the first release, from git's history."""
    folder = ROOT / "build" / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxrls"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def filtering():
    call = functools.partial(in_new_process, ROOT, "-m", "benchmarks.kalman")
    return Race(lambda: call("ours"), lambda: call("theirs"), 1, rounds=8, self_timed=True)


def panel():
    call = functools.partial(in_new_process, ROOT, "-m", "benchmarks.forecasting")
    sides = functools.partial(call, "ours"), functools.partial(call, "theirs")
    return Race(*sides, 1, tolerance=1e-3, rounds=2, self_timed=True)


def against_release(name, rounds):
    def call(package):
        return in_new_process(package, ROOT / "benchmarks" / "waits.py", name)

    return Race(lambda: call(ROOT), lambda: call(release()), 1, rounds=rounds, self_timed=True)
