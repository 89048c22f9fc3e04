"""Nonlinear programs."""

from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp

from .._arguments.functions import result_shape
from .._arguments.parametric import as_function
from .._numerics.linalg import matvec
from .._numerics.types import Gain, Input, Matrix, Output, Scalar, Vector
from ..qp._solve import cold_start, solve_program
from ..qp._solvers import ActiveSet
from ._base import AbstractProblem, required
from ._penalties import AbstractPenalty, Band, Hinges
from ._sets import AbstractSet, Box, Rows, as_set, check_size, is_polyhedral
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
        if self._has_output_terms:
            self._require_polyhedral("With outputs or a penalty")

    def _require_polyhedral(self, reason: str) -> None:
        for name, own in (("inputs", self.inputs), ("outputs", self.outputs)):
            if own is not None and not is_polyhedral(own):
                kind = type(own).__name__
                raise ValueError(f"{reason}, {name} must be a Box or a Polyhedron, not a {kind}.")

    def _check_sizes(self, nu: int, ny: int) -> None:
        check_size("inputs", self.inputs.size, nu, "inputs")
        if self.outputs is not None:
            check_size("outputs", self.outputs.size, ny, "outputs")
        if self.penalty is not None:
            self.penalty._check_size(ny)
        shape = result_shape("cost", lambda y, u: self.at(0.0).cost(y, u), y=ny, u=nu)
        if shape not in ((), (1,)):
            raise ValueError(f"cost must return one number, but returns shape {shape}. Sum it.")

    @property
    def _has_output_terms(self) -> bool:
        return self.outputs is not None or self.penalty is not None

    def _smooth(self, y: Output, u: Input) -> Scalar:
        return jnp.asarray(self.cost(y, u), dtype=float).reshape(())

    def _gradients(self, y: Output, u: Input) -> tuple[Output, Input]:
        return jax.grad(self._smooth, argnums=(0, 1))(y, u)

    def _reduced_gradient(self, y: Output, u: Input, sensitivity: Gain) -> Input:
        by_output, by_input = self._gradients(y, u)
        return by_input + matvec(sensitivity.T, by_output)

    def _cost_hessian(self, y: Output, u: Input) -> Matrix:
        """In (y, u)."""
        joint = jax.hessian(lambda both: self._smooth(both[: len(y)], both[len(y) :]))
        return joint(jnp.concatenate([y, u]))

    def _subproblem(
        self, hessian: Matrix, gradient: Input, S: Gain, y: Output, u: Input, softness: Any = None
    ) -> Subproblem:
        """The Newton step's QP. With `softness`, the output set is a penalty of that weight."""
        inputs = self.inputs._rows(len(u))
        outputs = self.outputs._rows(len(y)) if self.outputs else None
        hinges = self.penalty._hinges(len(y)) if self.penalty else None
        if softness is not None and outputs is not None:
            soft = Hinges(*outputs, softness / jnp.abs(outputs.A).max(axis=1).clip(min=1e-30))
            hinges = jax.tree.map(
                lambda *parts: jnp.concatenate(parts), soft, *filter(None, [hinges])
            )
            outputs = None
        assert inputs is not None
        return subproblem(hessian, gradient, S, y, u, inputs, outputs, hinges)

    def objective(self, y: Output, u: Input) -> Scalar:
        return self._smooth(y, u) + (self.penalty(y) if self.penalty else 0.0)

    def violation(self, y: Output, u: Input) -> Scalar:
        """The sum of the amounts by which y breaks the rows of `outputs` and leaves a `Band`."""
        amount = jnp.zeros(())
        if self.outputs and (rows := self.outputs._rows(len(y))):
            amount += Hinges(*rows, rows.lower).excess(y).sum()
        if isinstance(self.penalty, Band):
            amount += self.penalty._hinges(len(y), aimed=False).excess(y).sum()
        return amount

    def operator(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        if not self._has_output_terms:
            return self._reduced_gradient(y, z, required(sensitivity))
        xi, u, dual = split(z, len(y))
        by_output, by_input = self._gradients(xi, u)
        pulled = by_input + matvec(required(sensitivity).T, dual)
        return jnp.concatenate([by_output - dual, pulled, xi - y])

    def _resolve(self, v: Vector, step: Vector, ny: int) -> Vector:
        if not self._has_output_terms:
            return self.inputs.project(v)
        xi, u, dual = split(v, ny)
        return jnp.concatenate([self._output_prox(xi, step[:ny]), self.inputs.project(u), dual])

    def _output_prox(self, xi: Output, step: Vector) -> Output:
        if self.outputs is None or isinstance(self.outputs, Box):
            xi = self.penalty._prox(xi, step) if self.penalty else xi
            return self.outputs.project(xi) if self.outputs else xi
        ny, none = len(xi), jnp.zeros(0)
        hinges = self.penalty._hinges(ny) if self.penalty else None
        free, outputs = Rows(jnp.zeros((0, ny)), none, none), self.outputs._rows(ny)
        program, _ = subproblem(
            jnp.diag(1 / step), 0 * xi, jnp.eye(ny), xi, xi, free, outputs, hinges
        )
        cold = cold_start(*program.A.shape[::-1])
        return xi + solve_program(ActiveSet(), program, cold, jnp.array(True)).x[:ny]

    def _start(self, u: Input, y: Output) -> Vector:
        u = self.inputs.project(u)
        return jnp.concatenate([y, u, jnp.zeros_like(y)]) if self._has_output_terms else u

    def _input(self, z: Vector, ny: int) -> Input:
        return split(z, ny)[1] if self._has_output_terms else z

    def _dual(self, z: Vector, y: Output) -> Vector:
        return split(z, len(y))[2] if self._has_output_terms else self._gradients(y, z)[0]

    def _admissible(self, steps: Vector, ny: int) -> Vector:
        return (
            jnp.full_like(steps, steps.min())
            if self._has_output_terms
            else self.inputs._admissible(steps)
        )

    def _limits(self, ny: int) -> tuple[list[Any], list[Any]]:
        band = list(self.penalty._terms()[:2]) if isinstance(self.penalty, Band) else []
        return self.inputs._bounds(), band + (self.outputs._bounds() if self.outputs else [])


def split(z: Vector, ny: int) -> tuple[Output, Input, Output]:
    return z[:ny], z[ny:-ny], z[-ny:]
