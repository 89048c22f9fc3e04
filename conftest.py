"""Settings for the tests and the examples in the docstrings."""

import gc
import os
import tempfile

from fesjax._configure import prefer_quick_compilation

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ["XDG_CACHE_HOME"] = tempfile.mkdtemp(prefix="fesjax-tests-")
gc.set_threshold(100_000)
# The tests spend their time compiling. The benchmarks check the optimised code against their peers.
prefer_quick_compilation(optimisation_level=0)

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import settings

import fesjax as fes

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(fes=fes, jax=jax, jnp=jnp, np=np)
