"""What the gradient method minimises, and its slopes, as functions on the unit cube."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._arguments.convert import as_array
from .._arguments.status import Status, first_failure, succeeded
from .._compile.programs import executable
from .._compile.signatures import to_host, with_fields
from .._kernel.call import in_kernel
from .._numerics.batching import map_uneven
from .._numerics.loops import forward_jacobian, rows_of
from .._numerics.runs import FEW
from .._numerics.scaling import or_else
from .._numerics.structure import namespace
from .._numerics.sums import is_long
from .._numerics.types import Matrix, Numbers, Scalar, Vector
from ..analysis._linearisation import ends_otherwise
from ..analysis._measure import is_better_high
from ..analysis._ranking import ends_well
from ..simulation._attempts import first_attempt
from ..simulation._horizon import MAX_STEPS, periods_within, within_limit
from ..simulation.integrators._explicit import Adaptive
from ..studies._axes import device_values, some_points
from ..studies._equilibria import equilibrium_at, look_for_solutions, movers, shared_equilibrium
from ..studies._extremes import sized_for, with_sizes
from ..studies._family import check_members
from ..studies._ranges import Range, values_at
from ..studies._study import SharedEquilibrium, Study, as_study, finished, metric_of
from ..studies._target import Point, Target
from ._limits import Limit
from ._setup import Setup

LOSS = "the loss"  # its name among a study's metrics


class Objective(eqx.Module):
    study: Study
    ranges: dict[str, Range]
    batch: dict[str, np.ndarray]
    # None if it depends on what is tuned. Else one for all, or one for each member of the batch.
    equilibrium: SharedEquilibrium | None
    bounds: Vector  # of the limits
    sides: tuple[tuple[str, int], ...] = eqx.field(static=True)  # the key and sign of each limit
    per_member: bool = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)  # in the user's order, which JAX would sort
    worst: bool = eqx.field(static=True)
    forwards: bool = eqx.field(static=True)  # the mode of its derivatives
    in_turn: bool = eqx.field(static=True)  # whether the starts are computed one after the other

    def members(self, fn: Callable[[Point, SharedEquilibrium | None], PyTree]) -> PyTree:
        """`fn` of the values and the equilibrium of each member of the batch."""
        if not self.batch:
            return rows_of(fn({}, self.equilibrium), None)
        return jax.vmap(fn, (0, 0 if self.per_member else None))(self.batch, self.equilibrium)

    def at(
        self, fn: "OfMember", point: Vector, values: Point, equilibrium: SharedEquilibrium | None
    ) -> PyTree:
        values = {**values_at({name: self.ranges[name] for name in self.names}, point), **values}
        return fn(self, values, equilibrium or equilibrium_at(self.study, values))

    def scores(self, values: Point, equilibrium: SharedEquilibrium) -> Vector:
        """A member's loss, and then its excess over each limit.

        All are NaN if it fails, since ignoring it would reward failure. Under an `attempt`, a last
        entry tells whether that has not sufficed.
        """
        stages = [self.study(stage, values, equilibrium) for stage in self.study.stages]
        results = {name: value for stage, _ in stages for name, value in stage.items()}
        loss = require_number(results[LOSS]).reshape(())
        if is_better_high(self.study.direct.get(LOSS)):  # a decay rate is infinite where ρ = 0
            loss = -jnp.minimum(loss, jnp.finfo(loss.dtype).max / 2**20)
        pairs = zip(self.sides, self.bounds, strict=True)
        excess = [jnp.max(sign * (results[key] - bound)) for (key, sign), bound in pairs]
        status = first_failure(*(status for _, status in stages))
        scores = jnp.where(succeeded(status), jnp.stack([loss, *excess]), jnp.nan)
        return jnp.append(scores, status == Status.NOT_RUN) if self.study.attempt else scores

    def radii(self, values: Point, equilibrium: SharedEquilibrium) -> list[tuple[Scalar, Array]]:
        """A member's, with their statuses: over the levels of its signals, and at the run's end."""
        loop, status = self.study.target(values)
        ends = (False, True) if self.study.has_horizon and ends_otherwise(loop) else (False,)
        found = [self.study.radii(loop, status, equilibrium.linearisation, final=e) for e in ends]
        return [(metric_of(radii, "spectral_radius"), code) for radii, code in found]

    def radius(self, values: Point, equilibrium: SharedEquilibrium) -> Vector:
        return _largest(self.radii(values, equilibrium))[None]

    def over_batch(self, fn: "OfMember", rows: Matrix) -> Vector:
        """From a row for each member. In forward mode, each member keeps its own excess."""
        if has_flag := bool(self.study.attempt) and fn is Objective.scores:
            rows, flag = rows[:, :-1], rows[:, -1:].max(axis=0)
        losses, *excess = rows.T
        excess = excess if self.forwards else [column.max(keepdims=True) for column in excess]
        is_worst = self.worst or fn is Objective.radius
        return jnp.concatenate(
            [
                (losses.max() if is_worst else losses.mean())[None],
                *excess,
                *([flag] if has_flag else []),
            ]
        )


OfMember = Callable[[Objective, Point, SharedEquilibrium], PyTree]


def _largest(radii: list[tuple[Scalar, Array]]) -> Scalar:
    xp = namespace(radii)
    return xp.array([xp.where(ends_well(code), rho, xp.nan) for rho, code in radii]).max(axis=0)


def require_number(loss: Numbers) -> Numbers:
    if loss.size != 1 or loss.dtype.kind != "f":
        raise ValueError(f"loss must be one real number, but is {loss.dtype}{list(loss.shape)}.")
    return loss


def as_objective(
    setup: Setup,
    horizon: tuple[int | None, Numbers],
    metrics: dict[str, Any],
    limits: tuple[Limit, ...],
    with_radius: bool,
    worst: bool,
) -> Objective:
    """With the equilibria on their way, if what is tuned does not move them."""
    family, ranges, size = setup.family, setup.ranges, len(setup.first)
    over = device_values(setup.batch, family) if setup.batch else {}
    first = values_at(ranges, setup.first) | {name: column[0] for name, column in over.items()}
    example = _as_example(first)
    # For two parameters, these have the longest delay at the shortest period.
    corners = np.vstack(
        [setup.first, np.zeros(size), np.ones(size), np.eye(size), 1 - np.eye(size)]
    )
    family = family._replace(
        target=_sized(with_sizes(family.target, family.member), ranges, over, corners)
    )
    study = as_study(family, example, *horizon, metrics)
    study = dataclasses.replace(
        study,
        needs=study.needs._replace(linearisation=study.needs.linearisation or with_radius),
        attempt=first_attempt(family.member)
        if study.simulated and isinstance(family.member.integrator, Adaptive)
        else None,
        is_long=study.steps is None or is_long(int(study.steps)),
    )
    spread = [{n: v[i] for n, v in values_at(ranges, corners).items()} for i in range(3)]
    members = some_points([over]) if over else [{}]
    points = [_as_example(own | member) for own in spread for member in members]
    check_members(family, points)
    study = look_for_solutions(study, family.dependencies, points)()
    moving, equilibrium = movers(study, family.dependencies), None
    if per_member := bool(moving) and moving.isdisjoint(ranges):
        equilibrium = _batch_equilibria.later(study, example, over)
    elif not moving:
        equilibrium = shared_equilibrium(study, example)
    # Runs of different lengths would wait for one another in a batch.
    tunes_period = not family.dependencies.period.isdisjoint(ranges)
    lengths_differ = study.duration is not None and tunes_period
    return Objective(
        *(study, ranges, over, equilibrium, as_array("bounds", [limit.bound for limit in limits])),
        sides=tuple((limit.key, limit.sign) for limit in limits),
        per_member=per_member,
        names=tuple(ranges),
        worst=worst,
        forwards=size <= FEW * (1 + len(limits)),
        in_turn=lengths_differ and bool(study.simulated),
    )


def _as_example(values: Point) -> dict[str, Array]:
    return {n: as_array(n, v, int if v.dtype.kind in "iub" else float) for n, v in values.items()}


@executable()
def _batch_equilibria(study: Study, example: Point, batch: Point) -> SharedEquilibrium:
    return jax.vmap(lambda values: equilibrium_at(study, {**example, **values}))(batch)


def _sized(target: Target, ranges: dict[str, Range], batch: Point, points: np.ndarray) -> Target:
    axes = [axis for axis in (values_at(ranges, points), batch) if axis]
    return sized_for(target, to_host(axes), frozenset([*ranges, *batch]))


def with_room_for(objective: Objective, points: np.ndarray) -> Objective:
    """A history or a governor's rows may have to grow, and in reverse mode the longest run.

    Each new bound is compiled, so it has room to spare.
    """
    study = objective.study
    if study.target.history or study.target.rows:
        ranges = {name: objective.ranges[name] for name in objective.names}
        sized = _sized(study.target, ranges, objective.batch, points)
        study = dataclasses.replace(study, target=sized)
    if study.simulated and not objective.forwards:
        steps, spare = most_steps(objective, points), 2 if study.steps is None else 1
        if steps > (study.limit or 0):
            study = dataclasses.replace(study, limit=min(spare * steps, MAX_STEPS - 1))
    return dataclasses.replace(objective, study=study)


def most_steps(objective: Objective, points: np.ndarray) -> int:
    """Of any run at these points. It raises if they are too many."""
    study = objective.study
    if study.steps is not None:
        return int(study.steps)
    bare = dataclasses.replace(
        objective,
        study=dataclasses.replace(study, limit=None),
        equilibrium=SharedEquilibrium(None, None),
    )
    shortest = or_else(np.asarray(_periods(bare, points)), np.inf).min()
    return within_limit(periods_within(study.duration, shortest))


def _at_points(fn: OfMember, objective: Objective, points: Numbers) -> PyTree:
    return jax.vmap(lambda point: objective.members(partial(objective.at, fn, point)))(points)


@executable()
def _periods(objective: Objective, points: Numbers) -> Matrix:
    return _at_points(lambda own, values, _: own.study.target(values)[0].tau, objective, points)


@executable()
def with_slopes(fn: OfMember, objective: Objective, points: Numbers) -> tuple[Matrix, Numbers]:
    """Of shapes (points, results) and (points, results, parameters)."""
    over_batch = partial(objective.over_batch, fn)

    def in_reverse(point: Vector) -> tuple[Vector, Vector]:
        return (over_batch(objective.members(partial(objective.at, fn, point))),) * 2

    def at(point: Vector) -> tuple[Vector, Matrix]:
        def forwards(*member: PyTree) -> tuple[Vector, Matrix]:
            return in_kernel(
                lambda: forward_jacobian(lambda p: objective.at(fn, p, *member), point)
            )

        if not objective.forwards:
            return jax.jacrev(in_reverse, has_aux=True)(point)[::-1]
        rows, slopes = objective.members(forwards)
        return jax.vmap(lambda slope: jax.jvp(over_batch, (rows,), (slope,)), 1, (None, 1))(slopes)

    return cast(tuple, (map_uneven if objective.in_turn else jax.vmap)(at)(points))


@executable()
def _radii(objective: Objective, points: Numbers) -> PyTree:
    plain = with_fields(objective, study=with_fields(objective.study, differentiable=False))
    return _at_points(Objective.radii, plain, points)


def radii_later(objective: Objective, points: Numbers) -> Callable[[], np.ndarray]:
    """The largest radius over the batch at each point. Its program compiles meanwhile."""
    pending = _radii.later(objective, points)
    return lambda: np.asarray(_largest(finished(to_host(pending)))).max(axis=1)
