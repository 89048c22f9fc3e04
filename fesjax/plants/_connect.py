"""Plants from several parts."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.convert import as_vector
from .._numerics.structure import namespace
from .._numerics.types import Disturbance, Input, Output
from ._base import AbstractPlant, DeadTimes
from ._delayed import behind
from ._linear import in_rates
from ._per_output import PerOutput
from ._series import Series
from ._static import StaticPlant


def series(first: AbstractPlant, second: AbstractPlant, *others: AbstractPlant) -> AbstractPlant:
    """One plant, in which the output of each part is the input of the next.

    x and w hold those of the parts in order. The numbers of the parts are at paths such as
    `"plant.first.A"`. With more than two parts, `first` is the series of all but the last.

    Linear parts that follow each other are integrated exactly, also between static or algebraic
    maps. The exception is a map before them that a changing disturbance moves.

    If a part has dead times, they move to the inputs, at `"plant.delays"`, and the parts are at
    `"plant.undelayed"`. The parts before it must then be linear or static, without disturbances.

    >>> actuator = fes.LinearPlant([[-1]], [[2]], [[1]])
    >>> plant = fes.series(actuator, fes.StaticPlant(lambda u, w: u**2, nu=1))
    >>> plant.steady_output(3.0).tolist(), plant.sensitivity(3.0).tolist()
    ([36.0], [[24.0]])
    """
    for part in (first, second, *others):
        if not isinstance(part, AbstractPlant):
            kind = type(part).__name__
            raise TypeError(f"series joins fesjax plants, but got a {kind}. See as_plant.")
    return functools.reduce(_pair, (second, *others), first)


def _pair(first: AbstractPlant, second: AbstractPlant) -> AbstractPlant:
    if first.ny != second.nu:
        raise ValueError(
            f"A plant with {first.ny} outputs cannot drive one with {second.nu} inputs."
        )
    if later := second.dead_times():
        return _before_dead_times(first, later)
    if dead := first.dead_times():
        return behind(Series(dead.plant, second), dead.delays, dead.sources, first.names.u)
    return Series(first, second)


def _before_dead_times(first: AbstractPlant, later: DeadTimes) -> AbstractPlant:
    """A delay commutes with a time-invariant plant, so each channel gets a copy that runs late."""
    dead = first.dead_times() or DeadTimes(
        first, tuple(range(first.nu)), as_vector("", 0.0, first.nu)
    )
    linear, picks = in_rates(dead.plant), np.array(later.sources)
    if first.nw or linear is None and first.nx:
        raise ValueError(
            "Before a plant with dead times, series takes a linear or a static plant without "
            "disturbances. Else put the dead time on the inputs, with ClosedLoop(delay=)."
        )
    copies: AbstractPlant
    if linear is None:
        copies = StaticPlant(_ByChannel(dead.plant, later.sources), nu=len(picks) * dead.plant.nu)
    else:
        copies = PerOutput(dead.plant, later.sources)
    delays = namespace(dead.delays, later.delays).add(later.delays[:, None], dead.delays)
    return behind(Series(copies, later.plant), delays, dead.sources * len(picks), first.names.u)


class _ByChannel(eqx.Module):
    """One output of a static plant for each channel, from inputs of the channel's own."""

    plant: AbstractPlant
    outputs: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, u: Input, w: Disturbance) -> Output:
        count = len(self.outputs)
        each = jax.vmap(lambda inputs: self.plant.readout(jnp.zeros(0), inputs, w))(
            u.reshape(count, -1)
        )
        return each[np.arange(count), np.array(self.outputs)]
