"""The most that an input may move per sample. A set that has moved away wins over this limit."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments.checks import above_zero
from .._arguments.convert import as_scalar_or_vector
from .._arguments.status import Outcome
from .._compile.signatures import with_fields
from .._numerics.linalg import clip
from .._numerics.precision import epsilon
from .._numerics.types import Input, Numbers, Scalar, Vector
from ..problems._base import AbstractProblem
from ..problems._nlp import NLP
from ..problems._polyhedron import RowSet
from ..problems._sets import AbstractSet, Box, Rows, stack_rows


def as_max_step(value: Numbers) -> Array | None:
    return None if value is None else as_scalar_or_vector("max_step", value)


def check_max_step(max_step: Array | None) -> Outcome:
    return above_zero(max_step=max_step)


def per_input(values: Array, nu: int, name: str = "max_step") -> Input:
    if values.shape not in ((), (nu,)):
        raise ValueError(f"{name} must be a number or have shape ({nu},), but has {values.shape}.")
    return jnp.broadcast_to(values, (nu,))


def limited(inputs: AbstractSet, u: Input, target: Input, max_step: Array | None) -> Input:
    """From u towards a `target` in the set: by entries in a box, and else on a straight line."""
    if max_step is None:
        return target
    most = per_input(max_step, len(u))
    if inputs.is_box:
        return inputs.project(clip(target, u - most, u + most))
    share = _share(target - u, most)
    return jnp.where(share < 1, inputs.project(u + share * (target - u)), target)


def limited_unknown(
    problem: AbstractProblem, z: Vector, target: Vector, ny: int, max_step: Array | None
) -> Vector:
    """From an equation's z towards `target`, on a straight line, as far as q(z) may move."""
    if max_step is None:
        return target
    u = problem.input(z, ny)
    most = per_input(max_step, len(u))
    # q may be curved, so shorter steps are tried too.
    shares = _share(problem.input(target, ny) - u, most) * np.append(0.7 ** np.arange(31), 0.0)
    moves = jax.vmap(lambda share: problem.input(z + share * (target - z), ny) - u)(shares)
    fits = jnp.all(jnp.abs(moves) <= most + 8 * epsilon() * (jnp.abs(u) + most), axis=1)
    share = shares[jnp.argmax(fits)]
    within = problem.resolve(z + share * (target - z), jnp.full_like(z, 1e-30), ny)
    return jnp.where(share < 1, within, target)


def _share(step: Input, most: Input) -> Scalar:
    beyond = jnp.abs(step) > most
    return jnp.min(jnp.where(beyond, most, 1.0) / jnp.where(beyond, jnp.abs(step), 1.0))


def within_reach(problem: NLP, u: Input, max_step: Array | None) -> NLP:
    """The program with its inputs kept to one step from u."""
    if max_step is None:
        return problem
    most, inputs = per_input(max_step, len(u)), problem.inputs
    near: AbstractSet
    if inputs.is_box:
        near = Box(inputs.project(u - most), inputs.project(u + most))
    else:
        rows = cast(Rows, inputs.as_rows(len(u))), Box(u - most, u + most).as_rows(len(u))
        near = RowSet(stack_rows(rows), inputs.entry_bounds())
    return with_fields(problem, inputs=near)
