"""Explicit Runge-Kutta integration, with fixed or adaptive steps."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._arguments.convert import as_count
from ..._arguments.status import Outcome, Status, fail_if
from ..._numerics.loops import select, unrolling, while_loop
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.types import Flag, Scalar, State
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ._base import (
    AbstractAccurateIntegrator,
    Flow,
    Rate,
    across_jumps,
    as_tolerances,
)
from ._jumps import Jumps
from ._sizes import longest_step
from ._steps import ControlledSteps, Parts, next_size, unfinished
from ._tsit5 import stages


@final
class Adaptive(AbstractAccurateIntegrator):
    """Error-controlled Tsit5, the default for plants that are not linear.

    Args:
        rtol, atol: Each step's error estimate stays below atol + rtol |x|, in the root mean
            square. The defaults are 1e-8 and 1e-10 in float64, and 1e-5 and 1e-6 in float32. An
            `atol` of your own is in the states' units. The default is relative to each state's
            size: the plant's `scale`, or else an estimate at the start of each period.
        max_steps: The limit per period, beyond which the status is `MAX_STEPS`.

    >>> fes.integrators.Adaptive(rtol=1e-6).rtol
    1e-06
    """

    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    _relative: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, *, rtol: float | None = None, atol: float | None = None, max_steps: int = 65536
    ) -> None:
        defaults = by_precision(1e-8, 1e-5), by_precision(1e-10, 1e-6)
        self.rtol, self.atol = as_tolerances(rtol, atol, defaults)
        self.max_steps, self._relative = as_count("max_steps", max_steps), atol is None

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        steps = steps_of(self, plant, disturbance)

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            stretch = steps.over(rate, x, t0, t1 - t0)

            def attempt(carry: tuple) -> tuple:
                done, size, x, slope = carry
                reach = jnp.minimum(done + size, 1.0)
                x1, rates, ratio = stretch.step(done, reach, x, slope)
                done, x, slope = select(ratio <= 1, (reach, x1, rates[-1]), (done, x, slope))
                return done, jnp.minimum(size * next_size(ratio), stretch.longest), x, slope

            def running(carry: tuple) -> Flag:
                return (carry[0] < 1) & (carry[1] > epsilon())

            start = jnp.zeros_like(t0), stretch.longest / 4, steps.split(x), stretch.first_rate
            done, size, parts, _ = while_loop(
                running, attempt, start, self.max_steps, many_trips=True
            )
            return jnp.where(done < 1, jnp.nan, steps.join(parts)), unfinished(done, size)

        return across_jumps(advance, plant, disturbance)


@final
class FixedStep(AbstractAccurateIntegrator):
    """Tsit5 with equal steps: the fastest way through a large batch of nonlinear plants.

    Args:
        steps: Steps per period, or per stretch between two jumps of the disturbance.
        rtol, atol: The status is `INACCURATE` if a step's error estimate exceeds atol + rtol |x|
            in any component. The defaults are 1e-4 and 1e-6, the second relative to each state's
            size as in `Adaptive`. The estimate is that of the embedded fourth-order method, so the
            true error is usually far smaller.

    >>> fes.integrators.FixedStep(16).steps
    16
    """

    steps: int = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    _relative: bool = eqx.field(static=True, repr=False)

    def __init__(self, steps: int, *, rtol: float | None = None, atol: float | None = None) -> None:
        self.steps, self._relative = as_count("steps", steps), atol is None
        self.rtol, self.atol = as_tolerances(rtol, atol, (1e-4, 1e-6))

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        steps = steps_of(self, plant, disturbance)

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            in_parts, h, jumps = steps.in_parts(rate), (t1 - t0) / self.steps, Jumps(rate, t0, x)
            # A few steps are about a time constant. Only along a chain does the difference count.
            reach = 4 * h if plant.nx <= 2 else (t1 - t0) * longest_step(rate, x, t0, t1 - t0)
            sizes = steps.split(steps.sizes(rate, x, t0, t1 - t0, reach, insists=False))

            def step(carry: tuple[Parts, Parts], index: Scalar) -> tuple[tuple[Parts, Parts], None]:
                (x, worst), t = carry, t0 + index * h
                x1, error, _ = stages(in_parts, t, h, x, in_parts(t, x))
                x1, error = steps.across(jumps, t, h, x, x1, error)
                return (x1, lax.stop_gradient(tuple(map(excess, worst, x, x1, error)))), None

            def excess(worst: Array, before: Array, after: Array, error: Array) -> Array:
                over = jnp.abs(error) - self.rtol / 2 * (jnp.abs(before) + jnp.abs(after))
                return jnp.where(over <= worst, worst, over)

            start = steps.split(x), steps.split(jnp.zeros_like(x))
            indices = jnp.arange(self.steps, dtype=x.dtype)
            unroll = unrolling(lambda: step(start, h), 4)  # more save less than they compile
            (parts, worst), _ = lax.scan(step, start, indices, unroll=unroll)
            accurate = jnp.array(True)
            for over, size, end in zip(worst, sizes, parts, strict=True):
                # A state that wakes within the period has had no size, but has one in the end.
                size = jnp.maximum(size, jnp.abs(end)) if self._relative else size
                accurate &= jnp.all(over <= self.atol * size)
            return steps.join(parts), fail_if(~accurate, Status.INACCURATE)

        return across_jumps(advance, plant, disturbance)


def steps_of(
    method: Adaptive | FixedStep, plant: AbstractPlant, disturbance: AbstractSignal
) -> ControlledSteps:
    return ControlledSteps(plant, disturbance, method.rtol, method.atol, method._relative)
