"""The governor's assumptions about its loop, which no sample need reveal to be false."""

import functools

import jax
import jax.numpy as jnp

from ..._numerics.degrees import is_affine
from ..._numerics.linalg import matmul, matvec, value_and_jacobian
from ..._numerics.precision import by_precision
from ..._numerics.solve import solve
from ..._numerics.types import Flag, Matrix, Scalar, Vector
from ...plants._base import rates_and_output
from ...plants._linear import LinearPlant, feedthrough_of
from .._predicting import Setting


def is_as_assumed(model: LinearPlant, setting: Setting, rates: Vector, w_varies: bool) -> Flag:
    """Whether the plant is linear, starts at rest, and has the model's transfer matrix.

    That is compared at the real `rates`, and with the columns of w if the governor lets that vary.
    """
    plant, delays, x0, u0, disturbance = setting
    nx, nu = plant.nx, plant.nu
    equations = functools.partial(rates_and_output, plant)
    w_varies &= not disturbance.is_constant
    if (
        (nu, plant.ny) != (model.nu, model.ny)
        or not (disturbance.is_constant or w_varies and plant.nw == model.nw)
        or plant.algebraic.any()
        or plant.sample_time() is not None
        or not (plant.is_linear or is_affine(equations, nx + nu + plant.nw))
    ):
        return jnp.array(False)
    start = jnp.concatenate([x0, u0, jnp.broadcast_to(disturbance(0.0), plant.nw)])
    (values, system), tolerance = value_and_jacobian(equations, start), by_precision(1e-9, 1e-4)
    terms = matvec(jnp.abs(system[:nx]), jnp.abs(start))
    rests = jnp.all(jnp.abs(values[:nx]) <= tolerance * terms)
    modelled = jnp.block([[model.A, model.B, model.Bw], [model.C, feedthrough_of(model), model.Dw]])
    columns = nu + plant.nw * w_varies

    def agrees(rate: Scalar) -> Flag:
        one, terms = _transfer(system[:, : nx + columns], nx, rate)
        other, more_terms = _transfer(modelled[:, : model.nx + columns], model.nx, rate)
        return jnp.all(jnp.abs(one - other) <= tolerance * (terms + more_terms))

    is_prompt = delays is None or jnp.all(delays == 0)
    return rests & is_prompt & jax.vmap(agrees)(rates).all()


def _transfer(system: Matrix, nx: int, rate: Scalar) -> tuple[Matrix, Matrix]:
    """C (s I - A)⁻¹ B + D of the matrix [[A, B], [C, D]], and the size of its terms."""
    (A, B), (C, D) = (jnp.split(rows, [nx], axis=1) for rows in jnp.split(system, [nx]))
    states = solve(rate * jnp.eye(nx) - A, B)
    return matmul(C, states) + D, matmul(jnp.abs(C), jnp.abs(states)) + jnp.abs(D)
