"""Whether a model that was given no w would lead the loop away from its optimum."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._compile.jax_internals import at_top_level
from .._compile.programs import executable
from .._numerics.degrees import degree_of
from .._numerics.scaling import or_else
from .._numerics.structure import is_traced, known_equal
from .._numerics.types import Disturbance, Gain, Input, Scalar
from ..controllers._base import AbstractController, seeker_in
from ..controllers._model_sensitivity import ModelSensitivity, assumed_and_true, guessing_model
from ..problems._base import AbstractProblem
from ..problems._nlp import has_output_terms, program_of, smooth_cost
from ..signals._base import AbstractSignal
from ..signals._levels import far_end, is_endless, level_times

_INPUTS, _TOLERATED = 6, 0.01


def check_assumed_disturbance(
    controller: AbstractController, disturbance: AbstractSignal, u0: Input, tau: Scalar
) -> None:
    """It compares the model's sensitivity under its own w and the loop's, at several inputs."""
    model = guessing_model(controller)
    if model is None or not at_top_level() or is_traced(controller, disturbance, u0, tau):
        return
    if disturbance.shape not in ((), (model.plant.nw,)) or len(u0) != model.plant.nu:
        return
    if (w := disturbance.constant_value) is not None and known_equal(
        np.resize(w, model.plant.nw), model.w
    ):
        return
    problem = seeker_in(controller).problem  # type: ignore[union-attr]
    levels, misleads = map(np.asarray, _compare(model, problem, disturbance, u0, tau))
    if misleads.any():
        own = np.asarray(model.w).tolist() if np.any(np.asarray(model.w)) else 0
        raise ValueError(
            f"ModelSensitivity(plant) assumes w = {own}, but the loop's disturbance changes the "
            f"sensitivity, at w = {levels[misleads.argmax()].tolist()}. The loop would rest away "
            "from its optimum. Pass the nominal w=, a function that estimates it from y, or "
            f"w={own} if you mean that."
        )


@executable()
def _compare(
    model: ModelSensitivity,
    problem: AbstractProblem,
    disturbance: AbstractSignal,
    u0: Input,
    tau: Scalar,
) -> tuple[Array, Array]:
    plant, problem, times = model.plant, problem.at(0.0), jnp.zeros(1)
    if not disturbance.is_constant:
        end = far_end([disturbance], tau) if is_endless([disturbance]) else None
        times = jnp.sort(level_times([disturbance], end)[0])
    levels = jax.vmap(lambda t: jnp.broadcast_to(disturbance(t), plant.nw))(times)
    bounds = problem.limits(plant.ny)[0]
    lower, upper = bounds if len(bounds) == 2 else (-np.inf, np.inf)
    reach = or_else(jnp.abs(u0), 1.0)
    low = jnp.where(lower > -np.inf, lower, u0 - reach)
    high = jnp.where(upper < np.inf, upper, u0 + reach)
    shares = (0.618 * np.arange(1, _INPUTS)[:, None] + 0.37 * np.arange(plant.nu)) % 1
    inputs = jnp.vstack([jnp.clip(u0, lower, upper), low + shares * (high - low)])
    only_signs = _only_tracks(problem, plant.nu, plant.ny)

    def misleads(u: Input, w: Disturbance) -> Array:
        assumed, true = assumed_and_true(model, u, w)
        sizes = jnp.fmax(jnp.abs(assumed), jnp.abs(true))
        noise = 1e-9 * jnp.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True))
        gap = cast(Gain, jnp.abs(assumed - true)) - noise
        return jnp.any(gap > jnp.where(only_signs, sizes, _TOLERATED * sizes))

    return levels, lax.map(lambda w: lax.map(lambda u: misleads(u, w), inputs).any(), levels)


def _only_tracks(problem: AbstractProblem, nu: int, ny: int) -> Array:
    """Whether the loop rests at the best y, whatever the size of the sensitivity is."""
    program, point = program_of(problem), (jnp.zeros(ny), jnp.zeros(nu))
    if (
        program is None
        or ny > nu
        or degree_of(lambda y, u: smooth_cost(program, y, u), point, [0, 1])
    ):
        return jnp.array(False)
    if ny == 1:
        return jnp.array(True)
    bounds = program.inputs.entry_bounds() if program.inputs.is_box else None
    is_free = bounds is not None and not has_output_terms(program)
    return jnp.isinf(jnp.hstack(cast(tuple, bounds))).all() if is_free else jnp.array(False)
