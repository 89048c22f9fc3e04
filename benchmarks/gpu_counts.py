"""What the sweeps would launch and wait for on an H100, counted in XLA's compiled programs.

Nothing runs, so it needs no GPU and no driver. It needs `pip install ".[cuda]"` with JAX 0.12,
which is several gigabytes, and so is not part of `make benchmarks`.
Name sweeps to count only those.
"""

import os
import re
import sys
import time
from typing import NamedTuple

os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}
os.environ["FESJAX_PLAN_FOR"] = "gpu"

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import compiler
from jax._src.lib import xla_client
from jax.experimental import topologies

import fesjax as fes
from fesjax._compile import programs
from fesjax.sweeps import _blocks
from fesjax.sweeps._plan import Plan

# From NVIDIA's data sheet of the H100 SXM, in the fields of XLA's GpuTargetConfigProto.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
TARGET = f"""gpu_device_info {{ {" ".join(f"{key}: {value}" for key, value in DEVICE.items())} }}
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 12 minor: 9 }} dnn_version_info {{ major: 9 minor: 7 }}"""
LAUNCHES = "fusion", "custom-call", "copy", "sort"


class Count(NamedTuple):
    """Of a piece of program. `unknown` has the launches per trip of each loop that waits."""

    launches: float = 0
    waits: float = 0
    unknown: tuple[float, ...] = ()


def computations(text):
    """The instructions of each, by name."""
    found = {}
    for block in re.finditer(
        r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL
    ):
        found["main" if block[1] else block[2]] = block[3].splitlines()
    return found


def counted(program, name):
    """A branch counts as not taken, and a loop of unknown length by its first question alone."""
    launches, waits, unknown = 0, 0, ()
    for line in program[name]:
        kind = re.search(r" ([a-z-]+)\((?:%|\)|/\*)", line)
        kind, called = (
            kind and kind[1],
            dict(re.findall(r"(body|condition|to_apply)=%([\w.-]+)", line)),
        )
        known, parts = re.search(r'known_trip_count":\{"n":"(\d+)', line), []
        if kind in LAUNCHES:
            launches += 1
        elif kind == "call":
            parts = [(1, counted(program, called["to_apply"]))]
        elif kind == "conditional":
            waits += 1
        elif kind == "while" and known:
            parts = [(int(known[1]), counted(program, called["body"]))]
        elif kind == "while":
            question, body = (counted(program, called[part]) for part in ("condition", "body"))
            parts = [(1, Count(question.launches, 1, (question.launches + body.launches,)))]
        for times, part in parts:
            launches, waits = launches + times * part.launches, waits + times * part.waits
            unknown += part.unknown
    return Count(launches, waits, unknown)


def lowered_run(loop, axes, steps, metrics):
    """The program of the sweep's runs. The others are compiled for the CPU as usual."""
    modules, compiled = [], programs.Build.compiled

    def intercept(build, *args):
        if build.traced.fun_name != "run_tiles":
            return compiled(build, *args)
        modules.append(build.traced.lower(lowering_platforms=("cuda",)).compiler_ir())
        return None

    programs.Build.compiled = intercept
    _blocks.excess = lambda program: 0  # only a CPU's LAPACK needs small tiles
    try:
        plan = Plan(loop, axes, steps, None, metrics, False, None)
        plan.runner(plan.shape)
    finally:
        programs.Build.compiled = compiled
    return modules[-len(plan.study.stages)]


def for_h100(module):
    (device,) = topologies.get_topology_desc(
        "", "cuda", target_config=TARGET, topology="1x1x1"
    ).devices
    options = compiler.get_compile_options(1, 1, device_assignment=np.array([[device]]))
    began = time.process_time()
    executable = device.client.compile(module, xla_client.DeviceList((device,)), options)
    return executable.hlo_modules()[0].to_string(), time.process_time() - began


def regulated(plant, **options):
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(-10, 10))
    return fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1.0]], 0.5), 1.0, **options)


def oscillator(**options):
    def rates(x, u, w):
        return jnp.array([x[1], u[0] - x[0] - 0.5 * x[1] - 0.1 * x[0] ** 3])

    return regulated(fes.Plant(rates, lambda x, w: x[:1], nx=2, nu=1), **options)


def over(count, shortest):
    return {
        "tau": shortest * np.linspace(1, 2, count),
        "controller.gamma": np.linspace(0.05, 1, count),
    }


def over_margins(*periods):
    return {"tau": np.array(periods), "controller.problem.penalty.margin": np.linspace(0, 1, 64)}


fes.configure(cores=1, cache=False)
DEFAULT, lags = ("spectral_radius", "tracking_error", "verdict"), np.eye(6, k=-1) - np.eye(6)
SIX, FIXED = fes.LinearPlant(lags, np.eye(6, 1), np.eye(6)[5]), fes.integrators.FixedStep(16)
SWEEPS = {
    "siso": (fes.scenarios.siso, over(1024, 5.0), DEFAULT),
    "six": (lambda: regulated(SIX), over(256, 1.0), DEFAULT),
    "fixed": (lambda: oscillator(integrator=FIXED), over(256, 1.0), "tracking_error"),
    "adaptive": (oscillator, over(256, 1.0), "tracking_error"),
    "feeder": (fes.scenarios.feeder, over(32, 10.0), "cost"),
    # The occupants move every 900 s. Periods that do not divide that need a branch to cut them.
    "building": (fes.scenarios.building, over_margins(150.0, 180.0, 225.0, 300.0), "cost"),
    "building-cut": (fes.scenarios.building, over_margins(170.0, 200.0, 240.0, 280.0), "cost"),
}

print(f"JAX {jax.__version__}. Per sample: the difference between runs of 256 and of 128 samples.")
for name in sys.argv[1:] or SWEEPS:
    build, axes, metrics = SWEEPS[name]
    loop = build()
    texts, seconds = zip(
        *(for_h100(lowered_run(loop, axes, n, metrics)) for n in (128, 256)), strict=True
    )
    short, long = (counted(computations(text), "main") for text in texts)
    launches, waits = (np.subtract(long[:2], short[:2]) / 128).round(2)
    print(f"{name}: {launches:g} launches and {waits:g} waits, compiled in {seconds[0]:.1f} s")
    print(f"  Launches between two waits in each loop of unknown length: {long.unknown}")
