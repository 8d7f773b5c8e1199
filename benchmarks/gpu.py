"""Large batches in float32. `report` counts what a GPU would be given, and `time` times them."""

import functools
import re
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxrls

from . import harness, kalman, rls

SERIES, STEPS = 65_536, 500
#: What XLA's compiler needs to know of an NVIDIA A100 with 80 GB.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def spread(series, low, high):
    return np.linspace(low, high, series, dtype=np.float32)


def likelihood(series, gradient=False):
    """Ours and the peer's, for one series, and the arguments of a batch."""
    F, H, Q, R, _ = (np.asarray(x) for x in kalman.problem(4, 2, 1))
    sides = (
        lambda Q, R, y: kalman.model(F, H, Q, R).run(y).loglik,
        lambda Q, R, y: kalman.dynamax("lgssm_filter", F, H, Q, R, y).marginal_loglik,
    )
    sides = (jax.value_and_grad(side, (0, 1)) if gradient else side for side in sides)
    scales = spread(series, 0.5, 2)[:, None, None]
    return *sides, (scales * Q, scales[::-1] * R, normal(series, STEPS, 2))


def regression(series):
    def ours(forgetting, X, y):
        return rls.model(forgetting).run(X, y).coef

    X = normal(series, STEPS, 5)
    return ours, rls.textbook, (spread(series, 0.99, 1), X[..., :4], X.sum(axis=-1))


def local_level(series):
    def ours(q, r, y):
        return jaxrls.Kalman(1.0, 1.0, q, r).run(y).loglik

    def theirs(q, r, y):
        """With no prior, the first sample only says where the level is."""
        from dynamax.linear_gaussian_ssm import inference

        one = jnp.ones((1, 1))
        params = inference.make_lgssm_params(y[:1], (q + r) * one, one, q * one, one, r * one)
        return inference.lgssm_filter(params, y[1:, None]).marginal_loglik

    return ours, theirs, (spread(series, 0.5, 2), spread(series, 2, 0.5), normal(series, STEPS))


ROWS = {
    "Kalman likelihood, 4 states, 2 observations": ("dynamax", likelihood),
    "The same, with its gradient": ("dynamax", functools.partial(likelihood, gradient=True)),
    "RLS, 4 features, all coefficients out": ("plain scan", regression),
    "Local level with no prior": ("dynamax", local_level),
}


def launches(text):
    """The kernels and copies of one run of a compiled program, if no rare branch is taken."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def of_line(line):
        kind = re.search(r" (fusion|custom-call|copy|sort|while|conditional|call)\(", line)
        if kind is None:
            return 0
        if kind[1] == "while":
            rounds = int(re.search(r'known_trip_count":\{"n":"(\d+)', line)[1])
            return rounds * of_body(re.search(r"body=%([\w.-]+)", line)[1])
        if kind[1] == "conditional":
            arms = re.findall(r"%([\w.-]+)", line[line.index("_computation") :])
            return min(map(of_body, arms))
        return of_body(re.search(r"to_apply=%([\w.-]+)", line)[1]) if kind[1] == "call" else 1

    def of_body(name):
        return sum(map(of_line, bodies[name].splitlines()))

    return of_body(re.search(r"^ENTRY %(\S+)", text, re.M)[1])


def report():
    """XLA's CUDA compiler runs without a device, given a description of one."""
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {facts} }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.make_single_device_sharding(topology.devices[0])

    def cells(function, arguments):
        shapes = [(SERIES, *x.shape[1:]) for x in arguments]
        abstract = (jax.ShapeDtypeStruct(x, np.float32, sharding=sharding) for x in shapes)
        start = time.perf_counter()
        program = jax.jit(jax.vmap(function)).lower(*abstract).compile()
        seconds, room = time.perf_counter() - start, program.memory_analysis().temp_size_in_bytes
        return f"{launches(program.as_text()) / STEPS:.1f} | {room / 1e6:,.0f} | {seconds:.0f}"

    print(f"JAX {jax.__version__}, for an A100; {SERIES:,} series of {STEPS} steps in float32\n")
    columns = "Launches a step | Working memory, MB | Seconds to compile"
    print(f"| Work | {columns} | Peer | {columns} |\n" + "|---" * 8 + "|")
    for work, (peer, race) in ROWS.items():
        ours, theirs, arguments = race(1)
        print(f"| {work} | {cells(ours, arguments)} | {peer} | {cells(theirs, arguments)} |")


def timed(race, series):
    """With half as many series for as long as either side runs out of memory."""
    *sides, arguments = race(series)
    try:
        arguments = jax.device_put(arguments)
        calls = (functools.partial(jax.jit(jax.vmap(side)), *arguments) for side in sides)
        compare = kalman.symmetric if race is not regression else lambda coef: coef
        both = harness.Race(*calls, series * STEPS, tolerance=5e-3, compare=compare)
        return series, harness.nanoseconds(both)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error) or series == 1:
            raise
    del arguments
    return timed(race, series // 2)


def times(series=SERIES):
    # Otherwise the peer's products would be rounded to ten bits, and ours would not.
    jax.config.update("jax_default_matmul_precision", "highest")
    print(f"JAX {jax.__version__}, on {jax.devices()[0].device_kind}; {STEPS} steps in float32\n")
    print("| Work | Series | Peer | Ratio | Ours, ns | Peer, ns |\n" + "|---" * 6 + "|")
    for work, (peer, race) in ROWS.items():
        count, ns = timed(race, int(series))
        ratio, ours, theirs = ns["theirs"] / ns["ours"], ns["ours"], ns["theirs"]
        print(f"| {work} | {count:,} | {peer} | {ratio:.2f}× | {ours:.3g} | {theirs:.3g} |")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    {"report": report, "time": times}[sys.argv[1]](*sys.argv[2:])
