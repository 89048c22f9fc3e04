"""Linear time-invariant plants."""

import abc
import functools
from collections.abc import Mapping
from typing import Any, Self, cast, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.checks import finite
from .._arguments.convert import as_array
from .._arguments.status import Outcome
from .._numerics.linalg import affine, matmul, matvec
from .._numerics.solve import solve
from .._numerics.types import Disturbance, Gain, Input, Numbers, Output, State
from ._base import AbstractPlant, LinearPart
from ._matrices import as_feedthrough, as_state_space, check_hurwitz
from ._names import Names, as_names
from ._settling import Settled
from ._steady import AbstractSteadyModel


class AbstractLinearPlant(AbstractPlant):
    """A plant whose dynamics are its `linear_part`, and whose output is linear too."""

    @abc.abstractmethod
    def linear_part(self) -> LinearPart: ...

    @property
    def is_linear(self) -> bool:
        return True

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        part = self.linear_part()
        vectors = part.by_block(x), part.drive(u), part.by_block(w)
        return affine(None, *zip(part[:3], vectors, strict=True)).ravel()

    def check_stable(self) -> Outcome:
        return check_hurwitz(self.linear_part().A)


class AbstractStateSpace(AbstractPlant):
    """A plant that is given by its matrices, in continuous or in discrete time."""

    A: Float[Array, "nx nx"]
    B: Float[Array, "nx nu"]
    C: Float[Array, "ny nx"]
    Bw: Float[Array, "nx nw"]
    Dw: Float[Array, "ny nw"]
    D: Float[Array, "ny nu"] | None
    names: Names = eqx.field(static=True, repr=False)

    def _set_matrices(
        self, given: tuple[Numbers, ...], D: Numbers, names: Mapping[str, Any] | Names | None
    ) -> None:
        A, B, C, Bw, Dw = given
        matrices = as_state_space(A, B, C, Bw, Dw, may_be_static=D is not None)
        self.A, self.B, self.C, self.Bw, self.Dw = matrices
        (nx, nu), (ny, nw) = self.B.shape, self.Dw.shape
        self.D = None if D is None else as_feedthrough(D, ny, nu)
        self.names = as_names(names, x=nx, u=nu, y=ny, w=nw)

    def check_values(self) -> Outcome:
        return finite(A=self.A, B=self.B, C=self.C, Bw=self.Bw, Dw=self.Dw, D=self.D)

    @property
    def has_feedthrough(self) -> bool:
        return self.D is not None

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        direct = [] if self.D is None else [(self.D, u)]
        return affine(None, (self.C, x), (self.Dw, w), *direct)


@final
class LinearPlant(AbstractStateSpace, AbstractLinearPlant):
    """x' = A x + B u + Bw w, y = C x + D u + Dw w.

    The shapes are A (nx, nx), B (nx, nu), C (ny, nx), Bw (nx, nw), Dw (ny, nw) and D (ny, nu).
    Matrices may be lists, arrays or SciPy sparse matrices, and are stored dense. `D` is a keyword,
    and None means no feedthrough. With it, nx may be zero. `names` is as in `Plant`.

    >>> plant = fes.LinearPlant(A=[[0, 1], [-4, -0.5]], B=[[0], [1]], C=[[1, 0]])
    >>> plant.sensitivity(0.0).tolist()
    [[0.25]]
    """

    def __new__(cls, *args: Numbers, **keywords: Any) -> Self:
        if len(args) == 4 and not {"Bw", "Dw", "D"} & set(keywords):
            _refuse_feedthrough(*args)
        return super().__new__(cls)

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        C: Numbers,
        Bw: Numbers = None,
        Dw: Numbers = None,
        *,
        names: Mapping[str, Any] | Names | None = None,
        D: Numbers = None,
    ) -> None:
        self._set_matrices((A, B, C, Bw, Dw), D, names)

    def linear_part(self) -> LinearPart:
        return LinearPart(self.A, self.B, self.Bw, lambda u: u)

    def as_linear(self) -> "LinearPlant":
        return self

    def steady_model(self) -> AbstractSteadyModel:
        state = -solve(self.A, jnp.hstack([self.B, self.Bw]))
        output = matmul(self.C, state).at[:, self.nu :].add(self.Dw)
        if self.D is not None:
            output = output.at[:, : self.nu].add(self.D)
        return LinearSteadyModel(state, output)


def _refuse_feedthrough(A: Numbers, B: Numbers, C: Numbers, fourth: Numbers) -> None:
    """Other libraries take D there."""
    if fourth is not None:
        _, B, C, *_ = as_state_space(A, B, C, None, None)
        if as_array("Bw", fourth).size in (1, len(C) * B.shape[1]):
            raise ValueError(
                "LinearPlant's fourth argument could be the feedthrough D, or Bw, by which a "
                "disturbance enters x'. Write D=... or Bw=... to say which you mean."
            )


class LinearSteadyModel(AbstractSteadyModel):
    state_gain: Float[Array, "nx nu+nw"]
    output_gain: Float[Array, "ny nu+nw"]

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        return matvec(self.state_gain, jnp.concatenate([u, w]))

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return matvec(self.output_gain, jnp.concatenate([u, w]))

    def linearised(self, u: Input, w: Disturbance, found: Settled | None) -> tuple[Output, Gain]:
        return self.output(u, w, found), self.output_gain[:, : u.size]


def as_one_block(plant: AbstractPlant) -> LinearPlant | None:
    """`in_rates(plant)`, unless that would fill in the zeros between independent blocks."""
    part = plant.linear_part()
    is_one_block = part.A.ndim == 2 if part else plant.sample_time() is not None
    return in_rates(plant) if is_one_block else None


@functools.singledispatch
def in_rates(plant: AbstractPlant) -> LinearPlant | None:
    """The matrices of a linear plant's `dynamics` and `readout`, be it continuous or discrete."""
    return linear_of(plant)


def feedthrough_of(plant: LinearPlant) -> Gain:
    return cast(Gain, np.zeros((plant.ny, plant.nu), plant.C.dtype)) if plant.D is None else plant.D


def linear_of(plant: AbstractPlant) -> LinearPlant | None:
    return cast(LinearPlant | None, plant.as_linear())
