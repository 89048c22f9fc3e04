"""A controller for a program, some of whose inputs take whole numbers."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..._arguments.checks import modules_in, nonnegative, require, require_each
from ..._arguments.convert import as_array, as_count, as_scalar, as_vector
from ..._arguments.paths import absent
from ..._arguments.status import Outcome, Status, as_code, first_failure, succeeded
from ..._compile.signatures import with_fields
from ..._numerics.linalg import clip, matvec
from ..._numerics.loops import rows_of, select, strongly_typed
from ..._numerics.structure import is_traced, namespace
from ..._numerics.types import Count, Flag, Input, Numbers, Output, Scalar, StatusCode, Time
from ...problems._nlp import NLP
from ...problems._polyhedron import Polyhedron
from ...problems._sets import Box
from ...signals._base import at_time
from .._base import AbstractController, AbstractSeeker, problem_of, status_in_loop
from .._frame import Algorithm
from .._sensitivity import Sensitivity, sense, sensitivity_model
from .._step_limit import limited
from ._admissible import admissible
from ._levels import cost_resolution, held_at, level_range, moves_of
from ._prediction import predict
from ._review import Record, review

NO_GRADIENT = (
    "A run under MixedInteger has no useful gradient, since no slope sees a switch coming. "
    "Use sweep, or tune with method='search'."
)


class MixedIntegerState(NamedTuple):
    """The wrapped controller's state, the levels, and the samples since the last review."""

    inner: PyTree
    levels: Int[Array, " integers"]
    clock: Count
    record: Record
    status: StatusCode  # of a review's QPs


@final
class MixedInteger(Algorithm):
    """Runs a controller with the integer inputs held, and switches when a move promises enough.

    Every `dwell` samples it finds V(δ) for each move δ in {-1, 0, 1}ᵐ of the m levels: the least
    cost over the continuous inputs, with the outputs predicted as y + S Δu. Beyond m = 4, at most
    two levels move at once. The promise of a move is V(0) - V(δ). It takes the move whose promise
    most exceeds its bar, if by more than `threshold`, and applies its continuous inputs too.

    Bars start at zero. If V(0) has not fallen by half the threshold at the next review, that move's
    bar rises to its promise. All bars are cleared when V(0) changes by more than the threshold
    without a switch; or by more than half the last promise, until V(0) has stood still after that
    switch. So switching ends even under a wrong S, if w is constant, the loop settles within
    `dwell`, and the noise in V(0) is below the threshold. It ends at a local optimum.

    The problem's `outputs` come before its cost. It takes no move that would break them, and where
    the present levels cannot meet them, V is their violation.

    Args:
        controller: A controller with a sensitivity, for an `NLP` in all the inputs. Those must be
            a `Box`, or a `Polyhedron` within one. Levels that these rule out are left at once. Its
            `max_step` limits the continuous inputs, unless new levels need a longer step.
        integers: The indices in u of the inputs that take whole numbers, between finite bounds.
        threshold: In the cost's unit. The default is 1 % of the largest change in V that moving one
            level by one would make, at each review. A penalty counts only up to its present value.
        dwell: The samples from one review to the next, and so the fewest between two switches.

    >>> problem = fes.NLP(lambda y, u: (y[0] - 2.7) ** 2 + u[0] ** 2, fes.Box([-1, 0], [1, 5]))
    >>> controller = fes.MixedInteger(fes.JosephyNewton(problem, [[1, 1]]), [1], dwell=2)
    >>> plant = fes.StaticPlant(lambda u, w: u.sum(), nu=2)
    >>> fes.simulate(fes.ClosedLoop(plant, controller, 1.0), 8).u[-1].tolist()[1]
    3.0
    """

    controller: AbstractSeeker
    dwell: Count
    integers: tuple[int, ...] = eqx.field(static=True)
    threshold: Scalar | None = absent(0.0)

    def __init__(
        self,
        controller: AbstractController,
        integers: Sequence[int],
        threshold: Numbers = None,
        dwell: Numbers = 10,
    ) -> None:
        self.controller = _as_continuous(controller)
        self.integers = tuple(as_count("integers", index, 0) for index in np.ravel(integers))
        if not self.integers or len(set(self.integers)) < len(self.integers):
            raise ValueError(
                f"integers must name different inputs, at least one, but is {self.integers}."
            )
        self.threshold = None if threshold is None else as_scalar("threshold", threshold)
        if is_traced(dwell) and not jnp.issubdtype(dwell.dtype, jnp.integer):
            raise ValueError("dwell is a whole number of samples. Sweep it over integers.")
        self.dwell = as_array("dwell", dwell if is_traced(dwell) else as_count("dwell", dwell), int)
        model = sensitivity_model(cast(Sensitivity, self.controller.sensitivity))
        if nu := self.problem.inputs.size or model.count_inputs():
            self._require_inputs(nu)

    @property
    def problem(self) -> NLP:
        """That of the wrapped controller."""
        return cast(NLP, self.controller.problem)

    def _require_inputs(self, nu: int) -> None:
        if max(self.integers) >= nu:
            raise ValueError(
                f"integers has the index {max(self.integers)}, but u has {nu} entries."
            )

    def _check_gains(self) -> Outcome:
        low, high = level_range(self.problem.inputs.at(0.0), self.integers)
        xp = namespace(low, high)
        return first_failure(
            nonnegative(threshold=self.threshold),
            require_each("dwell", self.dwell, self.dwell >= 1, "be at least 1"),
            require(
                (xp.abs(low) < 2**24) & (xp.abs(high) < 2**24) & (low <= high),
                lambda: "Each integer input needs finite bounds with a whole number between them.",
            ),
        )

    def init(self, u0: Input) -> MixedIntegerState:
        now, u0 = at_time(self, 0.0), as_vector("u0", u0, self.problem.inputs.size)
        self._require_inputs(len(u0))
        u0 = now._with_levels(u0, now.problem.inputs.project(u0)[np.array(self.integers)])
        u0, is_allowed = admissible(now.problem, self.integers, u0)
        inner = strongly_typed(holding(now, u0).init(u0))
        if not now.problem.inputs.is_box:  # or the projection onto an empty set would leave NaN
            inner = select(is_allowed, inner, strongly_typed(now.controller.init(u0)))
        record = Record.first(len(moves_of(len(self.integers))))
        return MixedIntegerState(inner, self._levels(u0), jnp.int32(0), record, as_code(Status.OK))

    def input(self, state: MixedIntegerState) -> Input:
        u = jnp.asarray(self.controller.input(state.inner))
        return u.at[np.array(self.integers)].set(state.levels.astype(u.dtype))

    def with_input(self, state: MixedIntegerState, u: Input) -> MixedIntegerState:
        """As if it had asked for `u`, with rounded levels. Other levels start a new `dwell`."""
        levels = self._levels(u := jnp.asarray(as_vector("u", u)))
        clock = jnp.where(jnp.any(levels != state.levels), 0, state.clock)
        inner = self.controller.with_input(state.inner, u)
        return state._replace(inner=inner, levels=levels, clock=clock)

    def status(self, state: MixedIntegerState) -> Outcome:
        return first_failure(status_in_loop(self.controller, state.inner), state.status)

    def _levels(self, u: Input) -> Int[Array, " integers"]:
        return jnp.round(u[np.array(self.integers)]).astype(jnp.int32)

    def _with_levels(self, u: Input, levels: Array) -> Input:
        """Rounded, and within bounds that may have moved."""
        levels = clip(jnp.round(levels), *level_range(self.problem.inputs, self.integers))
        return jnp.asarray(u).at[np.array(self.integers)].set(levels)

    def _advance(self, state: MixedIntegerState, y: Output) -> MixedIntegerState:
        y, u = (
            _without_gradient(y, eqx.filter((self, state), eqx.is_inexact_array)),
            self.input(state),
        )
        kept = self._with_levels(u, state.levels.astype(float))
        kept, is_allowed = admissible(self.problem, self.integers, kept)
        inner = strongly_typed(holding(self, kept).step(state.inner, y))
        stepped = state._replace(inner=inner, levels=self._levels(kept), clock=state.clock + 1)

        def reviewed() -> MixedIntegerState:
            record, target, status = self._review(state, y, kept)
            start = self._with_levels(u, target[np.array(self.integers)])
            inputs = held_at(self.problem, self.integers, target).inputs
            target = limited(inputs, start, target, getattr(self.controller, "max_step", None))
            after = select(record.move > 0, self.with_input(stepped, target), stepped)
            return after._replace(clock=jnp.int32(0), record=record, status=status)

        fine = jnp.asarray(as_code(Status.OK))
        is_due = stepped.clock >= self.dwell
        after = lax.cond(is_due, reviewed, lambda: stepped._replace(status=fine))
        return select(is_allowed, after, state._replace(status=as_code(Status.QP_INFEASIBLE)))

    def _review(
        self, state: MixedIntegerState, y: Output, kept: Input
    ) -> tuple[Record, Input, StatusCode]:
        """`kept` is the present input, with its levels within their present bounds."""
        problem, u, moves = self.problem, self.input(state), moves_of(len(self.integers))
        sensitivity = cast(Sensitivity, self.controller.sensitivity)
        S = sense(sensitivity, getattr(state.inner, "memory", None), u, y)[1]
        chosen, (low, high) = np.array(self.integers), level_range(problem.inputs, self.integers)
        levels = kept[chosen] + moves
        predicted = lax.map(
            lambda own: predict(problem, self.integers, S, y, u, u.at[chosen].set(own)), levels
        )
        allowed = jnp.all((low <= levels) & (levels <= high), axis=1)
        here = predicted.u[0]
        resolution = cost_resolution(problem, y + matvec(S, here - u), here)
        record = review(state.record, moves, allowed, predicted, self.threshold, resolution)
        codes = predicted.status
        status = jnp.where(allowed & ~succeeded(codes) & (codes != Status.QP_INFEASIBLE), codes, 0)
        # If the present levels have no value, as when y is NaN, the wrapped controller says so.
        is_blind = status.any() | ~(predicted.cost[0] < jnp.inf)
        record = select(is_blind, state.record._replace(move=jnp.int32(0)), record)
        return record, rows_of(predicted.u, record.move), as_code(status.max())


def holding(now: MixedInteger, u: Input) -> AbstractSeeker:
    """The wrapped controller of one instant, with the levels held where u has them."""
    return with_fields(now.controller, problem=held_at(now.problem, now.integers, u))


def is_pending(controller: MixedInteger, state: MixedIntegerState, y: Output, t: Time) -> Flag:
    """Whether a review of this measurement would switch."""
    now = at_time(controller, t)
    return now._review(state, y, now.input(state))[0].move > 0


def integers_in(controller: AbstractController) -> MixedInteger | None:
    """The controller if it is a `MixedInteger`, or else one that it wraps."""
    return next((part for part in modules_in(controller) if isinstance(part, MixedInteger)), None)


def _as_continuous(controller: AbstractController) -> AbstractSeeker:
    is_seeker = isinstance(controller, AbstractSeeker) and controller.sensitivity is not None
    if not is_seeker or not isinstance(problem := problem_of(controller), NLP):
        raise TypeError(
            "controller must have an NLP and a sensitivity, as JosephyNewton and PrimalDual do, "
            f"but is a {type(controller).__name__}."
        )
    if not isinstance(problem.inputs, Box | Polyhedron) or problem.inputs.entry_bounds() is None:
        raise ValueError(
            "For MixedInteger, inputs must be a Box, or a Polyhedron with within=, whose bounds "
            "give the range of each integer."
        )
    return cast(AbstractSeeker, controller)


@jax.custom_jvp
def _without_gradient(y: Output, others: PyTree) -> Output:
    return y


@_without_gradient.defjvp
def _refuse(primals: tuple, tangents: tuple) -> NoReturn:
    raise ValueError(NO_GRADIENT)
