"""The linearisations at all the levels that a loop's signals take."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arguments.status import Status
from .._compile.jax_internals import at_top_level
from .._compile.programs import executable
from .._kernel.call import in_kernel
from .._numerics.loops import rows_of, select
from .._numerics.types import Count, Scalar
from ..signals._base import AbstractSignal
from ..signals._levels import (
    FEW,
    far_end,
    furthest_apart,
    is_endless,
    last_step,
    level_times,
    spanning,
    varying_in,
)
from ..simulation._loop import ClosedLoop
from ._equilibrium import checked, follow
from ._equilibrium_problem import EquilibriumProblem
from ._finder import Finder
from ._tangents import Linearisation, tangents_at
from ._view import Attempt

_SURVEYED = 128  # levels whose equilibria are found, once for all periods and gains
_LARGE = 64  # states, beyond which only the few are


def moving_signals(loop: ClosedLoop) -> list[AbstractSignal]:
    """Those that may change the radius. Noise on the measurement does not."""
    return varying_in((loop.disturbance, loop.controller))


def linearise_at_levels(
    loop: ClosedLoop, conditions: EquilibriumProblem, end: Scalar | None
) -> Linearisation:
    """With a row for each level. `end` is that of the run, if there is one."""
    signals = moving_signals(loop)
    horizon = (loop.tau, end) if is_endless(signals) else None
    return _at_levels.later(conditions, signals, horizon, at_top_level())


@executable()
def _at_levels(
    conditions: EquilibriumProblem,
    signals: list[AbstractSignal],
    horizon: tuple[Scalar, Scalar | None] | None,
    as_kernel: bool,
) -> Linearisation:
    end, is_open = horizon and horizon[1], horizon is not None and horizon[1] is None
    end = far_end(signals, horizon[0]) if horizon and is_open else end
    spread = _SURVEYED if conditions.plant.nx <= _LARGE else FEW
    finder, (times, extremes) = Finder(conditions), level_times(signals, end, spread)
    order = jnp.argsort(times)

    def at_level(start: Attempt, t: Scalar) -> tuple[Attempt, Linearisation]:
        def solve() -> tuple[Attempt, Linearisation]:
            later, rest = follow(finder, start, t)
            rest = checked(conditions, rest)
            return later, Linearisation(rest, *tangents_at(conditions, rest, t), t)

        return in_kernel(solve) if as_kernel else solve()

    levels = lax.scan(at_level, finder.start(jnp.zeros(())), times[order])[1]
    if is_open:
        # Any ramp leaves the plant's range in the end, and nothing says that a run lasts so long.
        is_beyond = (levels.rest.point.status != Status.OK) & (levels.t > last_step(signals))
        levels = rows_of(levels, select(is_beyond, 0, jnp.arange(len(times))))
    if spread == FEW or len(times) <= 2 * FEW + extremes:
        return levels
    values = jax.vmap(lambda t: [signal(t) for signal in signals])(levels.t)
    return rows_of(levels, jnp.sort(_most_unlike(levels, values, jnp.argsort(order)[:extremes])))


def _most_unlike(levels: Linearisation, values: list[Array], extremes: Count) -> Count:
    """Those rows, any that fails, and those at which the loop differs most from all before."""
    point = levels.rest.point
    parts = lax.stop_gradient((values, point.u, point.dual, levels.plant, levels.sensitivity))
    features = jnp.hstack([leaf.reshape(len(levels.t), -1) for leaf in jax.tree.leaves(parts)])
    faults = 2 * (point.status != Status.OK) + (0 if levels.is_misled is None else levels.is_misled)
    first = jnp.concatenate([extremes, faults.argmax()[None], furthest_apart(features)])
    return spanning(features, first, len(first) + FEW - 1)
