"""The hysteresis thermostat that the paper compares with."""

from typing import Any, NamedTuple, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arguments.checks import finite, nonnegative, positive
from .._arguments.convert import as_count, as_matrix, as_scalar, as_vector
from .._arguments.paths import absent
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._numerics.loops import select
from .._numerics.types import Input, Numbers, Output, Scalar, StatusCode
from ..problems._base import AbstractProblem
from ..problems._sets import Bound, Box, as_bound
from ._frame import Algorithm
from ._step_limit import as_max_step, limited


class ThermostatState(NamedTuple):
    """The input and the calls of each room."""

    u: Input
    heating: Bool[Array, " rooms"]
    cooling: Bool[Array, " rooms"]
    memory: StatusCode  # how the last step ended, under the name that saved states have

    @property
    def status(self) -> StatusCode:
        return self.memory


@final
class Thermostat(Algorithm):
    """On-off control of the first outputs, which are room temperatures.

    A room calls for heat from `setpoint - hysteresis` down, and for cooling from `setpoint +
    hysteresis` up, each until it is back at the set-point. An input takes the largest value that a
    calling room asks of it. A heater that rooms share stays off while any room calls for cooling.
    If a measurement is not a number, it holds its state, with the status `NONFINITE`.

    Args:
        setpoint: A number, one per room, or a signal.
        heating, cooling: Shape (rooms, nu). Row i is the input that room i asks for.
        ventilation: Shape (nu,). It is asked for while a room that calls for cooling is warmer than
            the output with index `outside`.
        problem: What its runs are judged by in metrics. It does not steer.
        max_step: The most that an input may move per sample: a number, or one per input.

    >>> thermostat = fes.Thermostat(22.5, heating=[[25.0]])
    >>> state = thermostat.init([0.0])
    >>> [float((state := thermostat.step(state, [y])).u[0]) for y in (21, 20.5, 22, 22.5)]
    [0.0, 25.0, 25.0, 0.0]
    """

    setpoint: Bound
    hysteresis: Scalar
    heating: Float[Array, "rooms nu"]
    cooling: Float[Array, "rooms nu"]
    ventilation: Input
    problem: AbstractProblem | None
    outside: int | None = eqx.field(static=True)
    max_step: Array | None = absent(np.inf)

    def __init__(
        self,
        setpoint: Any,
        heating: Numbers,
        cooling: Numbers = None,
        *,
        hysteresis: Numbers = 2.0,
        ventilation: Numbers = None,
        outside: int | None = None,
        problem: AbstractProblem | None = None,
        max_step: Numbers = None,
    ) -> None:
        self.setpoint = as_bound("setpoint", setpoint)
        self.hysteresis = as_scalar("hysteresis", hysteresis)
        self.heating = as_matrix("heating", heating)
        self.cooling = as_matrix("cooling", 0 * self.heating if cooling is None else cooling)
        rooms, nu = self.heating.shape
        if self.cooling.shape != (rooms, nu) or self.setpoint.shape not in ((), (rooms,)):
            raise ValueError(
                f"With heating {self.heating.shape}, cooling must have that shape too and setpoint "
                f"() or ({rooms},), but they have {self.cooling.shape} and {self.setpoint.shape}."
            )
        if (ventilation is None) != (outside is None):
            raise ValueError("Give ventilation and outside together.")
        self.ventilation = as_vector("ventilation", 0.0 if ventilation is None else ventilation, nu)
        self.outside = None if outside is None else as_count("outside", outside, least=0)
        self.problem, self.max_step = problem, as_max_step(max_step)

    def _check_gains(self) -> Outcome:
        powers = nonnegative(
            heating=self.heating, cooling=self.cooling, ventilation=self.ventilation
        )
        return first_failure(
            finite(setpoint=self.setpoint), positive(hysteresis=self.hysteresis), powers
        )

    def init(self, u0: Input) -> ThermostatState:
        idle = jnp.zeros(len(self.heating), bool)
        return ThermostatState(
            as_vector("u0", u0, self.heating.shape[1]), idle, idle, as_code(Status.OK)
        )

    def _advance(self, state: ThermostatState, y: Output) -> ThermostatState:
        needed = max(len(self.heating), (self.outside or 0) + 1)
        if len(y) < needed:
            raise ValueError(f"y must have at least {needed} entries, but has {len(y)}.")
        rooms = y[: len(self.heating)]
        above = rooms - cast(Array, self.setpoint)
        heating = (above <= -self.hysteresis) | (state.heating & (above < 0))
        cooling = (above >= self.hysteresis) | (state.cooling & (above > 0))
        shared = jnp.sum(self.heating > 0, axis=0) > 1
        heat = jnp.where(shared & cooling.any(), 0.0, (heating[:, None] * self.heating).max(axis=0))
        u = jnp.maximum(heat, (cooling[:, None] * self.cooling).max(axis=0))
        if self.outside is not None:
            u = jnp.maximum(u, jnp.any(cooling & (rooms > y[self.outside])) * self.ventilation)
        u = limited(Box(), state.u, u, self.max_step)
        read = above if self.outside is None else jnp.append(above, y[self.outside])
        blind = ~jnp.isfinite(read).all()
        entries = select(blind, state[:3], (u, heating, cooling))
        return ThermostatState(*entries, fail_if(blind, Status.NONFINITE))

    def status(self, state: ThermostatState) -> Outcome:
        return state.status
