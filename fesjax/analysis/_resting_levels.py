"""The levels at which a run with integer inputs stays. They depend on all of the loop."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._arguments.status import succeeded
from .._compile.programs import executable
from .._kernel.call import in_kernel
from .._numerics.linalg import all_finite
from .._numerics.precision import by_precision
from .._numerics.structure import is_traced
from .._numerics.types import Count, Flag, Vector
from ..controllers.integers._controller import MixedInteger
from ..controllers.integers._levels import Levels
from ..simulation._capacity import sized
from ..simulation._driver import run_periods
from ..simulation._loop import ClosedLoop
from ..simulation._period import LoopState, PeriodMap

_MOST_REVIEWS, _QUIET_REVIEWS = 200, 3


def resting_levels(loop: ClosedLoop) -> Levels:
    """For a loop that nothing shakes. NaN if it keeps switching, or fails."""
    arrays, others = eqx.partition(sized(loop), is_traced)
    return _after_run(eqx.combine(lax.stop_gradient(arrays), others))


@executable()
def _after_run(loop: ClosedLoop) -> Levels:
    period, dwell = PeriodMap(loop), cast(MixedInteger, loop.controller).dwell.astype(jnp.int32)

    def signals(state: LoopState) -> Vector:
        now = period.observe(state, jnp.int32(0))
        return jnp.concatenate([now.y, now.u])

    def review(carry: tuple[LoopState, Count, Count, Vector, Flag]) -> tuple:
        before, count, quiet, travel, _ = carry
        state = run_periods(lambda state, k: (period.advance(state, k), None), before, dwell)[0]
        quiet = jnp.where(jnp.all(state.z.levels == before.z.levels), quiet + 1, 0)
        moved = jnp.abs(signals(state) - signals(before))
        is_still = jnp.all(moved <= by_precision(1e-6, 1e-4) * travel) & (quiet >= _QUIET_REVIEWS)
        return state, count + 1, quiet, travel + moved, is_still

    def is_sound(state: LoopState) -> Flag:
        return succeeded(state.status) & all_finite(signals(state))

    def run() -> Levels:
        start = period.start()
        first = start, jnp.int32(0), jnp.int32(0), jnp.zeros_like(signals(start)), jnp.array(False)
        state, _, quiet, _, is_still = lax.while_loop(
            lambda carry: (carry[1] < _MOST_REVIEWS) & ~carry[4] & is_sound(carry[0]), review, first
        )
        stays = is_sound(state) & (is_still | (quiet >= _MOST_REVIEWS // 4))
        return jnp.where(stays, state.z.levels, jnp.nan)

    return in_kernel(run)
