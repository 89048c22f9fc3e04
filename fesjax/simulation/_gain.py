"""Whether a linear plant's DC gain lets the controller do its job."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import require
from .._arguments.status import Outcome, Status, as_code, first_failure
from .._compile.programs import executable
from .._numerics.batching import one_by_one
from .._numerics.linalg import matmul
from .._numerics.precision import by_precision
from .._numerics.scaling import balanced_inverse, or_else
from .._numerics.solve import inverse_and_sign
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Flag, Input
from ..plants._base import AbstractPlant
from ..plants._delayed import linear_without_delays
from ..plants._linear import feedthrough_of
from ..problems._base import AbstractProblem
from ..problems._nlp import NLP, has_output_terms, program_of, smooth_cost


def check_gain(given: AbstractPlant, problem: AbstractProblem | None, u0: Input) -> Outcome:
    """Refuse a zero gain, and a singular one unless the cost has its own curvature in u."""
    if (plant := linear_without_delays(given)) is None:
        return Status.OK
    matrices = plant.A, plant.B, plant.C, feedthrough_of(plant)
    xp = namespace(matrices)
    A, B, C, D = (jax.lax.stop_gradient(m) if xp is jnp else np.asarray(m, float) for m in matrices)
    inverse = inverse_and_sign(jnp.asarray(A))[0] if xp is jnp else balanced_inverse(np.asarray(A))
    times: Callable = matmul if xp is jnp else np.matmul
    states = times(inverse, B)
    states = states + times(inverse, B - times(A, states))
    # Each entry against the terms that it sums, so that units do not matter.
    terms = times(abs(C), times(abs(inverse), times(abs(A), abs(states)) + abs(B))) + abs(D)
    scale = xp.ones_like(terms)
    for axis in (1, 0) * 4:  # towards equal geometric means, which no unit can bias
        logs = xp.log(or_else(terms / scale, 1.0)).sum(axis, keepdims=True)
        scale = scale * xp.exp(logs / xp.maximum((terms > 0).sum(axis, keepdims=True), 1))
    for axis in (1, 0):
        scale = scale * or_else((terms / scale).max(axis, keepdims=True), 1.0)
    singular_values = one_by_one(jnp.linalg.svdvals) if xp is jnp else np.linalg.svdvals
    strengths = singular_values((D - times(C, states)) / scale)
    rank = xp.sum(strengths > by_precision(1e-13, 1e-6))
    nonzero = require(
        rank > 0,
        lambda: (
            "The plant's DC gain D - C A⁻¹ B is zero: no constant input moves the output, so no "
            "steady-state controller can act on it. Choose other inputs or outputs."
        ),
        Status.SINGULAR_GAIN,
    )
    # Outputs that only pass a disturbance on are not meant to be steered.
    unmoved = xp.all(xp.hstack([C, D]) == 0, axis=1)
    passed_on = xp.sum(unmoved & xp.any(xp.asarray(plant.Dw) != 0, axis=1))
    full = rank >= xp.minimum(plant.nu, plant.ny - passed_on)
    program = program_of(problem) if problem else None
    if program is None or has_output_terms(program) or (not is_traced(full) and full):
        return nonzero
    regular = require(
        full | _has_curvature(program, u0, plant.ny),
        lambda: (
            f"The plant's DC gain D - C A⁻¹ B is singular: it is {plant.ny} x {plant.nu} with rank "
            f"{rank}, so the outputs cannot be set independently and the best input is not unique. "
            "Drop an input or an output, or add a term in u to the cost."
        ),
        Status.SINGULAR_GAIN,
    )
    # As an array it is never remembered as passed, for the cost may change.
    return as_code(first_failure(nonzero, regular))


@executable()
def _has_curvature(program: NLP, u: Input, ny: int) -> Flag:
    return jnp.any(jax.hessian(lambda u: smooth_cost(program.at(0.0), jnp.zeros(ny), u))(u) != 0)
