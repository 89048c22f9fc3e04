"""What makes two sweeps the same study."""

import functools
import importlib.metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from .._compile.devices import device_plan
from .._compile.digests import describe_program, digest
from ..studies._equilibria import equilibrium_at
from ..studies._study import Results
from ..studies._target import Point
from ._plan import Plan

_PACKAGES = (
    "jax",
    "jaxlib",
    "diffrax",
    "equinox",
    "optimistix",
    "jaxopt",
    "numpy",
    "xarray",
    "zarr",
)


@functools.cache
def environment() -> dict[str, str]:
    """The versions of the packages, and `build`, under which equal programs have equal hashes."""
    versions = {f"{name}_version": importlib.metadata.version(name) for name in _PACKAGES}
    source = (file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    return versions | {"build": digest(versions, device_plan(), *source)}


def fingerprint(plan: Plan) -> tuple[dict[str, str], dict[str, Any]]:
    """A hash of each part of the study, and each result's shape at one point."""
    study = plan.study

    def compute(values: Point) -> list[Results]:
        equilibrium = equilibrium_at(study, values)
        return [study(stage, values, equilibrium) for stage in study.stages]

    program, shapes = jax.make_jaxpr(compute, return_shape=True)(plan.example)
    axes = [part for axis in plan.values for name, own in axis.items() for part in (name, own)]
    hashes = {
        "precision": digest(str(jax.numpy.result_type(float))),
        "axes": digest(plan.shape, *axes),
        "horizon": digest(study.steps, study.duration),
        "metrics": digest(sorted(plan.metrics)),
        "numbers": digest(*jax.tree.leaves(eqx.filter(study.target, eqx.is_array_like))),
        "model": describe_program(program).digest,
    }
    return hashes, {name: shape for values, _ in shapes for name, shape in values.items()}
