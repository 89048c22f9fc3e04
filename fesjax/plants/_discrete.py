"""Plants in discrete time.

Their `dynamics` are (x⁺ - x) / dt, so that steady states and sensitivities need no second form.
"""

from collections.abc import Callable, Mapping
from typing import Any, final

import numpy as np

from .._arguments.checks import positive
from .._arguments.convert import as_scalar
from .._arguments.status import Outcome, first_failure
from .._numerics.linalg import affine
from .._numerics.structure import namespace
from .._numerics.types import Disturbance, Input, Numbers, Scalar, State
from ._linear import AbstractStateSpace, LinearPlant, in_rates
from ._matrices import check_schur
from ._names import Names
from ._nonlinear import AbstractFunctionPlant
from ._steady import AbstractSteadyModel


@final
class DiscretePlant(AbstractFunctionPlant):
    """x⁺ = f(x, u, w) once per `dt`, and y = g(x, w). It is stable for constant u and w.

    Each of these ticks reads u and w at its start, and x stands still until its end. A loop's τ and
    its dead times must be whole multiples of `dt`. The other arguments are as in `Plant`.

    >>> tank = fes.DiscretePlant(lambda x, u, w: x / 2 + u**2, lambda x, w: x, dt=0.1, nx=1, nu=1)
    >>> tank.steady_output(3.0).round(9).tolist(), tank.sensitivity(3.0).round(9).tolist()
    ([18.0], [[12.0]])
    """

    dt: Scalar

    def __init__(
        self,
        f: Callable[..., Numbers],
        g: Callable[..., Numbers],
        *,
        dt: Numbers,
        nx: int,
        nu: int,
        nw: int = 0,
        guess: Numbers = 0.0,
        names: Mapping[str, Any] | Names | None = None,
        scale: Numbers = None,
        feedthrough: bool = False,
    ) -> None:
        self.dt = _as_sample_time(dt)
        self._set_functions(f, g, (nx, nu, nw), guess, names, scale, feedthrough)

    def check_values(self) -> Outcome:
        return first_failure(positive(dt=self.dt), super().check_values())

    def sample_time(self) -> Scalar:
        return self.dt

    def successor(self, x: State, u: Input, w: Disturbance) -> State:
        return self._f(x, u, w)

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return (self._f(x, u, w) - x) / self.dt


@final
class DiscreteLinearPlant(AbstractStateSpace):
    """x⁺ = A x + B u + Bw w once per `dt`, and y = C x + D u + Dw w.

    The matrices and `names` are as in `LinearPlant`, and the ticks as in `DiscretePlant`. A's
    eigenvalues must lie inside the unit circle.

    >>> plant = fes.DiscreteLinearPlant([[0.75]], [[1]], [[1]], dt=0.1)
    >>> plant.sensitivity(0.0).round(9).tolist()
    [[4.0]]
    """

    dt: Scalar

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        C: Numbers,
        *,
        dt: Numbers,
        D: Numbers = None,
        Bw: Numbers = None,
        Dw: Numbers = None,
        names: Mapping[str, Any] | Names | None = None,
    ) -> None:
        self._set_matrices((A, B, C, Bw, Dw), D, names)
        self.dt = _as_sample_time(dt)

    def check_values(self) -> Outcome:
        return first_failure(super().check_values(), positive(dt=self.dt))

    def check_stable(self) -> Outcome:
        return check_schur(self.A)

    @property
    def is_linear(self) -> bool:
        return True

    def sample_time(self) -> Scalar:
        return self.dt

    def successor(self, x: State, u: Input, w: Disturbance) -> State:
        return affine(None, (self.A, x), (self.B, u), (self.Bw, w))

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return _in_rates(self).dynamics(x, u, w)

    def steady_model(self) -> AbstractSteadyModel:
        return _in_rates(self).steady_model()


@in_rates.register
def _in_rates(plant: DiscreteLinearPlant) -> LinearPlant:
    xp = namespace(plant)
    A, B, Bw, dt = map(xp.asarray, (plant.A, plant.B, plant.Bw, plant.dt))
    rates = (A - np.eye(plant.nx)) / dt, B / dt
    return LinearPlant(*rates, plant.C, Bw / dt, plant.Dw, names=plant.names, D=plant.D)


def _as_sample_time(dt: Numbers) -> Scalar:
    if dt is True:
        raise ValueError(
            "dt is True, which leaves the sample time open. Give it as a number, in the unit of τ."
        )
    return as_scalar("dt", dt)
