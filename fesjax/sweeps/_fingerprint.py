"""What makes two sweeps the same study."""

import enum
import functools
import hashlib
import importlib.metadata
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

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


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if eqx.is_array(part):
            is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(part) if is_key else part)
            digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()[:32]


@functools.cache
def environment() -> dict[str, str]:
    """The versions of the packages, and `build`, under which equal programs have equal hashes."""
    versions = {f"{name}_version": importlib.metadata.version(name) for name in _PACKAGES}
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.parent.rglob("*.py"))]
    return versions | {"build": _digest(versions, jax.default_backend(), *sources)}


def fingerprint(plan: Plan) -> tuple[dict[str, str], dict[str, Any]]:
    """A hash of each part of the study, and each result's shape at one point."""
    study = plan.study
    program, shapes = jax.make_jaxpr(
        lambda values: [study(stage, values) for stage in study.stages], return_shape=True
    )(plan.example)
    axes = [part for axis in plan.values for name, own in axis.items() for part in (name, own)]
    hashes = {
        "precision": _digest(str(jax.numpy.result_type(float))),
        "axes": _digest(plan.shape, *axes),
        "horizon": _digest(study.steps, study.duration),
        "metrics": _digest(sorted(plan.metrics)),
        "numbers": _digest(*jax.tree.leaves(eqx.filter(study.target, eqx.is_array_like))),
        "model": _describe(program, {}),
    }
    return hashes, {name: shape for values, _ in shapes for name, shape in values.items()}


def _describe(value: Any, seen: dict[int, str]) -> Any:
    """A traced program by its operations and constants, without names or addresses."""
    if hasattr(value, "eqns"):
        if id(value) not in seen:
            seen[id(value)] = _describe_program(value, seen)
        return seen[id(value)]
    if isinstance(value, tuple | list):
        return [_describe(item, seen) for item in value]
    if eqx.is_array(value):
        return _digest(value)
    return value if isinstance(value, int | float | str | np.dtype | enum.Enum | None) else None


def _describe_program(closed: Any, seen: dict[int, str]) -> str:
    program = getattr(closed, "jaxpr", closed)
    numbers: dict[int, int] = {}

    def variable(own: Any) -> Any:
        if isinstance(own, core.Literal):
            return _digest(np.asarray(own.val))
        return numbers.setdefault(id(own), len(numbers)), str(own.aval)

    parts: list[Any] = [
        *getattr(closed, "consts", ()),
        *map(variable, (*program.constvars, *program.invars)),
    ]
    for equation in program.eqns:
        options = [
            (k, _describe(v, seen)) for k, v in sorted(equation.params.items()) if k != "name"
        ]
        parts.append(
            (
                equation.primitive.name,
                options,
                [*map(variable, (*equation.invars, *equation.outvars))],
            )
        )
    return _digest(*parts, *map(variable, program.outvars))
