"""Integration by steps: adaptive ones, which turn implicit if they must, or fixed ones."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..._arguments.convert import as_count
from ..._arguments.status import Outcome, Status, fail_if, first_failure
from ..._compile.signatures import with_fields
from ..._numerics.banded import Band
from ..._numerics.loops import select, unrolling, while_loop
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.types import Flag, Numbers, Scalar, State
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ._base import (
    AbstractAccurateIntegrator,
    Flow,
    Rate,
    across_jumps,
    as_tolerances,
)
from ._jacobian import MOST_DENSE, band_of
from ._jumps import Jumps
from ._sizes import longest_step
from ._steps import PATIENCE, ControlledSteps, Parts, looks_stiff, next_size, unfinished
from ._switching import SwitchingSteps
from ._tsit5 import stages

_ABANDONED = 2.0  # in the place of the share of a stretch that is done


@final
class Adaptive(AbstractAccurateIntegrator):
    """Error-controlled steps, the default for plants that are not linear.

    They are Tsit5's. Where the plant is so stiff that a period would take hundreds of those, the
    rest of it takes the implicit steps of Rodas5P, which are compiled only then. If some order of
    the states makes the Jacobian a band, that is found and used. Implicit steps take up to 1,000
    states, or 10,000 with a band of up to 128 to each side.

    Args:
        rtol, atol: Each step's error estimate stays below atol + rtol |x|, in the root mean
            square. The defaults are 1e-8 and 1e-10 in float64, and 1e-5 and 1e-6 in float32. An
            `atol` of your own is in the states' units. The default is relative to each state's
            size: the plant's `scale`, or else an estimate at the start of each period.
        max_steps: The limit per period, beyond which the status is `MAX_STEPS`.
        stiff: True takes only implicit steps, and False only explicit ones. If your own `jit`
            traces the plant's numbers, False saves compiling the others.

    >>> fes.integrators.Adaptive(rtol=1e-6).rtol
    1e-06
    """

    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    stiff: bool | None = eqx.field(static=True)
    _relative: bool = eqx.field(static=True, repr=False)
    _gives_up: bool = eqx.field(static=True, repr=False)  # on a stiff plant, with NOT_RUN
    _band: Band | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 65536,
        stiff: bool | None = None,
    ) -> None:
        if stiff not in (None, True, False):
            raise TypeError(f"stiff must be True, False or None, but is {stiff!r:.80}.")
        self.stiff, self._gives_up, self._band = stiff, False, None
        defaults = by_precision(1e-8, 1e-5), by_precision(1e-10, 1e-6)
        self.rtol, self.atol = as_tolerances(rtol, atol, defaults)
        self.max_steps, self._relative = as_count("max_steps", max_steps), atol is None

    def without_rare_paths(self, plant: AbstractPlant) -> "Adaptive | None":
        return with_fields(self, stiff=False, _gives_up=True) if self.stiff is None else None

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        steps = steps_of(self, plant, disturbance)
        method = method_of(self, steps)
        most = min(self.max_steps, PATIENCE) if self._gives_up else self.max_steps
        exhausted = Status.NOT_RUN if self._gives_up else Status.MAX_STEPS

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            stretch = method.over(rate, x, t0, t1 - t0)
            is_hopeless = method is steps and stretch.first_longest * self.max_steps < 1
            is_refused = looks_stiff(stretch.first_longest) if self._gives_up else is_hopeless

            def attempt(carry: tuple) -> tuple:
                done, size, x, memory = carry
                reach = jnp.minimum(done + size, 1.0)
                (x1,), later, ratio, status = stretch.step(done, reach, x, memory)
                done, x, memory = select(ratio <= 1, (reach, x1, later), (done, x, memory))
                size = jnp.minimum(size * next_size(ratio), stretch.longest(memory))
                return select(status == Status.OK, done, _ABANDONED), size, x, memory

            def running(carry: tuple) -> Flag:
                return (carry[0] < 1) & (carry[1] > epsilon())

            first = jnp.where(is_refused, _ABANDONED, jnp.zeros_like(t0))
            start = first, stretch.first_longest / 4, steps.split(x), stretch.memory
            done, size, parts, _ = while_loop(running, attempt, start, most, many_trips=True)
            status = first_failure(
                fail_if(is_refused, exhausted),
                fail_if(done > 1, Status.NOT_RUN),
                unfinished(done, size, exhausted),
            )
            return jnp.where(done == 1, steps.join(parts), jnp.nan), status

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


def method_of(
    method: Adaptive | FixedStep, steps: ControlledSteps
) -> ControlledSteps | SwitchingSteps:
    if isinstance(method, FixedStep) or method.stiff is False:
        return steps
    if method._band is None and steps.nx > MOST_DENSE:
        return steps
    return SwitchingSteps(steps, method._band, bool(method.stiff))


def with_band(method: Adaptive, plant: AbstractPlant, x: Numbers, u: Numbers) -> Adaptive | None:
    """For known numbers. It gives `Status.NOT_RUN` if the Jacobian has no such band after all."""
    band = None if method.stiff is False else band_of(plant, x, u)
    return band and with_fields(method, _band=band)
