"""What a GPU is given for each row of `gpu.py`, from XLA's compiler and ptxas, with no card."""

import pathlib
import re
import subprocess
import sys
import tempfile
import time
from unittest import mock

import jax
from jax.experimental import topologies

from jaxrls._execution.cuda import ptx

from . import harness
from .gpu import ROWS, STEPS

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


def assembled(code):
    """A kernel's registers and bytes of spills, for the H100's instruction set."""
    ptxas = next(x for path in sys.path for x in pathlib.Path(path).glob("nvidia/*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "kernel.ptx").write_text(code)
        command = [ptxas, "-v", "-arch=sm_90", "kernel.ptx"]
        said = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr
    return [int(re.search(rf"(\d+) {x}", said)[1]) for x in ("registers", "bytes spill stores")]


def cells(row, sharding):
    """The driver assembles each kernel at its first run, so that counts as compiling."""
    ours, _, arguments = row.race(1)
    shapes = ((row.series, *x.shape[1:]) for x in arguments)
    abstract = [jax.ShapeDtypeStruct(x, arguments[0].dtype, sharding=sharding) for x in shapes]
    kernels, start = [], time.perf_counter()

    def keeping(*args, compile_ptx=ptx.compile_ptx):
        kernels.append(compile_ptx(*args))
        return kernels[-1]

    with mock.patch.object(ptx, "compile_ptx", keeping):
        program = jax.jit(jax.vmap(ours)).lower(*abstract).compile()
    registers, spills = map(max, zip(*map(assembled, kernels), strict=True))
    seconds, text = time.perf_counter() - start, program.as_text()
    rounds = map(int, re.findall(r'known_trip_count":\{"n":"(\d+)', text))
    room = program.memory_analysis().temp_size_in_bytes
    numbers = launches(text), max(rounds, default=0), registers, spills, room / 1e6
    return *(f"{x:,.0f}" for x in numbers), f"{seconds:.1f}"


def main():
    """XLA's CUDA compiler runs without a device, given a description of one."""
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {facts} }}'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    sharding = jax.sharding.make_single_device_sharding(topology.devices[0])
    for setting in harness.SETTINGS:
        print(f"\nJAX {jax.__version__}; series of {STEPS} steps; {setting}\n")
        print(
            "| Work | Series | Launches | Rounds of XLA's longest loop | Registers | Spills, bytes"
            " | Working memory, MB | Seconds to compile |\n" + "|---" * 8 + "|"
        )
        with harness.setting(setting):
            for row in ROWS.values():
                print("|", " | ".join([row.work, f"{row.series:,}", *cells(row, sharding)]), "|")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    main()
