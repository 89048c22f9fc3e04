"""The levels of the integer inputs: their range, the moves between them, and holding them."""

import itertools
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compile.signatures import with_fields
from ..._numerics.linalg import clip
from ..._numerics.precision import by_precision
from ..._numerics.scaling import uneven
from ..._numerics.structure import namespace
from ..._numerics.types import Input, Output, Scalar, Vector
from ...problems._nlp import NLP, smooth_cost
from ...problems._penalties import hinges_of
from ...problems._polyhedron import Polyhedron, project_onto_rows
from ...problems._sets import AbstractSet, Box, Rows, stack_rows

Levels = Float[Array, " integers"]

_ALL_MOVES_UP_TO = 4  # integers


def moves_of(count: int) -> np.ndarray:
    """Each row moves some levels by one. The first moves none, and single moves come next."""
    return np.array(
        [
            np.bincount(chosen, signs, count) if chosen else np.zeros(count)
            for size in range((count if count <= _ALL_MOVES_UP_TO else 2) + 1)
            for chosen in itertools.combinations(range(count), size)
            for signs in itertools.product((-1, 1), repeat=size)
        ],
        np.int8,
    )


def level_range(inputs: AbstractSet, integers: tuple[int, ...]) -> tuple[Levels, Levels]:
    """The lowest and the highest whole numbers within the bounds, which must be fixed."""
    bounds = cast(tuple, inputs.entry_bounds())
    xp = namespace(bounds)
    lower, upper = (
        xp.asarray(bound)[np.array(integers)] if bound.ndim else xp.full(len(integers), bound)
        for bound in bounds
    )
    # A bound such as 0.3 / 0.1 means 3.
    slack = by_precision(1e-9, 1e-4)
    return xp.ceil(lower - slack), xp.floor(upper + slack)


class Held(AbstractSet):
    """A box and any further rows. An entry whose bounds meet has no derivative."""

    lower: Vector
    upper: Vector
    cuts: Rows | None

    @property
    def size(self) -> int:
        return len(self.lower)

    def project(self, point: Vector) -> Vector:
        if self.cuts is not None:
            point = project_onto_rows(self.as_rows(self.size), point)
        is_held = (self.lower == self.upper) & ~jnp.isnan(point)
        return jnp.where(is_held, self.lower, clip(point, self.lower, self.upper))

    def as_rows(self, size: int) -> Rows:
        box = Rows(jnp.eye(size), self.lower, self.upper)
        return box if self.cuts is None else stack_rows([box, self.cuts])

    @property
    def is_box(self) -> bool:
        return self.cuts is None

    def entry_bounds(self) -> tuple[Vector, Vector]:
        return self.lower, self.upper


def between(problem: NLP, integers: tuple[int, ...], nu: int, low: Levels, high: Levels) -> NLP:
    """The problem of one instant, with these bounds on the integers in the place of its own."""
    inputs, chosen = cast(Box | Polyhedron, problem.inputs), np.array(integers)
    lower, upper = (
        jnp.full(nu, bound).at[chosen].set(levels)
        for bound, levels in zip(cast(tuple, inputs.entry_bounds()), (low, high), strict=True)
    )
    cuts = None if inputs.is_box else with_fields(inputs, within=None).as_rows(nu)
    return with_fields(problem, inputs=Held(lower, upper, cuts))


def held_at(problem: NLP, integers: tuple[int, ...], u: Input) -> NLP:
    """The problem of one instant, with the levels held where u has them."""
    levels = u[np.array(integers)]
    return between(problem, integers, len(u), levels, levels)


def aimed_cost(problem: NLP, y: Output, u: Input) -> Scalar:
    """The objective that controllers minimise, whose band is narrowed by its margin."""
    if problem.penalty is None:
        return smooth_cost(problem, y, u)
    hinges = hinges_of(problem.penalty, len(y))
    return smooth_cost(problem, y, u) + (hinges.weight * hinges.excess(y)).sum()


def cost_resolution(problem: NLP, y: Output, u: Input) -> Scalar:
    """The difference in that cost which rounding and a solver's tolerance may explain."""
    points = [(y, u)] + [
        tuple(v * (1 + side * by_precision(1e-8, 2e-6) * uneven(len(v))) for v in (y, u))
        for side in (-1, 1)
    ]
    here, *near = (aimed_cost(problem, *point) for point in points)
    blur = jnp.fmax(*(jnp.abs(other - here) for other in near))
    return blur + by_precision(1e-13, 1e-6) * jnp.abs(here)
