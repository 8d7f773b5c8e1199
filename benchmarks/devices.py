"""A batch of gradients that is sharded over two CPU devices, against the same on one."""

import functools

import jax
import numpy as np

from . import harness, kalman


def main():
    F, H, Q, R, ys = map(np.asarray, kalman.problem(4, 2, 1024, 500))
    scales = np.linspace(0.5, 2, len(ys))[:, None, None]
    arguments, series = (scales * Q, scales[::-1] * R, ys), jax.P("series")
    mesh = jax.sharding.Mesh(jax.devices(), ["series"])
    each = jax.vmap(jax.value_and_grad(lambda Q, R, y: kalman.model(F, H, Q, R).loss(y), (0, 1)))
    one = functools.partial(jax.jit(each), *jax.device_put(arguments))
    sharded = jax.device_put(arguments, jax.NamedSharding(mesh, series))
    ways = {
        "Sharded arguments": each,
        "`shard_map`": jax.shard_map(each, mesh=mesh, in_specs=series, out_specs=series),
    }
    print(f"JAX {jax.__version__}; 1,024 gradients of 500 steps\n")
    print("| Two devices | Speed, of one device's | Two, ns | One, ns |\n" + "|---" * 4 + "|")
    for way, function in ways.items():
        two = functools.partial(jax.jit(function), *sharded)
        ns = harness.nanoseconds(harness.Race(two, one, ys.size // 2, rounds=40))
        print(
            f"| {way} | {ns['theirs'] / ns['ours']:.2f} | {ns['ours']:.0f} | {ns['theirs']:.0f} |"
        )
