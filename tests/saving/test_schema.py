"""The entries of a file are the documented ones, and the optional ones may be absent."""

import json
import re

import equinox as eqx
import numpy as np
import pytest

from jaxrls import LMS, RLS, Gaussian, Kalman, basis, load, models, save
from jaxrls._saving import schema
from jaxrls.forgetting import Adaptive, Resetting

from ..support import ROOT, close, regression


def edited(path, tree, change):
    """Save `tree`, let `change` edit the entries of its root, and load it."""
    save(path, tree)
    with np.load(path) as file:
        members = dict(file)
    description = json.loads(members["description"].tobytes())
    change(description["tree"]["fields"])
    members["description"] = np.frombuffer(json.dumps(description).encode(), np.uint8)
    np.savez(path, **members)
    return load(path)


def only(*names):
    def change(entries):
        assert set(names) < set(entries)
        for name in set(entries) - set(names):
            del entries[name]

    return change


def test_the_manual_lists_every_entry():
    """So a field that is renamed in the code cannot change the format unnoticed."""
    text = (ROOT / "docs" / "saving.md").read_text().split("## The entries")[1].split("\n## ")[0]
    listed = {}
    for row in re.findall(r"^\| `.*", text, re.M):
        classes, required, optional = (re.findall(r"`(\w+)`", x) for x in row.split("|")[1:4])
        listed |= dict.fromkeys(classes, (set(required), set(optional)))
    actual = {}
    for name, kind in schema.KINDS.items():
        required = {entry for entry, x in kind.defaults.items() if x is schema.REQUIRED}
        actual[name] = required, set(kind.defaults) - required
    assert listed == actual


@pytest.mark.parametrize(
    ("tree", "entries"),
    [
        (RLS(), []),
        (RLS(0.9, prior=Gaussian(0.0, 2.0)), ["forgetting", "prior"]),
        (LMS(0.1), ["step_size"]),
        (Kalman(1, 2, 3, 4), ["transition", "observation", "process_cov", "observation_cov"]),
        (models.local_level(1.0), ["parts"]),
        (Adaptive(0.9, rate=0.01), ["factor", "rate"]),
        (Resetting(0.9, to=1.0, every=5), ["factor", "to", "every"]),
        (basis.Sigmoid([1.0]), ["slopes"]),
        (basis.Polynomial(2), ["degree"]),
    ],
    ids=lambda x: type(x).__name__,
)
@pytest.mark.float64
def test_a_missing_argument_takes_its_default(tree, entries, tmp_path):
    assert eqx.tree_equal(edited(tmp_path / "a.npz", tree, only(*entries)), tree)


def test_a_state_needs_only_its_belief_and_counters(tmp_path):
    (X, y), model = regression(), RLS(0.9)
    state = model.run(X, y).state
    loaded = edited(tmp_path / "a.npz", state, only("belief", "squares", "count", "given_noise"))
    close(model.run(X, y, state=loaded).coef, model.run(X, y, state=state).coef, 0)


def test_nothing_needed_is_guessed_and_nothing_unknown_is_dropped(tmp_path):
    with pytest.raises(ValueError, match="its LMS has the fields"):
        edited(tmp_path / "a.npz", LMS(0.1), only("normalized"))
    with pytest.raises(ValueError, match="needs a newer jaxrls"):
        edited(tmp_path / "a.npz", LMS(0.1), lambda entries: entries.update(leak=0.5))
