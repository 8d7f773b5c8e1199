"""Native code beside threads, other processes and other libraries, and when it cannot be had."""

import concurrent.futures
import pathlib
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrls import RLS
from jaxrls._execution import staged
from jaxrls._execution.native import linker, selftest

from ..logs import back_ends
from ..oracles import discounted_fit
from ..support import close, finish, natively, regression, silently, start_python

HEADER = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
PRELUDE = """
import jax, numpy as np, logging, sys
logging.getLogger("jaxrls").addHandler(logging.StreamHandler(sys.stdout))
logging.getLogger("jaxrls").setLevel(logging.DEBUG)
x = np.arange(1, 41, dtype=np.float32)
def check(run):
    np.testing.assert_allclose(run(x, 3 * x), 3, rtol=1e-5)
def coefficients(x, y):
    import jaxrls
    return jaxrls.RLS().run(x, y).coef
"""


def in_new_process(code, **settings):
    return finish(start_python("-c", PRELUDE + textwrap.dedent(code), **settings))[0]


@pytest.fixture
def untested():
    vars(selftest.fault).pop("fault", None)
    yield
    vars(selftest.fault).pop("fault", None)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("XLA_FFI_API_MAJOR 0", "XLA_FFI_API_MAJOR 1"),
        ("  _XLA_FFI_API_STRUCT_FIELD(XLA_FFI_Stream_Get);", ""),
        ("  XLA_FFI_Args args;", "  int more;\n  XLA_FFI_Args args;"),
    ],
)
def test_a_changed_interface_is_noticed(old, new):
    selftest.check_interface(HEADER)
    with pytest.raises(RuntimeError, match="interface has"):
        selftest.check_interface(HEADER.replace(old, new))


def test_a_failed_self_test_warns_once_and_leaves_xla(untested, monkeypatch):
    monkeypatch.setattr(selftest, "FUNCTIONS", {0: "Another"})
    with back_ends() as lines:
        with pytest.warns(UserWarning, match="not using native code"):
            close(jax.jit(staged(lambda x: x + 1))(1.0), 2.0)
        with silently():
            close(jax.jit(staged(lambda x: x + 2))(1.0), 3.0)
    assert [line.startswith("Using XLA, since its self-test failed") for line in lines] == [
        True
    ] * 2


@pytest.mark.slow
@pytest.mark.parametrize("crashes", [False, True])
def test_elsewhere_a_child_process_takes_the_risk(crashes, untested, monkeypatch, tmp_path):
    monkeypatch.setattr(selftest, "TESTED", ("another", "machine"))
    if not crashes:
        assert selftest.fault() is None
        return
    (tmp_path / "llvmlite.py").write_text("import os; os._exit(139)")
    assert "llvmlite" in sys.modules or __import__("llvmlite")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(UserWarning, match="ended with status 139"):
        assert selftest.fault()


def test_an_unresolved_symbol_is_an_error():
    text = """
    declare ptr @jaxrls_no_such_symbol()
    define ptr @handler(ptr %frame) {
      %error = call ptr @jaxrls_no_such_symbol()
      ret ptr %error
    }"""
    for _ in range(2):
        with pytest.raises(RuntimeError):
            linker.target_for(text)


def test_a_call_with_the_wrong_buffers_is_an_error():
    text = jax.jit(staged(jnp.sin)).lower(1.0).as_text()
    name = text.partition("custom_call @")[2].partition("(")[0]
    with pytest.raises(jax.errors.JaxRuntimeError, match="unknown call frame"):
        jax.ffi.ffi_call(name, jax.ShapeDtypeStruct((), float))().block_until_ready()


def test_scratch_that_cannot_be_had_is_an_error():
    @staged
    def enormous(x):
        rows = jax.lax.scan(lambda c, _: (c + 1, c), x, length=2**57)[1]
        return rows[5]

    with natively(), pytest.raises(jax.errors.JaxRuntimeError, match="RESOURCE_EXHAUSTED|memory"):
        jax.jit(enormous)(1.0).block_until_ready()


@pytest.mark.float64
def test_calls_from_several_threads():
    X, y = regression(steps=300)
    expected, scales = discounted_fit(X, y, 0.99)[0], np.arange(1.0, 20)

    def work(i):
        # Threads that compile, and others that wait for the same program, or run it already.
        run = jax.jit(jax.vmap(lambda scale: RLS(0.99).run(X, scale * y).state.coef))
        return [run(i * scales[i % 2 :]) for _ in range(30)]

    with natively(), concurrent.futures.ThreadPoolExecutor(6) as pool:
        for i, results in enumerate(pool.map(work, range(1, 7)), 1):
            close(results, [i * np.outer(scales[i % 2 :], expected)] * 30)


@pytest.mark.slow
def test_without_llvmlite():
    printed = in_new_process("sys.modules['llvmlite'] = None; check(coefficients)")
    # One each for the checks, the prior and the loop.
    assert printed == 3 * "Using XLA, since llvmlite is not installed.\n"


@pytest.mark.slow
def test_the_persistent_cache_serves_a_second_process(tmp_path):
    code = """
    jax.monitoring.register_event_listener(lambda event, **_: print(event))
    check(coefficients)
    """
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    first, second = (in_new_process(code, **settings) for _ in range(2))
    assert "cache_misses" in first
    assert "Using native code" in second
    assert "cache_hits" in second
    assert "cache_misses" not in second


@pytest.mark.slow
def test_an_export_runs_without_the_library(tmp_path):
    x, path = np.ones(40, np.float32), tmp_path / "exported"
    run = jax.jit(lambda x, y: RLS().run(x, y).coef)
    with jax.enable_x64(False):
        run(x, x)
        path.write_bytes(
            jax.export.export(run, platforms=["cpu", "cuda", "rocm", "tpu"])(x, x).serialize()
        )
    code = f"""
    sys.modules["jaxrls"] = sys.modules["llvmlite"] = None
    check(jax.export.deserialize(bytearray(open({str(path)!r}, "rb").read())).call)
    """
    assert in_new_process(code) == ""


@pytest.mark.slow
def test_an_executable_is_serialised_without_native_code(tmp_path):
    start = f"""
    import pickle, pathlib
    from jax.experimental.serialize_executable import serialize, deserialize_and_load
    path = pathlib.Path({str(tmp_path / "executable")!r})
    """
    save = "path.write_bytes(pickle.dumps(serialize(jax.jit(coefficients).lower(x, x).compile())))"
    assert "JAXRLS_NATIVE is 0" in in_new_process(start + save, JAXRLS_NATIVE="0")
    in_new_process(start + "check(deserialize_and_load(*pickle.loads(path.read_bytes())))")


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, -1])
def test_llvmlite_is_shared_with_numba(order):
    ours, theirs = "check(jax.jit(coefficients))", "check(numba.njit(lambda x, y: y / x))"
    steps = [ours, f"import numba; {theirs}"][::order]
    printed = in_new_process("\n".join([*steps, "x = x[1:]", *steps]))
    assert printed.count("Using native code") == 6


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's memory from /proc")
def test_a_compiled_program_retains_little():
    code = """
    import ctypes, gc, jaxrls
    from jaxrls._execution.native import linker

    def resident():
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        return int(open("/proc/self/statm").read().split()[1]) * 4096

    texts, link = [], linker.target_for
    linker.target_for = lambda text, _: texts.append(text) or link(text)
    model = jaxrls.Kalman(np.eye(4), np.eye(2, 4), 1.0, 1.0)
    jax.jit(model.run)(np.ones((50, 2)))
    sizes = [link(f"{texts[-1]} ; {i}") and resident() for i in range(25)]
    print((sizes[-1] - sizes[4]) // 20)
    """
    assert int(in_new_process(code).split()[-1]) <= 200_000
