"""Explicit Runge-Kutta integration, with fixed or adaptive steps."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._arguments.convert import as_count
from ..._arguments.status import Outcome, Status, fail_if, first_failure
from ..._numerics.linalg import TINY
from ..._numerics.loops import select, while_loop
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
from ._sizes import longest_step, sizes_for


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
        (solver, as_term), (split, join) = _tsit5(), _by_component(plant)

        def scaled_square(
            error: Array, before: Array, after: Array, floor: Array, tiny: Flag
        ) -> Scalar:
            scale = floor + self.rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))
            # Where a state first leaves zero, no step is short enough for a relative error.
            ignored = tiny & (jnp.abs(before) < jnp.abs(after) / 2)
            return jnp.sum((error / jnp.where(ignored, jnp.inf, scale)) ** 2)

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            term = as_term(lambda t, parts: split(rate(t, join(parts))))
            # Steps are fractions of the stretch, so that they stretch with it when differentiated.
            longest = longest_step(rate, x, t0, t1 - t0)
            sizes = sizes_for(plant, self._relative, rate, x, t0, longest * (t1 - t0))
            least = by_precision(1e-300, 1e-37)
            floors = [jnp.maximum(self.atol * size, least) for size in split(sizes)]

            def attempt(carry: tuple) -> tuple:
                done, size, x, slope = carry
                reach = jnp.minimum(done + size, 1.0)
                start, end = t0 + done * (t1 - t0), t0 + reach * (t1 - t0)
                x1, error, _, slope1, _ = solver.step(term, start, end, x, None, slope, False)
                tiny = self._relative & (size < by_precision(1e-11, 1e-5) * longest)
                squares = sum(
                    scaled_square(*entries, tiny)
                    for entries in zip(error, x, x1, floors, strict=True)
                )
                ratio = lax.stop_gradient(squares / plant.nx)
                # Near the ideal power -1/10 of the squared error, and far cheaper than `pow`.
                shrink = lax.rsqrt(jnp.sqrt(jnp.sqrt(ratio)))
                factor = jnp.where(jnp.isnan(ratio), 0.2, jnp.clip(0.9 * shrink, 0.2, 5.0))
                done, x, slope = select(ratio <= 1, (reach, x1, slope1), (done, x, slope))
                return done, jnp.minimum(size * factor, longest), x, slope

            def running(carry: tuple) -> Any:
                return (carry[0] < 1) & (carry[1] > epsilon())

            start = jnp.zeros_like(t0), longest / 4, split(x), term.vf(t0, split(x), None)
            done, size, parts, _ = while_loop(running, attempt, start, self.max_steps)
            status = first_failure(
                fail_if((done < 1) & ~(size > epsilon()), Status.NONFINITE),
                fail_if(done < 1, Status.MAX_STEPS),
            )
            return jnp.where(done < 1, jnp.nan, join(parts)), status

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
        (solver, as_term), (split, join) = _tsit5(), _by_component(plant)

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            term = as_term(lambda t, parts: split(rate(t, join(parts))))
            h = (t1 - t0) / self.steps
            # A few steps are about a time constant. Only along a chain does the difference count.
            reach = 4 * h if plant.nx <= 2 else (t1 - t0) * longest_step(rate, x, t0, t1 - t0)
            sizes = sizes_for(plant, self._relative, rate, x, t0, reach)
            floors = [self.atol * size for size in split(sizes)]

            def step(carry: Any, index: Scalar) -> tuple[Any, None]:
                x, accurate = carry
                t = t0 + index * h
                x1, error, *_ = solver.step(term, t, t + h, x, None, term.vf(t, x, None), False)
                for before, after, estimate, floor in zip(x, x1, error, floors, strict=True):
                    allowed = floor + self.rtol / 2 * (jnp.abs(before) + jnp.abs(after))
                    accurate &= jnp.all(jnp.abs(estimate) <= allowed)
                return (x1, accurate), None

            indices = jnp.arange(self.steps, dtype=x.dtype)
            (parts, accurate), _ = lax.scan(step, (split(x), jnp.array(True)), indices)
            return join(parts), fail_if(~accurate, Status.INACCURATE)

        return across_jumps(advance, plant, disturbance)


def _tsit5() -> tuple[PyTree, Callable[..., PyTree]]:
    """The solver, and a way to make its terms. diffrax is slow to import, so it waits for this."""
    import diffrax

    from ._tsit5 import UnrolledTsit5

    return UnrolledTsit5(), lambda rate: diffrax.ODETerm(lambda t, x, _: rate(t, x))


def _by_component(plant: AbstractPlant) -> tuple[Any, Any]:
    """From x to a tuple of its entries if it is tiny, or else of x whole, and back."""
    tiny = plant.nx <= TINY

    def split(x: State) -> tuple:
        return tuple(x[i] for i in range(plant.nx)) if tiny else (x,)

    def join(parts: tuple) -> State:
        return jnp.stack(parts) if tiny else parts[0]

    return split, join
