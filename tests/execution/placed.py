"""Calls on two CPU devices. The default one plays an accelerator, and the other the host."""

import contextlib
import pathlib
import sys
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..compiling import hurry

jax.config.update("jax_num_cpu_devices", 2)
hurry()

import jaxrls  # noqa: E402
from jaxrls import RLS, Kalman, Panel, UnitInterval, models  # noqa: E402
from jaxrls._execution import placement  # noqa: E402
from jaxrls._execution.native import selftest  # noqa: E402

card, host = jax.devices()
placement.host = lambda: host
rng = np.random.default_rng(0)
y = pd.Series(rng.normal(size=40).cumsum(), pd.date_range("2000", periods=40, freq="MS"))
X = pd.DataFrame({"constant": 1.0, "last": y.shift(1)})
frame = pd.DataFrame({"k": np.repeat([0, 1], 20), "t": np.tile(range(20), 2), "y": y.to_numpy()})


def where(tree):
    return {d for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) for d in x.devices()}


@contextlib.contextmanager
def nothing_on_the_card():
    """No program is compiled while JAX would place it there, and no array is left there."""
    elsewhere, before = [], {id(x): x for x in jax.live_arrays()}

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration") and jax.default_device.value != host:
            elsewhere.append("".join(traceback.format_stack()))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not elsewhere, elsewhere[0]
    assert where([x for x in jax.live_arrays() if id(x) not in before]) == {host}


key = jax.random.key(0)
selftest.fault()  # It has a thread of its own, and names the CPU itself.
with nothing_on_the_card():
    result = jaxrls.fit(models.local_level() + models.noise(), y)
    level, text = result.model, str(result.summary())
    out = level.run(y)
    ahead = level.forecast(out.state, 3)
    seen = ahead.to_frame(), ahead.interval(), out.state.cov, jaxrls.diagnose(out)
    drawn = level.sample(key, 3, state=out.state)
    rls = RLS(UnitInterval(0.9)).run(X, y, keep=["stderr"])
    batch = jaxrls.lstsq(X, y)
    seen += rls.to_frame(), rls.state.stderr, batch.summary(), batch.pvalues
    stream = jaxrls.Stream(level, out.state)
    seen += stream.step(1.0), stream.state, Panel(frame, "k", "t").run(level, "y")
    jaxrls.save(path := pathlib.Path(sys.argv[1], "state.npz"), out.state)
    seen += (jaxrls.load(path),)
assert not any(x.committed for x in jax.tree.leaves(out))

# The data decides, and not the model. So do a transformation and the default device.
values, walk = y.to_numpy(), Kalman(jnp.ones(()), 1.0, 1.0, 1.0)
assert card in where(walk)
assert where(walk.run(values)) == {host}
assert where(jaxrls.losses.nll(model=walk, y=values)) == {host}
on_card = walk.run(jnp.asarray(values))
assert where(on_card) == where(walk.forecast(on_card.state, 2)) == {card}
assert where(jax.vmap(walk.run)(values[None])) == where(jax.jit(walk.run)(values)) == {card}
with jax.default_device(card):
    assert where(walk.run(values)) == {card}
np.testing.assert_array_equal(on_card.mean, walk.run(np.float32(values)).mean)

# One series is as large as one step, and all else as its numbers.
large, wide = np.broadcast_to(0.0, 2**23), Kalman(np.eye(162), np.ones(162), 1.0, 1.0)
small = [(walk, large), (RLS(), np.zeros((9, 2048)), large[:9]), (X, y)]
assert all(placement.work_of(*args).size <= placement.SMALL for args in small)
for args, named in [
    ((walk, large), {"parallel": True}),
    ((walk, large.reshape(2**10, -1)), {"pooled": True}),
    ((wide, values), {}),
    ((large, large), {}),
]:
    assert placement.work_of(*args, **named).size > placement.SMALL
placement.SMALL = len(frame) - 1
assert where(jaxrls.lstsq(X, y)) == {card}
assert placement.work_of(Panel(frame, "k", "t"), level, "y").size == len(frame)
print("placed")
