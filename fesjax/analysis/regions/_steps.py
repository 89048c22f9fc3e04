"""A controller's step without its searches. Wherever it has none, this is its own code."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arguments.checks import map_parts
from ..._compile.signatures import with_fields
from ..._numerics.degrees import is_affine
from ..._numerics.linalg import matmul
from ..._numerics.solve import solve
from ..._numerics.types import Gain, Input, Matrix, Output, Vector
from ...controllers._forward_backward import ForwardBackward
from ...controllers._game_steps import GameState
from ...controllers._hessian import (
    Curvature,
    Named,
    curvature,
    damping_matrix,
    is_exact,
    unmirrored,
)
from ...controllers._josephy_newton import JosephyNewton
from ...controllers._model_sensitivity import ModelSensitivity
from ...controllers._newton_program import Quadratic
from ...controllers._output_limits import OutputLimits
from ...controllers._primal_dual import PrimalDual, PrimalDualState
from ...controllers._proximal_gradient import ProximalGradient, ProximalGradientState
from ...controllers._sensitivity import sense_with_slope, sensitivity_model
from ...controllers._step_limit import limited, within_reach
from ...problems._equation import GeneralizedEquation
from ...problems._game import game_of
from ...problems._nlp import NLP, cost_gradients, program_of, reduced_gradient
from ...problems._penalties import hinges_of
from ...problems._polyhedron import Polyhedron, RowSet
from ...problems._sets import AbstractSet, Ball, Rows, stack_rows
from ...qp._program import QP
from ...signals._base import signals_in
from .._finder import Equilibrium
from ..certificates._reading import Unprovable
from ._unknowns import Unknowns


def require_known_step(controller: Any, nu: int) -> None:
    """The proof is about these very algorithms, so here their classes are what counts."""
    if not isinstance(controller, ProximalGradient | ForwardBackward | PrimalDual | JosephyNewton):
        raise Unprovable(f"the proof does not know the step of this {type(controller).__name__}")
    problem, sensitivity = controller.problem, controller.sensitivity
    if not all(signal.is_constant for signal in signals_in(controller)):
        raise Unprovable("the controller's problem or gain varies in time")
    if callable(getattr(controller, "gamma", None)):
        raise Unprovable("the step size follows a schedule")
    if sensitivity is not None and not sensitivity_model(sensitivity).is_memoryless(nu):
        raise Unprovable("the sensitivity is learned, or has a state of its own")
    if isinstance(controller, JosephyNewton) and not program_of(problem):
        raise Unprovable("Josephy-Newton is covered on an NLP only")
    if isinstance(problem, GeneralizedEquation) and (
        problem.q is not None or not isinstance(problem.resolvent, AbstractSet)
    ):
        raise Unprovable("a GeneralizedEquation is covered with a set, and without q")
    if (game := game_of(problem)) and callable(game.costs) and isinstance(game.inputs, Polyhedron):
        raise Unprovable("players of one form are not covered in a Polyhedron. List their costs")


def input_sets(controller: Any) -> Any:
    """One set, or one per player."""
    problem = controller.problem
    return problem.resolvent if isinstance(problem, GeneralizedEquation) else problem.inputs


def with_equalities(controller: Any) -> Any:
    """Each `Polyhedron` that a QP gets as rows, in which two opposite ones are one equality."""

    def joined(polyhedron: Polyhedron) -> RowSet:
        A, lower, upper = polyhedron.as_rows(polyhedron.size)
        is_opposite = (-A[:, None] == A).all(axis=2) & (upper == -upper[:, None])
        pairs = jnp.triu(is_opposite & jnp.isneginf(lower) & jnp.isneginf(lower)[:, None], 1)
        lower = jnp.where(pairs.any(axis=1), upper, lower)
        free = pairs.any(axis=0)
        rows = Rows(A, jnp.where(free, -jnp.inf, lower), jnp.where(free, jnp.inf, upper))
        return RowSet(rows, polyhedron.entry_bounds())

    if isinstance(controller, JosephyNewton):
        return map_parts(Polyhedron, joined, controller)
    return eqx.tree_at(
        input_sets, controller, map_parts(Polyhedron, joined, input_sets(controller))
    )


class Resting(NamedTuple):
    """What a controller holds at rest beside u, and what is the same in all its steps."""

    memory: Vector
    S: Gain | None
    model: Curvature | None


def resting(controller: Any, point: Equilibrium) -> Resting:
    S = None
    if controller.sensitivity is not None:
        model = sensitivity_model(controller.sensitivity)
        S = model.prepared()(point.u, point.y) if model.is_constant else None
    if isinstance(controller, PrimalDual):
        return Resting(_multipliers(controller, point), S, None)
    if not isinstance(controller, JosephyNewton):
        return Resting(point.dual if game_of(controller.problem) else jnp.zeros(0), S, None)
    program, ny, fixed = cast(NLP, controller.problem), len(point.y), None
    if S is not None and isinstance(controller.hessian, Named):
        size = ny + len(point.u)
        if is_affine(lambda both: cost_gradients(program, both[:ny], both[ny:]), size):
            fixed = curvature(controller.hessian, program, S, None, point.y, point.u, point.dual)
    return Resting(jnp.concatenate([point.y, point.dual]), S, fixed)


def _multipliers(controller: PrimalDual, point: Equilibrium) -> Vector:
    u, y = point.u, point.y
    limits = OutputLimits.of(controller.problem, len(y))
    values, force = limits.values(y), point.dual - cost_gradients(controller.problem, y, u)[0]
    binds = limits.touched(y, jnp.abs(y)) | (values < limits.lower) | (values > limits.upper)
    rows = binds[:, None] * limits.values(jnp.eye(len(y)))
    net = solve(matmul(rows, rows.T) + jnp.diag(1.0 - binds), matmul(rows, force))
    upper = jnp.where((limits.lower == limits.upper) | (net > 0), net, 0.0)
    return jnp.concatenate([upper, upper - net])


class Stepped(NamedTuple):
    u: Input
    memory: Vector
    first: Vector  # the memory that the first step works with
    pivots: Vector = np.zeros(0)  # type: ignore[assignment]


def step(
    controller: Any, fixed: Resting, unknowns: Unknowns, u: Input, memory: Vector, y: Output
) -> Stepped:
    S, bends = _sensed(controller.sensitivity, fixed.S, unknowns, u, y)
    if isinstance(controller, JosephyNewton):
        return _newton(controller, fixed.model, unknowns, u, memory, y, S, bends)
    sets = map_parts(AbstractSet, lambda own: _readable(own, unknowns), input_sets(controller))
    now = eqx.tree_at(input_sets, controller, sets)
    now = with_fields(now, sensitivity=S if bends is None else lambda u, y: S)
    first = jnp.zeros_like(memory)
    if isinstance(now, PrimalDual):
        return Stepped(*now._advance(PrimalDualState(u, memory), y)[:2], first)
    if game_of(now.problem):
        moved = now._advance(GameState(u, memory), y)
        return Stepped(moved.u, moved.dual, first)
    if isinstance(now, ForwardBackward):
        return Stepped(now._advance(u, y), memory, first)
    if np.ndim(now.gamma) < 2:
        return Stepped(now._advance(ProximalGradientState(u, jnp.int32(0)), y).u, memory, first)
    gradient = reduced_gradient(now.problem, y, u, cast(Gain, S))
    metric, (A, lower, upper) = solve(now.gamma, jnp.eye(len(u))), sets.as_rows(len(u))
    program = QP((metric + metric.T) / 2, gradient, A, lower - matmul(A, u), upper - matmul(A, u))
    return Stepped(
        limited(sets, u, u + unknowns.minimiser(program)[0], now.max_step), memory, first
    )


def _sensed(
    sensitivity: Any, S: Gain | None, unknowns: Unknowns, u: Input, y: Output
) -> tuple[Gain | None, Callable[[], Array] | None]:
    if sensitivity is None or S is not None:
        return S, None
    if isinstance(sensitivity, ModelSensitivity):
        return unknowns.sensitivity(sensitivity, u, y)
    _, S, slope = sense_with_slope(sensitivity, None, u, y)
    return S, slope and (lambda: jax.vmap(slope, out_axes=-1)(jnp.eye(len(u))))  # type: ignore[return-value]


def _newton(
    controller: JosephyNewton,
    model: Curvature | None,
    unknowns: Unknowns,
    u: Input,
    memory: Vector,
    y: Output,
    S: Any,
    bends: Callable[[], Array] | None,
) -> Stepped:
    """The KKT points of a convex QP are a convex set, so that any solver's lies in the range."""
    problem = within_reach(cast(NLP, controller.problem), u, controller.max_step)
    (xi, dual), pivots = jnp.split(memory, 2), jnp.zeros(0)
    if model is None:
        slopes = bends() if bends and is_exact(controller.hessian) else None
        slope = None if slopes is None else lambda move: (slopes * move).sum(axis=-1)
        model = unmirrored(controller.hessian, problem, S, slope, xi, u, dual)
        pivots = pivots if eqx.is_array(controller.hessian) else _pivots(model.reduced)
    damped = model.reduced + damping_matrix(controller.damping, len(u))
    problem, weights = _penalty_as_rows(problem, len(y))
    local = Quadratic.of(problem, xi, u, y, S, model._replace(reduced=damped))
    caps = jnp.append(jnp.full(len(local.sub.program.A) - len(weights), jnp.inf), weights)
    move, multipliers = unknowns.minimiser(local.sub.program, caps)
    following = jnp.concatenate(local.after(move, multipliers))
    first = jnp.concatenate([y, cost_gradients(problem, y, u)[0]])
    return Stepped(u + move, following, first, pivots)


def _penalty_as_rows(problem: NLP, ny: int) -> tuple[NLP, Vector]:
    """With the weights of those last rows. Slacks would be dependent on the kink of an `L1`."""
    if problem.penalty is None:
        return problem, jnp.zeros(0)
    *hinges, weights = hinges_of(problem.penalty, ny)
    limits = [cast(Rows, problem.outputs.as_rows(ny))] if problem.outputs else []
    rows = RowSet(stack_rows([*limits, Rows(*hinges)]))
    return with_fields(problem, outputs=rows, penalty=None), weights


def _pivots(matrix: Matrix) -> Vector:
    """While they are positive, no curvature is negative, and so none is mirrored."""
    if len(matrix) == 1:
        return matrix[0]
    rest = matrix[1:, 1:] - jnp.outer(matrix[1:, 0] / matrix[0, 0], matrix[0, 1:])
    return jnp.append(matrix[0, 0], _pivots(rest))


class _Projection(AbstractSet):
    nearest: Callable[[Vector], Vector]
    original: AbstractSet

    def project(self, point: Vector) -> Vector:
        return self.nearest(point)

    def as_rows(self, size: int) -> Rows | None:
        return self.original.as_rows(size)


def _readable(allowed: AbstractSet, unknowns: Unknowns) -> AbstractSet:
    """The same set, whose projection has no search and no comparison."""
    if isinstance(allowed, Ball):

        def nearest(point: Vector) -> Vector:
            away, square = point - allowed.center, allowed.radius**2
            return allowed.center + away * (jnp.maximum((away**2).sum(), square) / square) ** -0.5

        return _Projection(nearest, allowed)
    if isinstance(allowed, RowSet):
        identity, rows = jnp.eye(allowed.rows.A.shape[1]), allowed.rows
        return _Projection(lambda at: unknowns.minimiser(QP(identity, -at, *rows))[0], allowed)
    return allowed
