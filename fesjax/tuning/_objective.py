"""What `tune` minimises, as a function on the unit cube."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.convert import as_choice
from .._arguments.paths import locate, value_at
from .._arguments.status import Status, as_code, succeeded
from .._numerics.types import Scalar, Vector
from ..analysis._linearisation import radius_at
from ..analysis._measure import varies_in_time
from ..simulation._horizon import periods_within
from ..simulation._loop import ClosedLoop
from ..sweeps._axes import as_axes, device_values
from ..sweeps._ranges import Range, as_ranges, values_at
from ..sweeps._study import RADII, Study, as_metrics, as_study
from ..sweeps._target import as_target


class Objective(eqx.Module):
    study: Study
    ranges: dict[str, Range]
    batch: dict[str, Any]
    names: tuple[str, ...] = eqx.field(static=True)  # in the user's order, which JAX would sort
    worst: bool = eqx.field(static=True)

    def _members(self, fn: Any, point: Vector) -> Vector:
        values = values_at({name: self.ranges[name] for name in self.names}, point)
        if not self.batch:
            return fn(values)[None]
        return jax.vmap(lambda own: fn(values | own))(self.batch)

    def loss(self, point: Vector) -> Scalar:
        """NaN if any member fails, since ignoring it would reward failure."""

        def member(values: dict[str, Any]) -> Scalar:
            results, status = self.study(self.study.stages[0], values)
            (loss,) = results.values()
            if loss.size != 1 or loss.dtype.kind != "f":
                raise ValueError(
                    f"loss must be one real number, but is {loss.dtype}{list(loss.shape)}."
                )
            return jnp.where(succeeded(status), loss.reshape(()), jnp.nan)

        losses = self._members(member, point)
        return losses.max() if self.worst else losses.mean()

    def radius(self, point: Vector) -> Scalar:
        """The largest over the batch, at the start of the run and at its end."""

        def member(values: dict[str, Any]) -> Scalar:
            loop, status = self.study.target(values)
            times = jnp.zeros(1)
            if self.study.has_horizon and varies_in_time(loop):
                times = jnp.array([0.0, self.study.steps_of(loop, Status.OK)[0] * loop.tau])
            return jax.vmap(lambda t: radius_at(loop, as_code(status), None, t)[0])(times).max()

        return self._members(member, point).max()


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
    ) -> None:
        (batch,) = as_axes(over, paired=True) if over else [None]
        members = {name: own[0] for name, own in batch.values.items()} if batch else {}
        if both := set(members) & set(as_ranges(bounds)):
            raise ValueError(f"{both.pop()!r} stands in both bounds and over.")
        guesses = {name: _default(target, name, own) for name, own in as_ranges(bounds).items()}
        for name, value in start.items():
            guesses[as_choice("parameter in start", name, guesses)] = value
        self.target, abstract = as_target(target, guesses | members)
        keywords = self.target.keywords
        # What the batch varies stays at its default in the tuned loop, if it has one.
        self.fixed = {n: v for n, v in members.items() if n in keywords and _needs(target, n)}
        first = self._with_the_loops_own(guesses, start)
        self.ranges = as_ranges(bounds, lambda name: np.shape(first[name]))
        shares = (own.share_of(np.asarray(first[name], float)) for name, own in self.ranges.items())
        self.first = np.concatenate([share.ravel() for share in shares])
        metrics = as_metrics({"loss": loss})
        self.loss_is_radius = metrics["loss"] == RADII[0]
        objective = Objective(
            as_study(self.target, *horizon, metrics),
            self.ranges,
            device_values(batch, self.target, abstract) if batch else {},
            tuple(self.ranges),
            as_choice("reduce", reduce, ("mean", "worst")) == "worst",
        )
        self.objective = _with_step_limit(objective, len(self.first))

    def _with_the_loops_own(self, guesses: dict[str, Any], start: Mapping[str, Any]) -> Any:
        """The first start: the guesses, but for each path that `start` omits the loop's value."""
        loop = self.loop_with({n: v for n, v in guesses.items() if n in self.target.keywords})
        paths = [name for name in guesses if name not in self.target.keywords]
        for path in paths:
            if locate(loop, path).dtype is int:
                raise ValueError(f"{path} is a whole number, which has no gradient.")
        return guesses | {path: value_at(loop, path) for path in paths if path not in start}

    def loop_with(self, values: Mapping[str, Any]) -> ClosedLoop:
        keywords = {name: own for name, own in values.items() if name in self.target.keywords}
        loop = self.target.loop or self.target.builder(**self.fixed, **keywords)  # type: ignore[misc]
        return loop.replace({name: own for name, own in values.items() if name not in keywords})


def _with_step_limit(objective: Objective, size: int) -> Objective:
    """A gradient needs a fixed length of run: that of the shortest period within bounds."""
    study = objective.study
    if not study.simulated:
        return objective
    steps = study.steps
    if steps is None:
        ends = np.outer([0.0, 1.0], np.ones(size))
        steps = periods_within(study.duration, np.min(_periods(objective, ends)))
    return dataclasses.replace(objective, study=dataclasses.replace(study, limit=int(steps)))


@eqx.filter_jit
def _periods(objective: Objective, points: Any) -> Any:
    def period(values: dict[str, Any]) -> Scalar:
        return objective.study.target(values)[0].tau

    return jax.vmap(lambda point: objective._members(period, point))(points)


def _default(target: Any, name: str, own: Range) -> np.ndarray:
    """A builder's own default if that is a number, or else the middle of the range."""
    parameter = (
        None if isinstance(target, ClosedLoop) else inspect.signature(target).parameters.get(name)
    )
    default = np.asarray(parameter.default if parameter else None)
    if default.dtype.kind not in "iuf":
        return np.asarray(own.at(0.5))
    return np.clip(default, own.lower, own.upper).astype(float)


def _needs(builder: Any, name: str) -> bool:
    parameter = inspect.signature(builder).parameters.get(name)
    return parameter is None or parameter.default is parameter.empty
