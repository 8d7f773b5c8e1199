import gc
import os
import pathlib

# Each test process has one core, and the oracles' threads would only fight over it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
# Tracing makes objects by the million, and collecting as often as usual takes a tenth of the time.
gc.set_threshold(100_000, 20, 20)

import jax  # noqa: E402

from .compiling import hurry  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--optimized", action="store_true", help="compile as users do")


def pytest_configure(config):
    # Optimising changes the rounding, so `make test-optimized` runs the same tests with it on.
    if not config.getoption("--optimized"):
        hurry()


def pytest_runtest_teardown(item, nextitem):
    # Each compiled kernel is a mapping of memory, and a process aborts at Linux's limit of 65,530.
    # The tests of one file share their programs, so it is best to drop them between files.
    maps, same_file = pathlib.Path("/proc/self/maps"), nextitem and nextitem.path == item.path
    if maps.exists() and maps.read_bytes().count(b"\n") > (48_000 if same_file else 30_000):
        jax.clear_caches()
        gc.collect()


def pytest_sessionfinish():
    # pytest ends with several collections, which over JAX's caches outlast xdist's patience.
    gc.freeze()
