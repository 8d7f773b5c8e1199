"""Sharded work against one device's. Run alone, or as `ADDRESS RANK` in two processes."""

import functools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from ..compiling import hurry

ALONE = not sys.argv[1:]
jax.config.update("jax_num_cpu_devices", 4 if ALONE else 1)
if not ALONE:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, initialization_timeout=120
    )
hurry()

from jaxrls import RLS, ExtendedKalman, Gaussian, Kalman, Positive, fit, merge  # noqa: E402

from ..emulator import emulating  # noqa: E402
from ..logs import back_ends  # noqa: E402

close = functools.partial(np.testing.assert_allclose, rtol=1e-6)
rng = np.random.default_rng(0)
ys, qs = rng.normal(size=(8, 30)).cumsum(axis=1) + rng.normal(size=(8, 30)), np.linspace(0.5, 2, 8)
level = Kalman(1.0, 1.0, Positive(1.0), 1.0)


def check(function, args, expected, back_end="Using native code", collectives=()):
    """Each device's share is right, by this back end, and they exchange no more than this."""
    with back_ends() as lines:
        program = jax.jit(lambda *args: function(*args)).lower(*args).compile()
    assert lines
    assert all(line.startswith(back_end) for line in lines), lines
    used = set(re.findall(r" (all-gather|all-reduce|all-to-all|collective-\w+)", program.as_text()))
    assert used == set(collectives), used
    found = program(*args)
    for shard in found.addressable_shards:
        assert shard.data.size == found.size // (1 if collectives else jax.device_count())
        close(shard.data, np.asarray(expected)[shard.index])


def split(x, mesh, *axes):
    return jax.make_array_from_callback(x.shape, NamedSharding(mesh, P(*axes)), x.__getitem__)


def pooled(ys):
    return fit(level, ys, pooled=True).model.process_cov


runs = jax.vmap(lambda y: level.run(y).mean)
means, variance = runs(ys), jax.jit(pooled)(ys)
for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((jax.device_count(),), ("series",), axis_types=(kind,))
    sharded = split(ys, mesh, "series")
    check(runs, [sharded], means)
    check(pooled, [sharded], variance, collectives=["all-reduce"])

# One long regression, split by rows.
X, y = rng.normal(size=(240, 2)), ys.ravel()
by_series = functools.partial(jax.shard_map, mesh=mesh, in_specs=P("series"), out_specs=P("series"))


@jax.jit(out_shardings=NamedSharding(mesh, P()))
@by_series
def pieces(X, y):
    return jax.tree.map(lambda x: x[None], RLS().run(X, y).state)


stacked = jax.device_get(pieces(split(X, mesh, "series"), split(y, mesh, "series")))
states = (jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(jax.device_count()))
close(functools.reduce(merge, states).coef, np.linalg.lstsq(X, y, rcond=None)[0])


def loss(q, y):
    """Its function closes over q."""
    return ExtendedKalman(lambda x: q * jnp.sin(x), jnp.sum, 1, 1, prior=Gaussian([0], 1)).loss(y)


def in_one_process():
    fits = jax.vmap(lambda y: fit(level, y).model.process_cov)
    check(by_series(fits), [sharded], fits(ys))

    slope = jax.grad(lambda q, y: Kalman(1.0, 1.0, q, 1.0).loss(y))
    grid = jax.vmap(jax.vmap(slope, (None, 0)), (0, None))
    slopes, args = jax.jit(grid)(qs, ys), [split(qs, mesh, "series"), sharded]
    square = jax.make_mesh((2, 2), ("q", "y"), axis_types=(AxisType.Auto,) * 2)
    check(grid, [split(qs, square, "q"), split(ys, square, "y")], slopes)
    for each in jax.vmap(slope), by_series(jax.vmap(slope)):
        check(each, args, np.diag(slopes))
        with emulating():
            check(each, args, np.diag(slopes), "Using a CUDA kernel")

    # A value that all devices share gets the sum of their gradients, whichever comes first.
    each, specs = jax.vmap(loss, (None, 0)), (P(), P("series"))
    total = jax.grad(lambda q, ys, each=each: each(q, ys).sum())
    outside = functools.partial(total, each=by_series(each, in_specs=specs))
    expected = jax.jit(total)(0.7, ys)
    for function in outside, by_series(total, in_specs=specs, out_specs=P()):
        check(function, [0.7, sharded], expected, collectives=["all-reduce"])
    close(jax.jit(by_series(jax.vmap(loss)))(*args), jax.jit(jax.vmap(loss))(qs, ys))


if ALONE:
    in_one_process()
print("agree")
