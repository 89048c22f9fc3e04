"""The one-period map near the loop's fixed point."""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from .._arguments.checks import modules_in
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._compile.programs import executable
from .._compile.scopes import call_scope
from .._compile.signatures import to_device, to_host, with_fields
from .._compile.watching import is_library
from .._kernel.call import in_kernel
from .._numerics.batching import spares_lapack
from .._numerics.linalg import all_finite, matvec, value_and_jacobian
from .._numerics.loops import flatten_floats, strongly_typed, undifferentiated
from .._numerics.precision import by_precision, epsilon
from .._numerics.runs import isolating_failures
from .._numerics.scaling import uneven
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Count, Flag, Input, Matrix, Numbers, Scalar, StatusCode, Vector
from .._warn import warn
from ..controllers._base import AbstractController, AbstractSeeker
from ..controllers._dither import dithering_in
from ..controllers._predicting import near_rest
from ..controllers._radius_scope import is_imperfect, needs_own_rest
from ..controllers._sensitivity import prepared
from ..controllers._shared_at_rest import on_each_side
from ..controllers.integers._controller import MixedInteger, holding, integers_in
from ..problems._base import AbstractProblem, Solution
from ..problems._sets import AbstractSet
from ..signals._base import at_time
from ..simulation._capacity import check_history, resized, sized
from ..simulation._driver import run_periods
from ..simulation._loop import ClosedLoop, check_loop
from ..simulation._period import LoopState, PeriodMap, blank_state
from ._equilibrium import as_point, checked, find_later, is_exact_at
from ._equilibrium_problem import (
    equilibrium_problem,
    prior_of,
    relaxed,
    rests_at_solutions,
    varies_in_time,
)
from ._finder import Finder, attempt_of, state_from
from ._levels import linearise_at_levels, moving_signals
from ._powers import Provisional, largest_modulus, modulus_in_sweep
from ._reached import PILOT_STEPS, from_pilot, look_for_others
from ._tangents import Linearisation, advanced_near_rest, linearise, tangent_plant

# The metrics that need no run.
OF_LINEARISATION = "spectral_radius", "decay_rate", "worst_time"
_MOST_PAST_INPUTS = 2048  # beyond which the eigenvalues take minutes


@call_scope()
def spectral_radius(loop: ClosedLoop, w: Numbers = None, *, t: Numbers = None) -> Scalar:
    """ρ, the largest modulus of an eigenvalue of the one-period map's Jacobian at its fixed point.

    Below 1 the loop is locally exponentially stable, and errors shrink by ρ per sample. The fixed
    point is the `equilibrium`, unless a wrong sensitivity moves it. Of several, it is the one that
    the run comes to rest at.

    If the disturbance, a set-point or a bound varies in time, it is the largest ρ over the levels
    that they take: all of up to 16, or else the extremes of each channel and those at which
    the loop differs most. The metric `"worst_time"` says where that is. A ramp or a plain function
    of t is followed for 1,000 periods, or in `measure` and `sweep` to the end of the run.

    The past inputs that a dead time holds count as states. Counters, switches and schedules count
    with their first values; `sweep` has `"final_spectral_radius"` for their last. What neither u
    nor y can show does not count: a conserved total, a hidden mode at rest, or a common rise of two
    multipliers. A game's shared limit that binds from one side only, as in an equality, counts
    with its slower side. The result is differentiable once. It is NaN, with a warning outside
    transformations, if there is no fixed point.

    With a `LearnedSensitivity`, it is that of the loop without dither, with S held at the learned
    value. `ModelFree` has none, and neither has a wrapped `DistributedForwardBackward`. With lost
    messages or sleeping players, it is that of the mean error, and single runs may spread although
    it is below 1.

    Under `MixedInteger` it is that of the loop with the levels held where its run stays. The best
    levels stand in for those if the run keeps switching, or if a signal moves.

    Args:
        w, t: Either freezes the loop at that one point, as in `equilibrium`.

    >>> round(float(fes.spectral_radius(fes.scenarios.siso(tau=5.0, gamma=0.8))), 8)
    0.44792451
    """
    if w is None and t is None:
        return of_linearisation(loop, "spectral_radius", None, None)
    valid, (w, t) = as_code(check_loop(loop)), as_point(loop, w, 0.0 if t is None else t)
    require_radius(loop)
    loop = sized(loop)
    conditions = equilibrium_problem(loop, w, as_controlled=True, exact=is_exact_at(loop, w, t))
    return _worst(
        loop, lambda: linearise(conditions, find_later(conditions, t), t), valid, "spectral_radius"
    )


def of_linearisation(loop: ClosedLoop, metric: str, steps: Numbers, end: Scalar | None) -> Scalar:
    """One of `OF_LINEARISATION`, for a run of those steps and that end, if there is one."""
    valid = as_code(check_loop(loop))
    require_radius(loop)
    loop = sized(loop)
    exact = is_exact_at(loop, None, 0.0)
    conditions = equilibrium_problem(loop, as_controlled=True, exact=exact)
    if look_for_others(conditions)():
        piloted = from_pilot(loop, PILOT_STEPS if steps is None else steps)
        conditions = with_fields(conditions, u0=piloted.u0)

    def near() -> Linearisation:
        if moving_signals(loop):
            return linearise_at_levels(loop, conditions, end)
        return linearise(conditions, find_later(conditions, 0.0), 0.0)

    return _worst(loop, near, valid, metric)


def _worst(
    loop: ClosedLoop, near: Callable[[], Linearisation], valid: StatusCode, metric: str
) -> Scalar:
    def chain() -> tuple[Radii, StatusCode]:
        return radii_of(loop, near(), valid)

    radii, status = isolating_failures(chain, lambda result: result[1] == Status.OK)
    if not is_traced(status) and int(status) != Status.OK:
        message = Status(int(status)).message
        if status == Status.WRONG_SIGN:
            warn(f"The spectral radius misleads. {message}")
        else:
            time = to_host(radii).worst("worst_time")
            warn(
                f"The spectral radius is NaN. {message}" + f" That is at t = {time:g}." * bool(time)
            )
    return radii.worst(metric) if is_traced(radii) else to_device(to_host(radii).worst(metric))


class Radii(NamedTuple):
    """Those of one loop, with the levels of its signals along the last axis."""

    values: Vector  # in a sweep they may be `Provisional`
    times: Vector
    tau: Scalar

    def worst(self, metric: str) -> Scalar:
        """One of `OF_LINEARISATION`. A level without a radius is the worst."""
        values = self.values.mended() if isinstance(self.values, Provisional) else self.values
        xp, is_single = namespace(values), values.shape[-1] == 1
        if metric == "worst_time":
            return xp.take_along_axis(self.times, values.argmax(axis=-1)[..., None], -1)[..., 0]
        radius = values[..., 0] if is_single else values.max(axis=-1)
        with np.errstate(divide="ignore"):
            return -xp.log(radius) / self.tau if metric == "decay_rate" else radius


@executable()
def radii_of(
    loop: ClosedLoop,
    near: Linearisation,
    status: Outcome,
    sample: Count | None = None,
    differentiable: bool = True,
) -> tuple[Radii, StatusCode]:
    """At the level of `near`, or at each of them."""

    def at_level(near: Linearisation) -> tuple[Vector, Vector, StatusCode]:
        def of(controller: AbstractController) -> tuple[Scalar, Scalar, StatusCode]:
            rested = controller, state
            radius, code = _radius_of(short, near, status, rested, differentiable)
            return radius, near.t, code

        controller, state = _controller_at_rest(short, near, near.t, sample)
        return on_each_side(of, controller)

    short = resized(loop, history=min(loop.history, max(_MOST_PAST_INPUTS // loop.plant.nu, 1)))
    if near.t.ndim == 0:
        radii, times, codes = at_level(near)
    else:
        by_side = jax.vmap(at_level)(near)
        radii, times, codes = jax.tree.map(lambda a: lax.collapse(a, 0, 2), by_side)
    if len(codes) == 1:
        return Radii(radii, times, loop.tau), codes[0]
    # A level without a radius outweighs one with a wrong sign.
    gravest = jnp.argmax(
        1 * (codes != Status.OK) + ((codes != Status.OK) & (codes != Status.WRONG_SIGN))
    )
    return Radii(radii, times, loop.tau), codes[gravest]


def why_no_radius(loop: ClosedLoop) -> str | None:
    """Some controllers have one only as seekers, which say what they are at the solution."""
    if (mixed := integers_in(loop.controller)) and mixed is not loop.controller:
        return "the levels of a wrapped MixedInteger cannot be held"
    controller = (loop := relaxed(loop)).controller
    if controller.has_radius and rests_at_solutions(loop):
        return None
    if not controller.has_radius or dithering_in(controller):
        return "its dither never lets it rest"
    parts = (part for part in modules_in(controller) if isinstance(part, AbstractController))
    if any(map(needs_own_rest, parts)):
        return "players on a graph have none if they are wrapped or their sensitivity has a state"
    return None


def has_radius(loop: ClosedLoop) -> bool:
    return why_no_radius(loop) is None


def require_radius(loop: ClosedLoop) -> None:
    if cause := why_no_radius(loop):
        raise ValueError(
            f"Under this {type(loop.controller).__name__} the loop has no spectral radius, since "
            f"{cause}. Use the metrics 'verdict' and 'regret' instead."
        )


def radius_label(loop: ClosedLoop) -> str:
    """What the radius leaves out, to follow its name."""
    mean = " of the mean error" * is_imperfect(loop.controller)
    return mean if prior_of(loop) is None else f"{mean} without dither, as learned"


def _radius_of(
    loop: ClosedLoop,
    near: Linearisation,
    status: Outcome,
    rested: tuple[AbstractController, PyTree],
    differentiable: bool,
) -> tuple[Scalar, StatusCode]:
    """ρ of the Jacobian in x, the controller's state and any past inputs.

    The plant's side of it comes from whatever advances the plant; see `advanced_near_rest`.
    In a sweep it may be `Provisional`.
    """
    (controller, state), t = rested, near.t
    tangent = near.plant or tangent_plant(loop.plant, near.rest.point)
    nearby = advanced_near_rest(loop, tangent, near.rest.point)
    period = PeriodMap(with_fields(nearby, controller=controller))

    def once(state: LoopState) -> LoopState:
        if near.neutral is not None:  # x is a deviation, or for a user's integrator the state
            rows = np.flatnonzero(~loop.plant.algebraic | (len(state.x) == loop.plant.nx))
            aside = matvec(near.neutral[np.ix_(rows, rows)], state.x - nearby.x0)
            state = state._replace(x=state.x - aside)
        return period(state, t - loop.tau, t)._replace(y=None)

    rough = fail_if(~all_finite(tangent), Status.NOT_DIFFERENTIABLE)
    status = first_failure(status, check_history(loop), near.rest.point.status, rough)
    status = first_failure(status, _check_rest(loop, controller, state, near, t))
    past = jnp.tile(near.rest.point.u, (loop.history, 1)) if loop.history else None
    rest = LoopState(nearby.x0, state, jnp.int32(0), None, past)
    shown = None if near.sensitivity is not None else lambda s: (s.x, period.input(s.z), s.past)
    radius, status = _radius(once, rest, status, differentiable, shown)
    misled = Status.OK if near.is_misled is None else fail_if(near.is_misled, Status.WRONG_SIGN)
    return radius, as_code(first_failure(status, misled))


def _check_rest(
    loop: ClosedLoop, controller: AbstractController, state: PyTree, near: Linearisation, t: Scalar
) -> Outcome:
    """A seeker rests at the solutions of its problem, unless a class of the user's breaks that."""
    parts = (AbstractSet, AbstractProblem, AbstractSeeker)
    own = [
        m for m in modules_in(loop.controller) if isinstance(m, parts) and not is_library(type(m))
    ]
    if near.sensitivity is None or not own:
        return Status.OK
    point = near.rest.point
    measurements = point.y * (
        1 + np.array([[0], [by_precision(1e-6, 1e-3)]]) * uneven(len(point.y))
    )
    u, nudged = undifferentiated(
        lambda: jax.vmap(lambda y: controller.input(controller.step(state, y, t)))(measurements)
    )
    allowed = by_precision(1e-6, 1e-3) * (jnp.abs(point.u) + jnp.abs(loop.u0)) + jnp.abs(nudged - u)
    return fail_if(jnp.any(jnp.abs(u - point.u) > allowed + 16 * epsilon()), Status.NOT_AT_REST)


def linearisation_after(
    loop: ClosedLoop, start: Input, steps: Count, exact: bool | None
) -> tuple[Linearisation, Outcome]:
    """At the end of a run, with the counters and switches that the controller has by then."""
    conditions = equilibrium_problem(relaxed(loop), as_controlled=True, exact=exact)
    conditions, t = with_fields(conditions, u0=start), steps * loop.tau  # of the search
    mixed = integers_in(loop.controller)
    if not mixed and (conditions.controller is None or not has_switches(loop)):
        return linearise(conditions, find_later(conditions, t), t), Status.OK

    def run() -> LoopState:
        period = PeriodMap(loop)
        return run_periods(lambda s, k: (period.advance(s, k), None), period.start(), steps)[0]

    last = undifferentiated(run)
    if mixed:
        levels = last.z.levels.astype(float)
        conditions = with_fields(conditions, integers=mixed.integers, levels=levels)
    first = (finder := Finder(conditions)).start(t)
    if not mixed:
        first = first._replace(discrete=attempt_of(last.z, None).discrete)
    # The switches of a run that has overflowed are still those that it ran with.
    status = jnp.where(last.status == Status.NONFINITE, Status.OK, last.status)
    return linearise(conditions, checked(conditions, finder(first, t)), t), status


def ends_otherwise(loop: ClosedLoop) -> bool:
    """Whether the linearisation at the end of a run may be at another point than at its start."""
    return varies_in_time(loop) or not rests_at_solutions(loop) and has_switches(loop)


def has_switches(loop: ClosedLoop) -> bool:
    state = blank_state(loop).z
    return any(not jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(state))


@call_scope()
def algorithm_radius(loop: ClosedLoop) -> Scalar:
    """The spectral radius of z ↦ T(z, h(q(z), w)) at its fixed point: that of an instant plant."""
    require_radius(loop)
    conditions = equilibrium_problem(loop, as_controlled=True)
    return _algorithm_radius(loop, linearise(conditions, find_later(conditions, 0.0), 0.0))


@executable()
def _algorithm_radius(loop: ClosedLoop, near: Linearisation) -> Scalar:
    rest, t, steady = near.rest, jnp.zeros(()), loop.plant.steady_model()
    controller, state = _controller_at_rest(loop, near, t)

    def once(state: PyTree) -> PyTree:
        y = steady.output(jnp.atleast_1d(controller.input(state)), rest.point.w, rest.settled)
        return controller.step(state, y, t)

    return _radius(once, state, rest.point.status, True)[0]


def _controller_at_rest(
    loop: ClosedLoop, near: Linearisation, t: Scalar, sample: Count | None = None
) -> tuple[AbstractController, PyTree]:
    point, attempt, _ = near.rest
    if isinstance(mixed := loop.controller, MixedInteger):
        loop = with_fields(loop, controller=holding(at_time(mixed, t), point.u))
        if near.sensitivity is not None:  # a held level's row counts, even if nothing pushes on it
            active = jnp.asarray(attempt.discrete).at[np.array(mixed.integers)].set(1)
            attempt = attempt._replace(discrete=active)
    if near.sensitivity is None:
        controller = near_rest(prepared(loop.controller))
        return controller, state_from(controller, loop.u0, attempt)
    seeker = cast(AbstractSeeker, loop.controller)
    if seeker.sensitivity is not None:
        seeker = eqx.tree_at(lambda seeker: seeker.sensitivity, seeker, near.sensitivity)
    sample = jnp.int32(0) if sample is None else sample
    solution = Solution(point.z, point.u, point.y, point.dual, attempt.discrete, sample)
    return seeker.at_rest(solution, t)


def _radius(
    step: Callable[[PyTree], PyTree],
    fixed_point: PyTree,
    status: Outcome,
    differentiable: bool,
    shown: Callable[[PyTree], PyTree] | None = None,
) -> tuple[Scalar, StatusCode]:
    """If only a part of the state is `shown`, whatever can never move that is left out."""
    point, rebuild = flatten_floats(strongly_typed(fixed_point))

    def checked_jacobian() -> tuple[Matrix, StatusCode]:
        jacobian = value_and_jacobian(lambda z: flatten_floats(step(rebuild(z)))[0], point)[1]
        if shown is not None:
            seen = value_and_jacobian(lambda z: flatten_floats(shown(rebuild(z)))[0], point)[1]
            jacobian = _felt_part(jacobian, jnp.any(seen != 0, axis=0))
        code = as_code(first_failure(status, fail_if(~all_finite(jacobian), Status.NONFINITE)))
        return jnp.where(code == Status.OK, jacobian, 0.0), code

    if not point.size:  # a static plant under whole numbers
        return jnp.where(status == Status.OK, 0.0, jnp.nan), as_code(status)

    def provisional() -> tuple[Scalar, StatusCode]:
        jacobian, code = checked_jacobian()
        return cast(Scalar, Provisional.of(jacobian, code == Status.OK)), code

    if not differentiable and spares_lapack(point.size):
        return in_kernel(provisional)
    jacobian, code = checked_jacobian() if differentiable else in_kernel(checked_jacobian)
    radius = (largest_modulus if differentiable else modulus_in_sweep)(jacobian)
    return jnp.where(code == Status.OK, radius, jnp.nan), code


def _felt_part(jacobian: Matrix, is_seen: Flag) -> Matrix:
    """Without the states that have no path to a seen one, such as a controller's running sum."""
    links = lax.stop_gradient(jacobian) != 0

    def widened(sets: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
        return sets[1], sets[1] | jnp.any(links & sets[1][:, None], axis=0)

    start = ~is_seen, is_seen
    felt = lax.while_loop(lambda sets: jnp.any(sets[0] != sets[1]), widened, start)[1]
    return jnp.where(felt[:, None], jacobian, 0.0)
