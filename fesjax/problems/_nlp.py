"""Nonlinear programs."""

import functools
from collections.abc import Callable
from typing import Any, cast, final

import jax
import jax.numpy as jnp

from .._arguments.functions import result_shape
from .._arguments.parametric import as_function
from .._numerics.linalg import matvec
from .._numerics.structure import placeholder
from .._numerics.types import Gain, Input, Matrix, Output, Scalar, Vector
from ..qp._solve import solve_program
from ..qp._solvers import ActiveSet
from ._base import AbstractProblem, required
from ._penalties import AbstractPenalty, Hinges, check_penalty_size, hinges_of, penalty_prox
from ._sets import (
    AbstractSet,
    Bound,
    Box,
    Rows,
    admissible_steps,
    as_set,
    check_size,
    is_curved,
    is_polyhedral,
)
from ._subproblem import Subproblem, subproblem


@final
class NLP(AbstractProblem):
    """Minimise cost(y, u) + penalty(y) over u in `inputs`, with y = h(u, w) in `outputs`.

    As a generalized equation these are its KKT conditions, in z = (ξ, u, λ) with the Lagrangian
    cost(ξ, u) + λᵀ(h - ξ), or in z = u if it has neither `outputs` nor `penalty`.

    Args:
        cost: Smooth, from y (ny,) and u (nu,) to a number. It may be nonconvex.
        inputs: A convex set, which u never leaves. The default is everything.
        outputs: A `Box` or a `Polyhedron`, which y meets at rest but may leave on the way.
        penalty: An `L1` or a `Band`.

    >>> problem = fes.NLP(lambda y, u: (u**2).sum(), fes.Box(0, 5), penalty=fes.Band(2, 3, 10.0))
    >>> float(problem.objective(jnp.array([1.5]), jnp.array([2.0])))
    9.0
    """

    cost: Callable[[Output, Input], Scalar]
    inputs: AbstractSet
    outputs: AbstractSet | None
    penalty: AbstractPenalty | None

    def __init__(
        self,
        cost: Callable[..., Any],
        inputs: AbstractSet | None = None,
        outputs: AbstractSet | None = None,
        penalty: AbstractPenalty | None = None,
    ) -> None:
        self.cost = as_function("cost", cost)
        self.inputs = Box() if inputs is None else as_set("inputs", inputs)
        self.outputs = None if outputs is None else as_set("outputs", outputs)
        if not isinstance(penalty, AbstractPenalty | None):
            raise TypeError(f"penalty must be an L1 or a Band, but is {penalty!r:.80}.")
        self.penalty = penalty
        if has_output_terms(self):
            curved = is_curved(self.inputs)
            require_polyhedral(self, "With outputs or a penalty", inputs=not curved)

    def as_program(self) -> "NLP":
        return self

    def check_sizes(self, nu: int, ny: int) -> None:
        check_size("inputs", self.inputs.size, nu, "inputs")
        if self.outputs is not None:
            check_size("outputs", self.outputs.size, ny, "outputs")
        if self.penalty is not None:
            check_penalty_size(self.penalty, ny)
        shape = result_shape("cost", lambda y, u: self.at(0.0).cost(y, u), y=ny, u=nu)
        if shape not in ((), (1,)):
            raise ValueError(f"cost must return one number, but returns shape {shape}. Sum it.")

    def objective(self, y: Output, u: Input) -> Scalar:
        return smooth_cost(self, y, u) + (self.penalty(y) if self.penalty else 0.0)

    def violation(self, y: Output, u: Input) -> Scalar:
        """The sum of the amounts by which y breaks the rows of `outputs` and leaves a `Band`."""
        amount = jnp.zeros(())
        if self.outputs and self.outputs.is_box:
            lower, upper = cast(tuple, self.outputs.entry_bounds())
            amount += (jnp.maximum(lower - y, 0.0) + jnp.maximum(y - upper, 0.0)).sum()
        elif self.outputs and (rows := self.outputs.as_rows(len(y))):
            amount += Hinges(*rows, rows.lower).excess(y).sum()
        if self.penalty and self.penalty.limits():
            amount += hinges_of(self.penalty, len(y), aimed=False).excess(y).sum()
        return amount

    def operator(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        if not has_output_terms(self):
            return reduced_gradient(self, y, z, required(sensitivity))
        xi, u, dual = split(z, len(y))
        by_output, by_input = cost_gradients(self, xi, u)
        pulled = by_input + matvec(required(sensitivity).T, dual)
        return jnp.concatenate([by_output - dual, pulled, xi - y])

    def resolve(self, v: Vector, step: Vector, ny: int) -> Vector:
        if not has_output_terms(self):
            return self.inputs.project(v)
        xi, u, dual = split(v, ny)
        return jnp.concatenate([_output_prox(self, xi, step[:ny]), self.inputs.project(u), dual])

    def start(self, u: Input, y: Output) -> Vector:
        u = self.inputs.project(u)
        return jnp.concatenate([y, u, jnp.zeros_like(y)]) if has_output_terms(self) else u

    def input(self, z: Vector, ny: int) -> Input:
        return split(z, ny)[1] if has_output_terms(self) else z

    def multipliers(self, z: Vector, y: Output) -> Vector:
        return split(z, len(y))[2] if has_output_terms(self) else cost_gradients(self, y, z)[0]

    def admissible_steps(self, steps: Vector, ny: int) -> Vector:
        return (
            jnp.full_like(steps, steps.min())
            if has_output_terms(self)
            else admissible_steps(self.inputs, steps)
        )

    def limits(self, ny: int) -> tuple[list[Bound], list[Bound]]:
        band = self.penalty.limits() if self.penalty else None
        outputs = self.outputs.entry_bounds() if self.outputs else None
        return list(self.inputs.entry_bounds() or ()), [*(band or ()), *(outputs or ())]


def split(z: Vector, ny: int) -> tuple[Output, Input, Output]:
    return z[:ny], z[ny:-ny], z[-ny:]


def require_polyhedral(problem: NLP, reason: str, *, inputs: bool = True) -> None:
    for name, allowed in (
        ("inputs", problem.inputs if inputs else None),
        ("outputs", problem.outputs),
    ):
        if allowed is not None and not is_polyhedral(allowed):
            kind = type(allowed).__name__
            raise ValueError(f"{reason}, {name} must be a Box or a Polyhedron, not a {kind}.")


def has_output_terms(problem: NLP) -> bool:
    return problem.outputs is not None or problem.penalty is not None


def smooth_cost(problem: NLP, y: Output, u: Input) -> Scalar:
    return jnp.asarray(problem.cost(y, u), dtype=float).reshape(())


def cost_gradients(problem: NLP, y: Output, u: Input) -> tuple[Output, Input]:
    return jax.grad(functools.partial(smooth_cost, problem), argnums=(0, 1))(y, u)


def reduced_gradient(problem: NLP, y: Output, u: Input, sensitivity: Gain) -> Input:
    by_output, by_input = cost_gradients(problem, y, u)
    return by_input + matvec(sensitivity.T, by_output)


def cost_hessian(problem: NLP, y: Output, u: Input) -> Matrix:
    """In (y, u)."""
    joint = jax.hessian(lambda both: smooth_cost(problem, both[: len(y)], both[len(y) :]))
    return joint(jnp.concatenate([y, u]))


def newton_subproblem(
    problem: NLP, hessian: Matrix, gradient: Input, S: Gain, y: Output, u: Input
) -> Subproblem:
    inputs = problem.inputs.as_rows(len(u))
    outputs = problem.outputs.as_rows(len(y)) if problem.outputs else None
    hinges = hinges_of(problem.penalty, len(y)) if problem.penalty else None
    assert inputs is not None
    return subproblem(hessian, gradient, S, y, u, inputs, outputs, hinges)


def subproblem_shape(problem: NLP, nu: int, ny: int) -> tuple[int, int]:
    """The numbers of variables and of rows."""
    blank = [placeholder(*shape) for shape in ((nu, nu), (nu,), (ny, nu), (ny,), (nu,))]
    sub = jax.eval_shape(lambda *data: newton_subproblem(problem.at(0.0), *data), *blank)
    rows, variables = sub.program.A.shape
    return variables, rows


def _output_prox(problem: NLP, xi: Output, step: Vector) -> Output:
    if problem.outputs is None or problem.outputs.is_box:
        xi = penalty_prox(problem.penalty, xi, step) if problem.penalty else xi
        return problem.outputs.project(xi) if problem.outputs else xi
    ny, none = len(xi), jnp.zeros(0)
    hinges = hinges_of(problem.penalty, ny) if problem.penalty else None
    free, outputs = Rows(jnp.zeros((0, ny)), none, none), problem.outputs.as_rows(ny)
    program, *_ = subproblem(jnp.diag(1 / step), 0 * xi, jnp.eye(ny), xi, xi, free, outputs, hinges)
    return xi + solve_program(ActiveSet().strategy, program).x[:ny]


def program_of(problem: AbstractProblem) -> NLP | None:
    return cast(NLP | None, problem.as_program())
