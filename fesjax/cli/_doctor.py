"""`fesjax doctor`."""

import argparse
import importlib.metadata
import io
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import fesjax as fes

from ._output import Results

_PACKAGES = tuple("fesjax jax jaxlib llvmlite equinox diffrax jaxopt optax numpy scipy".split())
_PLUGINS = "jax-cuda12-plugin", "jax-cuda13-plugin"
_SETTINGS = """FESJAX_ENGINE FESJAX_PLAN_FOR JAX_PLATFORMS JAX_ENABLE_X64 JAX_NUM_CPU_DEVICES
JAX_DISABLE_JIT JAX_DEBUG_NANS JAX_DEFAULT_MATMUL_PRECISION JAX_ENABLE_COMPILATION_CACHE
XLA_PYTHON_CLIENT_PREALLOCATE XLA_PYTHON_CLIENT_MEM_FRACTION XLA_PYTHON_CLIENT_ALLOCATOR
--xla_force_host_platform_device_count --xla_backend_optimization_level""".split()
_HARMLESS = re.compile(
    r"(?i)\d{0,4}(\.\d{1,4})?|true|false|kernel|vmap|((cpu|gpu|cuda|rocm|tpu),?)+"
    r"|default|high|highest|(b|tensor)?float(16|32)|platform|bfc|cuda_async"
)
_METRICS, _SIDE, _STEPS = ("spectral_radius", "tracking_error"), 64, 50

Engine = Literal["kernel", "vmap"]
Outcome = dict[str, np.ndarray]


def execute(options: argparse.Namespace, results: Results) -> bool:
    for name, text in _installation().items():
        _row(name, text)
    _row("sweep", f"{_SIDE} × {_SIDE} nonlinear loops of {_STEPS} samples, with their radii")
    reference = _on_the_cpu()
    _row("CPU, in float64", _times(reference))
    passed = _agrees("vmap", reference) & _agrees("kernel", reference)
    print(
        "The device agrees with the CPU." if passed else "The device does NOT agree with the CPU."
    )
    return passed


def _agrees(engine: Engine, reference: Outcome) -> bool:
    name = f"{jax.default_backend()}, by {engine}"
    try:
        own = _short_sweep(engine)
    except (RuntimeError, ValueError, ImportError) as error:  # as from a driver
        _row(name, f"fails: {error}")
        return False
    _row(name, _times(own))
    tolerance = 1e-6 if jax.enable_x64.value else 1e-3
    gaps = [np.max(np.abs(own[metric] / reference[metric] - 1)) for metric in _METRICS]
    for metric, gap in zip(_METRICS, gaps, strict=True):
        _row(f"  {metric}", f"differs by {gap:.1e} of its size at most; {tolerance:.0e} is allowed")
    failed = np.count_nonzero(own["status"] | reference["status"])
    _row("  failed loops", str(failed))
    return not failed and all(gap <= tolerance for gap in gaps)


def _row(name: str, text: str) -> None:
    print(f"{name:<18}{text}", flush=True)


def _installation() -> dict[str, str]:
    rows = {"system": f"{platform.platform()}, Python {platform.python_version()}"}
    for name in _PACKAGES + _PLUGINS:
        try:
            rows[name] = importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            continue
    device = jax.local_devices()[0]
    rows["devices"] = f"{jax.local_device_count()} × {device.device_kind}"
    if memory := (device.memory_stats() or {}).get("bytes_limit"):
        rows["devices"] += f", each with {memory / 2**30:.1f} GiB for JAX"
    elif device.platform == "cpu" and not rows.keys().isdisjoint(_PLUGINS):
        rows["devices"] += ". JAX's CUDA plugin is installed, but uses no GPU"
    rows["precision"] = "float64" if jax.enable_x64.value else "float32"
    rows["cache"] = _cache()
    rows["settings"] = _settings()
    return rows


def _settings() -> str:
    """Users paste this into reports, so it has no value that might be a token, a path or a host."""
    given = {n: v for n, v in os.environ.items() if n.startswith(("FESJAX_", "JAX_", "XLA_"))}
    flags = (flag.partition("=")[::2] for flag in given.pop("XLA_FLAGS", "").split())
    pairs = [*sorted(given.items()), *flags]
    shown = [f"{n}={v}" for n, v in pairs if n in _SETTINGS and _HARMLESS.fullmatch(v)]
    hidden = [f"{len(pairs) - len(shown)} more not shown"] * (len(pairs) > len(shown))
    return ", ".join(shown + hidden) or "none"


def _cache() -> str:
    if not (folder := jax.config.values["jax_compilation_cache_dir"]):
        return "off"
    files = [path for path in Path(folder).glob("*") if path.is_file()]
    size = sum(path.stat().st_size for path in files)
    is_shut = Path(folder).exists() and not os.access(folder, os.W_OK)
    return f"{len(files)} files, {size / 2**20:.0f} MiB{', read-only' * is_shut}"


def _oscillator(x: Array, u: Array, w: Array) -> Array:
    return jnp.array([x[1], u[0] - x[0] - 0.5 * x[1] - 0.1 * x[0] ** 3])


def _short_sweep(engine: Engine) -> Outcome:
    """Every loop is stable, so that rounding errors do not grow."""
    plant = fes.Plant(_oscillator, lambda x, w: x[:1], nx=2, nu=1)
    problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), fes.Box(-10, 10))
    loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1.0]], 0.1), 2.0)
    axes = {"tau": np.linspace(2, 6, _SIDE), "controller.gamma": np.linspace(0.05, 0.4, _SIDE)}
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        grid = fes.sweep(loop, axes, steps=_STEPS, metrics=_METRICS, progress=False, engine=engine)
        seconds.append(time.perf_counter() - began)
    times = {"first": np.array(seconds[0]), "warm": np.array(min(seconds[1:]))}
    return {name: grid[name].values for name in (*_METRICS, "status")} | times


def _times(results: Outcome) -> str:
    rate = _SIDE**2 * _STEPS / results["warm"]
    return f"first answer in {results['first']:.1f} s, then {rate:,.0f} samples per second"


def _on_the_cpu() -> Outcome:
    """In a process of its own, since JAX chooses its devices once."""
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "FESJAX_PLAN_FOR": "cpu"}
    command = [sys.executable, "-P", "-m", __name__]
    done = subprocess.run(command, env=settings, capture_output=True, check=False)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise RuntimeError(f"The sweep on the CPU ended with code {done.returncode}. {cause}")
    return dict(np.load(io.BytesIO(done.stdout)))


if __name__ == "__main__":
    fes.configure(cache=False)
    np.savez(archive := io.BytesIO(), **_short_sweep("vmap"))  # type: ignore[arg-type]
    sys.stdout.buffer.write(archive.getvalue())
