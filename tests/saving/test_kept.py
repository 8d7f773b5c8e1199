"""The files that earlier releases wrote open whole, and their streams go on as they would have."""

import functools

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

from jaxrls import RLS, CurveResult, load, lstsq
from jaxrls._base import replace
from jaxrls._math.statistics import Variation
from jaxrls._saving import archive, schema

from ..estimators import ESTIMATORS, data_for, estimate
from ..support import T, close, regression
from . import kept
from .kept import KEPT, STOPS

versions = pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
CORE = "rls-qr", "window", "adaptive-joseph", "own-qr", "kalman-sqrt", "seasons"
STREAMS = kept.streams()


@functools.cache
def streams(version):
    """The templates hold other numbers, so that none can pass for the file's."""
    like = {name: {"model": model} for name, (model, _) in kept.streams(0.8).items()}
    return load(KEPT / f"streams-{version}.npz", like=like)


@functools.cache
def others(version):
    return load(KEPT / f"others-{version}.npz")


def same(actual, expected, tolerance=1e-12):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    arrays = [jax.tree.leaves(eqx.filter(x, eqx.is_array)) for x in (actual, expected)]
    assert [x.dtype for x in arrays[0]] == [x.dtype for x in arrays[1]]
    close(*arrays, tolerance)


def as_first_saved(tree):
    """Without the entries that the first files have nothing to fill with."""

    def bare(x):
        if isinstance(x, CurveResult):
            return replace(x, _freedom=None)
        return None if isinstance(x, Variation) else x

    return jax.tree.map(bare, tree, is_leaf=lambda x: isinstance(x, Variation | CurveResult))


def shown(state):
    return state.coef, state.cov, state.stderr, state.noise_var, state.identified, state.ok


def determined(out, rows, whole, start):
    """What does not depend on how a diffuse start is held: errors once scored, the rest after."""
    known, scored = (np.asarray(x[start:]) for x in (whole.identified, whole.scored))
    fields = [x for x in (estimate(out), out.cov) if x is not None]
    errors = [out.prediction, out.standardized_error, out.loglik_terms]
    return [
        [out.identified[rows], out.scored[rows]],
        [np.asarray(x[rows])[known] for x in fields],
        [np.asarray(x[rows])[scored] for x in errors],
    ]


@versions
@pytest.mark.float64
def test_every_model_is_what_its_constructor_makes_today(version):
    found = {name: stream["model"] for name, stream in streams(version).items()}
    same(found, {name: STREAMS[name][0] for name in found})


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in CORE else pytest.mark.slow) for x in STREAMS]
)
@pytest.mark.float64
def test_a_stream_resumes(name):
    tolerance = 1e-5 if name == "float32" else 1e-11
    for version in range(1, archive.VERSION + 1):
        model, data, states, whole = (
            streams(version)[name][key] for key in ("model", "data", "states", "whole")
        )
        for stop, state in zip(STOPS, states, strict=True):
            out = kept.run(model, data, state, stop, T)
            assert out.ok
            close(
                determined(out, slice(T - stop), whole, stop),
                determined(whole, slice(stop, None), whole, stop),
                tolerance,
            )
            close(estimate(out.state), estimate(whole.state), tolerance)
            if isinstance(model, RLS):
                close(out.state.stderr, whole.state.stderr, tolerance)


@pytest.mark.slow
@pytest.mark.float64
def test_every_other_result_is_what_today_gives():
    today = kept.results()
    for version in range(1, archive.VERSION + 1):
        for name, result in others(version).items():
            if name.startswith("fit"):  # The path of a search depends on rounding.
                found = [(x.model, x.params, x.stderr, x.loss) for x in (result, today[name])]
                same(*found, 1e-5)
            elif name == "batch" and version < 3:  # It stopped in a start of the older kind.
                assert jax.tree.structure(result) == jax.tree.structure(today[name])
                same(
                    *(
                        eqx.tree_at(lambda x: x.state, x, shown(x.state))
                        for x in (result, today[name])
                    ),
                    1e-9,
                )
            else:
                same(as_first_saved(result), as_first_saved(today[name]), 1e-9)


@versions
@pytest.mark.float64
def test_results_still_do_their_work(version):
    (X, y), fit = STREAMS["rls-qr"][1], others(version)["lstsq"]
    close(fit.predict(X[2:8]), y[2:8] - fit.residuals[2:8])
    close(fit.state.coef, fit.coef)
    assert "Q(9)" in str(others(version)["diagnostics"])
    assert streams(version)["seasons"]["whole"].to_pandas().shape == (T, 15)
    assert others(version)["fit"].model["level"].variance == pytest.approx(1469.18, rel=1e-5)


@versions
@pytest.mark.float64
def test_a_users_container_of_the_librarys_classes_is_filled(version):
    expected = kept.checkpoint(streams(version), others(version))
    blank = jax.tree.map(lambda x: x * 0 if eqx.is_inexact_array(x) else x, expected)
    same(load(KEPT / f"checkpoint-{version}.npz", like=blank), expected, 0)


@pytest.mark.parametrize("version", range(3, archive.VERSION + 1))
@pytest.mark.slow
@pytest.mark.float64
def test_guards_labels_and_masks_go_on(version):
    saved = load(KEPT / f"guards-{version}.npz")
    for name, (original, X, y) in kept.guarded().items():
        model, state = saved["halves"][name]
        # That release worked in the type of the data.
        today = replace(original, precision=X.dtype.name).run(X[:1000], y[:1000]).state
        ends = [model.run(X[1000:], y[1000:], state=x).state.coef for x in (state, today)]
        assert eqx.tree_equal(model, original)
        close(*ends, 1e-4)
        assert np.abs(ends[0]).max() < 20
    assert saved["masked"].mask.tolist() == [False, True, False]
    with pytest.raises(ValueError, match="order"):
        saved["named"].predict(pd.DataFrame(np.ones((2, 3)), columns=["b", "a", "c"]))


@pytest.mark.slow
@pytest.mark.float64
def test_rules_angles_and_constraints_go_on():
    like = {name: {"model": model} for name, (model, _) in kept.sensors().items()}
    saved, stop = load(KEPT / "sensors-3.npz", like=like), STOPS[-1]
    for name, (original, data) in kept.sensors().items():
        model, state, whole = (saved[name][key] for key in ("model", "state", "whole"))
        same(model, original)
        out = kept.run(model, data, state, stop, T)
        close(
            (estimate(out)[: T - stop], out.weight[: T - stop]),
            (estimate(whole)[stop:], whole.weight[stop:]),
        )
    close(saved["lstsq"].state.coef, saved["lstsq"].coef)
    close(saved["steps"].transition.array, np.exp([-0.5, -1]))


@pytest.mark.slow
@pytest.mark.float64
def test_an_older_state_has_no_r2_until_its_window_has_moved_on():
    model, (X, y), states, _ = (
        streams(3)["window"][x] for x in ("model", "data", "states", "whole")
    )
    assert jax.tree.structure(states[-1]) == jax.tree.structure(model.init(3))
    r2 = model.run(X[10:], y[10:], state=states[-1], keep=["r2"]).r2
    assert np.isnan(r2[:4]).all()
    close(r2[4:], model.run(X, y, keep=["r2"]).r2[14:])


@pytest.mark.float64
def test_names_and_inference_go_on():
    saved, (X, y) = load(KEPT / "tables-3.npz"), regression()
    assert str(saved["lstsq"].summary()).startswith("Least squares of y, with HAC")
    close(saved["lstsq"].pvalues, lstsq(X[:, :2], y, cov_type="HAC", lags=2).pvalues)
    assert (saved["model"]["arima"].order, saved["model"]["trend"].damping) == ((1, 1, 1), 0.8)
    close(saved["model"]["cycle"].period.value, 8.0)
    out = RLS(kept.Window(7)).run(X[10:], y[10:], state=saved["state"], keep=["stderr", "r2"])
    close(out.r2[0], lstsq(X[4:11], y[4:11]).r2)
    assert saved["fits"][1].summary().names == ["level.variance", "noise.variance", "a"]
    assert saved["fits"].to_frame().shop.tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.float64
def test_the_first_files_still_open_and_work():
    models, states, fits = (
        load(KEPT / f"{kind}-1.npz") for kind in ("models", "states", "results")
    )
    assert fits["fit"].model.process_cov == pytest.approx(1469.18, rel=1e-5)
    assert fits["fit"].params.process_cov.value == pytest.approx(1469.18, rel=1e-5)
    assert models["parts"]["motion"].dt.array[0] == 0.95
    for name in "rls-qr", "window", "kalman-joseph":
        state, expected = states[name]
        sample = (x[0] for x in data_for(models[name]))
        close(estimate(models[name].step(state, *sample)[1]), expected)
    build = ESTIMATORS["extended"]
    assert eqx.tree_equal(load(KEPT / "extended-1.npz", like=build(0.5)), build(0.9))


@pytest.mark.parametrize(("file", "tolerance"), [("digits-3", 2e-7), ("single-3", 1e-4)])
@pytest.mark.slow
def test_states_from_jaxs_default_settings_go_on_in_a_scan(file, tolerance):
    saved = load(KEPT / f"{file}.npz")
    for name, (model, data) in kept.far_streams().items():
        rest = [x[12:] for x in data]
        _, rows = jax.lax.scan(lambda s, x, model=model: model.step(s, *x), saved[name], rest)
        close(estimate(rows), estimate(model.run(*data))[12:], tolerance)
    X, y = kept.far_streams()["qr"][1]
    close(saved["lstsq"].predict(X), X @ np.linalg.lstsq(np.float64(X), y)[0], tolerance)


@pytest.mark.slow
def test_timestamps_and_a_requested_precision_go_on():
    saved, (X, y) = load(KEPT / "digits-3.npz"), regression()
    (batch, parts), line = saved["clock"], np.polyfit(np.arange(T), y, 1)
    close(batch.predict([1, 1.7e9 + T]), np.polyval(line, T), 1e-6)
    close(parts.run(y).state.mean[1], line[0], 1e-6)
    model, state = saved["requested"]
    assert model.precision == "float32"
    close(
        model.run(X, y, state=state).state.coef,
        RLS(0.9).run(np.r_[X, X], np.r_[y, y]).coef[-1],
        1e-5,
    )


def test_the_kept_files_hold_every_class():
    text = "".join(np.load(path)["description"].tobytes().decode() for path in KEPT.glob("*.npz"))
    assert [name for name in schema.KINDS if f'"class": "{name}"' not in text] == []
