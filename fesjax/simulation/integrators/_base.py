"""What an integrator is, and the walk from one jump of the disturbance to the next."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from ..._compile.watching import Part
from ..._numerics.loops import while_loop
from ..._numerics.precision import epsilon, float_type
from ..._numerics.types import Input, Matrix, Numbers, Scalar, State, Vector
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal

# (x, u, t0, t1) -> (x at t1, status), with u held and t1 - t0 the period it was prepared for.
Flow = Callable[[State, Input, Scalar, Scalar], tuple[State, Outcome]]

# The same for an input that switches: it gets one row of u for each stretch.
SwitchedFlow = Callable[
    [State, Float[Array, "stretches nu"], Scalar, Scalar], tuple[State, Outcome]
]

Rate = Callable[[Numbers, State], State]

_MAX_JUMPS = 4096


class AbstractIntegrator(Part):
    """A way to advance a plant over one period, with its input held.

    >>> class Euler(fes.integrators.AbstractIntegrator):
    ...     def flow(self, plant, disturbance, period):
    ...         def advance(x, u, t0, t1):
    ...             w = jnp.broadcast_to(disturbance(t0), plant.nw)
    ...             return x + period * plant.dynamics(x, u, w), fes.Status.OK
    ...         return advance
    """

    @abc.abstractmethod
    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        """Do the work that is the same in every period, and return the rest as a function.

        That takes `(x, u, t0, t1)`, with t1 - t0 = `period`, and returns x at t1 and a `Status`.
        """

    def switched_flow(
        self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar, switches: Vector
    ) -> SwitchedFlow:
        """As `flow`, for an input that switches at these rising times after t0, as delays make it.

        The function gets one row of u more than there are switches. The default calls `flow` on
        each stretch.
        """
        edges = jnp.concatenate([jnp.zeros(1), switches, period[None]])

        def flow(x: State, inputs: Matrix, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            def stretch(carry: tuple[State, Outcome], row: tuple) -> tuple[tuple, None]:
                (x, status), (u, start, length) = carry, row
                x1, outcome = self.flow(plant, disturbance, length)(x, u, start, start + length)
                # An empty stretch may be skipped, but the state still has a slope in its length.
                w = jnp.broadcast_to(disturbance(start), (plant.nw,))
                empty = start + length <= start
                slope = plant.dynamics(x, u, w)
                x1 = jnp.where(empty, x + length * slope, x1)
                return (x1, as_code(first_failure(status, jnp.where(empty, 0, outcome)))), None

            rows = inputs, t0 + edges[:-1], jnp.diff(edges)
            return lax.scan(stretch, (x, as_code(Status.OK)), rows)[0]

        return flow

    def without_rare_paths(self, plant: AbstractPlant) -> "AbstractIntegrator | None":
        """A version that compiles faster, and gives `Status.NOT_RUN` where it does not suffice.

        Runs try that first, and fall back on this one. None if there is no such version.
        """
        return None

    @property
    def is_accurate(self) -> bool:
        """Whether `flow` follows the plant's equations to a small tolerance, or else fails.

        Then `spectral_radius` takes the exponential of the plant's tangent, which is quicker. By
        default it differentiates `flow` itself.
        """
        return False

    def check_plant(self, plant: AbstractPlant) -> None:
        """Raise if this integrator cannot advance the plant."""


class AbstractAccurateIntegrator(AbstractIntegrator):
    @property
    def is_accurate(self) -> bool:
        return True


def jump_limit(disturbance: AbstractSignal) -> int:
    return int(min(disturbance.jump_count, _MAX_JUMPS))


def rates_under(
    plant: AbstractPlant, u: Input, disturbance: AbstractSignal
) -> Callable[[Scalar], Rate]:
    """The plant's rate from a given time up to the next jump of w."""
    held = plant.holding(u)

    def rate_from(start: Scalar) -> Rate:
        w = disturbance.piece(start)
        return lambda t, x: held(x, jnp.broadcast_to(w(t), (plant.nw,)))

    return rate_from


def across_jumps(
    advance: Callable[[State, Rate, Scalar, Scalar], tuple[State, Outcome]],
    plant: AbstractPlant,
    disturbance: AbstractSignal,
    rates: Callable[[AbstractPlant, Input, AbstractSignal], Callable[[Scalar], Rate]] = rates_under,
) -> Flow:
    """The flow that calls `advance(x, rate, start, end)` on each stretch where w is smooth."""

    def flow(x: State, u: Input, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
        rate_from = rates(plant, u, disturbance)
        if disturbance.jump_count == 0:
            return advance(x, rate_from(t0), t0, t1)

        def stretch(carry: tuple) -> tuple:
            start, x, status = carry
            jump = disturbance.next_jump(start)
            end = jnp.where(jump < t1, jump, t1)
            x, outcome = advance(x, rate_from(start), start, end)
            return end, x, as_code(first_failure(status, outcome))

        start = t0, x, as_code(Status.OK)
        t, x, status = while_loop(lambda c: c[0] < t1, stretch, start, jump_limit(disturbance) + 1)
        unfinished = t < t1
        outcome = first_failure(status, fail_if(unfinished, Status.MAX_STEPS))
        return jnp.where(unfinished, jnp.nan, x), outcome

    return flow


def as_tolerances(
    rtol: float | None, atol: float | None, defaults: tuple[float, float]
) -> tuple[float, float]:
    rtol = defaults[0] if rtol is None else float(rtol)
    atol = defaults[1] if atol is None else float(atol)
    for name, value in (("rtol", rtol), ("atol", atol)):
        if not 0 < value < float("inf"):
            raise ValueError(f"{name} must be positive and finite, but is {value}.")
    if rtol < 4 * epsilon():
        raise ValueError(
            f"{float_type()} cannot reach rtol = {rtol:g}. Use at least {5 * epsilon():.0e}"
            + (
                ", or turn float64 on by configure() or jax_enable_x64."
                if epsilon() > 1e-10
                else "."
            )
        )
    return rtol, atol
