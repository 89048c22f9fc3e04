"""The search for the answer to a `EquilibriumProblem`."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, cast, final

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._compile.signatures import with_fields
from .._numerics.degrees import degree_of
from .._numerics.expm import is_hurwitz, is_schur
from .._numerics.linalg import all_finite
from .._numerics.loops import blank_like, flatten_floats, select, strongly_typed, undifferentiated
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else, own_rates
from .._numerics.types import (
    Count,
    Disturbance,
    Flag,
    Gain,
    Input,
    Output,
    Scalar,
    State,
    StatusCode,
    Vector,
)
from ..controllers._base import AbstractController
from ..controllers._sensitivity import prepared, sense
from ..controllers.integers._levels import (
    Levels,
    aimed_cost,
    between,
    cost_resolution,
    level_range,
)
from ..plants._base import AbstractPlant, slopes_at
from ..plants._settling import Settled
from ..problems._base import AbstractProblem
from ..problems._nlp import NLP, program_of
from ..problems._normal_map import Inclusion, perturbed, solve_inclusion
from ..signals._base import at_time
from ._best_levels import Score, best_levels
from ._equilibrium_problem import EquilibriumProblem
from ._solving import first_attempt, solve
from ._view import Attempt, SteadyView

_QUIET_STEPS = 1024  # after which a state that still changes is taken for a counter


@final
class Equilibrium(eqx.Module):
    """A solution of the generalized equation. Its numbers are NaN if none was found.

    Attributes:
        u, y, x, w: The input, the steady output and state, and the disturbance.
        dual: For an `NLP`, the multiplier of y = h(u, w), shape (ny,). For a `Game`, those of the
            coupling constraints. Otherwise empty.
        z: The equation's own unknown.
        status: A `Status`.
    """

    u: Input
    y: Output
    x: State
    w: Disturbance
    dual: Vector
    z: Vector
    status: StatusCode


class EquilibriumResult(NamedTuple):
    """An equilibrium, and what a later stage or the next search can reuse."""

    point: Equilibrium
    attempt: Attempt
    settled: Settled | None


def with_status(found: Equilibrium, status: Outcome) -> Equilibrium:
    return with_fields(found, status=as_code(status))


def attempt_of(state: PyTree, x: State | None) -> Attempt:
    return Attempt(
        flatten_floats(state)[0], eqx.filter(state, eqx.is_inexact_array, inverse=True), x
    )


def state_from(controller: AbstractController, u0: Input, attempt: Attempt) -> PyTree:
    """The controller's state that an attempt stands for."""
    floats = eqx.filter(strongly_typed(controller.init(u0)), eqx.is_inexact_array)
    return eqx.combine(flatten_floats(floats)[1](attempt.z), attempt.discrete)


class Finder:
    """Finds equilibria at any time, with the work that they share done once.

    `repeated` says that it runs at every sample, so that speed counts for more than size.
    """

    def __init__(self, conditions: EquilibriumProblem, *, repeated: bool = False) -> None:
        self.conditions, self.repeated = conditions, repeated
        self.plant, self.steady = conditions.plant, conditions.plant.steady_model()
        self.sensitivity: PyTree = prepared(conditions.sensitivity)
        self.controller: PyTree = prepared(conditions.controller)

    def disturbance(self, t: Scalar) -> Disturbance:
        return jnp.broadcast_to(self.conditions.disturbance(t), (self.plant.nw,))

    def start(self, t: Scalar, u0: Input | None = None) -> Attempt:
        problem = self.conditions.problem
        u0 = self.conditions.u0 if u0 is None else u0
        attempt = None
        x0 = None if self.steady.first_guess() is None else self.conditions.x0
        if problem is not None:
            w = self.disturbance(jnp.zeros(()))
            # A flow through a valve has no derivative at zero, where most loops start.
            u = u0
            if x0 is not None or self.plant.has_feedthrough and not self.plant.is_linear:
                u = u0 + 1e-9 * (u0 == 0) * ~self._is_smooth(self.conditions.x0, u0, w)
            y = self.plant.readout(self.conditions.x0, u, w)
            attempt = first_attempt(problem.at(0.0), u, y)._replace(x=x0)
        if self.controller is None:
            return cast(Attempt, attempt)
        state = strongly_typed(self.controller.init(u0))
        if attempt is not None:
            state = self._state_near(self._solve(attempt, t, True).point, state, t)
        return attempt_of(state, x0)

    def _state_near(self, guide: Equilibrium, otherwise: PyTree, t: Scalar) -> PyTree:
        """The controller's state after one step at the guide, with its counters as at the start."""
        first = strongly_typed(self.controller.init(guide.u))
        stepped = strongly_typed(self.controller.step(first, guide.y, t))
        state = jax.tree.map(lambda a, b: a if a.dtype.kind in "iu" else b, first, stepped)
        return select(all_finite(flatten_floats(state)[0]), state, otherwise)

    def __call__(self, start: Attempt, t: Scalar) -> EquilibriumResult:
        if self.conditions.integers:
            return self._at_best_levels(start, t)
        if self.controller is not None:
            return self._fixed_point(start, t)
        if self.sensitivity is None or self.repeated:
            return self._solve(start, t, self.conditions.as_controlled)
        return self._with_second_start(start, t)

    def _at_best_levels(self, start: Attempt, t: Scalar) -> EquilibriumResult:
        """Or at those that the conditions hold. Of equal ones, it takes the nearest to `start`."""
        conditions, chosen = self.conditions, np.array(self.conditions.integers)
        problem = cast(NLP, conditions.problem).at(t)

        def solve_between(low: Levels, high: Levels) -> EquilibriumResult:
            own = between(problem, conditions.integers, self.plant.nu, low, high)
            finder = copy.copy(self)
            finder.conditions = with_fields(conditions, problem=own, integers=())
            if self.controller is not None:
                finder.controller = with_fields(at_time(self.controller, t), problem=own)
            return finder(start, t)

        def score(low: Levels, high: Levels) -> Score:
            point = solve_between(low, high).point
            there = problem, point.y, point.u
            found = Score(aimed_cost(*there), cost_resolution(*there), point.u[chosen])
            return select(all_finite(found), found, Score.of_nothing(low))

        def search() -> Levels:
            low, high = level_range(problem.inputs, conditions.integers)
            if (held := conditions.levels) is not None:
                low, high = select(all_finite(held), (held, held), (low, high))
            u = conditions.u0 if self.controller else problem.input(start.z, self.plant.ny)
            return best_levels(score, low, high, jnp.clip(jnp.round(u[chosen]), low, high))

        levels = undifferentiated(search)
        return solve_between(levels, levels)

    def _with_second_start(self, start: Attempt, t: Scalar) -> EquilibriumResult:
        """The optimum and the point where the loop rests are good starts for one another.

        That helps if a search fails, or if that for the optimum ends on a plateau of the plant,
        which the controller does not see and so leaves.
        """
        wanted = jnp.asarray(self.conditions.as_controlled)
        solve = jax.jit(lambda start, as_controlled: self._solve(start, t, as_controlled))

        def trip(
            carry: tuple[EquilibriumResult, EquilibriumResult, Flag], k: Count
        ) -> tuple[tuple[EquilibriumResult, EquilibriumResult, Flag], None]:
            best, last, goes_on = carry
            found = solve(select(k < 2, start, lax.stop_gradient(last.attempt)), wanted ^ (k == 1))
            is_found = found.point.status == Status.OK
            doubtful = ~is_found | ~wanted & self._is_on_plateau(found, t)
            is_better = is_found & ~(self._cost(found, t) >= self._cost(best, t))
            # Without a second opinion, a point on a plateau is not known to be the answer.
            takes = (k == 0) | jnp.where(is_found, (k == 2) & is_better, best.point.status == 0)
            after = select(takes, found, best), found, jnp.where(k == 0, doubtful, is_found)
            return select(goes_on, after, carry), None

        def if_needed(carry: tuple[EquilibriumResult, EquilibriumResult, Flag], k: Count) -> PyTree:
            return lax.cond(eqxi.unvmap_any(carry[2]), trip, lambda c, _: (c, None), carry, k)

        blank = blank_like(solve, start, wanted)
        return lax.scan(if_needed, (blank, blank, jnp.array(True)), jnp.arange(3))[0][0]

    def _is_on_plateau(self, rest: EquilibriumResult, t: Scalar) -> Flag:
        """Whether an input has no effect there, though the controller believes that it has."""
        if self.plant.is_linear:
            return jnp.array(False)
        point, settled = lax.stop_gradient((rest.point, rest.settled))
        true = undifferentiated(self.steady.sensitivity, point.u, point.w, settled)
        assumed = jnp.abs(sense(at_time(self.sensitivity, t), None, point.u, point.y)[1])
        return jnp.any(jnp.all(jnp.abs(true) <= 1e-9 * assumed, axis=0) & assumed.any(axis=0))

    def _cost(self, rest: EquilibriumResult, t: Scalar) -> Scalar:
        """NaN for a point that was not found, or a problem that has no cost."""
        program = program_of(cast(AbstractProblem, self.conditions.problem))
        return program.at(t).objective(rest.point.y, rest.point.u) if program else t * jnp.nan

    def _is_smooth(self, x: State, u: Input, w: Disturbance) -> Flag:
        def both(x: State, u: Input = u) -> tuple[State, Output]:
            return self.plant.dynamics(x, u, w), self.plant.readout(x, u, w)

        # One direction shows it, since NaN times zero is NaN.
        point = (x, u) if self.plant.has_feedthrough else (x,)
        return all_finite(jax.jvp(both, point, point)[1])

    def _settle(self, start: Attempt, u: Input, w: Disturbance) -> Settled | None:
        return self.steady.settle(u, w, start.x)

    def _solve(self, start: Attempt, t: Scalar, as_controlled: Flag | bool) -> EquilibriumResult:
        w, ny = self.disturbance(t), self.plant.ny
        problem = at_time(cast(AbstractProblem, self.conditions.problem), t)
        sensitivity = at_time(self.sensitivity, t)
        as_controlled = sensitivity is not None and as_controlled

        def linearised(u: Input, settled: Settled | None) -> tuple[Output, Gain]:
            if as_controlled is False:
                return self.steady.linearised(u, w, settled)

            def assumed() -> tuple[Output, Gain]:
                y = self.steady.output(u, w, settled)
                return y, sense(sensitivity, None, u, y)[1]

            if as_controlled is True:
                return assumed()
            return lax.cond(as_controlled, assumed, lambda: self.steady.linearised(u, w, settled))

        view = SteadyView(lambda u: self._settle(start, u, w), jax.jit(linearised), as_controlled)
        attempt, found, settled = solve(problem, view, ny, start, repeated=self.repeated)
        u, dual = problem.input(attempt.z, ny), functools.partial(problem.multipliers, attempt.z)
        return self._rest(attempt, found, settled, u, w, dual)

    def _fixed_point(self, start: Attempt, t: Scalar) -> EquilibriumResult:
        w = self.disturbance(t)
        start, switching = self._switched(start, w, t)

        def state_of(z: Vector) -> PyTree:
            return state_from(self.controller, self.conditions.u0, start._replace(z=z))

        def input_of(z: Vector) -> Input:
            return jnp.atleast_1d(self.controller.input(state_of(z)))

        def residual(z: Vector, settled: Settled | None, perturbation: Scalar) -> Vector:
            y = perturbed(self.steady.output(input_of(z), w, settled), perturbation)
            return z - flatten_floats(self.controller.step(state_of(z), y, t))[0]

        equation = Inclusion(
            residual, prepare=lambda z: self._settle(start, input_of(z), w), is_priced=False
        )
        if len(start.z):
            z, found, settled, _ = solve_inclusion(equation, start.z)
        else:
            z, found, settled = start.z, jnp.array(True), equation.prepare(start.z)
        attempt = start._replace(z=z)
        rest = self._rest(
            attempt, found & ~switching, settled, input_of(z), w, lambda _: jnp.zeros(0)
        )
        status = first_failure(fail_if(switching, Status.NOT_AT_REST), rest.point.status)
        return rest._replace(point=with_status(rest.point, status))

    def _switched(self, start: Attempt, w: Disturbance, t: Scalar) -> tuple[Attempt, Flag]:
        """Whole numbers that set the input, as a tap does, are stepped on the plant at rest.

        Returns where they stop, and whether they never do.
        """

        def input_of(z: Vector, discrete: PyTree) -> Input:
            state = state_from(self.controller, self.conditions.u0, Attempt(z, discrete))
            return jnp.atleast_1d(jnp.asarray(self.controller.input(state), float))

        if not degree_of(input_of, start[:2], [0, 1]):
            return start, jnp.array(False)

        def step(carry: tuple[Count, Count, Attempt]) -> tuple[Count, Count, Attempt]:
            count, quiet, before = carry
            u = input_of(*before[:2])
            settled = self._settle(before, u, w)
            state = state_from(self.controller, self.conditions.u0, before)
            state = self.controller.step(state, self.steady.output(u, w, settled), t)
            after = attempt_of(strongly_typed(state), settled.x if settled else None)
            switches = jnp.any(input_of(before.z, after.discrete) != u) & all_finite(u)
            is_same = jnp.asarray(eqx.tree_equal(before[:2], after[:2]))
            quiet = jnp.where(is_same, _QUIET_STEPS, jnp.where(switches, 0, quiet + 1))
            return count + 1, quiet.astype(count.dtype), after

        def goes_on(carry: tuple[Count, Count, Attempt]) -> Flag:
            return (carry[0] < 8 * _QUIET_STEPS) & (carry[1] < _QUIET_STEPS)

        first = jnp.int32(0), jnp.int32(0), start
        _, quiet, last = undifferentiated(lambda: lax.while_loop(goes_on, step, first))
        return last, quiet < _QUIET_STEPS

    def _rest(
        self,
        attempt: Attempt,
        found: Flag,
        settled: Settled | None,
        u: Input,
        w: Disturbance,
        multipliers: Callable[[Output], Vector],
    ) -> EquilibriumResult:
        x = self.steady.state(u, w, settled)
        y = self.plant.readout(x, u, w)
        dual = multipliers(y)
        attempt = attempt._replace(x=x if settled else None)
        smooth = jnp.array(True) if self.plant.is_linear else self._is_smooth(x, u, w)
        status = first_failure(
            fail_if(all_finite(u) & ~all_finite(x), Status.NO_STEADY_STATE),
            fail_if(~found & all_finite(x) & ~smooth, Status.NOT_DIFFERENTIABLE),
            fail_if(~(found & all_finite((u, y, dual))), Status.NO_EQUILIBRIUM),
        )
        u, y, x, dual, z = select(status == Status.OK, (u, y, x, dual, attempt.z), (jnp.nan,) * 5)
        return EquilibriumResult(
            Equilibrium(u, y, x, w, dual, z, as_code(status)), attempt, settled
        )


def check_operating_point(plant: AbstractPlant, found: Equilibrium) -> Outcome:
    """Whether the plant is known to be unstable there."""
    if plant.is_linear or plant.algebraic.all():
        return Status.OK
    jacobian = slopes_at(plant, found.x, found.u, found.w)[0]
    if (dt := plant.sample_time()) is not None:
        shrunk = (1 - by_precision(1e-9, 1e-4)) * (jnp.eye(len(jacobian)) + dt * jacobian)
        return fail_if(~is_schur(shrunk) & all_finite(jacobian), Status.UNSTABLE_PLANT)
    # A marginal mode may still be stable through its nonlinearity, as in x' = -x³.
    fastest = own_rates(jacobian).max()
    margin = by_precision(1e-9, 1e-4) * or_else(fastest, 1.0)
    unstable = ~is_hurwitz(jacobian - margin * jnp.eye(len(jacobian))) & all_finite(jacobian)
    return fail_if(unstable, Status.UNSTABLE_PLANT)


def check_branch(
    plant: AbstractPlant, rest: EquilibriumResult, x: State, u: Input, w: Disturbance
) -> Outcome:
    """Whether a run that ends in (x, u) rests on another branch of steady states than `rest`."""
    if rest.settled is None:
        return Status.OK
    elsewhere = plant.steady_model().rests_elsewhere(*lax.stop_gradient((rest.settled, x, u, w)))
    return fail_if(elsewhere, Status.OTHER_BRANCH)
