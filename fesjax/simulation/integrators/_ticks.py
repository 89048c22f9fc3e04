"""The flow of a discrete plant."""

from typing import NamedTuple, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._arguments.status import Outcome, Status
from ..._numerics.expm import power
from ..._numerics.linalg import affine, matmul, value_and_jacobian
from ..._numerics.loops import while_loop
from ..._numerics.structure import placeholder
from ..._numerics.types import Count, Input, Matrix, Scalar, State, Vector
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from .._multiples import MOST_TICKS, ticks_in
from ._base import AbstractAccurateIntegrator, Flow, SwitchedFlow
from ._exponential import is_wide, narrowed


@final
class Ticks(AbstractAccurateIntegrator):
    """x ← f(x, u, w), once for each `dt` in the period. A linear plant takes them all at once."""

    def check_plant(self, plant: AbstractPlant) -> None:
        if plant.sample_time() is None:
            raise ValueError("That integrator is a discrete plant's. Leave it out.")

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        ticker = _Ticker(plant, disturbance)
        span = ticker.span(period)
        return lambda x, u, t0, t1: (ticker.over(span, x, u, ticks_in(t0, ticker.dt)), Status.OK)

    def switched_flow(
        self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar, switches: Vector
    ) -> SwitchedFlow:
        ticker, edges = _Ticker(plant, disturbance), jnp.r_[0.0, switches, period]
        spans, offsets = jax.vmap(ticker.span)(jnp.diff(edges)), jnp.round(edges[:-1] / ticker.dt)

        def stretch(x: State, row: tuple[_Span, Input, Scalar]) -> tuple[State, None]:
            return ticker.over(row[0], x, *row[1:]), None

        def flow(x: State, inputs: Matrix, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            rows = spans, inputs, ticks_in(t0, ticker.dt) + offsets
            return lax.scan(stretch, x, rows)[0], Status.OK

        return flow


class _Span(NamedTuple):
    ticks: Count
    response: Float[Array, "nx nx+nu+nw+1"] | None  # of a linear plant, to x, u, w and 1


class _Ticker:
    def __init__(self, plant: AbstractPlant, disturbance: AbstractSignal) -> None:
        self.plant, self.disturbance, dt = plant, disturbance, plant.sample_time()
        assert dt is not None
        self.dt, self.cuts = dt, [plant.nx, plant.nx + plant.nu, plant.nx + plant.nu + plant.nw]
        self.slopes = self._slopes() if plant.is_linear else None

    def _slopes(self) -> Matrix:
        """Of one tick, by x, u, w and 1."""

        def tick(point: Vector) -> State:
            return self.plant.successor(*jnp.split(point, self.cuts[:2]))

        zero, nx = jnp.zeros(self.cuts[2]), self.plant.nx
        if is_wide(placeholder(nx, len(zero) - nx)):
            return jnp.c_[jax.jacrev(tick)(zero), tick(zero)]
        offset, slopes = value_and_jacobian(tick, zero)
        return jnp.c_[slopes, offset]

    def span(self, length: Scalar) -> _Span:
        ticks = jnp.round(length / self.dt).clip(0, MOST_TICKS).astype(jnp.int32)
        if self.slopes is None:
            return _Span(ticks, None)
        nx = self.plant.nx
        A, inlets = self.slopes[:, :nx], self.slopes[:, nx:]
        rows = jnp.c_[A, narrowed(inlets)]
        response = power(jnp.eye(rows.shape[1]).at[:nx].set(rows), ticks)[:nx]
        if is_wide(inlets):
            response = jnp.c_[response[:, :nx], matmul(response[:, nx:], inlets)]
        return _Span(ticks, response)

    def over(self, span: _Span, x: State, u: Input, first: Scalar) -> State:
        if span.response is None:
            return self._one_by_one(span.ticks, x, u, first)
        free, held, forced, offset = jnp.split(span.response, self.cuts, axis=1)
        if self.disturbance.is_constant:
            disturbed = affine(offset[:, 0], (forced, self._w(first)))
        else:  # apart from x and u, so that a batch of gains computes it once
            disturbed = self._one_by_one(span.ticks, jnp.zeros(x.shape), jnp.zeros(u.shape), first)
        return affine(disturbed, (free, x), (held, u))

    def _one_by_one(self, ticks: Count, x: State, u: Input, first: Scalar) -> State:
        def tick(carry: tuple[Count, State]) -> tuple[Count, State]:
            return carry[0] + 1, self.plant.successor(carry[1], u, self._w(first + carry[0]))

        start = jnp.int32(0), x
        return while_loop(lambda c: c[0] < ticks, tick, start, MOST_TICKS, many_trips=True)[1]

    def _w(self, tick: Scalar) -> Vector:
        return jnp.broadcast_to(self.disturbance(tick * self.dt), (self.plant.nw,))
