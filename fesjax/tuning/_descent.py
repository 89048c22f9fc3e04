"""Descent along the gradient's direction, from several starts at once."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._compile.functions import freshly_traced
from .._compile.programs import Executable, by_signature, executable, import_quickly
from .._compile.signatures import split, to_host, with_fields
from .._numerics.loops import ReverseOnly, select
from .._numerics.types import Matrix, Numbers, Vector
from ..simulation._attempts import next_attempt
from ..simulation._loop import ClosedLoop
from ._feasible import Walls
from ._objective import (
    LOSS,
    Objective,
    most_steps,
    radii_later,
    with_room_for,
    with_slopes,
)
from ._record import Goal, Incumbent, Scores, Tier

if TYPE_CHECKING:
    import optax

_FIRST_RATE, _LAST_RATE = 0.08, 2e-4  # the length of a step, in the unit cube
_PATIENCE = 4  # iterations without a gain, after which a start halves its rate
_WINDOW = 12  # iterations over which a start's pace is judged
_IDLE = 30  # iterations without any gain, after which an optimiser of the user's has converged


class _Slopes(NamedTuple):
    """By point. The limits have a row for each member of a batch."""

    loss: np.ndarray
    radius: np.ndarray | None
    excess: np.ndarray
    by_limits: np.ndarray


class _Evaluator:
    def __init__(
        self, objective: Objective, member: ClosedLoop, goal: Goal, points: np.ndarray
    ) -> None:
        self.member = member
        if objective.study.simulated:  # the descent may go to either end of the bounds
            most_steps(objective, np.outer([0.0, 1.0], np.ones(points.shape[1])))
        self.objective, self.goal = with_room_for(objective, points), goal
        self.program: Executable = with_slopes.for_steps(np.inf if objective.study.simulated else 0)
        is_radius = objective.study.direct.get(LOSS) == "spectral_radius"
        self.loss_is_radius = is_radius and (objective.worst or not objective.batch)
        try:
            self.program.later(Objective.scores, self.objective, points)
        except ReverseOnly:
            self.objective = with_room_for(with_fields(objective, forwards=False), points)
            self.program.later(Objective.scores, self.objective, points)
        if goal.most_radius < np.inf and not self.loss_is_radius:
            radii_later(self.objective, points)
        self.has_met_margin = False

    def to_device(self) -> None:
        """So that its arrays are not copied there again at each iteration."""
        arrays, signature = split(freshly_traced(self.objective))
        self.objective = signature.filled(jax.device_put(to_host(arrays)))

    def __call__(self, points: np.ndarray) -> tuple[Scores, _Slopes]:
        objective = self.objective = with_room_for(self.objective, points)
        values, slopes = to_host(self.program(Objective.scores, objective, points))
        if attempt := objective.study.attempt:
            if values[:, -1].any():
                following = next_attempt(self.member, attempt)
                self.objective = with_fields(
                    objective, study=with_fields(objective.study, attempt=following)
                )
                return self(points)
            values, slopes = values[:, :-1], slopes[:, :-1]
        radii, by_radius = np.full(len(points), np.nan), None
        if self.loss_is_radius:
            radii, by_radius = values[:, 0], slopes[:, 0]
        elif self.goal.most_radius < np.inf:
            radii = radii_later(objective, points)()
            self.has_met_margin |= bool(np.any(radii >= self.goal.most_radius))
            if self.has_met_margin:  # compiled only if it comes to this
                by_radius = np.asarray(with_slopes(Objective.radius, objective, points)[1])[:, 0]
        count, excess = len(self.goal.limits), values[:, 1:]
        largest = excess.reshape(len(points), count, -1).max(axis=2) if count else excess
        scores = Scores(values[:, 0], radii, largest)
        return scores, _Slopes(slopes[:, 0], by_radius, excess, slopes[:, 1:])


class _Progress:
    """Each start's best merit so far, and the rate that follows from how that has fallen."""

    def __init__(self, count: int) -> None:
        self.tier, self.values = np.full(count, np.inf), [np.zeros(count)]
        self.rates, self.idle = np.full(count, _FIRST_RATE), np.zeros(count, int)

    def add(self, tier: np.ndarray, value: np.ndarray) -> None:
        rose, best = tier < self.tier, self.values[-1]
        gained = rose | (tier == self.tier) & (value < best - 1e-9 * np.abs(best))
        self.values = [np.where(rose, np.inf, old) for old in self.values[-_WINDOW:]]
        self.values.append(np.where(gained, value, best))
        self.tier = np.minimum(tier, self.tier)
        self.idle = np.where(gained | (self.tier == Tier.FAILED), 0, self.idle + 1)
        factor = np.where(gained, 1.1, np.where(self.idle % _PATIENCE == _PATIENCE - 1, 0.5, 1.0))
        self.rates = np.minimum(factor * self.rates, _FIRST_RATE)

    def has_converged(self, tier: float, value: float) -> bool:
        """Whether each start has come to rest, or at its present pace will never be the best."""
        with np.errstate(invalid="ignore"):
            pace, gap = self.values[0] - self.values[-1], self.values[-1] - value
        is_behind = np.where(self.tier == tier, gap > 10 * pace, self.idle > _WINDOW)
        return bool(np.all((self.rates < _LAST_RATE) | is_behind))


def descend(
    objective: Objective,
    member: ClosedLoop,
    record: Incumbent,
    optimizer: "optax.GradientTransformation | None",
    points: np.ndarray,
    spare_points: np.ndarray,
    advance: Callable[[int], None],
) -> tuple[bool, np.ndarray]:
    """For at most one iteration per spare point.

    Returns whether it has converged, and for each coordinate whether it ever had a slope.
    """
    goal = record.goal
    evaluate, progress = _Evaluator(objective, member, goal, points), _Progress(len(points))
    method, is_own = optimizer or _adam(), optimizer is not None
    state, has_slope = _blank_state(method, points), np.zeros(points.shape[1], bool)
    _updates.later(method, state, np.array(True), points, points)
    import_quickly("xarray")  # while the programs compile
    evaluate.to_device()
    ceilings = np.geomspace(_FIRST_RATE, _LAST_RATE, len(spare_points) + 1)
    for iteration, spare in enumerate(spare_points):
        scores, slopes = evaluate(points)
        record.add(points, scores)
        progress.add(*goal.merits(scores))
        has_slope |= _has_slope(scores, slopes)
        advance(1)
        if progress.idle.min() >= _IDLE if is_own else progress.has_converged(*record.merit):
            return True, has_slope
        lengths = np.clip(progress.rates, _LAST_RATE / 2, ceilings[iteration])
        walls = [_walls(goal, scores, slopes, i) for i in range(len(points))]
        directions = np.array(
            [
                _uphill(goal, scores, slopes, i, walls[i], points[i], lengths[i])
                for i in range(len(points))
            ]
        )
        lost = ~np.isfinite(directions).all(axis=1)
        directions[lost] = 0.0
        updates, state = _updates(method, state, np.array(iteration == 0), points, directions)
        updates = np.asarray(updates, float) * (1 if is_own else lengths[:, None])
        refuge = spare if record.merit[0] == Tier.FAILED else record.best[0]
        is_stuck = lost & np.all(points == refuge, axis=1)
        halfway = (points + np.where(is_stuck[:, None], spare, refuge)) / 2
        points = np.where(
            lost[:, None], halfway, list(map(_stepped, walls, points, updates, lengths))
        )
    return False, has_slope


def _has_slope(scores: Scores, slopes: _Slopes) -> np.ndarray:
    values = np.c_[scores.loss, slopes.excess]
    rows = np.hstack([slopes.loss[:, None], slopes.by_limits])
    return np.any(np.abs(rows) > 1e-13 * np.abs(values)[..., None], axis=(0, 1))


def _walls(goal: Goal, scores: Scores, slopes: _Slopes, i: int) -> Walls:
    if slopes.radius is None or goal.most_radius == np.inf:
        return Walls.of(slopes.excess[i], slopes.by_limits[i])
    excess = np.r_[slopes.excess[i], scores.radius[i] - goal.most_radius]
    return Walls.of(excess, np.vstack([slopes.by_limits[i], slopes.radius[i]]))


def _uphill(
    goal: Goal,
    scores: Scores,
    slopes: _Slopes,
    i: int,
    walls: Walls,
    point: np.ndarray,
    length: float,
) -> np.ndarray:
    """What the optimiser is to go against, with a largest entry of one. NaN if nothing is known."""

    def scaled(slope: np.ndarray) -> np.ndarray:
        free = np.where((point <= 0) & (slope > 0) | (point >= 1) & (slope < 0), 0.0, slope)
        return free / (np.abs(free).max() or 1.0)

    if not np.isfinite(scores.loss[i]):
        return point * np.nan
    wanted = -length * scaled(slopes.loss[i])
    if np.isfinite(wanted).all() and (step := walls.step_near(wanted, point, length)) is not None:
        return scaled(-step)
    if slopes.radius is not None and scores.radius[i] >= goal.most_radius:
        return scaled(slopes.radius[i])
    if not (count := len(goal.limits)):
        return point * np.nan
    excess, rows = slopes.excess[i], slopes.by_limits[i]
    worst = excess.reshape(count, -1).argmax(axis=1) + np.arange(count) * (len(excess) // count)
    slope = ((excess[worst] > 0) / goal.scales) @ rows[worst]
    return scaled(slope) if slope.any() else point * np.nan


def _stepped(walls: Walls, point: np.ndarray, update: np.ndarray, length: float) -> np.ndarray:
    step = walls.step_near(update, point, length)
    return np.clip(point + (update if step is None else step), 0, 1)


@functools.cache
def _adam() -> "optax.GradientTransformation":
    import optax

    return optax.adam(1.0, b1=0.7, b2=0.95)


def check_optimizer(optimizer: "optax.GradientTransformation") -> None:
    def first_step(point: Vector) -> PyTree:
        return optimizer.update(point, optimizer.init(point), point)

    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(0.05), but is {optimizer!r:.80}.")
    try:
        jax.eval_shape(first_step, np.zeros(2))
    except TypeError as error:
        if "value" not in str(error) or "missing" not in str(error):
            raise
        raise TypeError(
            "optimizer needs the loss itself, as optax.lbfgs() does for its line search, and tune "
            "cannot serve that. Its losses have kinks and walls where the loop turns unstable, so "
            "it passes on only the gradient's direction, and keeps within the bounds. Use the "
            "default, or an optimiser such as optax.adam or optax.sgd."
        ) from None


@by_signature
def _blank_state(optimizer: "optax.GradientTransformation", points: Numbers) -> PyTree:
    return jax.vmap(optimizer.init)(points)


@executable()
def _updates(
    optimizer: "optax.GradientTransformation",
    state: PyTree,
    first: Numbers,
    points: Numbers,
    directions: Numbers,
) -> tuple[Matrix, PyTree]:
    def member(state: PyTree, point: Vector, direction: Vector) -> tuple[Vector, PyTree]:
        return optimizer.update(direction, select(first, optimizer.init(point), state), point)

    return jax.vmap(member)(state, points, directions)
