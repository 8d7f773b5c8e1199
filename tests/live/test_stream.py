import copy
import ctypes
import dataclasses
import pathlib
import pickle
import platform
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrls
from jaxrls import LMS, RLS, ExtendedKalman, Gaussian, Kalman, KalmanResult, Stream, models
from jaxrls.forgetting import Adaptive

from ..logs import back_ends
from ..support import close, compilations, natively, not_ok, regression, state_space
from .cases import OTHERS, USUAL, gated_tracker, window

F, H, Q, R, Y = state_space()
FILTER = Kalman(F, H, Q, R, prior=Gaussian(0.0, 2.0))
X, D = regression(gaps=True)


def streamed(case, state=None, **options):
    """The rows, stacked once they have all been made, and the stream."""
    stream = Stream(case.model, state)
    rows = [stream.step(*data, **named, **options) for data, named in case.samples()]
    return jax.tree.map(lambda *x: np.stack(x), *rows), stream


def same_as_run(case, tolerance=1e-9):
    with natively():
        rows, stream = streamed(case, keep=["gain"])
    out = case.run(keep=["gain"])
    assert rows.ok.all()
    close(rows.loglik.sum(), out.loglik, tolerance)
    for name in {field.name for field in dataclasses.fields(out)} - {"state", "loglik", "ok"}:
        if (expected := getattr(out, name)) is None:
            assert getattr(rows, name) is None
        else:
            assert getattr(rows, name).dtype == expected.dtype
            close(getattr(rows, name), expected, tolerance)
    assert jax.tree.structure(stream.state) == jax.tree.structure(out.state)


def unchanged(state, before):
    jax.tree.map(np.testing.assert_array_equal, state, before)


@pytest.mark.parametrize(
    "name", [*USUAL, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]
)
@pytest.mark.float64
def test_a_stream_gives_the_rows_of_run(name):
    same_as_run((USUAL | OTHERS)[name](), 1e-8)


@pytest.mark.float64
def test_sensors_of_different_rates_and_noise_share_a_filter():
    """Against the textbook's equations, with the silent sensors taken out."""
    stream, x, P = Stream(FILTER), np.zeros(3), 2 * np.eye(3)
    for t, y in enumerate(Y):
        on, noise = ~np.isnan(y), R * (1 + t % 3)
        given = np.where(np.outer(on, on), noise, np.nan)
        y = [x if x == x else None for x in y]
        row = stream.step(y, observation_cov=given) if t % 3 else stream.step(y)
        x, P = F @ x, F @ P @ F.T + Q
        K = P @ H[on].T @ np.linalg.inv(H[on] @ P @ H[on].T + noise[np.ix_(on, on)])
        x, P = x + K @ (Y[t, on] - H[on] @ x), P - K @ H[on] @ P
        close((row.mean, row.cov), (x, P))


@pytest.mark.float64
def test_a_row_is_a_result_of_numpy_values(tmp_path):
    row = (stream := Stream(FILTER)).step([1.0, 2.0])
    before = copy.deepcopy(row)
    stream.step([3.0, 4.0]).mean[:] = 0
    assert isinstance(row, KalmanResult)
    assert (type(row.mean), type(row.loglik), row.state) == (np.ndarray, np.float64, None)
    unchanged(pickle.loads(pickle.dumps(row)), before)
    unchanged(dataclasses.replace(row), before)
    jaxrls.save(tmp_path / "row.npz", row)
    unchanged(jaxrls.load(tmp_path / "row.npz"), before)
    assert repr(row) == repr(before)
    assert np.all(row.interval()[0] < row.prediction)
    assert np.all(stream.state.mean != 0)


@pytest.mark.float64
def test_the_state_is_an_ordinary_one_that_later_steps_leave_alone(tmp_path):
    whole, stream = FILTER.run(Y), Stream(FILTER)
    close(stream.state.cov, 2 * np.eye(3))
    for y in Y[:12]:
        stream.step(y)
    state, twin = stream.state, copy.copy(stream)
    for y in Y[12:]:
        stream.step(y)
    jaxrls.save(tmp_path / "state.npz", state)
    again = Stream(FILTER, jaxrls.load(tmp_path / "state.npz"))
    for other in (again, twin):
        close(np.array([other.step(y).mean for y in Y[12:]]), whole.mean[12:])
    close(FILTER.run(Y[12:], state=state).mean, whole.mean[12:])
    close(stream.state.mean, whole.state.mean)
    close(FILTER.forecast(stream.state, 2).mean[-1], F @ F @ whole.state.mean)


@pytest.mark.float64
def test_data_comes_in_any_form_and_columns_keep_their_names():
    frame, stream = pd.DataFrame(X, columns=list("abc")), Stream(RLS(0.9))
    assert stream.state is None
    masked = np.ma.masked_invalid(X)
    masked.data[masked.mask] = 7
    forms = X.tolist(), jnp.asarray(X), masked, frame.iloc, X.astype(">f8"), np.asfortranarray(X)
    coef = [stream.step(forms[t % 6][t], y=D[t]).coef for t in range(2, 24)]
    close(np.array(coef), RLS(0.9).run(X[2:], D[2:]).coef)
    with pytest.raises(ValueError, match="same order"):
        stream.step(frame.iloc[0][::-1], 1.0)
    with pytest.raises(ValueError, match="same order"):
        RLS(0.9).run(frame.iloc[:, ::-1], D, state=stream.state)


@pytest.mark.float64
def test_precision_follows_the_input():
    stream = Stream(RLS(0.9))
    for t in range(8):
        row = stream.step(X[t].astype("f"), float(D[t]))
    assert row.coef.dtype == stream.state.coef.dtype == np.float32
    assert stream.step([1, 2, 3], 14).coef.dtype == np.float32
    row = stream.step(X[8], D[8])
    assert row.coef.dtype == np.float64
    close(
        row.coef,
        RLS(0.9).run(np.r_[X[:8], [[1, 2, 3]], X[8:9]], np.r_[D[:8], 14, D[8]]).coef[-1],
        1e-5,
    )


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")
def test_a_state_in_float64_goes_on_with_64_bit_mode_off():
    (stream := Stream(LMS(0.5))).step(1, 8.0)
    with jax.enable_x64(False):
        np.testing.assert_array_equal(stream.step(1, 8.0, step_size=0.25).coef, [5])


def test_float32_that_flattens_the_first_samples_is_warned_of():
    with jax.enable_x64(False):
        fine, flattened = Stream(LMS(0.1)), Stream(LMS(0.1))
        with pytest.warns(UserWarning, match="y would lose its precision") as heard:
            rows = [(fine.step(np.int16(1), t), flattened.step(1, 1.7e9 + t)) for t in range(99)]
    assert len(heard) == 1
    close(rows[-1][0].coef, np.array([89 + 9 * 0.9**98]), 1e-6)


def test_a_row_of_regressors_must_have_the_models_order():
    frame = pd.DataFrame(X, columns=list("abc"))
    stream = Stream(models.regression(frame) + models.noise(1.0))
    with pytest.raises(ValueError, match="same order"):
        stream.step(1.0, X=frame.iloc[0][::-1])


REFUSED = {
    "shape": (([1.0, 2.0, 3.0],), {}, ValueError, "3 components"),
    "scalar": ((1.0,), {}, ValueError, "1 component"),
    "series": ((np.ones((1, 2)),), {}, ValueError, "one sample"),
    "infinity": ((np.array([np.inf, 1.0]),), {}, ValueError, "y must be finite or NaN"),
    "text": ((["1", "2"],), {}, TypeError, "must hold numbers"),
    "no data": ((), {}, TypeError, "missing a required argument: 'y'"),
    "inputs": (([1.0, 2.0], 1.0), {}, ValueError, "no use for them"),
    "negative": (([1.0, 2.0],), {"dt": -1.0}, ValueError, "dt must be finite and not negative"),
    "nan": (([1.0, 2.0],), {"noise_variance": np.nan}, ValueError, "variance must be"),
    "its shape": (([1.0, 2.0],), {"dt": [1.0]}, ValueError, r"dt must have the shape .* \(\)"),
    "ambiguous": (([1.0, 2.0],), {"variance": 1.0}, TypeError, "motion_variance or noise_variance"),
    "unknown": (([1.0, 2.0],), {"step": 1.0}, TypeError, "It has dt, "),
    "twice": (([1.0, 2.0],), {"motion_dt": 1.0}, TypeError, "the same argument"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_refused_leaves_the_state_as_it_was(name):
    (data, named, error, message), usual = REFUSED[name], {"dt": 0.5, "noise_variance": 1.0}
    stream = Stream(gated_tracker().model)
    stream.step([1.0, 1.0], **usual)
    before = stream.state
    with pytest.raises(error, match=message):
        stream.step(*data, **usual | named)
    unchanged(stream.state, before)
    assert stream.step([2.0, 2.0], **usual).ok


@pytest.mark.float64
def test_other_refusals():
    with pytest.raises(ValueError, match="dt is a PerStep. Give dt with each sample"):
        Stream(gated_tracker().model).step([1.0, 2.0], noise_variance=1.0)
    with pytest.raises(TypeError, match="It has none"):
        Stream(RLS(Adaptive(0.9, rate=0.01))).step(1.0, 1.0, forgetting=0.5)
    with pytest.raises(TypeError, match="must be a KalmanState"):
        Stream(FILTER, RLS().init(3))
    with pytest.raises(TypeError, match="recursive estimator"):
        Stream(Gaussian(0.0, 1.0))
    with pytest.raises(TypeError, match="being traced"):
        jax.jit(Stream(FILTER).step)(Y[0])
    stream = Stream(LMS(0.1, basis=jnp.log))
    with pytest.raises(ValueError, match="features of basis are not finite"):
        stream.step(-1.0, 1.0)
    assert stream.state is None
    close(stream.step(np.e, 1.0).coef, np.array([0.1]))
    with pytest.raises(ValueError, match="weight must be finite and not negative"):
        stream.step(1.0, 1.0, weight=-1)


def test_a_breakdown_warns_and_lasts():
    stream = Stream(LMS(1.0))
    with not_ok("step_size is too large"):
        assert not all(stream.step(10.0, 1.0).ok for _ in range(10))
    with not_ok("broken down already"):
        assert not stream.step(0.1, 1.0).ok


@pytest.mark.float64
def test_a_new_value_compiles_nothing():
    Stream(FILTER).step(Y[0])
    other = Kalman(F, H, 2 * Q, R, prior=Gaussian(0.0, 3.0))
    with compilations() as found:
        mean = Stream(other).step(Y[0]).mean
    assert found == []
    close(mean, other.run(Y).mean[0])


def test_without_native_code_the_numbers_are_the_same(monkeypatch):
    native, _ = streamed(window())
    monkeypatch.setenv("JAXRLS_NATIVE", "0")
    with back_ends() as lines:
        plain, stream = streamed(window())
    assert lines == ["Using XLA, since JAXRLS_NATIVE is 0."]
    close(plain, native)
    before = stream.state
    with pytest.raises(ValueError, match="x must be finite"):
        stream.step([np.inf, 1.0, 1.0], 1.0, weight=1.0)
    unchanged(stream.state, before)


@pytest.mark.float64
def test_what_native_code_lacks_goes_through_jit():
    model = ExtendedKalman(jnp.sort, lambda x: x[0], 0.1, 1.0, prior=Gaussian([2.0, 1.0], 1.0))
    with back_ends() as lines:
        close(Stream(model).step(3.0).mean, np.array([1 + 2 * 1.1 / 2.1, 2.0]))
    assert lines == ["Using XLA, since it uses sort."]


@pytest.mark.float64
def test_subnormal_numbers_are_flushed_only_inside_a_step():
    model, x = LMS(1.0), np.array([1.0, 1e-160, 1e-310])
    row = Stream(model).step(x, 1e-150)
    np.testing.assert_array_equal(row.coef, [1e-150, 0, 0])
    np.testing.assert_array_equal(row.coef, model.run(x[None], [1e-150]).coef[0])
    assert x[1] * 1e-150 > 0


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="fenv.h")
def test_the_callers_rounding_neither_matters_nor_changes():
    (first, second), library, upward = (
        (Stream(FILTER) for _ in "ab"),
        ctypes.CDLL("libm.so.6"),
        0x800,
    )
    expected, one = [first.step([0.1, 0.7]).mean for _ in "ab"][1], float("1")
    second.step([0.1, 0.7])
    library.fesetround(upward)
    try:
        found, after = second.step([0.1, 0.7]).mean, one + 1e-30
    finally:
        library.fesetround(0)
    np.testing.assert_array_equal(found, expected)
    assert after > 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_memory_stays_flat_over_ten_million_steps():
    def resident():
        return int(pathlib.Path("/proc/self/statm").read_text().split()[1]) * 4096

    stream, y = Stream(models.local_level(1.0) + models.noise(2.0)), np.float64(3)
    stream.step(y)
    before = resident()
    for _ in range(10**7):
        row = stream.step(y)
    assert resident() - before < 2**22
    close((row.mean[0], row.cov[0, 0]), (3.0, 1.0))
