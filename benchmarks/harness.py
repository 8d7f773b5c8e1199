"""Time two calls against each other, once they are seen to agree."""

import contextlib
import contextvars
import dataclasses
import os
import time
from collections.abc import Callable

import jax
import numpy as np

#: A call is not repeated once it has had this many seconds, after the first, which compiles.
PATIENCE = 20
#: What the races give their estimators as `precision`.
precision = contextvars.ContextVar("precision", default=None)
#: Each is a value of `jax_enable_x64` and of `precision`.
SETTINGS = {"float64": (True, None), "default": (False, None), "float32": (False, "float32")}


@contextlib.contextmanager
def setting(name):
    """Build a race, or call one of its sides, with one of the `SETTINGS`."""
    x64, requested = SETTINGS[name]
    token = precision.set(requested)
    try:
        with jax.enable_x64(x64):
            yield
    finally:
        precision.reset(token)


@dataclasses.dataclass
class Race:
    """Two calls that give the same outputs. `others` are timed too, but not compared."""

    ours: Callable
    theirs: Callable
    steps: int
    others: dict[str, Callable] = dataclasses.field(default_factory=dict)
    tolerance: float = 1e-6
    rounds: int = 10
    #: Picks what to compare, outside the timing.
    compare: Callable = lambda outputs: outputs
    #: The calls give (outputs, seconds), having timed themselves. The first then counts too.
    self_timed: bool = False


def on_one_core(call):
    """`call`, with every thread of the process held to one core, where the system allows that."""
    if not hasattr(os, "sched_setaffinity"):
        return {}

    def hold(cores):
        for thread in os.listdir("/proc/self/task"):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread), cores)

    def held():
        hold({min(cores := os.sched_getaffinity(0))})
        try:
            return jax.block_until_ready(call())
        finally:
            hold(cores)

    return {"one core": held}


def agree(a, b, tolerance):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        x, y = np.asarray(x), np.asarray(y)
        np.testing.assert_allclose(x, y, rtol=0, atol=tolerance * np.abs(y).max())


def with_settings(build, names):
    """The race that `build` gives in float64. Our side under each other setting joins `others`."""
    race = build()
    expected = race.ours()
    for name in names:
        with setting(name):
            race.others[name] = setting(name)(build().ours)
        pair = (x[0] if race.self_timed else x for x in (race.others[name](), expected))
        agree(*map(race.compare, pair), max(race.tolerance, 1e-5 if name == "default" else 5e-3))
    return race


def nanoseconds(race):
    """The best time a step of each side. They take turns, so noise falls on all alike."""

    def timed(call):
        start = time.perf_counter()
        outputs = jax.block_until_ready(call())
        return outputs if race.self_timed else (outputs, time.perf_counter() - start)

    calls = {"ours": race.ours, "theirs": race.theirs, **race.others}
    opening = calls.values() if race.self_timed else (race.ours, race.theirs)
    outputs, first = zip(*map(timed, opening), strict=True)
    agree(*map(race.compare, outputs[:2]), race.tolerance)
    del outputs
    best, spent = dict.fromkeys(calls, np.inf), dict.fromkeys(calls, 0.0)
    best.update(zip(calls, first if race.self_timed else (), strict=False))
    # The call after a peer's can run at one core's speed, so the order is reversed at each turn.
    turns = [(turn, name) for turn in range(race.rounds) for name in list(calls)[:: (-1) ** turn]]
    # Threads that were held to one core stay there for a while, so that comes last.
    for turn, name in sorted(turns, key=lambda x: x[1] == "one core"):
        if spent[name] < PATIENCE:
            seconds = timed(calls[name])[1]
            best[name] = min(best[name], seconds)
            spent[name] += seconds if turn else 0
    return {name: seconds / race.steps * 1e9 for name, seconds in best.items()}
