"""The plant and the sensitivity to first order at an equilibrium, as plain matrices.

They depend on neither τ nor the gains, and whatever is computed from them holds no search.
"""

import dataclasses
import itertools
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.convert import as_scalar
from .._compile.programs import executable
from .._compile.signatures import with_fields
from .._numerics.linalg import matmul, matvec, value_and_jacobian
from .._numerics.types import Disturbance, Flag, Gain, Input, Matrix, Output, Scalar, State, Time
from ..controllers._sensitivity import AbstractSensitivity, Sensitivity, sensitivity_model
from ..controllers.integers._levels import held_at
from ..plants._base import AbstractPlant, LinearPart, slopes_at
from ..plants._delayed import behind
from ..plants._linear import AbstractLinearPlant
from ..plants._names import Names
from ..problems._nlp import NLP
from ..signals._base import Constant, at_time
from ..simulation._loop import ClosedLoop, integrated_plant
from ..simulation._motion import Motion
from ..simulation.integrators._exponential import Exponential
from ._equilibrium_problem import EquilibriumProblem
from ._finder import Equilibrium, EquilibriumResult
from ._signs import is_held_by_wrong_sign


class TangentPlant(AbstractLinearPlant):
    """A plant in the deviation of x from rest, where its input and output are `u` and `y`."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix | None
    u: Input
    y: Output
    dt: Scalar | None
    names: Names = eqx.field(static=True)

    def sample_time(self) -> Scalar | None:
        return self.dt

    def linear_part(self) -> LinearPart:
        return LinearPart(self.A, self.B, self.B[:, :0], lambda u: u - self.u)

    @property
    def has_feedthrough(self) -> bool:
        return self.D is not None

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        y = self.y + matvec(self.C, x)
        return y if self.D is None else y + matvec(self.D, u - self.u)


class TangentSensitivity(AbstractSensitivity):
    """S at (`u`, `y`), and its derivatives in those; None for one that is zero."""

    matrix: Gain
    by_input: Float[Array, "ny nu nu"] | None
    by_output: Float[Array, "ny nu ny"] | None
    u: Input
    y: Output

    def step(self, state: None, u: Input, y: Output) -> tuple[None, Gain]:
        S = self.matrix
        for slope, change in ((self.by_input, u - self.u), (self.by_output, y - self.y)):
            S = S if slope is None else S + matmul(slope, change)
        return None, S

    @property
    def is_constant(self) -> bool:
        return self.by_input is None

    def count_outputs(self, nu: int) -> int:
        return len(self.matrix)


class Linearisation(NamedTuple):
    rest: EquilibriumResult
    plant: AbstractPlant | None  # None for a linear plant, which is its own
    sensitivity: TangentSensitivity | None  # None if the controller's own step is differentiated
    neutral: Matrix | None  # the projector on the modes of x that the radius leaves out
    is_misled: Flag | None  # whether a wrong sign holds an input on its bound
    t: Scalar  # of the signals' level. With several, each array has a row for each


def tangent_plant(plant: AbstractPlant, at: Equilibrium) -> AbstractPlant:
    if dead := plant.dead_times():
        arrived = dataclasses.replace(at, u=at.u[np.array(dead.sources)])
        return behind(tangent_plant(dead.plant, arrived), dead.delays, dead.sources, plant.names.u)
    # A linear plant's matrices are then the same for a whole batch of equilibria.
    x, u, w = (jnp.zeros(a.shape) if plant.is_linear else a for a in (at.x, at.u, at.w))
    A, B, C, D = slopes_at(plant, x, u, w)
    names = plant.names._replace(x=tuple(itertools.compress(plant.names.x, ~plant.algebraic)), w=())
    return TangentPlant(A=A, B=B, C=C, D=D, u=at.u, y=at.y, dt=plant.sample_time(), names=names)


def advanced_near_rest(loop: ClosedLoop, tangent: AbstractPlant, at: Equilibrium) -> ClosedLoop:
    """A loop that starts at rest, and whose period has the same derivative there as this one's.

    An accurate integrator gives way to the exponential of the plant's `tangent`. Any other is part
    of the map that is simulated, and so is differentiated with it.
    """
    if not loop.integrator.is_accurate and integrated_plant(loop) is not None:
        simulated = with_fields(loop, disturbance=Constant(at.w), x0=at.x, noise=None)
        if _has_forward_derivative(simulated, at.u):
            return simulated
        raise ValueError(
            f"JAX cannot differentiate this {type(loop.integrator).__name__} in forward mode, so "
            "the loop has no spectral radius. If it follows the plant's exact flow, give it a "
            "property is_accurate that is True."
        )
    calm = with_fields(loop, disturbance=Constant(0.0), noise=None)
    return with_fields(calm, plant=tangent, integrator=Exponential(), x0=jnp.zeros(tangent.nx))


def _has_forward_derivative(loop: ClosedLoop, u: Input) -> bool:
    def moved(x: State, u: Input) -> State:
        past = jnp.tile(u, (loop.history, 1)) if loop.history else None
        return Motion(loop)(x, u, past, jnp.zeros(()), loop.tau)[0]

    try:
        derivative = jax.make_jaxpr(lambda *point: jax.jvp(moved, point, point))(loop.x0, u)
    except (NotImplementedError, TypeError, ValueError):  # as for a callback
        return False
    return "custom_lin " not in str(derivative).replace("[", " ")  # a rule for reverse mode alone


def linearise(conditions: EquilibriumProblem, rest: EquilibriumResult, t: Time) -> Linearisation:
    t = as_scalar("t", t)
    return Linearisation(rest, *_tangents.later(conditions, rest, t), t)


def tangents_at(
    conditions: EquilibriumProblem, rest: EquilibriumResult, t: Scalar
) -> tuple[AbstractPlant | None, TangentSensitivity | None, Matrix | None, Flag | None]:
    plant = None if conditions.plant.is_linear else tangent_plant(conditions.plant, rest.point)
    neutral = None if plant is None else conditions.plant.steady_model().neutral_modes(rest.settled)
    if conditions.controller:
        return plant, None, neutral, None
    assumed = _tangent_sensitivity(conditions, rest, t)
    if conditions.sensitivity is None:
        return plant, assumed, neutral, None
    if conditions.integers:  # no slope holds a level on its bound
        held = held_at(cast(NLP, conditions.problem).at(t), conditions.integers, rest.point.u)
        conditions = with_fields(conditions, problem=held)
    return plant, assumed, neutral, is_held_by_wrong_sign(conditions, rest, assumed.matrix, t)


_tangents = executable(as_kernel=True)(tangents_at)


def _tangent_sensitivity(
    conditions: EquilibriumProblem, rest: EquilibriumResult, t: Scalar
) -> TangentSensitivity:
    u, y, w = rest.point.u, rest.point.y, rest.point.w
    if conditions.sensitivity is not None:
        return _tangent_of(conditions.sensitivity, u, y, t)
    steady = conditions.plant.steady_model()
    if conditions.prior is not None:  # the learned correction is held
        tangent = _tangent_of(conditions.prior, u, y, t)
        return dataclasses.replace(tangent, matrix=steady.sensitivity(u, w, rest.settled))
    if conditions.plant.is_linear:
        return TangentSensitivity(steady.sensitivity(u, w, rest.settled), None, None, u, y)
    S, slope = value_and_jacobian(lambda u: steady.sensitivity(u, w, rest.settled), u)
    return TangentSensitivity(S, slope, None, u, y)


def _tangent_of(sensitivity: Sensitivity, u: Input, y: Output, t: Scalar) -> TangentSensitivity:
    model = sensitivity_model(at_time(sensitivity, t)).prepared()
    if model.is_constant:
        return TangentSensitivity(model(u, y), None, None, u, y)
    slopes, S = jax.jacfwd(lambda u, y: (model(u, y),) * 2, argnums=(0, 1), has_aux=True)(u, y)
    return TangentSensitivity(S, slopes[0], slopes[1], u, y)
