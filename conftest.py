"""Settings for the tests and the examples in the docstrings."""

import gc
import importlib.metadata
import os
import tempfile
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" not in os.environ:  # the workers inherit it, and so share their programs
    _home = tempfile.TemporaryDirectory(prefix="fesjax-tests-")
    os.environ["XDG_CACHE_HOME"] = _home.name
CACHE = Path(os.environ["XDG_CACHE_HOME"], "shared")
gc.set_threshold(100_000)
# The tests spend their time compiling. `make test-optimised` runs the main ones without this.
flags = ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
if importlib.metadata.version("jaxlib").startswith("0.10."):  # later versions abort on this flag
    flags.insert(0, "--xla_cpu_use_fusion_emitters=false")
if not os.environ.get("FESJAX_TEST_OPTIMISED"):
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

import fesjax as fes
from fesjax._compile import programs

fes.configure(cores=2, cache=CACHE)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Hypothesis also draws the literals of whatever is imported, so its cases would follow the order.
providers.is_local_module_file = lambda path: False


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(fes=fes, jax=jax, jnp=jnp, np=np)


@pytest.fixture(autouse=True)
def _shared_cache():
    """Some tests and examples choose another."""
    if not str(jax.config.values["jax_compilation_cache_dir"]).startswith(str(CACHE)):
        fes.configure(cache=CACHE)


@pytest.fixture(autouse=True)
def _room_for_more_programs():
    """Each compiled kernel maps memory, and Linux ends a process at about 65,000 mappings."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        programs.forget_programs()
        jax.clear_caches()
        gc.collect()


class _Compiled(list):
    """The builds that were handed to the compiler; `traced` has all that were traced."""

    traced: list

    def clear(self):
        super().clear()
        self.traced.clear()


@pytest.fixture
def compiled(monkeypatch):
    builds, trace, start = _Compiled(), programs.Build.__init__, programs.Build.compiled
    builds.traced = []

    def tracing(build, *args):
        trace(build, *args)
        builds.traced.append(build)

    def compiling(build, *args):
        known = [build._compiled, *build.earlier.values()]
        if (future := start(build, *args)) not in known:
            builds.append(build)
        return future

    monkeypatch.setattr(programs.Build, "__init__", tracing)
    monkeypatch.setattr(programs.Build, "compiled", compiling)
    return builds
