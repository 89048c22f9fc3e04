"""One loop of a comparison, and what the common axes mean for it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments.parametric import keywords_of
from .._arguments.paths import numbers_in, paths_in
from ..controllers._base import problem_within
from ..problems._equation import GeneralizedEquation
from ..simulation._loop import ClosedLoop
from ..studies._axes import Axis, columns_of, some_periods
from ..studies._family import as_dtype, as_family
from ..studies._target import Buildable
from ..sweeps._sweep import sweep

if TYPE_CHECKING:
    import xarray as xr

_STREAMS_APART, _SEEDS = 1_000_000_007, 2**31


class Contender:
    def __init__(self, target: Buildable, axes: list[Axis]) -> None:
        columns = columns_of(axes)
        known = keywords_of(target) if callable(target) else []
        sets_seeds = "seed" in columns and "seed" not in (known or ())
        others = {name: v for name, v in columns.items() if not (sets_seeds and name == "seed")}
        family = as_family(target, others)
        self.target, self.axes, loop = target, axes, family.member
        self.groups = [{n: v for n, v in axis.values.items() if n in others} for axis in axes]
        self.time_label = loop.plant.names.t
        self.has_cost = not isinstance(problem_within(loop.controller), GeneralizedEquation)
        self.periods = np.ravel(others.get("tau", loop.tau)).astype(float)
        if "tau" not in others and family.dependencies.period:
            self.periods = some_periods(family, self.groups)
        streams = _streams(loop) if sets_seeds else {}
        self.is_seeded = not sets_seeds or bool(streams)
        for axis, group in zip(axes, self.groups, strict=True):
            if sets_seeds and "seed" in axis.values:
                seeds = as_dtype("seed", axis.values["seed"], np.int32).astype(np.int64)
                for path, stream in streams.items():
                    group[path] = (seeds + stream * _STREAMS_APART) % _SEEDS if stream else seeds

    def sweep(self, **options: Any) -> "xr.Dataset":
        """Along the common axes, without their coordinates. One run serves seeds that it lacks."""
        import xarray as xr

        axes: dict[Any, Any] = {
            tuple(group): tuple(group.values()) for group in self.groups if group
        }
        grid = sweep(self.target, axes or {"tau": self.periods}, **options)
        run = [
            axis.size if group else 1 for axis, group in zip(self.axes, self.groups, strict=True)
        ]

        def spread(array: "xr.DataArray") -> "xr.Variable":
            inner = dict(list(array.sizes.items())[grid.status.ndim :])
            sizes = {axis.dim: axis.size for axis in self.axes} | inner
            values = array.values.reshape([*run, *inner.values()])
            return xr.Variable(list(sizes), np.broadcast_to(values, [*sizes.values()]), array.attrs)

        return xr.Dataset({name: spread(grid[name]) for name in grid.data_vars}, attrs=grid.attrs)


def _streams(loop: ClosedLoop) -> dict[str, int]:
    """A number for each seed, which equal seeds share.

    The disturbance and the noise come first, so that they are the same under any controller.
    """
    paths = [path for path in paths_in(loop) if path.rpartition(".")[2] == "seed"]
    paths.sort(key=lambda path: (not path.startswith("disturbance"), not path.startswith("noise")))
    seeds = [np.asarray(numbers_in(loop)[path]).tolist() for path in paths]
    return {path: seeds.index(seed) for path, seed in zip(paths, seeds, strict=True)}
