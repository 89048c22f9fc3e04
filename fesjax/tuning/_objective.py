"""What `tune` minimises, as a function on the unit cube."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.convert import as_array, as_choice
from .._arguments.paths import locate, value_at
from .._arguments.status import succeeded
from .._compile.devices import Effort
from .._compile.outlines import to_host
from .._compile.programs import executable
from .._numerics.scaling import or_else
from .._numerics.types import Matrix, Numbers, Scalar, Vector
from ..analysis._linearisation import ends_otherwise, has_radius
from ..simulation._horizon import MAX_STEPS, periods_within, within_limit
from ..simulation._loop import ClosedLoop
from ..studies._axes import as_axes, device_values
from ..studies._equilibria import equilibrium_at, movers, shared_equilibrium
from ..studies._extremes import has_dead_time, with_history_for
from ..studies._family import as_family
from ..studies._ranges import Range, as_ranges, values_at
from ..studies._study import SharedEquilibrium, Study, as_metrics, as_study
from ..studies._target import Point, Target, build_with

_POINTS_AT_ONCE = 8


class Objective(eqx.Module):
    study: Study
    ranges: dict[str, Range]
    batch: dict[str, np.ndarray]
    # None if it depends on what is tuned. Else one for all, or one for each member of the batch.
    equilibrium: SharedEquilibrium | None
    per_member: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)  # in the user's order, which JAX would sort
    worst: bool = eqx.field(static=True)

    def members(self, fn: Callable[[Point, SharedEquilibrium], Scalar], point: Vector) -> Vector:
        tuned = values_at({name: self.ranges[name] for name in self.names}, point)

        def member(
            member_values: dict[str, Numbers], equilibrium: SharedEquilibrium | None
        ) -> Scalar:
            return fn(
                tuned | member_values,
                equilibrium or equilibrium_at(self.study, tuned | member_values),
            )

        if not self.batch:
            return member({}, self.equilibrium)[None]
        return jax.vmap(member, (0, 0 if self.per_member else None))(self.batch, self.equilibrium)

    def loss(self, point: Vector) -> Scalar:
        """NaN if any member fails, since ignoring it would reward failure."""

        def member(values: Point, equilibrium: SharedEquilibrium) -> Scalar:
            results, status = self.study(self.study.stages[0], values, equilibrium)
            (loss,) = results.values()
            if loss.size != 1 or loss.dtype.kind != "f":
                raise ValueError(
                    f"loss must be one real number, but is {loss.dtype}{list(loss.shape)}."
                )
            if "decay_rate" in self.study.direct.values():  # it is infinite where ρ = 0
                loss = -jnp.minimum(loss, jnp.finfo(loss.dtype).max / 2**20)
            return jnp.where(succeeded(status), loss.reshape(()), jnp.nan)

        losses = self.members(member, point)
        return losses.max() if self.worst else losses.mean()

    def radius(self, point: Vector) -> Scalar:
        """The largest over the batch, at the start of the run and at its end."""

        def member(values: Point, equilibrium: SharedEquilibrium) -> Scalar:
            loop, status = self.study.target(values)
            ends = (False, True) if self.study.has_horizon and ends_otherwise(loop) else (False,)
            near = equilibrium.linearisation
            return jnp.array(
                [self.study.radius(loop, status, near, final=at_end)[0] for at_end in ends]
            ).max()

        return self.members(member, point).max()


class Setup:
    """The arguments of `tune`, checked."""

    def __init__(
        self,
        target: Any,
        bounds: Mapping[str, Any],
        loss: Any,
        horizon: tuple[int | None, Any],
        over: Mapping[Any, Any] | None,
        reduce: str,
        start: Mapping[str, Any],
        with_radius: bool,
    ) -> None:
        (batch,) = as_axes(over, paired=True) if over else [None]
        members = {name: column[0] for name, column in batch.values.items()} if batch else {}
        columns = batch.values if batch else {}
        if both := set(members) & set(as_ranges(bounds)):
            raise ValueError(f"{both.pop()!r} stands in both bounds and over.")
        guesses = {name: _default(target, name, span) for name, span in as_ranges(bounds).items()}
        for name, value in start.items():
            guesses[as_choice("parameter in start", name, guesses)] = np.asarray(
                as_array(name, value)
            )
        family = as_family(target, _as_columns(guesses) | columns)
        self.given, self.target, member = target, family.target, family.member
        keywords = self.target.keywords
        # What the batch varies stays at its default in the tuned loop, if it has one.
        self.fixed = {
            n: v if v.ndim else v.item()
            for n, v in members.items()
            if n in keywords and _needs(target, n)
        }
        first = self._with_the_loops_own(guesses, start)
        self.ranges = as_ranges(bounds, lambda name: np.shape(first[name]))
        shares = (
            span.share_of(np.asarray(first[name], float)) for name, span in self.ranges.items()
        )
        self.first = np.concatenate([share.ravel() for share in shares])
        metrics = as_metrics({"loss": loss})
        self.loss_is_radius = metrics["loss"] == "spectral_radius"
        self.loss_is_rate = metrics["loss"] == "decay_rate"
        over = device_values(batch, family) if batch else {}
        example = values_at(self.ranges, self.first) | {
            name: column[0] for name, column in over.items()
        }
        self.example = {
            name: as_array(name, value, _kind(value)) for name, value in example.items()
        }
        family, size = (
            as_family(target, _as_columns(values_at(self.ranges, self.first)) | columns),
            len(self.first),
        )  # in the final shapes
        corners = np.vstack([self.first, np.zeros(size), np.ones(size)])
        if has_dead_time(member):
            # For two parameters, these add the longest delay at the shortest period.
            corners = np.vstack([corners, np.eye(size), 1 - np.eye(size)])
            family = family._replace(
                target=_with_history(family.target, self.ranges, over, corners)
            )
        study = as_study(family, self.example, *horizon, metrics)
        self.with_radius = with_radius and has_radius(member)
        if self.with_radius:
            study = dataclasses.replace(study, needs=study.needs._replace(linearisation=True))
        self.movers = movers(study, family.dependencies)
        worst = as_choice("reduce", reduce, ("mean", "worst")) == "worst"
        per_member = bool(self.movers) and self.movers.isdisjoint(self.ranges)
        objective = Objective(study, self.ranges, over, None, per_member, tuple(self.ranges), worst)
        self._objective = with_room_for(objective, corners, spare=1.0)

    def objective(self) -> Objective:
        """With the equilibria solved, if what is tuned does not move them."""
        objective, equilibrium = self._objective, None
        if objective.per_member:
            equilibrium = _batch_equilibria.later(objective.study, self.example, objective.batch)
        elif not self.movers:
            equilibrium = shared_equilibrium(objective.study, self.example)
        return dataclasses.replace(objective, equilibrium=equilibrium)

    def _with_the_loops_own(self, guesses: dict[str, Any], start: Mapping[str, Any]) -> Any:
        """The first start: the guesses, but for each path that `start` omits the loop's value."""
        loop = self.loop_with({n: v for n, v in guesses.items() if n in self.target.keywords})
        paths = [name for name in guesses if name not in self.target.keywords]
        for path in paths:
            if locate(loop, path).dtype is int:
                raise ValueError(f"{path} is a whole number, which has no gradient.")
        return guesses | {path: value_at(loop, path) for path in paths if path not in start}

    def loop_with(self, values: Mapping[str, Any]) -> ClosedLoop:
        keywords = {name: value for name, value in values.items() if name in self.target.keywords}
        loop = build_with(self.given, self.fixed | keywords) if callable(self.given) else self.given
        return loop.replace({name: value for name, value in values.items() if name not in keywords})


def _as_columns(point: Point) -> dict[str, np.ndarray]:
    return {name: np.asarray(value, float)[None] for name, value in point.items()}


def _kind(value: np.ndarray) -> type:
    return int if value.dtype.kind in "iub" else float


@executable(Effort.LEAST)
def _batch_equilibria(study: Study, example: Point, batch: Point) -> SharedEquilibrium:
    return jax.vmap(lambda member_values: equilibrium_at(study, {**example, **member_values}))(
        batch
    )


def _with_history(
    target: Target, ranges: dict[str, Range], batch: Point, points: np.ndarray
) -> Target:
    axes = [axis for axis in (values_at(ranges, points), batch) if axis]
    return with_history_for(target, to_host(axes), frozenset([*ranges, *batch]))


def with_room_for(objective: Objective, points: np.ndarray, spare: float = 1.5) -> Objective:
    """A gradient needs a fixed length of run. With a duration, that must grow if τ shrinks.

    Each new length is compiled, so it gets a `spare` factor. The history of a dead time may
    have to grow too.
    """
    study = objective.study
    if study.target.history:
        ranges = {name: objective.ranges[name] for name in objective.names}
        target = _with_history(study.target, ranges, objective.batch, points)
        study = dataclasses.replace(study, target=target)
        objective = dataclasses.replace(objective, study=study)
    if not study.simulated or study.limit and study.steps is not None:
        return objective
    if study.steps is None:
        unlimited = dataclasses.replace(study, limit=None)
        bare = dataclasses.replace(
            objective, study=unlimited, equilibrium=SharedEquilibrium(None, None)
        )
        pieces = np.resize(
            points, (-(-len(points) // _POINTS_AT_ONCE), _POINTS_AT_ONCE, points.shape[1])
        )
        periods = np.array([_periods(bare, piece) for piece in pieces])
        steps = float(within_limit(periods_within(study.duration, or_else(periods, np.inf).min())))
    else:
        steps, spare = float(study.steps), 1.0
    if steps <= (study.limit or 0):
        return objective if study.limit else _limited(objective, 1)
    return _limited(objective, min(int(spare * steps), MAX_STEPS))


def _limited(objective: Objective, limit: int) -> Objective:
    return dataclasses.replace(objective, study=dataclasses.replace(objective.study, limit=limit))


@executable(Effort.LEAST)
def _periods(objective: Objective, points: Numbers) -> Matrix:
    def period(values: Point, _: SharedEquilibrium) -> Scalar:
        return objective.study.target(values)[0].tau

    return jax.vmap(lambda point: objective.members(period, point))(points)


def _default(target: Any, name: str, span: Range) -> np.ndarray:
    """A builder's own default if that is a number, or else the middle of the range."""
    parameter = (
        None if isinstance(target, ClosedLoop) else inspect.signature(target).parameters.get(name)
    )
    default = np.asarray(parameter.default if parameter else None)
    if default.dtype.kind not in "iuf":
        return np.asarray(span.at(0.5))
    return np.clip(default, span.lower, span.upper).astype(float)


def _needs(builder: Any, name: str) -> bool:
    parameter = inspect.signature(builder).parameters.get(name)
    return parameter is None or parameter.default is parameter.empty
