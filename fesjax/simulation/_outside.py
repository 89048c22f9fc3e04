"""Whether a run has come to stand outside the limits that its controller meets only at rest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.status import Outcome, Status, fail_if
from .._compile.devices import Effort
from .._compile.programs import executable
from .._numerics.linalg import largest, matvec, total
from .._numerics.loops import rows_of
from .._numerics.precision import by_precision, epsilon
from .._numerics.structure import namespace
from .._numerics.types import Count, Input, Output, Scalar, StatusCode, Vector
from ..controllers._base import AbstractController, problem_of
from ..controllers._predicting import predictors_in
from ..problems._game import count_shared, game_of
from ..problems._nlp import program_of
from ..problems._sets import AbstractSet
from ._period import Signals

_FEWEST_STEPS = 16


class Limits(NamedTuple):
    """Those on u are a game's shared ones, since no projection keeps them."""

    on_y: AbstractSet | None
    on_u: AbstractSet | None

    def excess(self, t: Scalar, y: Output, u: Input) -> Scalar:
        first, *more = (_excess(own.at(t), v) for own, v in zip(self, (y, u), strict=True) if own)
        return sum(more, first)


def limits_at_rest(controller: AbstractController) -> Limits | None:
    """Those that its problem says must hold. A penalty's band may be left at a price.

    A governor has its own status, and keeps its margin from those limits.
    """
    if (problem := problem_of(controller)) is None or predictors_in(controller):
        return None
    if game := game_of(problem):
        return Limits(game.outputs, game.coupling) if count_shared(game) else None
    program = program_of(problem)
    return Limits(program.outputs, None) if program and program.outputs else None


class Standing(NamedTuple):
    """The least and the most by which the limits were broken in the last quarter of a run."""

    least: Scalar
    most: Scalar
    size: Scalar  # that y has had

    @classmethod
    def first(cls, y: Output) -> "Standing":
        return cls(jnp.full((), jnp.inf), jnp.zeros(()), largest(y))

    def after(self, excess: Scalar, k: Count, steps: Count) -> "Standing":
        counts = k >= steps - steps // 4
        return Standing(
            jnp.where(counts, jnp.minimum(self.least, excess), self.least),
            jnp.where(counts, jnp.maximum(self.most, excess), self.most),
            jnp.maximum(self.size, excess),
        )

    def status(self, y: Output, u: Input, steps: Count) -> StatusCode:
        """A loop that is still on its way to the limits is not at fault."""
        # On a limit of zero, y is nothing but the rounding of what it was, or of other signals.
        rounding = 64 * epsilon() * largest(jnp.concatenate([y, u, self.size[None]]))
        stands = (self.least > rounding) & (self.least >= 0.99 * self.most)
        return fail_if(stands & (steps >= _FEWEST_STEPS), Status.OUTSIDE_LIMITS)


def _excess(limits: AbstractSet, y: Vector) -> Scalar:
    """The sum over the rows, each less what a solver's tolerance and rounding explain."""
    if limits.is_box:
        values, sizes, (lower, upper) = y, jnp.abs(y), limits.entry_bounds()  # type: ignore[misc]
    else:
        A, lower, upper = limits.as_rows(len(y))  # type: ignore[misc]
        values, sizes = matvec(A, y), matvec(jnp.abs(A), jnp.abs(y))
    beyond = jnp.maximum(lower - values, values - upper) - by_precision(1e-6, 1e-4) * sizes
    return total(jnp.maximum(beyond, 0.0))


def unless_softened(outside: Outcome, last_step: Outcome) -> Outcome:
    """A last step that could not meet the limits has said so already, and why."""
    return namespace(outside, last_step).where(last_step == Status.OK, outside, np.int32(Status.OK))


def check_standing(controller: AbstractController, rows: Signals) -> Outcome:
    """For a whole trajectory."""
    limits, steps = limits_at_rest(controller), len(rows.t) - 1
    if limits is None or steps < _FEWEST_STEPS:
        return Status.OK
    # Some samples do, and their fixed number compiles once for runs of all lengths.
    picks = np.linspace(steps - steps // 4, steps, 64).round().astype(int)
    return _standing_over(limits, rows_of(rows, picks), abs(rows.y).max())


@executable(Effort.LEAST)
def _standing_over(limits: Limits, rows: Signals, size: Scalar) -> StatusCode:
    amounts = jax.vmap(limits.excess)(rows.t, rows.y, rows.u)
    standing = Standing(amounts.min(), amounts.max(), size)
    return standing.status(rows.y[-1], rows.u[-1], jnp.int32(_FEWEST_STEPS))
