"""What `tune` minimises, as a function on the unit cube."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._base.convert import as_choice
from .._base.paths import locate, value_at
from .._base.status import Status, as_code, succeeded
from .._base.types import Scalar, Vector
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
        ranges = as_ranges(bounds)
        if both := set(members) & set(ranges):
            raise ValueError(f"{both.pop()!r} stands in both bounds and over.")
        for name in start:
            as_choice("parameter in start", name, ranges)
        first = {name: _default(target, name, own) for name, own in ranges.items()} | dict(start)
        self.target, abstract = as_target(target, first | members)
        for name in set(ranges) - set(self.target.keywords):
            if locate(abstract, name).dtype is int:
                raise ValueError(f"{name} is a whole number, which has no gradient.")
        # What the batch varies stays at its default in the tuned loop, if it has one.
        self.fixed = {
            n: v for n, v in members.items() if n in self.target.keywords and _needs(target, n)
        }
        base = self.loop_with(
            {name: first[name] for name in ranges if name in self.target.keywords}
        )
        first |= {
            name: value_at(base, name)
            for name in ranges
            if name not in (*self.target.keywords, *start)
        }
        self.ranges = as_ranges(bounds, lambda name: np.shape(first[name]))
        self.first = np.concatenate(
            [
                own.share_of(np.asarray(first[name], float)).ravel()
                for name, own in self.ranges.items()
            ]
        )
        metrics = as_metrics({"loss": loss})
        self.loss_is_radius = metrics["loss"] == RADII[0]
        study = as_study(self.target, *horizon, metrics)
        taus = (
            self.ranges["tau"].lower
            if "tau" in ranges
            else batch.values["tau"]
            if batch and "tau" in members
            else base.tau
        )
        if study.simulated:
            steps = (
                study.steps
                if study.duration is None
                else periods_within(study.duration, np.min(taus))
            )
            study = dataclasses.replace(study, limit=int(steps))
        self.objective = Objective(
            study,
            self.ranges,
            device_values(batch, self.target, abstract) if batch else {},
            tuple(ranges),
            as_choice("reduce", reduce, ("mean", "worst")) == "worst",
        )

    def loop_with(self, values: Mapping[str, Any]) -> ClosedLoop:
        keywords = {name: own for name, own in values.items() if name in self.target.keywords}
        loop = self.target.loop or self.target.builder(**self.fixed, **keywords)  # type: ignore[misc]
        return loop.replace({name: own for name, own in values.items() if name not in keywords})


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
