"""A run is first tried with an integrator that compiles quickly, but may end in `NOT_RUN`.

None stands for the loop's own integrator, which always suffices.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._arguments.status import Status
from .._compile.jax_internals import at_top_level
from .._compile.programs import executable
from .._compile.signatures import to_host, with_fields
from .._numerics.structure import is_traced
from .._numerics.types import Numbers, Scalar, StatusCode
from ..signals._base import AbstractSignal
from ._loop import ClosedLoop, integrated_plant
from .integrators._base import AbstractIntegrator
from .integrators._explicit import Adaptive, with_band
from .integrators._jacobian import MOST_DENSE, rates_about

Result = TypeVar("Result")

_FEW_TIME_CONSTANTS = 200  # in a period, or in the slowest one if the period is not known


def first_attempt(loop: ClosedLoop, taus: Numbers = None) -> AbstractIntegrator | None:
    """`taus` are the periods of the loops that this one stands for."""
    if (plant := integrated_plant(loop)) is None:
        return None
    if isinstance(loop.integrator, Adaptive):
        return loop.integrator.without_rare_paths(plant) or _banded(loop)
    shorter = None if loop.history else loop.integrator.without_rare_paths(plant)
    return shorter if shorter and _jumps_at_a_sample(loop, taus) else None


def next_attempt(loop: ClosedLoop, tried: AbstractIntegrator) -> AbstractIntegrator | None:
    return _banded(loop) if isinstance(tried, Adaptive) and tried.stiff is False else None


def under(loop: ClosedLoop, attempt: AbstractIntegrator | None) -> ClosedLoop:
    return loop if attempt is None else with_fields(loop, integrator=attempt)


def attempted(
    loop: ClosedLoop, run: Callable[[ClosedLoop], tuple[Result, StatusCode]]
) -> tuple[Result, StatusCode]:
    """Within a program no status can be looked at. Under a mere `grad` or `vmap` it can."""
    can_look = at_top_level() or isinstance(loop.integrator, Adaptive) and not _is_staged()
    if not can_look and isinstance(loop.integrator, Adaptive) and _is_plainly_not_stiff(loop):
        return run(with_fields(loop, integrator=with_fields(loop.integrator, stiff=False)))
    attempt = first_attempt(loop) if can_look else None
    while attempt is not None:
        result, status = run(under(loop, attempt))
        needs_more = (status if is_traced(status) else np.asarray(status)) == Status.NOT_RUN
        if not (eqxi.unvmap_any(needs_more) if is_traced(needs_more) else needs_more):
            return result, status
        attempt = next_attempt(loop, attempt)
    return run(loop)


def work_of(loop: ClosedLoop, steps: int) -> float:
    """In ordinary periods. Those of a large stiff plant repay optimised code at once."""
    return np.inf if isinstance(loop.integrator, Adaptive) and loop.integrator._band else steps


def _is_staged() -> bool:
    return is_traced(lax.neg(np.int32(0)))


def _is_plainly_not_stiff(loop: ClosedLoop) -> bool:
    """By its rates about the start. If that misleads, explicit steps still end in MAX_STEPS."""
    assert isinstance(loop.integrator, Adaptive)
    plant = integrated_plant(loop)
    if loop.integrator.stiff is not None or plant is None or is_traced(plant):
        return False
    if plant.nx > MOST_DENSE:  # its steps stay explicit anyway
        return True
    with jax.core.eval_context():
        x = plant.first_state() if is_traced(loop.x0) else loop.x0
        u = np.resize(0.0 if is_traced(loop.u0) else loop.u0, plant.nu)
        rates = rates_about(plant, np.resize(x, plant.nx), u)
    span = 1 / rates[rates > 0].min(initial=np.inf) if is_traced(loop.tau) else float(loop.tau)
    return bool(rates.max() * span < _FEW_TIME_CONSTANTS)


def _banded(loop: ClosedLoop) -> AbstractIntegrator | None:
    assert isinstance(loop.integrator, Adaptive)
    held = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, loop)
    if (plant := integrated_plant(held)) is None or is_traced(plant, held.x0, held.u0):
        return None
    with jax.core.eval_context():
        x, u = np.resize(held.x0, plant.nx), np.resize(held.u0, plant.nu)
        return with_band(loop.integrator, plant, x, u)


def _jumps_at_a_sample(loop: ClosedLoop, taus: Numbers) -> bool:
    """False if the first jump of w falls within a period, and so needs a rare path."""
    if loop.disturbance.jump_count == 0 or not loop.disturbance.has_formula:
        return True
    periods = to_host(_first_jump(loop.disturbance)) / np.asarray(
        loop.tau if taus is None else taus
    )
    return bool(np.allclose(periods, np.round(periods), rtol=1e-6, atol=0))


@executable()
def _first_jump(disturbance: AbstractSignal) -> Scalar:
    return disturbance.next_jump(jnp.zeros(()))
