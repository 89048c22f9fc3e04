"""What makes two sweeps the same study."""

import functools
import importlib.metadata
from pathlib import Path
from typing import NamedTuple

import jax
from jaxtyping import Array

from .._arguments.checks import modules_in
from .._arguments.paths import numbers_in
from .._compile.devices import device_plan
from .._compile.digests import describe_program, digest
from .._compile.functions import traces_in
from .._compile.signatures import split
from ..studies._equilibria import at_one_point
from ..studies._study import ForHost
from ._plan import Plan

_PACKAGES = (
    "jax",
    "jaxlib",
    "llvmlite",
    "diffrax",
    "equinox",
    "optimistix",
    "jaxopt",
    "numpy",
    "xarray",
    "zarr",
)


@functools.cache
def _installed() -> tuple[dict[str, str], str]:
    versions = {f"{name}_version": importlib.metadata.version(name) for name in _PACKAGES}
    source = (file.read_bytes() for file in sorted(Path(__file__).parents[1].rglob("*.py")))
    return versions, digest(versions, *source)


def environment() -> dict[str, str]:
    """The versions of the packages, and `build`, under which equal programs have equal hashes."""
    versions, code = _installed()
    return versions | {"build": digest(code, device_plan())}


class Fingerprint(NamedTuple):
    """A hash of each part of a study. Those that released stores hold never change."""

    hashes: dict[str, str]
    tells_all: bool  # False if the model holds what no hash describes, such as a callback
    results: dict[str, Array]  # in their shapes at one point


def fingerprint(plan: Plan) -> Fingerprint:
    study, loop = plan.study, None if callable(plan.given) else plan.loop
    model, tells_all = describe_model(plan)
    axes = [part for axis in plan.values for pair in axis.items() for part in pair]
    traces = [trace for module in modules_in(study) for trace, _ in traces_in(module)]
    traces += [study.target.trace] if study.target.trace else []
    hashes = {
        "precision": digest(str(jax.numpy.result_type(float))),
        "axes": digest(plan.shape, *axes),
        "horizon": digest(study.steps, study.duration),
        "metrics": digest(sorted(plan.metrics)),
        "numbers": digest(*(v for path, v in numbers_in(loop).items() if "._defaults" not in path)),
        "model": model,
        # Unlike the model's, this one outlasts a change of fesjax's own code.
        "functions": digest([trace.description.digest for trace in traces], *split(study)[0]),
    }
    stages = at_one_point.blank(study, plan.example)
    results = {
        name: value.radii.values.radius[..., 0] if isinstance(value, ForHost) else value
        for values, _ in stages
        for name, value in values.items()
    }
    return Fingerprint(hashes, tells_all, results)


def describe_model(plan: Plan) -> tuple[str, bool]:
    """A hash of all that is computed at a point, and whether it covers all."""
    described = describe_program(at_one_point.operations(plan.study, plan.example))
    return digest(described.digest, *split(plan.study)[0]), described.is_all_in_digest
