"""The command governor."""

from typing import NamedTuple, Self, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._arguments.checks import above_zero, nonnegative, positive, require
from ..._arguments.convert import as_count, as_scalar, as_scalar_or_vector, as_vector
from ..._arguments.paths import absent, derived, derived_again, has_changed
from ..._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from ..._compile.programs import executable
from ..._compile.signatures import with_fields
from ..._numerics.expm import expm
from ..._numerics.linalg import matvec
from ..._numerics.loops import select, strongly_typed
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else
from ..._numerics.structure import is_traced, namespace
from ..._numerics.types import Flag, Input, Numbers, Output, Scalar, State, StatusCode, Time
from ...plants._base import AbstractPlant
from ...plants._linear import LinearPlant, linear_of
from ...plants._matrices import unless_zero
from ...problems._nlp import NLP, program_of
from ...problems._sets import (
    AbstractSet,
    Box,
    Rows,
    as_set,
    check_size,
    is_polyhedral,
    stack_rows,
    within_bounds,
)
from ...qp._program import Sides
from ...signals._base import signals_in
from .._base import AbstractController, problem_of
from .._predicting import Predicting, Setting, Truth, predictors_in
from .._step_limit import per_input
from ..integers._controller import integers_in
from ._admissible import nearest_step
from ._assumptions import is_as_assumed
from ._forecast import Budget, Forecast, Lived
from ._limits import Margins, Offsets
from ._problem import GovernedProblem
from ._proposals import aimed, propose
from ._responses import Responses, responses_of
from ._tracking import tracked


class GovernorState(NamedTuple):
    """The wrapped controller's state, the model's, and what is known of y - C x."""

    inner: PyTree
    x: State
    t: Scalar  # of the last step
    offsets: Offsets
    active: Sides  # of the last QP's rows for the inputs and for y at rest
    started: Flag
    is_misled: Flag  # whether a sample has ever contradicted the assumptions
    status: StatusCode


@final
class Governor(AbstractController, Predicting):
    """Keeps y within `limits` at all times, between the samples too, by shortening the steps.

    It runs the model on the applied inputs, and takes y - C x for the disturbance's share. Of the
    steps after which a held input would keep y within the limits for ever, and leave it `margin`
    inside them at rest, it applies the nearest to the controller's. That is a QP, or for one
    input an interval. Around `ProximalGradient`, `PrimalDual`, `JosephyNewton` or `SafeGradient`,
    the loop rests at the optimum within the tightened limits. It does not stabilise a loop.

    The promise needs a linear plant that equals the model, and starts at rest within the limits.
    Otherwise the status is `UNGUARDED`: the governor still does its best, but promises nothing.

    Args:
        controller: Its paths begin with `"controller.controller"`. Its state is `state.inner`.
        model: A stable linear plant, without feedthrough or dead time.
        limits: A fixed `Box` on y. Any of its bounds may be infinite.
        margin: In the units of y: a number, or one per output. The default is 1 % of the distance
            between an output's two limits, or of the size of its only one.
        disturbance_bound: How far w may move from some fixed value: a number, or shape (nw,). At
            rest, y then stays further inside, by twice what such a w could do. By default w must
            be constant.
        inputs: A fixed, bounded `Box` or `Polyhedron`, for a controller whose problem is no `NLP`.
        spacing: The longest time between two predictions. The default gives up a quarter of the
            margin to what y may do between them, and a shorter one lets the peaks come nearer.
        max_rows: The most predictions per output. A loop that is built under your own `jit`,
            `vmap` or `grad` makes this many, and so does a step that is called by hand.

    >>> loop = fes.scenarios.siso()  # whose y would peak at 1.155
    >>> governor = fes.Governor(loop.controller, loop.plant, fes.Box(upper=1.05), margin=0.01)
    >>> run = fes.simulate(fes.ClosedLoop(loop.plant, governor, tau=5.0), 20, substeps=100)
    >>> round(float(run.between.y.max()), 3), round(float(run.y[-1, 0]), 3)
    (1.048, 1.0)
    """

    controller: AbstractController
    model: LinearPlant
    limits: Box
    inputs: AbstractSet | None
    max_rows: int = eqx.field(static=True, repr=False)
    _is_near_rest: bool = eqx.field(static=True, repr=False)
    margin: Array | None = absent(np.nan)
    disturbance_bound: Array | None = absent(0.0)
    spacing: Scalar | None = absent(np.inf)
    _responses: Responses = derived("Change the model, and they follow.")
    _forecast: Forecast | None = derived("It follows from tau.")

    def __init__(
        self,
        controller: AbstractController,
        model: AbstractPlant,
        limits: Box,
        margin: Numbers = None,
        *,
        disturbance_bound: Numbers = None,
        inputs: AbstractSet | None = None,
        spacing: Numbers = None,
        max_rows: int = 20_000,
    ) -> None:
        if not isinstance(controller, AbstractController) or predictors_in(controller):
            raise TypeError(f"controller must be one without a governor, not {controller!r:.80}.")
        if integers_in(controller):
            raise TypeError("A Governor takes fractions of steps, which integer inputs cannot.")
        if not isinstance(limits, Box) or signals_in(limits):
            raise TypeError(f"limits must be a Box with fixed bounds, but is {limits!r:.80}.")
        self.controller, self.model, self.limits = controller, _as_model(model), limits
        self.inputs = None if inputs is None else as_set("inputs", inputs)
        self.margin, self.disturbance_bound = (
            None if value is None else as_scalar_or_vector(name, value)
            for name, value in (("margin", margin), ("disturbance_bound", disturbance_bound))
        )
        self.spacing = None if spacing is None else as_scalar("spacing", spacing)
        self.max_rows = as_count("max_rows", max_rows, least=2)
        self._responses, self._forecast = _known_responses(self.model), None
        self._is_near_rest = False
        _require_fitting_parts(self)

    def check_values(self) -> Outcome:
        xp, limits = namespace(self), _limits(self)
        return first_failure(
            self.model.check_stable(),
            nonnegative(disturbance_bound=self.disturbance_bound),
            above_zero(spacing=self.spacing),
            require(
                xp.isfinite(_reach(self)),
                lambda: "A governor needs a finite lower and upper bound on each input.",
            ),
            require(
                (self.margin is not None) | (limits.margin > 0),
                lambda: "A limit of zero gives no size for the margin. Pass margin=.",
            ),
            positive(margin=self.margin),
            require(
                limits.lower + limits.inset <= limits.upper - limits.inset,
                lambda: "The margin and the disturbance's bound leave no room between the limits.",
            ),
        )

    @property
    def problem(self) -> GovernedProblem | None:
        """The wrapped controller's program, within the tightened limits. None if it has none."""
        program, limits = _program(self), _limits(self)
        return program and GovernedProblem(program, (limits.lower, limits.upper), limits.inset)

    def init(self, u0: Input) -> GovernorState:
        inner = strongly_typed(_aimed(self).init(u0))
        u = as_vector("the controller's input", self.controller.input(inner), self.model.nu)
        if self.inputs is not None:
            inner = self.controller.with_input(inner, u := self.inputs.project(u))
        x, no = matvec(Forecast.at_rest(self.model, None).X, u), jnp.array(False)
        offsets = jnp.zeros((2, self.model.ny))
        active = jnp.zeros(len(_input_rows(self, u).A) + self.model.ny, jnp.int8)
        return GovernorState(inner, x, jnp.zeros(()), offsets, active, no, no, as_code(Status.OK))

    def step(self, state: GovernorState, y: Output, t: Time = 0.0) -> GovernorState:
        """Outside a loop, the period is the time since the last step, or since t = 0."""
        if self._forecast is None and not self._is_near_rest and not is_traced(t, state.t):
            require(t > state.t, lambda: f"A governor needs the time t, after {float(state.t):g}.")
        return _step(self, state, as_vector("y", y, self.model.ny), jnp.asarray(t, dtype=float))

    def input(self, state: GovernorState) -> Input:
        return self.controller.input(state.inner)

    def with_input(self, state: GovernorState, u: Input) -> GovernorState:
        """No promise covers an input that the governor has not chosen, until it has judged it."""
        inner = self.controller.with_input(state.inner, u)
        is_foreign = jnp.any(self.controller.input(inner) != self.input(state))
        status = first_failure(state.status, fail_if(is_foreign, Status.UNGUARDED))
        return state._replace(inner=inner, status=as_code(status))

    def status(self, state: GovernorState) -> Outcome:
        return first_failure(self.controller.status(state.inner), state.status)

    def rows_needed(self, tau: Scalar) -> Scalar:
        """How many times per output it predicts, at this period or a longer one."""
        return _budget(self).rows_needed(tau)

    def at_period(self, tau: Scalar | None, rows: int) -> Self:
        """The governor with its predictions for this period worked out, as a loop runs it."""
        if self._is_near_rest or tau is None:
            return with_fields(self, _forecast=Forecast.at_rest(self.model, tau))
        return with_fields(self, _forecast=Forecast.of(self.model, _budget(self), tau, rows))

    def near_rest(self) -> Self:
        """The governor that the analysis takes, which keeps only the limits at rest."""
        return with_fields(self, _is_near_rest=True, _forecast=None)

    def after(self, length: Scalar, held: Input | None, resolution: Input | float) -> Self:
        """The governor for one live step, whose model follows what has really happened."""
        # Nothing is left to move after that, and a clock may have started long ago.
        length = jnp.minimum(length, or_else(1e3 * _budget(self).horizon(), jnp.inf))
        if self._forecast is None:
            forecast = Forecast.of(self.model, _budget(self), length, self.max_rows)
        else:
            forecast = self._forecast._replace(transition=expm(self.model.A * length))
        return with_fields(self, _forecast=forecast._replace(lived=Lived(length, held, resolution)))

    def owns(self, node: object) -> bool:
        return isinstance(node, GovernorState)

    def frozen(
        self, before: GovernorState, stepped: GovernorState, t: Scalar, holds: Flag
    ) -> GovernorState:
        """Without a step, its status says whether the held input keeps y within the limits."""
        forecast, limits = cast(Forecast, self._forecast), _limits(self)
        u, is_own = _held(self, before)
        unsettled = before.x - matvec(forecast.X, u)
        room = limits.room(forecast, u, unsettled, before.offsets)
        is_misled = before.is_misled | _is_outside(self, u)
        is_judged_safe = before.started & room.is_left & room.rests_within(jnp.zeros_like(u))
        is_safe = ~is_misled & (is_own | is_judged_safe)
        coasted = before._replace(
            x=matvec(forecast.X, u) + matvec(forecast.transition, unsettled),
            t=t,
            is_misled=is_misled,
            status=as_code(fail_if(~is_safe, Status.UNGUARDED)),
        )
        moved = self.controller.with_input(before.inner, jnp.atleast_1d(self.input(stepped)))
        return select(holds, coasted, stepped._replace(inner=moved))

    def check_setting(self, setting: Setting) -> Outcome:
        """`UNGUARDED` if the loop is not as the promise assumes."""
        budget = _budget(self)
        slowest, fastest = 1 / budget.horizon(), 1 / budget.longest_spacing()
        rates = jnp.nan_to_num(slowest * (fastest / slowest) ** np.linspace(-0.5, 1, 6), posinf=0)
        holds = is_as_assumed(self.model, setting, rates, self.disturbance_bound is not None)
        return fail_if(~holds, Status.UNGUARDED)

    def check_truth(self, truth: Truth) -> Outcome:
        """`UNGUARDED` if y is outside its limits or measured wrongly, or w beyond its bound."""
        if len(truth.y) != self.model.ny:
            return Status.UNGUARDED
        holds, bound = _limits(self).are_kept(truth.y, truth.noise), self.disturbance_bound
        if truth.w_range is not None and bound is not None and len(truth.w_range) == self.model.nw:
            holds &= jnp.all(truth.w_range <= 2 * bound * (1 + by_precision(1e-6, 1e-4)))
        return fail_if(~holds, Status.UNGUARDED)


@derived_again.register
def _with_the_models_responses(governor: Governor, before: Governor) -> Governor:
    if not has_changed(governor.model, before.model):
        return governor
    return with_fields(governor, _responses=_known_responses(governor.model))


def _known_responses(model: LinearPlant) -> Responses:
    """Known numbers stay known in a traced function, so that the rows can be counted."""
    if is_traced(model):
        return responses_of(model)
    with jax.core.eval_context():
        return responses_of(model)


def _as_model(model: AbstractPlant) -> LinearPlant:
    if not isinstance(model, AbstractPlant):
        raise TypeError(f"model must be a fesjax plant, but is {model!r:.80}.")
    if model.dead_times():
        raise ValueError("A governor's model must have no dead time.")
    if model.sample_time() is not None:
        raise ValueError("A governor's model must be continuous, to see between the samples.")
    if (linear := linear_of(model)) is None:
        raise ValueError(
            f"A governor needs a linear model, such as a LinearPlant, but has a "
            f"{type(model).__name__}. With a linearised one it runs, but promises nothing."
        )
    if unless_zero("D", linear.D) is not None or not linear.nx:
        raise ValueError("A governor's model must have no feedthrough. Give its inputs a lag.")
    return with_fields(linear, D=None)


def _require_fitting_parts(governor: Governor) -> None:
    model, program = governor.model, _program(governor)
    if (program is None) == (governor.inputs is None):
        raise ValueError(
            "Give the governor inputs= if the controller's problem is no NLP, and only then."
        )
    inputs = _inputs(governor)
    if signals_in(inputs) or not is_polyhedral(inputs) or inputs.entry_bounds() is None:
        raise ValueError(
            "A governor needs fixed, bounded inputs: a Box, or a Polyhedron within one."
        )
    check_size("inputs", inputs.size, model.nu, "the model's inputs")
    check_size("limits", governor.limits.size, model.ny, "the model's outputs")
    if governor.disturbance_bound is not None and not model.nw:
        raise ValueError("disturbance_bound is given, but the model has no disturbance.")
    for name, size in (("margin", model.ny), ("disturbance_bound", model.nw)):
        if (value := getattr(governor, name)) is not None:
            as_vector(name, value, size)


def _program(governor: Governor) -> NLP | None:
    problem = problem_of(governor.controller)
    return program_of(problem) if problem else None


def _inputs(governor: Governor) -> AbstractSet:
    return governor.inputs or cast(NLP, _program(governor)).inputs


def _aimed(governor: Governor) -> AbstractController:
    problem = governor.problem
    return aimed(governor.controller, problem.as_program()) if problem else governor.controller


def _reach(governor: Governor) -> Input:
    """Half the range of each input."""
    lower, upper = cast(tuple, _inputs(governor).entry_bounds())
    xp = namespace(lower, upper)
    return xp.broadcast_to(xp.subtract(upper, lower) / 2, (governor.model.nu,))


def _limits(governor: Governor) -> Margins:
    gains = governor._responses.by_disturbance
    return Margins.of(governor.limits, governor.margin, governor.disturbance_bound, gains)


def _budget(governor: Governor) -> Budget:
    limits = _limits(governor)
    margins = namespace(limits).where(limits.binds, limits.margin, np.inf)
    return Budget(governor._responses, _reach(governor), margins, governor.spacing)


def _input_rows(governor: Governor, u: Input) -> Rows:
    A, lower, upper = cast(Rows, _inputs(governor).as_rows(len(u)))
    rows = Rows(A, lower - matvec(A, u), upper - matvec(A, u))
    if (max_step := getattr(governor.controller, "max_step", None)) is None:
        return rows
    most = per_input(max_step, len(u))
    return stack_rows([rows, Rows(jnp.eye(len(u)), -most, most)])


def _held(governor: Governor, state: GovernorState) -> tuple[Input, Flag]:
    """The plant's input since the last step, and whether the governor's promise covers it."""
    own, lived = jnp.atleast_1d(governor.input(state)), cast(Forecast, governor._forecast).lived
    u = own if lived is None or lived.held is None else lived.held
    return u, (state.status == Status.OK) & jnp.all(u == own)


def _is_outside(governor: Governor, u: Input) -> Flag:
    return jnp.any(within_bounds(_inputs(governor), u) != u)


@executable(optimised=True)
def _step(governor: Governor, state: GovernorState, y: Output, t: Time) -> GovernorState:
    if governor._forecast is None:
        is_timeless = governor._is_near_rest
        governor = (
            governor.at_period(None, 0) if is_timeless else governor.after(t - state.t, None, 0.0)
        )
    controller, limits, inputs = _aimed(governor), _limits(governor), _inputs(governor)
    forecast, (u, is_own) = cast(Forecast, governor._forecast), _held(governor, state)

    now = tracked(governor.model, limits, forecast, (state.x, state.offsets, state.started), u, y)
    is_misled = state.is_misled | now.contradicts | _is_outside(governor, u)
    is_known = state.started & ~is_misled
    offsets = jnp.where(is_known & (not governor._is_near_rest), now.narrowed, now.seen)
    room = limits.room(forecast, u, now.unsettled, offsets)
    room = room if forecast.lived is None else room.leaving(forecast.lived.resolution)

    inner, metric = propose(controller, state.inner, y, t)
    proposal, reach = jnp.atleast_1d(controller.input(inner)) - u, or_else(_reach(governor), 1.0)
    metric = jnp.diag(reach**-2) if metric is None else metric
    rows = _input_rows(governor, u)
    step, active, solved = nearest_step(proposal, metric, reach, rows, room, state.active)
    step, is_safe = jnp.where(forecast.status == Status.OK, step, 0.0), room.is_left
    if forecast.lived is not None:
        past = limits.room(forecast, u, state.x - matvec(forecast.X, u), offsets)
        is_seen = forecast.lived.length <= _budget(governor).horizon()
        stays_safe = is_own & state.started | past.is_left & past.rests_within(0 * u)
        # These rows lie between the last ones, so they may show y nearer to its limit than a
        # step may take it. Holding is still safe then, and so is a step that clears them all.
        is_covered = stays_safe & ~is_misled
        step = jnp.where(is_covered & ~room.is_left & ~room.admits(step), 0.0, step)
        # The first reading that contradicts the model may be a glitch, and is not acted on.
        inner, step = select(
            now.contradicts & ~state.is_misled, (state.inner, 0 * u), (inner, step)
        )
        is_safe = is_covered | room.is_left & (is_own | past.is_left & is_seen)
    inner = controller.with_input(inner, within_bounds(inputs, u + step))

    is_safe &= ~is_misled & room.rests_within(step)
    status = as_code(first_failure(forecast.status, solved, fail_if(~is_safe, Status.UNGUARDED)))
    if governor._is_near_rest:
        t, offsets = jnp.zeros(()), jnp.zeros_like(offsets)
    return GovernorState(
        inner, now.x, jnp.asarray(t), offsets, active, jnp.array(True), is_misled, status
    )
