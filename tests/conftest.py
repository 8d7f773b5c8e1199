import contextlib
import functools
import gc
import os
import pathlib

# Each test process has one core, and the oracles' threads would only fight over it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"
# Tracing makes objects by the million, and collecting as often as usual takes a tenth of the time.
gc.set_threshold(100_000, 20, 20)

import jax  # noqa: E402
import pytest  # noqa: E402

from .compiling import hurry, optimizing, with_room_for_frames  # noqa: E402

# Models that a module builds as it is imported keep all their digits.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
#: The tests of the compilers. The quick ones are run with the optimisers on.
COMPILERS = {"test_back_ends", "test_operations"}
#: The folders whose tests choose their back ends themselves.
OWN_BACK_END = {"execution", "live"}


def pytest_addoption(parser):
    parser.addoption("--optimized", action="store_true", help="compile as users do")
    parser.addoption(
        "--kernels",
        choices=["card", "emulated"],
        help="run all but the tests of the CPU's own back end as CUDA kernels",
    )


def pytest_configure(config):
    # Optimising changes the rounding, so `make test-optimized` runs the same tests with it on.
    if not config.getoption("--optimized"):
        hurry()
    if config.getoption("--kernels") == "card":
        jax.devices("cuda")  # It raises an error if there is no card.
        jax.config.update("jax_default_device", jax.devices("cpu")[0])


def pytest_collection_modifyitems(items):
    gc.freeze()  # All that has been imported is here to stay.
    for item in items:
        item.runtest = functools.partial(with_room_for_frames, item.runtest)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A test has JAX's default of 32-bit results, unless it is marked `float64`."""
    jax.config.update("jax_enable_x64", bool(item.get_closest_marker("float64")))


@pytest.fixture(autouse=True)
def back_end(request):
    from .support import on_a_gpu

    if request.config.getoption("--kernels") and request.path.parent.name not in OWN_BACK_END:
        context = on_a_gpu()
    elif request.path.stem in COMPILERS and not request.node.get_closest_marker("slow"):
        context = optimizing()
    else:
        context = contextlib.nullcontext()
    with context:
        yield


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
