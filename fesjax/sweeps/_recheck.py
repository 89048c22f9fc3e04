"""Computing stored points again, where no hash can vouch that they are of the same study."""

import math
from collections.abc import Callable

import numpy as np

from .._numerics.precision import by_precision
from ._kernel import Block, Kernel, Values
from ._plan import Plan
from ._tiling import Region, Shape

_FEW_POINTS, _MOST_BLOCKS = 4096, 64


def first_difference(
    plan: Plan, block: Shape, done: list[Region], read: Callable[[Region], Block], everywhere: bool
) -> str | None:
    """The name of a result that is not what is stored.

    Of a large store it takes a tile of points from each of up to 64 blocks, unless `everywhere`.
    """
    if not done:
        return None
    kernel = plan.kernel(block)
    everywhere |= len(done) * math.prod(block) <= _FEW_POINTS
    for number in _spread(len(done), len(done) if everywhere else _MOST_BLOCKS):
        region = done[number]
        sizes = [span.stop - span.start for span in region]
        picks = list(map(_spread, sizes, sizes if everywhere else kernel.tile))
        axes = zip(plan.values_in(region), picks, strict=True)
        values = [{name: column[pick] for name, column in axis.items()} for axis, pick in axes]
        stored = {name: array[np.ix_(*picks)] for name, array in read(region).items()}
        if name := _difference(kernel, values, stored):
            return name
    return None


def _spread(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _difference(kernel: Kernel, values: Values, stored: Block) -> str | None:
    """Every point must agree, unless rounding alone is seen to move it as much, as in chaos."""
    computed = kernel.launch(values)()
    if all(_agree(computed[name], stored[name], 0.0).all() for name in stored):
        return None
    others = [kernel.launch(_nudged(values, size))() for size in (-1, 1)]
    for name, array in computed.items():
        with np.errstate(all="ignore"):
            jitter = np.max([np.abs(other[name] - array.astype(float)) for other in others], axis=0)
        # Noise around zero may happen to repeat at one point, and shows at the others.
        noise = min(100 * np.nanmax(jitter, initial=0.0), by_precision(1e-10, 1e-5))
        is_erratic = ~np.all([_agree(other[name], array, noise) for other in others], axis=0)
        if not np.all(_agree(array, stored[name], noise) | is_erratic):
            return name
    return None


def _agree(one: np.ndarray, other: np.ndarray, noise: float) -> np.ndarray:
    return np.isclose(one, other, by_precision(1e-7, 1e-3), noise, equal_nan=True)


def _nudged(values: Values, direction: int) -> Values:
    factor = 1 + direction * by_precision(1e-13, 1e-6)
    return [
        {name: v * v.dtype.type(factor) if v.dtype.kind == "f" else v for name, v in axis.items()}
        for axis in values
    ]
