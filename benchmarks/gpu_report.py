"""Checks and times both engines on a GPU, beside two peers, and writes out/gpu-report.md.

It ends within eight minutes, and fails if any path is wrong, breaks or does not get its turn. Each
path runs in a process that may crash or hang without taking the others with it. With --rehearse it
runs the GPU's programs on the CPU, on small grids, to check this script.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

REHEARSES = "--rehearse" in sys.argv
SECONDS, SECONDS_EACH = (1800, 200) if REHEARSES else (450, 75)
CHECKED = 4 if REHEARSES else 16  # points along each axis that the CPU computes too
ERROR, DEFAULT = "tracking_error", ("tracking_error", "spectral_radius")
SMALL = """linear fixed adaptive single three_state game reactor tanks noise continuous
    library""".split()
LARGE = ["feeder", "building"]  # which the kernel leaves to vmap
JOBS = [(name, "kernel") for name in SMALL] + [("fixed", "numba"), ("adaptive", "diffrax")]
JOBS += [(name, "vmap") for name in SMALL + LARGE]


def case_of(name):
    """The case, the most points along each axis, and the metrics."""
    import jax.numpy as jnp
    import studies

    import fesjax as fes

    def library():
        plant = fes.Plant(
            lambda x, u, w: jnp.arctan(u) - jnp.sin(x), lambda x, w: 4 * x, nx=1, nu=1
        )
        return studies.Case(
            studies.regulated(plant), (0.5, 4), "controller.gamma", (0.02, 0.2), 100
        )

    def scenario(loop, gain, gains, steps):
        return studies.Case(loop, (float(loop.tau), 2 * float(loop.tau)), gain, gains, steps)

    def stable():
        return studies.oscillator()._replace(taus=(2, 6), gains=(0.05, 0.4))

    fixed, noise = fes.integrators.FixedStep(16, rtol=1e-3), fes.signals.Noise(0.05, 0.1)
    margin = "controller.problem.penalty.margin"
    build, side, metrics = {
        "linear": (studies.linear, 1024, DEFAULT),
        "fixed": (partial(studies.oscillator, integrator=fixed), 1024, ERROR),
        "adaptive": (studies.oscillator, 512, ERROR),
        "single": (stable, 512, DEFAULT),
        "three_state": (studies.three_state, 128, DEFAULT),
        "game": (studies.game, 256, ERROR),
        "reactor": (studies.reactor, 128, ERROR),
        "tanks": (studies.tanks, 256, ERROR),
        "noise": (partial(studies.lags, 8, noise=noise), 256, ERROR),
        "continuous": (stable, 256, {ERROR: fes.metrics.Continuous(ERROR)}),
        "library": (library, 256, ERROR),
        "feeder": (
            lambda: scenario(fes.scenarios.feeder(), "controller.gamma", (0.05, 1), 50),
            32,
            "cost",
        ),
        "building": (lambda: scenario(fes.scenarios.building(), margin, (0, 1), 50), 16, "cost"),
    }[name]
    return build(), 2 * CHECKED if REHEARSES else side, metrics


def compute(name, engine):
    """The first metric and any others at the checked points, with their statuses, and the times."""
    import jax

    import fesjax as fes

    fes.configure(x64=name != "single" or engine == "cpu", cache=False)
    warnings.simplefilter("ignore")
    case, side, metrics = case_of(name)
    axes, stride = case.axes(side), side // CHECKED
    if engine == "cpu":
        axes, stride = {key: values[::stride] for key, values in axes.items()}, 1

    def by_sweep():
        own = "vmap" if engine == "cpu" else engine
        grid = fes.sweep(case.loop, axes, case.steps, metrics, progress=False, engine=own)
        return [array.values for array in grid.data_vars.values()]

    def by_peer():
        return [np.asarray(peer(*axes.values()))]

    if engine == "numba":
        from oscillator_cuda import tracking_errors as peer
    elif engine == "diffrax":
        from oscillator import with_diffrax

        peer = with_diffrax(0.1, 1e-8)
    run = by_peer if engine in ("numba", "diffrax") else by_sweep
    seconds = []
    for _ in range(1 if engine == "cpu" else 3):
        began = time.perf_counter()
        arrays = run()
        seconds.append(time.perf_counter() - began)
    device = f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    checked = [array[::stride, ::stride] for array in arrays]
    return checked, seconds, side**2, f"{device}, JAX {jax.__version__}"


def started(name, engine, folder):
    variables = {"XLA_PYTHON_CLIENT_PREALLOCATE": str(engine != "numba").lower()}
    if engine == "cpu":
        variables |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    elif REHEARSES:
        variables |= {"FESJAX_PLAN_FOR": "gpu", "NUMBA_ENABLE_CUDASIM": "1"}
    file = Path(folder, f"{name}-{engine}")
    command = [sys.executable, __file__, *sys.argv[1:], json.dumps([name, engine, str(file)])]
    with file.with_suffix(".log").open("w") as log:
        return subprocess.Popen(command, env=os.environ | variables, stderr=log), file


def finished(process, file, seconds):
    """Its results, or why there are none."""
    try:
        process.wait(seconds)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
        return f"did not end within {seconds:.0f} s"
    if process.returncode:
        lines = file.with_suffix(".log").read_text().strip().splitlines() or [""]
        print("\n".join(lines[-30:]), file=sys.stderr)
        return f"ended with code {process.returncode}: {lines[-1][:200]}"
    return pickle.loads(file.read_bytes())


def row(name, engine, own, reference):
    """Its cells, and whether it has passed."""
    if failures := [text for text in (own, reference) if isinstance(text, str)]:
        return f"| {name} | {engine} | | | | FAILED: {failures[0]} |", False
    (arrays, seconds, points, _), expected = own, reference[0]
    pairs = list(zip(arrays, expected, strict=False))
    with np.errstate(invalid="ignore"):
        gaps = [np.where(np.isnan(a) & np.isnan(b) | (a == b), 0, abs(a / b - 1)) for a, b in pairs]
    gap, allowed = np.max(gaps), 1e-3 if name == "single" else 1e-5
    verdict = "agrees" if gap <= allowed else f"FAILED: {allowed:.0e} is allowed"
    rate = points / min(seconds[1:])
    cells = f"{points:,} | {seconds[0]:.1f} s | {rate:,.0f} | {gap:.0e}, {verdict}"
    return f"| {name} | {engine} | {cells} |", bool(gap <= allowed)


def main():
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    if not REHEARSES and subprocess.check_output(probe, text=True).strip() != "gpu":
        sys.exit('JAX finds no GPU. Install ".[gpu-report]", or pass --rehearse.')
    deadline, report = time.monotonic() + SECONDS, Path("out/gpu-report.md")
    report.parent.mkdir(exist_ok=True)
    lines = ["| Loop | By | Points | First answer | Loops/s | Against the CPU |", "|---" * 6 + "|"]
    passed, device, references = True, "", {}
    with tempfile.TemporaryDirectory() as folder:
        for name, engine in JOBS:
            left = max(min(SECONDS_EACH, deadline - time.monotonic()), 0)
            on_cpu = None if name in references else started(name, "cpu", folder)
            own = finished(*started(name, engine, folder), left)
            if on_cpu:
                left = max(min(SECONDS_EACH, deadline - time.monotonic()), 0)
                references[name] = finished(*on_cpu, left)
            line, agrees = row(name, engine, own, references[name])
            passed, device = passed and agrees, device if isinstance(own, str) else own[3]
            print(line, flush=True)
            lines.append(line)
            title = "A rehearsal on the CPU" if REHEARSES else "fesjax on a GPU"
            report.write_text("\n".join([f"# {title}", "", device, "", *lines, ""]))
    print(f"{'Passed' if passed else 'FAILED'}. The report is {report}.")
    sys.exit(not passed)


if __name__ == "__main__":
    if sys.argv[-1].startswith("["):
        *job, target = json.loads(sys.argv[-1])
        Path(target).write_bytes(pickle.dumps(compute(*job)))
    else:
        main()
