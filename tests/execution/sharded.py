"""Sharded work against one device's. Run alone, or as `ADDRESS RANK` in two processes."""

import functools
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 1 if sys.argv[1:] else 4)
if sys.argv[1:]:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, initialization_timeout=120
    )

from jaxrls import RLS, Kalman, Positive, fit, merge  # noqa: E402

close = functools.partial(np.testing.assert_allclose, rtol=1e-6)
rng = np.random.default_rng(0)
ys = rng.normal(size=(8, 30)).cumsum(axis=1) + rng.normal(size=(8, 30))
level = Kalman(1.0, 1.0, Positive(1.0), 1.0)
runs = jax.jit(jax.vmap(lambda y: level.run(y).mean))
pooled = jax.jit(lambda ys: fit(level, ys, pooled=True).model.process_cov)
means, variance = np.asarray(runs(ys)), np.asarray(pooled(ys))

for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((jax.device_count(),), ("series",), axis_types=(kind,))
    by_series = NamedSharding(mesh, P("series"))
    sharded = jax.make_array_from_callback(ys.shape, by_series, ys.__getitem__)
    programs = [f.lower(sharded).compile() for f in (runs, pooled)]
    assert not any("all-gather" in program.as_text() for program in programs)
    for shard in programs[0](sharded).addressable_shards:
        assert len(shard.data) == len(ys) // jax.device_count()
        close(shard.data, means[shard.index])
    close(programs[1](sharded).addressable_data(0), variance)

# One long regression, split by rows.
X, y = rng.normal(size=(240, 2)), ys.ravel()


@jax.jit(out_shardings=NamedSharding(mesh, P()))
@jax.shard_map(mesh=mesh, in_specs=P("series"), out_specs=P("series"))
def pieces(X, y):
    return jax.tree.map(lambda x: x[None], RLS().run(X, y).state)


rows = (jax.make_array_from_callback(x.shape, by_series, x.__getitem__) for x in (X, y))
stacked = jax.device_get(pieces(*rows))
states = (jax.tree.map(lambda x, i=i: x[i], stacked) for i in range(jax.device_count()))
close(functools.reduce(merge, states).coef, np.linalg.lstsq(X, y, rcond=None)[0])

if not sys.argv[1:]:
    each = jax.vmap(lambda y: fit(level, y).model.process_cov)
    apart = jax.jit(jax.shard_map(each, mesh=mesh, in_specs=P("series"), out_specs=P("series")))
    close(apart(sharded), each(ys))
print("agree")
