"""The checks on the equilibrium of t = 0, and on the slopes there."""

import math
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .._arguments.status import Status, succeeded
from .._compile.signatures import with_fields
from .._numerics.loops import rows_of, strongly_typed
from .._numerics.precision import by_precision
from ..analysis._equilibrium import equilibrium, find, is_exact_at
from ..analysis._equilibrium_problem import equilibrium_problem
from ..analysis._finder import Equilibrium
from ..analysis._linearisation import spectral_radius, why_no_radius
from ..analysis._reached import PILOT_STEPS, from_pilot, frozen, look_for_others
from ..controllers._dither import dithering_in
from ..controllers._radius_scope import is_imperfect, outside_the_radius
from ..controllers.integers._controller import MixedInteger, holding, integers_in
from ..simulation._loop import ClosedLoop
from ..simulation._record import with_flat_states
from ..simulation._simulate import simulate
from ..simulation._trajectory import Trajectory
from ._along_run import relative, sizes_of
from ._differences import mismatch, on_rows
from ._replay import Replay, Unfinished
from ._report import Check, failed, judged, not_applied

_LONGEST_RUN, _MOST_NUMBERS = 20_000, 2**24
_MOST_STATES = 600


class Claims(NamedTuple):
    """What fesjax says of the loop at rest."""

    rest: Equilibrium
    optimum: Equilibrium
    radius: float
    remark: str  # what `spectral_radius` warned of, or why there is none


def claims_of(loop: ClosedLoop) -> Claims:
    """With every signal as it is at t = 0."""
    loop = frozen(loop) if integers_in(loop.controller) else loop  # so that it holds its own levels
    conditions = equilibrium_problem(loop, as_controlled=True, exact=is_exact_at(loop, None, 0.0))
    if look_for_others(conditions)():
        loop = from_pilot(loop, PILOT_STEPS)
        conditions = with_fields(conditions, u0=loop.u0)
    cause = why_no_radius(loop)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        radius = math.nan if cause else float(spectral_radius(loop, t=0.0))
    remark = " ".join(str(one.message) for one in caught if one.category is UserWarning)
    remark = f"The loop has no radius, since {cause}." if cause else remark
    return Claims(find(conditions, 0.0).point, equilibrium(loop), radius, remark)


def check_sensitivity(run: Trajectory, claims: Claims) -> Check:
    plant, is_found = run.loop.plant, claims.rest.status == Status.OK
    u, w = np.asarray(claims.rest.u if is_found else run.u[0], float), claims.rest.w
    claimed = np.asarray(plant.sensitivity(u, w))
    if not np.isfinite(claimed).all():
        status = Status.NO_STEADY_STATE
        return failed("sensitivity", f"It is NaN at u = {u.tolist()}. {status.message}")
    sizes = sizes_of(np.vstack([run.u, u]))
    gaps = mismatch(on_rows(lambda u: plant.steady_output(u, w)), claimed, u, sizes)
    i, j = np.unravel_index(gaps.argmax(), gaps.shape)
    return judged(
        "sensitivity",
        gaps.max(),
        by_precision(1e-4, 3e-2),
        f"The steady {plant.names.y[i]} has another slope in {plant.names.u[j]}. A derivative rule "
        "in the plant is the likely cause.",
        "By finite differences of the steady output.",
    )


def check_equilibrium(loop: ClosedLoop, claims: Claims) -> tuple[Check, Trajectory | None]:
    """With the long run, if that has come to rest on the equilibrium."""
    name, tolerance = "equilibrium", by_precision(1e-5, 2e-3)
    rest, optimum, radius, remark = claims
    if dithering_in(loop.controller):
        return not_applied(name, "The dither never lets the loop rest."), None
    if Status.WRONG_SIGN.message in remark:
        return failed(name, Status.WRONG_SIGN.message), None
    if radius > 1 - by_precision(1e-9, 1e-5):
        kind = "is unstable" if radius > 1 + 1e-6 else "has many equilibria"
        reason = f"With ρ = {radius:.6g} the loop {kind}, so no run can confirm it."
        return not_applied(name, reason), None
    longest = min(_LONGEST_RUN, _MOST_NUMBERS // (loop.plant.nx + loop.plant.ny + loop.plant.nu))
    needed = -20 / math.log(radius) if radius > 0 else 0
    needed += 30 * int(mixed.dwell) if (mixed := integers_in(loop.controller)) else 0
    for steps in sorted({int(min(n, longest)) for n in (200 + needed, 2000 + 4 * needed)}):
        run = with_flat_states(simulate(loop, steps))
        rows = np.c_[run.y, run.u]
        sizes = sizes_of(rows)
        difference = relative(rows[-1], np.r_[rest.y, rest.u], sizes).max()
        if difference <= tolerance:
            note = f"Against a run of {steps:,} periods, with all signals as at t = 0."
            if (offset := relative(optimum.u, rest.u, sizes[len(rest.y) :]).max()) > tolerance:
                note += (
                    f" The loop rests {offset:.1%} off the optimum, by its model or its settings."
                )
            return judged(name, difference, tolerance, "", note), run
    motion = (np.ptp(rows[-steps // 4 :], axis=0) / sizes).max()
    if not succeeded(status := Status(int(run.status))):
        return failed(name, f"A long run ends with {status.name}. {status.message}"), None
    if rest.status != Status.OK:
        message = Status(int(rest.status)).message
        if motion > tolerance:
            return not_applied(name, f"A long run does not rest either. {message}"), None
        cause = f"A long run rests at u = {run.u[-1].tolist()}, which the search missed. {message}"
        return failed(name, cause), None
    if needed > steps:
        reason = f"With ρ = {radius:.6g}, {steps:,} periods are too few to rest."
        return not_applied(name, reason), None
    cause = (
        f"A long run rests elsewhere, at u = {run.u[-1].tolist()}. The loop has several equilibria."
        if motion < 1e-2 * difference
        else "A long run does not come to rest. The radius holds only near the equilibrium."
    )
    return judged(name, difference, tolerance, cause), None


def check_radius(
    replay: Replay, claims: Claims, short: Trajectory, long: Trajectory | None, sizes: np.ndarray
) -> Check:
    """Against the eigenvalues of a one-period Jacobian from finite differences through SciPy."""
    if dithering_in(replay.loop.controller) or math.isnan(claims.radius):
        return not_applied("radius", claims.remark or "The dither never lets the loop rest.")
    if is_imperfect(replay.loop.controller):
        return not_applied("radius", "It is that of the mean error, which no one period shows.")
    if isinstance(mixed := replay.loop.controller, MixedInteger):
        replay = Replay(with_fields(replay.loop, controller=holding(mixed, claims.rest.u)))
        short, long = (run and with_fields(run, state=run.state.inner) for run in (short, long))  # type: ignore[assignment]
    period = _Period(replay, claims.rest, short, long, sizes)
    if len(period.point) > _MOST_STATES:
        return not_applied("radius", f"The loop has over {_MOST_STATES} states.")
    h = by_precision(1e-5, 3e-3)
    try:
        now = period(period.point)
        moved = now - period.point
        if angles := replay.loop.plant.steady_model().angles():  # a common angle may drift
            moved[: len(sizes)] = (
                angles.without_turns(moved[: len(sizes)] * sizes, angles.periods) / sizes
            )
        if np.abs(moved).max() > by_precision(1e-5, 1e-3):
            return not_applied("radius", "No run gave the controller's whole state at rest.")
        forward, backward = (
            np.array([period(period.point + step) - now for step in side * np.eye(len(now))]).T
            / side
            for side in (h, -h)
        )
    except Unfinished as error:
        return not_applied("radius", f"SciPy could not integrate the plant: {error}.")
    slack, idle = outside_the_radius(replay.loop.controller, claims.rest.u, claims.rest.dual)
    kept = np.delete(
        np.arange(len(now)), len(sizes) + (replay.memory - 1) * len(claims.rest.u) + slack
    )
    shown = period.shown(h)[:, kept]
    central = (forward + backward)[np.ix_(kept, kept)] / 2 - np.eye(len(kept))
    if np.isfinite(central).all():  # directions that stand still, and move neither x nor u
        strengths = np.linalg.svdvals(np.vstack([central, shown]))
        idle = max(idle, int(np.sum(strengths < by_precision(1e-8, 1e-4))))
    ahead, behind, radius = (
        _radius(J[np.ix_(kept, kept)], len(sizes), idle)
        for J in (forward, backward, (forward + backward) / 2)
    )
    tolerance = float(
        np.clip(abs(1 - claims.radius) / 20, by_precision(1e-5, 1e-2), by_precision(1e-3, 3e-2))
    )
    difference = abs(radius - claims.radius) / max(radius, 1)
    # Near zero, eigenvalues are mostly repeated ones, which magnify the differences' errors.
    difference = min(difference, abs(radius**3 - claims.radius**3)) if radius < 0.1 else difference
    if difference > tolerance and abs(ahead - behind) > 10 * tolerance:
        return not_applied(
            "radius", f"The loop rests on a kink, with ρ near {ahead:.3g} or {behind:.3g}."
        )
    return judged(
        "radius",
        difference,
        tolerance,
        f"Finite differences give {radius:.6g}, and not {claims.radius:.6g}. A derivative rule, or "
        "an integrator that is too coarse, is the likely cause.",
        f"ρ = {claims.radius:.6g}, by finite differences of a period in SciPy.",
    )


def _radius(jacobian: np.ndarray, nx: int, idle: int) -> float:
    """Without the plant's neutral modes, such as a conserved total, and the controller's `idle`."""
    if not np.isfinite(jacobian).all():
        return math.nan
    values = np.linalg.eigvals(jacobian)
    neutral = np.sum(np.abs(np.linalg.eigvals(jacobian[:nx, :nx]) - 1) < by_precision(1e-6, 1e-3))
    return float(np.abs(values[np.argsort(np.abs(values - 1))[neutral + idle :]]).max(initial=0.0))


class _Period:
    """From x, the past inputs and the controller's floats, each in its size, to the next."""

    def __init__(
        self,
        replay: Replay,
        rest: Equilibrium,
        short: Trajectory,
        long: Trajectory | None,
        sizes: np.ndarray,
    ) -> None:
        self.replay, self.state_sizes, controller = replay, sizes, replay.loop.controller
        first = strongly_typed(controller.init(rest.u))
        state = replay.step(rows_of(long.state, -1) if long else first, rest.y, 0.0)[0]
        # Counters keep their first values, as in the radius, unless they set the input.
        self.discrete = eqx.filter(first, eqx.is_inexact_array, inverse=True)
        floats, self.unravel = ravel_pytree(eqx.filter(state, eqx.is_inexact_array))
        self.input = jax.jit(
            lambda floats, discrete: controller.input(eqx.combine(self.unravel(floats), discrete))
        )
        if np.any(np.ravel(self.input(floats, self.discrete)) != np.ravel(controller.input(state))):
            self.discrete = eqx.filter(state, eqx.is_inexact_array, inverse=True)
        self.step = jax.jit(self._step)
        past = replay.memory - 1
        leaves = jax.tree.leaves(eqx.filter(short.state, eqx.is_inexact_array))
        seen = np.hstack([np.zeros((len(short.t), 0)), *(a.reshape(len(a), -1) for a in leaves)])
        self.input_sizes = input_sizes = sizes_of(np.vstack([short.u, rest.u]))
        self.sizes = np.r_[sizes, np.tile(input_sizes, past), sizes_of(np.vstack([seen, floats]))]
        self.point = np.r_[rest.x, np.tile(rest.u, past), floats] / self.sizes
        self.cuts = len(sizes), len(sizes) + past * len(rest.u)

    def shown(self, h: float) -> np.ndarray:
        """The slopes of x, the past inputs and u, each in its size."""
        count, floats = self.cuts[1], (self.point * self.sizes)[self.cuts[1] :]
        steps = np.vstack([0 * floats, h * np.diag(self.sizes[count:])])
        inputs = np.array([np.ravel(self.input(floats + step, self.discrete)) for step in steps])
        slopes = (inputs[1:] - inputs[0]).T / h / self.input_sizes[:, None]
        return scipy.linalg.block_diag(np.eye(count), slopes)

    def _step(self, floats: PyTree, y: PyTree) -> PyTree:
        state = self.replay.step(eqx.combine(self.unravel(floats), self.discrete), y, 0.0)[0]
        return ravel_pytree(eqx.filter(state, eqx.is_inexact_array))[0]

    def __call__(self, point: np.ndarray) -> np.ndarray:
        x, past, floats = np.split(point * self.sizes, self.cuts)
        u = np.ravel(self.input(floats, self.discrete))
        inputs = np.vstack([past.reshape(-1, len(u)), u])
        x, y = self.replay.period(x, inputs, 0.0, self.state_sizes, 20)
        return np.r_[x, inputs[1:].ravel(), self.step(floats, y)] / self.sizes
