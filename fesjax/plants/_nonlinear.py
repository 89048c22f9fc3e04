"""Plants given by their functions."""

from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp

from .._arguments.checks import finite, positive
from .._arguments.convert import as_count, as_vector
from .._arguments.functions import result_length, result_shape
from .._arguments.parametric import as_function
from .._arguments.status import Outcome, first_failure
from .._numerics.types import Disturbance, Input, Numbers, Output, State
from ._angles import Periods, as_periods, require_periodic
from ._base import AbstractPlant
from ._names import Names, as_names


class AbstractFunctionPlant(AbstractPlant):
    """What a plant of two functions is in continuous and in discrete time alike."""

    f: Callable[[State, Input, Disturbance], State]
    g: Callable[..., Output]
    guess: State
    scale: State | None
    names: Names = eqx.field(static=True, repr=False)
    feedthrough: bool = eqx.field(static=True)

    def _set_functions(
        self,
        f: Callable[..., Numbers],
        g: Callable[..., Numbers],
        counts: tuple[int, int, int],
        guess: Numbers,
        names: Mapping[str, Any] | Names | None,
        scale: Numbers,
        feedthrough: bool,
    ) -> None:
        nx, nu, nw = counts
        nx, nu, nw = as_count("nx", nx), as_count("nu", nu), as_count("nw", nw, least=0)
        self.f, self.g = as_function("f", f), as_function("g", g)
        self.guess = as_vector("guess", guess, nx)
        self.scale = None if scale is None else as_vector("scale", scale, nx)
        rates = result_shape("f", self.f, x=nx, u=nu, w=nw)
        if (rates or (1,)) != (nx,):
            raise ValueError(f"f must return shape ({nx},) to match nx, but returns {rates}.")
        self.feedthrough = bool(feedthrough)
        sizes = {"x": nx, "u": nu, "w": nw} if feedthrough else {"x": nx, "w": nw}
        try:
            ny = result_length("g", self.g, **sizes)
        except ValueError as error:
            if feedthrough or "missing 1 required positional" not in str(error):
                raise
            raise ValueError(f"{error}. If g takes x, u and w, pass feedthrough=True.") from None
        self.names = as_names(names, x=nx, u=nu, y=ny, w=nw)

    def check_values(self) -> Outcome:
        return first_failure(finite(guess=self.guess), positive(scale=self.scale))

    def state_scale(self) -> State | None:
        return self.scale

    def _f(self, x: State, u: Input, w: Disturbance) -> State:
        return jnp.asarray(self.f(x, u, w), dtype=float).reshape(self.nx)

    @property
    def has_feedthrough(self) -> bool:
        return self.feedthrough

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        y = self.g(x, u, w) if self.feedthrough else self.g(x, w)
        return jnp.asarray(y, dtype=float).reshape(self.ny)


@final
class Plant(AbstractFunctionPlant):
    """A nonlinear plant x' = f(x, u, w), y = g(x, w), asymptotically stable for constant u and w.

    Args:
        f: From vectors of shapes (nx,), (nu,) and (nw,) to shape (nx,).
        g: From x and w to a vector, whose length is `ny`, or to a number.
        guess: Where the search for a steady state starts, shape (nx,). The search follows the
            dynamics, so among several steady states it prefers the stable one that attracts this.
            In a loop it starts from `x0`, and from here only if that leads nowhere.
        names: Labels, such as `{"y": ["level [m]"], "t": "time [s]"}`.
        scale: The typical size of each state, shape (nx,), against which errors are judged. By
            default it is estimated as the plant runs, which works in any units.
        feedthrough: Whether y depends on u directly. Then g takes x, u and w.
        periodic: The period of each state that is an angle, as in `{0: 2 * np.pi}`. States that
            differ by whole turns then count as the same. An angle that f feels only in differences
            may drift for ever, if y does not show it. The plant then rests in the frame of the
            first such state. That is found if f takes a sine, or if any period is given, even inf.

    >>> tank = fes.Plant(lambda x, u, w: u - jnp.sqrt(x), lambda x, w: x, nx=1, nu=1)
    >>> tank.steady_output(3.0).round(9).tolist(), tank.sensitivity(3.0).round(9).tolist()
    ([9.0], [[6.0]])
    """

    _periods: Periods = eqx.field(static=True, repr=False)

    def __init__(
        self,
        f: Callable[..., Any],
        g: Callable[..., Any],
        *,
        nx: int,
        nu: int,
        nw: int = 0,
        guess: Numbers = 0.0,
        names: Mapping[str, Any] | Names | None = None,
        scale: Numbers = None,
        feedthrough: bool = False,
        periodic: Mapping[int, float] | None = None,
    ) -> None:
        self._set_functions(f, g, (nx, nu, nw), guess, names, scale, feedthrough)
        self._periods = as_periods(periodic, self.nx)

    def __check_init__(self) -> None:
        require_periodic(self, self._periods, self.guess, self.nu, self.nw)

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return self._f(x, u, w)
