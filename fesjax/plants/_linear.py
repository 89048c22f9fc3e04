"""Linear time-invariant plants."""

import abc
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arguments.checks import finite
from .._numerics.linalg import affine, matmul, matvec
from .._numerics.solve import solve
from .._numerics.types import Disturbance, Gain, Input, Numbers, Output, State
from ._base import AbstractPlant, AbstractSteadyMap, Names, as_names
from ._matrices import as_state_space, check_hurwitz


class AbstractLinearPlant(AbstractPlant):
    """A plant whose matrices A, B and Bw may carry a leading axis of independent blocks."""

    A: eqx.AbstractVar[Array]
    B: eqx.AbstractVar[Array]
    Bw: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _drive(self, u: Input) -> Array:
        """What B multiplies."""

    @abc.abstractmethod
    def _dense(self) -> "LinearPlant": ...

    def _by_block(self, vector: Array) -> Array:
        blocks = self.A.shape[:-2]
        return vector.reshape(*blocks, vector.size // (blocks[0] if blocks else 1))

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        vectors = self._by_block(x), self._drive(u), self._by_block(w)
        return affine(None, *zip((self.A, self.B, self.Bw), vectors, strict=True)).ravel()

    def _check_stable(self) -> Any:
        return check_hurwitz(self.A)


@final
class LinearPlant(AbstractLinearPlant):
    """x' = A x + B u + Bw w, y = C x + Dw w.

    The shapes are A (nx, nx), B (nx, nu), C (ny, nx), Bw (nx, nw) and Dw (ny, nw). Matrices may be
    lists, arrays or SciPy sparse matrices, and are stored dense. `names` is as in `Plant`.

    >>> plant = fes.LinearPlant(A=[[0, 1], [-4, -0.5]], B=[[0], [1]], C=[[1, 0]])
    >>> plant.sensitivity(0.0).tolist()
    [[0.25]]
    """

    A: Float[Array, "nx nx"]
    B: Float[Array, "nx nu"]
    C: Float[Array, "ny nx"]
    Bw: Float[Array, "nx nw"]
    Dw: Float[Array, "ny nw"]
    names: Names = eqx.field(static=True, repr=False)

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        C: Numbers,
        Bw: Numbers = None,
        Dw: Numbers = None,
        *,
        names: Mapping[str, Any] | Names | None = None,
    ) -> None:
        self.A, self.B, self.C, self.Bw, self.Dw = as_state_space(A, B, C, Bw, Dw)
        (nx, nu), (ny, nw) = self.B.shape, self.Dw.shape
        self.names = as_names(names, x=nx, u=nu, y=ny, w=nw)

    def _check(self) -> Any:
        return finite(A=self.A, B=self.B, C=self.C, Bw=self.Bw, Dw=self.Dw)

    def output(self, x: State, w: Disturbance) -> Output:
        return affine(None, (self.C, x), (self.Dw, w))

    def _drive(self, u: Input) -> Array:
        return u

    def _dense(self) -> "LinearPlant":
        return self

    def _steady_map(self) -> AbstractSteadyMap:
        state = -solve(self.A, jnp.hstack([self.B, self.Bw]))
        output = matmul(self.C, state).at[:, self.nu :].add(self.Dw)
        return LinearSteadyMap(state, output)


class LinearSteadyMap(AbstractSteadyMap):
    state_gain: Float[Array, "nx nu+nw"]
    output_gain: Float[Array, "ny nu+nw"]

    def state(self, u: Input, w: Disturbance) -> State:
        return matvec(self.state_gain, jnp.concatenate([u, w]))

    def output(self, u: Input, w: Disturbance) -> Output:
        return matvec(self.output_gain, jnp.concatenate([u, w]))

    def sensitivity(self, u: Input, w: Disturbance) -> Gain:
        return self.output_gain[:, : u.size]
