"""Hashes of values and of traced programs, which are the same in every process."""

import enum
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        if eqx.is_array(part):
            is_key = jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(part) if is_key else part)
            hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            hashed.update(repr(part).encode())
    return hashed.hexdigest()[:32]


def digest_program(program: Any) -> str:
    return _describe(program, {})


def _describe(value: Any, seen: dict[int, str]) -> Any:
    """A traced program by its operations and constants, without names or addresses."""
    if hasattr(value, "eqns"):
        if id(value) not in seen:
            seen[id(value)] = _describe_program(value, seen)
        return seen[id(value)]
    if isinstance(value, tuple | list):
        return [_describe(item, seen) for item in value]
    if eqx.is_array(value):
        return digest(value)
    return value if isinstance(value, int | float | str | np.dtype | enum.Enum | None) else None


def _describe_program(closed: Any, seen: dict[int, str]) -> str:
    program = getattr(closed, "jaxpr", closed)
    numbers: dict[int, int] = {}

    def variable(own: Any) -> Any:
        if isinstance(own, core.Literal):
            return digest(np.asarray(own.val))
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
    return digest(*parts, *map(variable, program.outvars))
