"""Nonlinear programs."""

from collections.abc import Callable
from typing import Any, final

import jax
import jax.numpy as jnp

from .._base.linalg import matvec
from .._base.parametric import as_function
from .._base.tracing import result_shape
from .._base.types import Gain, Input, Output, Scalar, Vector
from ._base import AbstractProblem
from ._sets import AbstractSet, Box, as_set, check_size


@final
class NLP(AbstractProblem):
    """Minimise cost(y, u) over u in `inputs`, where y = h(u, w) is the plant's steady output."""

    cost: Callable[[Output, Input], Scalar]
    inputs: AbstractSet

    def __init__(self, cost: Callable[..., Any], inputs: AbstractSet | None = None) -> None:
        self.cost = as_function("cost", cost)
        self.inputs = Box() if inputs is None else as_set("inputs", inputs)

    def _check_sizes(self, nu: int, ny: int) -> None:
        check_size("inputs", self.inputs.size, nu, "inputs")
        shape = result_shape("cost", lambda y, u: self.at(0.0).cost(y, u), y=ny, u=nu)
        if shape not in ((), (1,)):
            raise ValueError(f"cost must return one number, but returns shape {shape}. Sum it.")

    def _smooth(self, y: Output, u: Input) -> Scalar:
        return jnp.asarray(self.cost(y, u), dtype=float).reshape(())

    def _reduced_gradient(self, y: Output, u: Input, sensitivity: Gain) -> Input:
        by_output, by_input = jax.grad(self._smooth, argnums=(0, 1))(y, u)
        return by_input + matvec(sensitivity.T, by_output)

    def objective(self, y: Output, u: Input) -> Scalar:
        return self._smooth(y, u)

    def operator(self, z: Vector, y: Output, sensitivity: Gain) -> Vector:
        return self._reduced_gradient(y, z, sensitivity)

    def resolve(self, v: Vector, step: Vector) -> Vector:
        return self.inputs.project(v)

    def _start(self, u: Input, y: Output) -> Vector:
        return u

    def _input(self, z: Vector, ny: int) -> Input:
        return z

    def _dual(self, z: Vector, y: Output) -> Vector:
        return jax.grad(self._smooth)(y, z)

    def _admissible(self, steps: Vector, ny: int) -> Vector:
        return self.inputs._admissible(steps)

    def _limits(self) -> tuple[AbstractSet | None, AbstractSet | None]:
        return self.inputs, None
