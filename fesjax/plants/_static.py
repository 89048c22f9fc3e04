"""A plant that is an explicit map."""

from collections.abc import Callable, Mapping
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp

from .._arguments.convert import as_count
from .._arguments.functions import result_length
from .._arguments.parametric import as_function
from .._numerics.types import Disturbance, Input, Output, State
from ._base import AbstractPlant
from ._names import Names, as_names
from ._settling import Settled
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
