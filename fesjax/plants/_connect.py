"""Plants from several parts."""

import functools

from ._base import AbstractPlant
from ._series import Series


def series(first: AbstractPlant, second: AbstractPlant, *others: AbstractPlant) -> AbstractPlant:
    """One plant, in which the output of each part is the input of the next.

    x and w hold those of the parts in order. The numbers of the parts are at paths such as
    `"plant.first.A"`. With more than two parts, `first` is the series of all but the last.

    Linear parts that follow each other are integrated exactly, also between static or algebraic
    maps. The exception is a map before them that a changing disturbance moves.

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
    return Series(first, second)
