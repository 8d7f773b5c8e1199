import io
import json
import os
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest

from jaxrls import RLS, Free, load, save
from jaxrls._saving import archive

from ..estimators import ESTIMATORS, data_for, start_of
from ..support import finish, start_python


@pytest.mark.slow
@pytest.mark.float64
def test_a_stream_goes_on_in_a_new_process(tmp_path):
    streams = {}
    for name, build in ESTIMATORS.items():
        model = build(0.9)
        state, samples = start_of(model), list(zip(*data_for(model), strict=True))
        for t, sample in enumerate(samples):
            if t == 10:
                save(tmp_path / name, (model, state, samples[t:]))
            state, _ = model.at(t).step(state, *sample)
        streams[tmp_path / name] = state
    script = """
import sys, jax, jaxrls
jax.config.update("jax_enable_x64", True)
from tests.compiling import hurry
hurry()
from tests.estimators import ESTIMATORS
for path in sys.argv[1:]:
    like = (ESTIMATORS["extended"](0.5), None, None) if path.endswith("extended") else None
    model, state, samples = jaxrls.load(path, like=like)
    for t, sample in enumerate(samples, 10):
        state, _ = model.at(t).step(state, *sample)
    jaxrls.save(path, state)
"""
    finish(start_python("-c", script, *streams))
    for path, state in streams.items():
        assert eqx.tree_equal(load(path), state)


@pytest.mark.smoke
def test_modules_of_ones_own_load_with_like(tmp_path):
    def model(seed, width=4):
        return RLS(0.5 + seed / 4, basis=Free(eqx.nn.MLP(1, 2, width, 1, key=jax.random.key(seed))))

    save(tmp_path / "net.npz", model(0))
    assert eqx.tree_equal(load(tmp_path / "net.npz", like=model(1)), model(0))
    with pytest.raises(ValueError, match=r"net.npz.*MLP.*like="):
        load(tmp_path / "net.npz")
    with pytest.raises(ValueError, match="but like has"):
        load(tmp_path / "net.npz", like=model(1, width=5))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("no space")

    save(tmp_path / "a.npz", RLS(0.5))
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        save(tmp_path / "a.npz", RLS(0.7))
    assert load(tmp_path / "a.npz").forgetting == 0.5
    assert len(list(tmp_path.iterdir())) == 1


def npz(tree=None, version=archive.VERSION, text=None, write=np.savez, **arrays):
    text = text or json.dumps({"format": "jaxrls", "version": version, "tree": tree})
    write(file := io.BytesIO(), description=np.frombuffer(text.encode(), np.uint8), **arrays)
    return file.getvalue()


def foreign():
    np.savez(file := io.BytesIO(), x=np.ones(3))
    return file.getvalue()


def boastful():
    file = io.BytesIO(npz())
    with zipfile.ZipFile(file, "a") as zipped, zipped.open("array_0.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (2**40,)}
        )
    return file.getvalue()


BAD = {
    "truncated": npz()[:-30],
    "not written by jaxrls": foreign(),
    "newer": npz(version=archive.VERSION + 1),
    "not a class of this release": npz({"class": "os.system", "fields": {}}),
    "has the fields": npz({"class": "Kalman", "fields": {}}),
    "RLS has the fields": npz({"class": "RLS", "fields": {}}, version=1),
    "system', which is not a class": npz({"class": "os.system", "fields": {}}, version=1),
    "nested past": npz(text="[" * 10_000),
    "unpacks to": npz(write=np.savez_compressed, array_0=np.zeros(10**6)),
    "claims to be": boastful(),
    "not the array of numbers": npz(array_0=np.array([{}], object)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_refused_by_name(message, tmp_path):
    (tmp_path / "bad.npz").write_bytes(BAD[message])
    with pytest.raises(ValueError, match=f"bad.npz.*{message}"):
        load(tmp_path / "bad.npz")


@pytest.mark.float64
def test_limits_and_lost_digits(tmp_path, monkeypatch):
    save(tmp_path / "a.npz", jax.numpy.full(100, 0.1, "float64"))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        load(tmp_path / "a.npz")
    monkeypatch.setattr(archive, "MAX_BYTES", 500)
    with pytest.raises(ValueError, match="past the limits"):
        load(tmp_path / "a.npz")


@pytest.mark.float64
def test_a_mutated_file_loads_whole_or_is_refused(tmp_path):
    rng, path, model = np.random.default_rng(0), tmp_path / "a.npz", ESTIMATORS["resetting"](0.9)
    save(path, model)
    original, refused = np.frombuffer(path.read_bytes(), np.uint8), 0
    for _ in range(1000):
        mutated = original.copy()
        mutated[rng.integers(len(original), size=2)] = rng.integers(256, size=2)
        path.write_bytes(mutated.tobytes())
        try:
            assert eqx.tree_equal(load(path), model)
        except ValueError as error:
            refused += "a.npz" in str(error) or pytest.fail(str(error))
    assert refused > 500


def test_numpys_keys_and_masks_come_back(tmp_path):
    masked = np.ma.masked_array([1.0, 2.0], [False, True])
    tree = {np.int64(3): 1, np.str_("a"): 2, (np.float32(0.5), np.True_): 3, "masked": masked}
    save(tmp_path / "a.npz", tree)
    loaded = load(tmp_path / "a.npz")
    assert loaded.pop("masked").tolist() == [1, None]
    assert loaded == {3: 1, "a": 2, (0.5, True): 3}
    save(tmp_path / "a.npz", np.ma.masked)
    assert load(tmp_path / "a.npz").mask
    with pytest.raises(TypeError, match="keys must be"):
        save(tmp_path / "a.npz", {frozenset(): 1})


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for path in tmp_path / "pipe", tmp_path:
        with pytest.raises(OSError, match="Not a regular file"):
            save(path, 1.0)
    assert (tmp_path / "pipe").is_fifo()
    with pytest.raises(FileNotFoundError, match="missing/a.npz"):
        save(tmp_path / "missing" / "a.npz", 1.0)


def test_a_private_file_stays_private_throughout(tmp_path, monkeypatch):
    path, modes, write = tmp_path / "a.npz", [], np.savez

    def watched(file, **arrays):
        modes.append(os.fstat(file.fileno()).st_mode & 0o777)
        write(file, **arrays)

    save(path, 1.0)
    path.chmod(0o640)
    monkeypatch.setattr(np, "savez", watched)
    save(path, 2.0)
    assert (modes, path.stat().st_mode & 0o777, load(path)) == ([0o600], 0o640, 2.0)


@pytest.mark.parametrize("value", [1e-50, 1e50])
@pytest.mark.float64
def test_a_weak_number_is_not_destroyed(value, tmp_path):
    save(tmp_path / "a.npz", jax.numpy.asarray(value))
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        load(tmp_path / "a.npz")
