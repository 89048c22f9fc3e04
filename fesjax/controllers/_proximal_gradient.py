"""The projected gradient step."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.checks import finite, nonnegative, require
from .._arguments.convert import as_array
from .._arguments.functions import try_on
from .._arguments.parametric import as_function
from .._arguments.paths import absent
from .._arguments.status import Outcome, first_failure
from .._numerics.batching import one_by_one
from .._numerics.linalg import matvec
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else
from .._numerics.solve import solve
from .._numerics.structure import namespace
from .._numerics.types import Count, Input, Matrix, Numbers, Output, Time
from ..problems._base import Solution
from ..problems._nlp import NLP, has_output_terms, reduced_gradient
from ..problems._sets import AbstractSet, Rows, is_polyhedral, within_bounds
from ..qp._program import QP
from ..qp._solution import cold_start
from ..qp._solve import solve_program
from ..qp._solvers import ActiveSet
from ..signals._base import at_time
from ._base import AbstractSeeker
from ._frame import Algorithm, as_nlp, first_input
from ._sensitivity import Sensitivity, as_sensitivity, first_memory, nudged, sense
from ._step_limit import as_max_step, limited


class ProximalGradientState(NamedTuple):
    """The input, and the number of steps taken."""

    u: Input
    samples: Count
    memory: PyTree = None  # the sensitivity's


@final
class ProximalGradient(Algorithm, AbstractSeeker):
    """u ← proj(u - γ (∇ᵤφ + Sᵀ ∇ᵧφ)), with the cost φ's gradient taken at the measured y.

    Args:
        problem: An `NLP` without `outputs` or `penalty`.
        sensitivity: S ≈ ∇ᵤh: a matrix (ny, nu), a function `(u, y) -> matrix`, a
            `ModelSensitivity`, or an `AbstractSensitivity` of your own.
        gamma: The step size γ. A number; a vector (nu,) if the inputs are a `Box`; a positive
            definite matrix (nu, nu) if they are a `Box` or a `Polyhedron`; or a schedule, such as
            optax's, which gets the number of steps taken so far. With a matrix, the projection is
            in the norm of its inverse, so that the loop still rests at the optimum. That is a QP.
        max_step: The most that an input may move per sample: a number, or one per input. In a
            `Box` each input is limited by itself; in any other set the whole step is shortened.
            Fixed points and the spectral radius stay the same. If the set moves, it wins.

    >>> problem = fes.NLP(lambda y, u: 0.5 * ((y - 1) ** 2).sum(), inputs=fes.Box(-10, 10))
    >>> controller = fes.ProximalGradient(problem, [[1.0]], gamma=0.8)
    >>> controller.input(controller.step(controller.init([0.0]), [0.0])).tolist()
    [0.8]
    """

    problem: NLP
    sensitivity: Sensitivity
    gamma: Array | Callable[[Count], Array]
    max_step: Array | None = absent(np.inf)

    def __init__(
        self, problem: NLP, sensitivity: Any, gamma: Any, *, max_step: Numbers = None
    ) -> None:
        if has_output_terms(as_nlp(problem)):
            raise ValueError(
                "ProximalGradient cannot handle outputs or a penalty. "
                "Use JosephyNewton or PrimalDual."
            )
        self.problem, self.sensitivity = problem, as_sensitivity(sensitivity)
        convert = as_function if callable(gamma) else as_array
        self.gamma, self.max_step = convert("gamma", gamma), as_max_step(max_step)
        if callable(schedule := self.gamma):
            try_on(lambda k: at_time(schedule, 0.0)(k), jax.ShapeDtypeStruct((), np.int32))
        elif schedule.ndim > 1:
            _require_step_matrix(
                schedule.shape, problem.inputs, problem.inputs.size or len(schedule)
            )

    def _check_gains(self) -> Outcome:
        gamma = cast(Array, self.gamma)  # a schedule has no shape, and passes
        return _check_step_matrix(gamma) if np.ndim(gamma) == 2 else nonnegative(gamma=gamma)

    def init(self, u0: Input) -> ProximalGradientState:
        u = first_input(self.problem, u0)
        return ProximalGradientState(u, jnp.int32(0), first_memory(self.sensitivity, u))

    def _advance(self, state: ProximalGradientState, y: Output) -> ProximalGradientState:
        u, inputs = state.u, self.problem.inputs
        gamma = jnp.asarray(
            self.gamma(state.samples) if callable(self.gamma) else self.gamma, u.dtype
        )
        memory, S = sense(self.sensitivity, state.memory, u, y)
        gradient = reduced_gradient(self.problem, y, u, S)
        if gamma.ndim > 1:
            moved = _weighted_step(gamma, inputs, u, gradient)
        else:
            moved = inputs.project(u - step_sizes(gamma, inputs, len(u)) * gradient)
        moved = nudged(self.sensitivity, memory, inputs.project, moved)
        moved = limited(inputs, u, moved, self.max_step)
        return ProximalGradientState(moved, state.samples + 1, memory)

    def at_rest(self, solution: Solution, t: Time) -> tuple[Self, ProximalGradientState]:
        return self, ProximalGradientState(solution.u, solution.sample)


def step_sizes(gamma: Array, inputs: AbstractSet, nu: int) -> Array:
    if gamma.shape not in ((), (1,), (nu,)):
        raise ValueError(f"gamma must be a number or have shape ({nu},), but has {gamma.shape}.")
    if gamma.size > 1 and not inputs.is_box:
        raise ValueError("gamma must be one number unless the inputs are a Box.")
    return gamma


def _require_step_matrix(shape: tuple[int, ...], inputs: AbstractSet, nu: int) -> None:
    if shape != (nu, nu):
        raise ValueError(
            f"gamma must be a number, or have shape ({nu},) or ({nu}, {nu}), but has {shape}."
        )
    if not is_polyhedral(inputs):
        kind = type(inputs).__name__
        raise ValueError(
            f"With a matrix as gamma, the inputs must be a Box or a Polyhedron, not a {kind}."
        )


def _check_step_matrix(gamma: Matrix) -> Outcome:
    is_finite, xp = finite(gamma=gamma), namespace(gamma)
    units = or_else(xp.abs(xp.diag(gamma)), 1.0) ** -0.5
    scaled = xp.asarray(gamma) * units * units[:, None]
    eigenvalues = (
        one_by_one(lambda matrix: jnp.linalg.eigvalsh(matrix)) if xp is jnp else np.linalg.eigvalsh
    )
    is_symmetric = xp.abs(scaled - scaled.T).max() <= by_precision(1e-8, 1e-4)
    symmetric = require(is_symmetric, lambda: "gamma must be a symmetric matrix, but is not.")
    least = eigenvalues((scaled + scaled.T) / 2)[0]
    definite = require(
        least > by_precision(1e-13, 1e-6), lambda: "gamma must be positive definite, but is not."
    )
    return first_failure(is_finite, symmetric, definite)


def _weighted_step(gamma: Matrix, inputs: AbstractSet, u: Input, gradient: Input) -> Input:
    """The u + d in the set with the least ½ dᵀ Γ⁻¹ d + gradientᵀ d, or NaN if the set is empty.

    Under a matrix Γ, only a projection in the norm of Γ⁻¹ keeps the optimum at rest.
    """
    _require_step_matrix(gamma.shape, inputs, len(u))
    (A, lower, upper), metric = cast(Rows, inputs.as_rows(len(u))), solve(gamma, jnp.eye(len(u)))
    now, free = matvec(A, u), matvec(A, u - matvec(gamma, gradient))
    program = QP((metric + metric.T) / 2, gradient, A, lower - now, upper - now)
    passed = (free > upper).astype(jnp.int8) - (free < lower).astype(jnp.int8)
    warm = cold_start(len(u), len(A))._replace(active=passed)
    return within_bounds(inputs, u + solve_program(ActiveSet().strategy, program, warm).x)
