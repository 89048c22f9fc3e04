"""Plants that settle at once: an explicit map, or the solution of equations."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import finite
from .._arguments.convert import as_count, as_vector
from .._arguments.functions import result_length, result_shape
from .._arguments.parametric import as_function
from .._arguments.status import Outcome
from .._numerics.linalg import all_finite
from .._numerics.loops import undifferentiated
from .._numerics.types import Disturbance, Flag, Input, Numbers, Output, State
from ._base import AbstractPlant
from ._following import find_root
from ._names import Names, as_names
from ._settling import Settled, on_another_branch, steady_state, with_wobble
from ._steady import AbstractSteadyModel


@final
class StaticPlant(AbstractPlant):
    """y = h(u, w), with no state and no integrator.

    A loop measures y[k+1] = h(u[k], w(t[k+1])), so under a constant w it is the offline iteration.

    Args:
        h: From vectors of shapes (nu,) and (nw,) to a vector, whose length is `ny`, or to a number.
        names: As in `Plant`.

    >>> valve = fes.StaticPlant(lambda u, w: jnp.sqrt(u), nu=1)
    >>> valve.steady_output(4.0).tolist(), valve.sensitivity(4.0).tolist()
    ([2.0], [[0.25]])
    """

    h: Callable[[Input, Disturbance], Output]
    names: Names = eqx.field(static=True, repr=False)

    def __init__(
        self,
        h: Callable[..., Any],
        *,
        nu: int,
        nw: int = 0,
        names: Mapping[str, Any] | Names | None = None,
    ) -> None:
        nu, nw = as_count("nu", nu), as_count("nw", nw, least=0)
        self.h = as_function("h", h)
        self.names = as_names(names, x=0, u=nu, y=result_length("h", self.h, u=nu, w=nw), w=nw)

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return jnp.zeros(0)

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        return jnp.asarray(self.h(u, w), dtype=float).reshape(self.ny)

    def steady_model(self) -> AbstractSteadyModel:
        return _StaticModel(self)


class _StaticModel(AbstractSteadyModel):
    plant: StaticPlant

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        return jnp.zeros(0)

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.plant.readout(jnp.zeros(0), u, w)


@final
class AlgebraicPlant(AbstractPlant):
    """0 = residual(z, u, w) and y = g(z, u, w), as in a power flow. It needs no integrator.

    Each sample is solved from the last one's z, and stays on that branch. Where the branch ends,
    the status is `NO_SOLUTION`. Derivatives follow from the implicit function theorem. In a loop,
    z is the state: `x0` is where the first search starts, and `Trajectory.x` holds the solutions.

    Args:
        residual: From vectors of shapes (nz,), (nu,) and (nw,) to shape (nz,).
        g: From the same three to a vector, whose length is `ny`, or to a number.
        guess: Where the search starts, shape (nz,). It picks the branch, and is the default `x0`.
        names: As in `Plant`, with those of z under `"x"`.

    >>> line = fes.AlgebraicPlant(  # the voltage at a load u behind a resistance
    ...     lambda v, u, w: v * (1 - v) - u, lambda v, u, w: v, nz=1, nu=1, guess=1.0)
    >>> line.steady_output(0.16).round(9).tolist(), line.steady_output(0.3).tolist()
    ([0.8], [nan])
    """

    residual: Callable[[State, Input, Disturbance], State]
    g: Callable[[State, Input, Disturbance], Output]
    guess: State
    names: Names = eqx.field(static=True, repr=False)

    def __init__(
        self,
        residual: Callable[..., Any],
        g: Callable[..., Any],
        *,
        nz: int,
        nu: int,
        nw: int = 0,
        guess: Numbers = 0.0,
        names: Mapping[str, Any] | Names | None = None,
    ) -> None:
        nz, nu, nw = as_count("nz", nz), as_count("nu", nu), as_count("nw", nw, least=0)
        self.residual, self.g = as_function("residual", residual), as_function("g", g)
        self.guess = as_vector("guess", guess, nz)
        shape = result_shape("residual", self.residual, z=nz, u=nu, w=nw)
        if (shape or (1,)) != (nz,):
            raise ValueError(
                f"residual must return shape ({nz},) to match nz, but returns {shape}."
            )
        ny = result_length("g", self.g, z=nz, u=nu, w=nw)
        self.names = as_names(names, x=nz, u=nu, y=ny, w=nw)

    def check_values(self) -> Outcome:
        return finite(guess=self.guess)

    def first_state(self) -> State:
        return self.guess

    @property
    def algebraic(self) -> np.ndarray:
        return np.ones(self.nx, bool)

    def solved(self, x: State, u: Input, w: Disturbance, *, follow: bool = True) -> State:
        return _AlgebraicModel(self).state(u, w, _solve(self, u, w, x, follow))

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return jnp.zeros(self.nx)

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        return jnp.asarray(self.g(x, u, w), dtype=float).reshape(self.ny)

    def steady_model(self) -> AbstractSteadyModel:
        return _AlgebraicModel(self)


def _residual(plant: AlgebraicPlant, z: State, u: Input, w: Disturbance) -> State:
    return jnp.asarray(plant.residual(z, u, w), dtype=float).reshape(plant.nx)


@eqx.filter_jit
def _solve(plant: AlgebraicPlant, u: Input, w: Disturbance, start: State, follow: bool) -> Settled:
    residual = with_wobble(functools.partial(_residual, plant), u, w)
    return undifferentiated(lambda: find_root(residual, start, follow=follow))


class _AlgebraicModel(AbstractSteadyModel):
    plant: AlgebraicPlant

    def first_guess(self) -> State:
        return self.plant.guess

    def settle(
        self, u: Input, w: Disturbance, start: State | None = None, *, near: bool = False
    ) -> Settled:
        guess = self.plant.guess
        start = guess if start is None else jnp.where(all_finite(start), start, guess)
        return _solve(self.plant, u, w, start, False)

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        assert found is not None
        return steady_state(lambda z: _residual(self.plant, z, u, w), found)

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.plant.readout(self.state(u, w, found), u, w)

    def rests_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag:
        return on_another_branch(lambda z: _residual(self.plant, z, u, w), found, x)
