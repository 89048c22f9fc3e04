"""What an equilibrium depends on. Loops that differ in τ or in a gain pose the same problem."""

from typing import cast

import equinox as eqx
import jax
import numpy as np

from .._compile.jax_internals import at_top_level
from .._compile.programs import by_signature
from .._compile.signatures import with_fields
from .._numerics.structure import is_traced, known_equal, namespace
from .._numerics.types import Disturbance, Flag, Input, State
from .._warn import warn
from ..controllers._base import (
    AbstractController,
    AbstractSeeker,
    in_charge,
    problem_of,
    seeker_in,
)
from ..controllers._predicting import near_rest
from ..controllers._sensitivity import Sensitivity, sensitivity_model
from ..controllers.integers._controller import MixedInteger, integers_in
from ..controllers.integers._levels import Levels, level_range
from ..plants._base import AbstractPlant
from ..problems._base import AbstractProblem
from ..signals._base import AbstractSignal, Constant, at_time, signals_in
from ..signals._levels import varying_in
from ..simulation._loop import ClosedLoop
from ._best_levels import MOST_ENUMERATED
from ._resting_levels import resting_levels


class EquilibriumProblem(eqx.Module):
    """Where `problem` is solved on `plant`, or where `controller` comes to rest on it.

    With a controller, `problem` is only a guide to where the search starts. `sensitivity` is the
    controller's own, unless that is the plant's. It counts only if `as_controlled`, which may be
    traced, so that one program finds both the optimum and the point where the loop really rests.
    """

    plant: AbstractPlant
    disturbance: AbstractSignal
    x0: State
    u0: Input
    problem: AbstractProblem | None
    sensitivity: Sensitivity | None
    as_controlled: Flag | bool
    controller: AbstractController | None
    prior: Sensitivity | None = None  # what a learned sensitivity corrects, for its tangent
    integers: tuple[int, ...] = eqx.field(static=True, default=())
    levels: Levels | None = None  # at which those are held. The best take the place of NaN


def equilibrium_problem(
    loop: ClosedLoop,
    w: Disturbance | None = None,
    *,
    as_controlled: bool,
    exact: bool | None = None,
) -> EquilibriumProblem:
    """That of the optimum, or of where the loop rests, under `w` or its own disturbance.

    `exact` says whether the controller's sensitivity is the plant's, if the caller knows.
    """
    if mixed := integers_of(loop):
        return _with_integers(loop, mixed, w, as_controlled, exact)
    controller, disturbance = loop.controller, _constant(loop, w) or loop.disturbance
    common = loop.plant, disturbance, loop.x0, loop.u0
    problem, seeker = problem_of(in_charge(controller, loop.plant)), seeker_in(controller)
    by_problem = rests_at_solutions(loop)
    if problem and not by_problem and not as_controlled:
        return EquilibriumProblem(*common, problem, None, False, None)
    sensitivity = seeker.sensitivity if seeker else None
    if exact is None:
        exact = has_exact_sensitivity(loop, w, on_any_branch=as_controlled)
    if sensitivity is not None and (
        exact or not sensitivity_model(sensitivity).is_memoryless(loop.plant.nu)
    ):
        sensitivity = None
    if not by_problem:
        return EquilibriumProblem(
            *common, problem, sensitivity if problem else None, True, near_rest(controller)
        )
    if sensitivity is None:
        return EquilibriumProblem(
            *common, problem, None, False, None, prior_of(loop) if as_controlled else None
        )
    flag = cast(Flag, np.array(as_controlled)) if at_top_level() else as_controlled
    return EquilibriumProblem(*common, problem, sensitivity, flag, None)


def integers_of(loop: ClosedLoop) -> MixedInteger | None:
    """Its `MixedInteger`, unless a wrapper around that poses another problem."""
    mixed = integers_in(loop.controller)
    is_judge = mixed and problem_of(in_charge(loop.controller, loop.plant)) is mixed.problem
    return mixed if is_judge else None


def relaxed(loop: ClosedLoop) -> ClosedLoop:
    """Under the continuous controller alone, if it has integer inputs."""
    return with_fields(loop, controller=mixed.controller) if (mixed := integers_of(loop)) else loop


def _with_integers(
    loop: ClosedLoop,
    mixed: MixedInteger,
    w: Disturbance | None,
    as_controlled: bool,
    exact: bool | None,
) -> EquilibriumProblem:
    """It rests where its own run does. Where signals move, the best levels stand in for that."""
    conditions = equilibrium_problem(relaxed(loop), w, as_controlled=as_controlled, exact=exact)
    conditions = with_fields(conditions, integers=mixed.integers)
    if not as_controlled:
        _name_local_optimum(mixed)
    elif loop.controller is mixed and not varying_in((conditions.disturbance, mixed)):
        still = with_fields(loop, disturbance=conditions.disturbance, noise=None)
        return with_fields(conditions, levels=resting_levels(still))
    return conditions


def _name_local_optimum(mixed: MixedInteger) -> None:
    if is_traced(inputs := mixed.problem.inputs):
        return
    with jax.core.eval_context():
        low, high = map(np.asarray, level_range(at_time(inputs, 0.0), mixed.integers))
    if (count := np.prod(high - low + 1, dtype=float)) > MOST_ENUMERATED:
        warn(
            f"The equilibrium is a local optimum, since the integers have {count:,.0f} "
            f"combinations and only up to {MOST_ENUMERATED} are enumerated. No neighbouring levels "
            "are better, but others may be, so regret can be negative."
        )


def rests_at_solutions(loop: ClosedLoop) -> bool:
    """Whether the controller's fixed points follow from its problem and sensitivity alone."""
    controller = loop.controller
    if not isinstance(controller, AbstractSeeker) or {"problem", "sensitivity"} - set(
        vars(controller)
    ):
        return False
    sensitivity = controller.sensitivity
    memoryless = sensitivity is None or sensitivity_model(sensitivity).is_memoryless(loop.plant.nu)
    return controller.rests_at_solutions and (memoryless or prior_of(loop) is not None)


def prior_of(loop: ClosedLoop) -> Sensitivity | None:
    """None unless the controller learns its sensitivity."""
    seeker = seeker_in(loop.controller)
    sensitivity = seeker.sensitivity if seeker else None
    return None if sensitivity is None else sensitivity_model(sensitivity).prior()


def has_exact_sensitivity(
    loop: ClosedLoop, w: Disturbance | None = None, *, on_any_branch: bool = True
) -> bool:
    """With `on_any_branch`, the plant and its model must also start their searches alike."""
    seeker = seeker_in(loop.controller)
    if on_any_branch and not _starts_at_guess(loop):
        return False
    if seeker is None or seeker.sensitivity is None:
        return False
    if w is None:
        value = loop.disturbance.constant_value
        unknown = value is None or is_traced(value)
        w = cast(Disturbance, np.full(loop.plant.nw, np.nan if unknown else np.asarray(value)))
    return sensitivity_model(seeker.sensitivity).is_exact_for(loop.plant, w)


def _starts_at_guess(loop: ClosedLoop) -> bool:
    guess = first_guess(loop.plant)
    return guess is None or known_equal(loop.x0, guess)


def first_guess(plant: AbstractPlant) -> State | None:
    """Where a model's search starts. A steady model with a closed form is not built for this."""
    return None if _guess_shape(plant) is None else plant.steady_model().first_guess()


@by_signature
def _guess_shape(plant: AbstractPlant) -> State | None:
    return None if plant.is_linear else plant.steady_model().first_guess()


def varies_in_time(loop: ClosedLoop) -> bool:
    """Whether the equilibrium can move. A controller without a problem may read the time itself."""
    signals = signals_in((loop.disturbance, loop.controller))
    return problem_of(loop.controller) is None or not all(s.is_constant for s in signals)


def _constant(loop: ClosedLoop, w: Disturbance | None) -> AbstractSignal | None:
    """Constant disturbances all get one shape, so that they share a program."""
    w = loop.disturbance.constant_value if w is None else w
    return None if w is None else Constant(namespace(w).broadcast_to(w, (loop.plant.nw,)))
