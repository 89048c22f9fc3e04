"""Explicit Runge-Kutta integration, with fixed or adaptive steps."""

from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ..._arguments.convert import as_count
from ..._arguments.status import Outcome, Status, fail_if, first_failure
from ..._numerics.linalg import TINY, largest
from ..._numerics.loops import select, while_loop
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.types import Scalar, State
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ._base import AbstractIntegrator, Flow, Rate, across_jumps, as_tolerances


@final
class Adaptive(AbstractIntegrator):
    """Error-controlled Tsit5, the default for plants that are not linear.

    Args:
        rtol, atol: Each step's error estimate stays below atol + rtol |x|, in the root mean
            square. The defaults are 1e-8 and 1e-10 in float64, and 1e-5 and 1e-6 in float32.
        max_steps: The limit per period, beyond which the status is `MAX_STEPS`.

    >>> fes.integrators.Adaptive(rtol=1e-6).rtol
    1e-06
    """

    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self, *, rtol: float | None = None, atol: float | None = None, max_steps: int = 65536
    ) -> None:
        defaults = by_precision(1e-8, 1e-5), by_precision(1e-10, 1e-6)
        self.rtol, self.atol = as_tolerances(rtol, atol, defaults)
        self.max_steps = as_count("max_steps", max_steps)

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        (solver, as_term), (split, join) = _tsit5(), _by_component(plant)

        def scaled_square(error: Any, before: Any, after: Any) -> Scalar:
            scale = self.atol + self.rtol * jnp.maximum(jnp.abs(before), jnp.abs(after))
            return jnp.sum((error / scale) ** 2)

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            term = as_term(lambda t, parts: split(rate(t, join(parts))))
            # Steps are fractions of the stretch, so that they stretch with it when differentiated.
            longest = lax.stop_gradient(_longest_step(rate, x, t0, t1 - t0))

            def attempt(carry: tuple) -> tuple:
                done, size, x, slope = carry
                reach = jnp.minimum(done + size, 1.0)
                start, end = t0 + done * (t1 - t0), t0 + reach * (t1 - t0)
                x1, error, _, slope1, _ = solver.step(term, start, end, x, None, slope, False)
                squares = sum(map(scaled_square, error, x, x1))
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


def _longest_step(rate: Rate, x: State, t: Scalar, length: Scalar) -> Scalar:
    """A fraction of `length` below the plant's fastest time constant, by power iteration.

    At rest the error estimate is zero for any step. One huge step there gives the right state, but
    amplifies rounding and has a wrong derivative.
    """
    _, derivative = jax.linearize(lambda x: rate(t, x), x)

    def power(probe: State, _: None) -> tuple[State, Scalar]:
        image = length * derivative(probe)
        return image / largest(image), largest(image)

    probe = jnp.asarray(np.cos(np.arange(x.size) * 2.4 + 0.5), x.dtype)
    _, growth = lax.scan(power, probe, length=4, unroll=x.size <= TINY)
    fastest = jnp.sqrt(growth[2] * growth[3])  # an even number of steps, for oscillators
    return jnp.where(jnp.isfinite(fastest), jnp.minimum(0.75 / fastest, 1.0), 1.0)


@final
class FixedStep(AbstractIntegrator):
    """Tsit5 with equal steps: the fastest way through a large batch of nonlinear plants.

    Args:
        steps: Steps per period, or per stretch between two jumps of the disturbance.
        rtol, atol: The status is `INACCURATE` if a step's error estimate exceeds atol + rtol |x|
            in any component. The defaults are 1e-4 and 1e-6. The estimate is that of the embedded
            fourth-order method, so the true error is usually far smaller.

    >>> fes.integrators.FixedStep(16).steps
    16
    """

    steps: int = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)

    def __init__(self, steps: int, *, rtol: float | None = None, atol: float | None = None) -> None:
        self.steps = as_count("steps", steps)
        self.rtol, self.atol = as_tolerances(rtol, atol, (1e-4, 1e-6))

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        (solver, as_term), (split, join) = _tsit5(), _by_component(plant)

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            term = as_term(lambda t, parts: split(rate(t, join(parts))))
            h = (t1 - t0) / self.steps

            def step(carry: Any, index: Scalar) -> tuple[Any, None]:
                x, worst = carry
                t = t0 + index * h
                x1, error, *_ = solver.step(term, t, t + h, x, None, term.vf(t, x, None), False)
                for before, after, own in zip(x, x1, error, strict=True):
                    excess = jnp.abs(own) - self.rtol * (jnp.abs(before) + jnp.abs(after)) / 2
                    worst = jnp.maximum(worst, lax.stop_gradient(excess.max()))
                return (x1, worst), None

            indices = jnp.arange(self.steps, dtype=x.dtype)
            (parts, worst), _ = lax.scan(step, (split(x), jnp.zeros_like(h)), indices)
            return join(parts), fail_if(~(worst <= self.atol), Status.INACCURATE)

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
