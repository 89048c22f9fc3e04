"""Plants whose state is the solution of equations."""

import abc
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
from .._compile.programs import executable
from .._numerics.linalg import all_finite
from .._numerics.loops import undifferentiated
from .._numerics.types import Disturbance, Flag, Input, Numbers, Output, State
from ._base import AbstractPlant
from ._following import find_root
from ._names import Names, as_names
from ._settling import Settled, on_another_branch, steady_state, with_perturbation
from ._steady import AbstractSteadyModel


class AbstractAlgebraicPlant(AbstractPlant):
    """A plant without dynamics, given by a search for its state."""

    guess: eqx.AbstractVar[State]

    @abc.abstractmethod
    def search(self, start: State, u: Input, w: Disturbance, follow: bool) -> Settled:
        """The solution near `start`, without derivatives. `follow` is as in `solved`."""

    @abc.abstractmethod
    def solution(self, found: Settled, u: Input, w: Disturbance) -> State:
        """What `search` found, with its implicit derivatives."""

    def is_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag | bool:
        """Whether x solves the equations too, but on another branch than `found`."""
        return False

    def first_state(self) -> State:
        return self.guess

    @property
    def algebraic(self) -> np.ndarray:
        return np.ones(self.nx, bool)

    def solved(self, x: State, u: Input, w: Disturbance, *, follow: bool = True) -> State:
        return self.solution(_search(self, x, u, w, follow), u, w)

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return jnp.zeros(self.nx)

    def steady_model(self) -> AbstractSteadyModel:
        return _AlgebraicModel(self)


@executable(optimised=True)
def _search(
    plant: AbstractAlgebraicPlant, start: State, u: Input, w: Disturbance, follow: bool
) -> Settled:
    return plant.search(start, u, w, follow)


class _AlgebraicModel(AbstractSteadyModel):
    plant: AbstractAlgebraicPlant

    def first_guess(self) -> State:
        return self.plant.guess

    def settle(
        self, u: Input, w: Disturbance, start: State | None = None, *, near: bool = False
    ) -> Settled:
        guess = self.plant.guess
        start = guess if start is None else jnp.where(all_finite(start), start, guess)
        return _search(self.plant, start, u, w, False)

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        assert found is not None
        return self.plant.solution(found, u, w)

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.plant.readout(self.state(u, w, found), u, w)

    def rests_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag | bool:
        return self.plant.is_elsewhere(found, x, u, w)


@final
class AlgebraicPlant(AbstractAlgebraicPlant):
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

    def _residual(self, u: Input, w: Disturbance) -> Callable[[State], State]:
        return lambda z: jnp.asarray(self.residual(z, u, w), dtype=float).reshape(self.nx)

    def search(self, start: State, u: Input, w: Disturbance, follow: bool) -> Settled:
        residual = with_perturbation(lambda z, u, w: self._residual(u, w)(z), u, w)
        return undifferentiated(lambda: find_root(residual, start, follow=follow))

    def solution(self, found: Settled, u: Input, w: Disturbance) -> State:
        return steady_state(self._residual(u, w), found)

    def is_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag:
        return on_another_branch(self._residual(u, w), found, x)

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        return jnp.asarray(self.g(x, u, w), dtype=float).reshape(self.ny)
