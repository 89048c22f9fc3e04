"""The problem that a governed loop solves."""

from typing import cast

import equinox as eqx

from ..._compile.signatures import with_fields
from ..._numerics.types import Gain, Input, Output, Scalar, Vector
from ...problems._base import AbstractProblem
from ...problems._nlp import NLP
from ...problems._polyhedron import project_onto_rows
from ...problems._sets import AbstractSet, Bound, Box, Rows, stack_rows


class GovernedProblem(AbstractProblem):
    """A program that is solved `inset` inside the `bounds` on y, and judged by those themselves."""

    program: NLP
    bounds: tuple[Output, Output]
    inset: Output

    def as_program(self) -> NLP:
        return self._within(self.bounds[0] + self.inset, self.bounds[1] - self.inset)

    def _within(self, lower: Output, upper: Output) -> NLP:
        own = self.program.outputs
        outputs = cast(AbstractSet, with_fields(Box(), lower=lower, upper=upper))
        if own is not None:
            outputs = _Both(own, outputs, len(lower))
        return with_fields(self.program, outputs=outputs)

    def operator(self, z: Vector, y: Output, sensitivity: Gain | None = None) -> Vector:
        return self.as_program().operator(z, y, sensitivity)

    def resolve(self, v: Vector, step: Vector, ny: int) -> Vector:
        return self.as_program().resolve(v, step, ny)

    def start(self, u: Input, y: Output) -> Vector:
        return self.as_program().start(u, y)

    def input(self, z: Vector, ny: int) -> Input:
        return self.as_program().input(z, ny)

    def multipliers(self, z: Vector, y: Output) -> Vector:
        return self.as_program().multipliers(z, y)

    def check_sizes(self, nu: int, ny: int) -> None:
        if ny != len(self.inset):
            raise ValueError(f"The governor's model has {len(self.inset)} outputs, the plant {ny}.")
        self.program.check_sizes(nu, ny)

    def objective(self, y: Output, u: Input) -> Scalar:
        return self.program.objective(y, u)

    def violation(self, y: Output, u: Input) -> Scalar:
        return self._within(*self.bounds).violation(y, u)

    def limits(self, ny: int) -> tuple[list[Bound], list[Bound]]:
        inputs, outputs = self.program.limits(ny)
        return inputs, [*outputs, *self.bounds]


class _Both(AbstractSet):
    """The intersection of two polyhedra, the first of which may vary in time."""

    first: AbstractSet
    second: AbstractSet
    ny: int = eqx.field(static=True)

    def as_rows(self, size: int) -> Rows:
        return stack_rows([cast(Rows, part.as_rows(self.ny)) for part in (self.first, self.second)])

    def project(self, point: Vector) -> Vector:
        return project_onto_rows(self.as_rows(self.ny), point)

    @property
    def size(self) -> int:
        return self.ny
