"""Which of several solutions a run comes to rest at.

The search from `u0` goes downhill in small steps, while a run may leap into another basin, or
leave a maximum. So searches from scattered starts look for further solutions. If there is one, a
pilot run shows where the search has to start.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.status import Status, succeeded
from .._compile.programs import executable
from .._compile.signatures import with_fields
from .._kernel.call import in_kernel
from .._numerics.degrees import is_affine
from .._numerics.linalg import all_finite
from .._numerics.precision import by_precision
from .._numerics.structure import is_traced, namespace
from .._numerics.types import Count, Input, Vector
from ..signals._base import Constant, at_time
from ..simulation._driver import run_periods
from ..simulation._loop import ClosedLoop
from ..simulation._period import LoopState, PeriodMap
from ._equilibrium import find_scattered
from ._equilibrium_problem import EquilibriumProblem
from ._finder import Equilibrium

PILOT_STEPS = 200  # if no run says how many


def frozen(loop: ClosedLoop) -> ClosedLoop:
    """With every signal as it is at t = 0, and no noise."""
    disturbance = (
        loop.disturbance if loop.disturbance.is_constant else Constant(loop.disturbance(0.0))
    )
    return with_fields(
        loop, disturbance=disturbance, controller=at_time(loop.controller, 0.0), noise=None
    )


def look_for_others(conditions: EquilibriumProblem) -> Callable[[], bool]:
    """Start the searches. The function returned says whether the answer depends on the start."""
    if is_traced(conditions):
        return lambda: not _has_affine_conditions(conditions)
    with jax.core.eval_context():
        found = find_scattered(conditions)
    return jax.core.eval_context()(lambda: _differ(found(), np.asarray(conditions.u0)))


def _differ(found: Equilibrium, u0: np.ndarray) -> bool:
    """The first row is from u0."""
    is_found = np.asarray(found.status) == Status.OK
    inputs = np.asarray(found.u)[is_found]
    if len(inputs) and not is_found[0]:
        return True
    sizes = np.abs(np.vstack([inputs, u0])).max(axis=0)
    # An input that is zero at the solution is known only to the rounding of the others' starts.
    allowed = by_precision(1e-5, 1e-2) * sizes + by_precision(1e-9, 1e-4) * (sizes.max() + 1)
    return bool(np.any(np.abs(inputs - inputs[:1]) > allowed))


def _has_affine_conditions(conditions: EquilibriumProblem) -> bool:
    if conditions.problem is None or not conditions.plant.is_linear:
        return False
    problem, (ny, nu) = conditions.problem.at(0.0), (conditions.plant.ny, conditions.plant.nu)
    size = len(jax.eval_shape(lambda: problem.start(jnp.zeros(nu), jnp.zeros(ny))))

    def operator(both: Vector) -> Vector:
        return problem.operator(both[:size], both[size:], jnp.ones((ny, nu)))

    return is_affine(operator, size + ny)


def from_pilot(loop: ClosedLoop, steps: Count | int) -> ClosedLoop:
    """The loop with `u0` where its run comes to rest, if it does, to search from there."""
    arrays, others = eqx.partition(loop, is_traced)
    held = eqx.combine(lax.stop_gradient(arrays), others)
    return with_fields(loop, u0=_resting_input(held, namespace(steps).asarray(steps, np.int32)))


@executable()
def _resting_input(loop: ClosedLoop, steps: Count) -> Input:
    period = PeriodMap(frozen(loop))

    def step(carry: tuple[LoopState, Input, Input, Input, Input], k: Count) -> tuple:
        state, low, high, late_low, late_high = carry
        state = period.advance(state, k)
        u, is_late = period.input(state.z), k >= steps - steps // 4
        late_low, late_high = jnp.where(is_late, late_low, u), jnp.where(is_late, late_high, u)
        ranges = jnp.minimum(low, u), jnp.maximum(high, u)
        return (state, *ranges, jnp.minimum(late_low, u), jnp.maximum(late_high, u)), None

    def run() -> Input:
        start = period.start()
        first: tuple = start, *[period.input(start.z)] * 4
        state, low, high, late_low, late_high = run_periods(step, first, steps)[0]
        # A run that keeps swinging ends anywhere. One that creeps is in the right basin already.
        rests = jnp.any(2 * (late_high - late_low) < high - low)
        u = period.input(state.z)
        return jnp.where(rests & all_finite(u) & succeeded(state.status), u, loop.u0)

    return in_kernel(run)
