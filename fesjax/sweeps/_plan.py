"""A sweep's arguments, checked and turned into what is computed where."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.extend import core

from .._arguments.convert import as_count
from .._arguments.status import Status
from .._compile.devices import device_plan
from .._compile.functions import freshly_traced
from .._compile.jax_internals import opened
from .._kernel.call import choices
from .._numerics.precision import float_type
from .._numerics.scaling import or_else
from .._numerics.sums import is_long
from ..analysis._levels import moving_signals
from ..analysis._linearisation import has_radius, radius_label
from ..analysis.certificates._certified import Certified
from ..analysis.metrics._continuous import is_continuous_by_default, sampled_version
from ..analysis.metrics._named import NAMED_METRICS
from ..analysis.metrics._verdict import Convergence, Verdict
from ..analysis.regions._size import ProvenSize
from ..plants._names import UNKNOWN_UNIT, common_unit
from ..simulation._attempts import first_attempt, next_attempt
from ..simulation._horizon import check_horizon, periods_within, rounded_up, within_limit
from ..simulation._stamp import flags, stamp, units_attributes
from ..studies._axes import as_axes, columns_of, coordinates, device_values, some_points
from ..studies._equilibria import at_one_point, look_for_solutions, movers
from ..studies._extremes import shortest_period, sized_for, with_sizes
from ..studies._family import Family, as_family, check_members
from ..studies._study import DEFAULT_METRICS, Study, as_metrics, as_study, named_metrics
from ._blocks import BlockRunner
from ._tiles import SMALL_TILE
from ._tiling import Footprint, Region, Shape, fit

if TYPE_CHECKING:
    import xarray as xr

# Small tiles are grouped, so that Python's share of each call stays small.
_CHEAP_TILE = 256
_HUGE_GRID, _FEW_STATES = 2**19, 8  # from which, and up to which, a linear loop gets larger tiles


MAX_BYTES = 2 * 2**30  # of results in memory


def check_size(points: int, point_bytes: int) -> None:
    if (size := points * point_bytes) > MAX_BYTES:
        raise ValueError(
            f"The results of {points:,} loops need {size / 2**30:,.1f} GiB, above the limit of "
            f"{MAX_BYTES // 2**30} GiB in memory. Pass store= (--store) to write them to disk."
        )


class Plan:
    def __init__(
        self,
        target: Any,
        axes: Mapping[Any, Any],
        steps: int | None,
        duration: Any,
        metrics: Any,
        paired: bool,
        chunk_size: int | None,
        in_memory: bool = False,
    ) -> None:
        self.axes, self.metrics = as_axes(axes, paired), as_metrics(metrics)
        self.continuous_by_default = [
            n
            for n, m in named_metrics(metrics).items()
            if is_continuous_by_default(NAMED_METRICS.get(m, m) if isinstance(m, str) else m)
        ]
        self.shape, columns = tuple(axis.size for axis in self.axes), columns_of(self.axes)
        if in_memory:  # before any work that grows with the grid
            check_size(self.size, 1 + np.dtype(float_type()).itemsize * len(self.metrics))
        family = as_family(target, columns)
        built, self.loop, self.dependencies = family[:3]
        if metrics is DEFAULT_METRICS and not has_radius(self.loop):
            del self.metrics["spectral_radius"]
        elif metrics is DEFAULT_METRICS and moving_signals(self.loop):
            self.metrics["worst_time"] = "worst_time"
        self.values = [device_values(axis, family) for axis in self.axes]
        self.example = {name: column[0] for axis in self.values for name, column in axis.items()}
        check_members(family, some_points(self.values))
        built = sized_for(with_sizes(built, self.loop), self.values, self.dependencies.sizes)
        study = as_study(family._replace(target=built), self.example, steps, duration, self.metrics)
        self.most_steps = int(self._most_steps(study, family))
        study = dataclasses.replace(study, is_long=is_long(self.most_steps), differentiable=False)
        self.given, self.study = target, freshly_traced(study)
        is_cheap = [self.dependencies.flow.isdisjoint(axis) for axis in self.values]
        self.order = tuple(sorted(range(len(self.axes)), key=is_cheap.__getitem__))
        self._trace: core.Jaxpr | None = None  # of the first stage, once a runner has one
        self.chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
        light = (
            self.size >= _HUGE_GRID
            and self.loop.plant.is_linear
            and self.loop.plant.nx <= _FEW_STATES
        )
        self.footprint = Footprint.of(self.loop, built.history, light)
        if taken := set(self.metrics) & {*columns, *(axis.dim for axis in self.axes)}:
            raise ValueError(f"{taken.pop()!r} names both an axis and a metric.")
        if not callable(target) and study.simulated and not self.dependencies.signals:
            # Refuse at once a sweep in which even the shortest run outlasts a signal's data.
            tau = float(self._taus().min())
            fewest = periods_within(study.duration, tau) if steps is None else steps
            check_horizon(self.loop, int(fewest), tau)
        grid = {tuple(axis.values): tuple(axis.values.values()) for axis in self.axes}
        # From these, a cluster's worker makes the same plan.
        self.arguments = target, grid, steps, duration, self.metrics, False, chunk_size

    def _most_steps(self, study: Study, family: Family) -> float:
        if study.duration is None:
            return 0 if study.steps is None else int(study.steps)
        if family.dependencies.period.isdisjoint(family.target.keywords):
            shortest = or_else(self._taus(), np.inf).min()  # any other has a status
        else:
            shortest = shortest_period(family.target, self.values, family.dependencies.period)
        return within_limit(periods_within(study.duration, shortest))

    def _taus(self) -> np.ndarray:
        return np.asarray(next((a["tau"] for a in self.values if "tau" in a), self.loop.tau))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def verdicts(self) -> list[str]:
        return [
            name
            for name, metric in self.metrics.items()
            if isinstance(sampled_version(metric), Convergence)
        ]

    def block(self, devices: int, points: int, least_blocks: int = 1) -> Shape:
        """The shape of the blocks for a machine with this many devices and points per tile."""
        points = self.chunk_size or points
        tiles = devices * (device_plan().tiles_per_call if points >= _CHEAP_TILE else 1)
        return fit(self.shape, min(points * tiles, math.ceil(self.size / least_blocks)), self.order)

    def runner(self, block: Shape) -> BlockRunner:
        """For this process's devices."""
        points = most = self.chunk_size or self.footprint.tile_points()
        for_cpu = device_plan().for_cpu
        if self.chunk_size is None and for_cpu:
            # A modest grid gets small tiles, which compile faster and also suit the next grid.
            points = min(points, max(SMALL_TILE, self.size // 16))
        # A tile runs as long as its longest member, so keep runs of different lengths apart.
        rest, outermost = math.prod(block) // block[self.order[0]], self.values[self.order[0]]
        by_tau = self.study.duration is not None and self.dependencies.period.intersection(
            outermost
        )
        if by_tau and rest >= 32 and for_cpu:
            points = min(points, max(rest, points // 4))
        attempt = first_attempt(self.loop, self._taus()) if self.study.simulated else None
        is_counted = not device_plan().for_cpu and self.study.simulated
        limit = rounded_up(self.most_steps) if is_counted else None
        study = dataclasses.replace(self.study, attempt=attempt, limit=limit)

        following = functools.partial(next_attempt, self.loop)

        def runner_of(study: Study) -> BlockRunner:
            moving = movers(study, self.dependencies)
            return BlockRunner(
                study, block, self.order, (points, most), moving, self.values, following
            )

        # Most problems have one solution, so the programs for that compile meanwhile.
        searched = look_for_solutions(study, self.dependencies, some_points(self.values))
        runner = runner_of(study)
        if (study := searched()).needs.pilot:
            runner = runner_of(study)
        self._trace = runner.traces[study.stages[0]]
        return runner

    @functools.cached_property
    def engine(self) -> dict[str, str]:
        """What computes the runs, or else the radii, and why that is not the kernel."""
        reason: str | None
        if not device_plan().uses_kernel:
            reason = "it was asked for" if device_plan().for_cpu else "that is a GPU's default"
        else:
            trace = self._trace or opened(at_one_point.operations(self.study, self.example))[0]
            reason = next(choices(trace), "its metrics need neither a run nor a radius")
        return {"engine": "vmap", "engine_reason": reason} if reason else {"engine": "kernel"}

    def values_in(self, region: Region) -> list[dict[str, np.ndarray]]:
        pairs = zip(self.values, region, strict=True)
        return [{name: column[span] for name, column in axis.items()} for axis, span in pairs]

    def _describe(self, name: str) -> dict[str, Any]:
        metric, names = self.metrics.get(name), self.loop.plant.names
        if name == "status" or name in self.verdicts:
            return flags(Status if name == "status" else Verdict)
        if isinstance(metric, Certified):
            return units_attributes("1") | {"proves": "global stability"}
        if isinstance(metric, ProvenSize):
            return units_attributes("1") | {"long_name": "proven size", "better": "high"}
        if metric == "worst_time":
            described = {"long_name": "time of the largest spectral radius"}
            return described | units_attributes(common_unit([names.t]) or UNKNOWN_UNIT)
        if isinstance(metric, str):
            unit = f"1/{common_unit([names.t]) or 'time'}" if metric == "decay_rate" else "1"
            label = radius_label(self.loop)
            return units_attributes(unit) | (
                {"long_name": name.replace("_", " ") + label} if label else {}
            )
        labels = {
            "tracking_error": names.y,
            "final_error": names.y,
            "input_error": names.u,
            "settling_time": [names.t],
        }
        plain = sampled_version(self.metrics[name])
        known = [signals for key, signals in labels.items() if plain is NAMED_METRICS[key]]
        units = (common_unit(known[0]) or UNKNOWN_UNIT) if known else getattr(metric, "units", None)
        return units_attributes(units) if units else {}

    def dataset(self, arrays: Mapping[str, Any]) -> "xr.Dataset":
        """The labelled result, given an array for each metric and for the status."""
        import xarray as xr

        variables = {}
        for name in (*self.metrics, "status"):
            inner = (f"{name}_{i}" for i in range(arrays[name].ndim - len(self.shape)))
            dims, array = (*(axis.dim for axis in self.axes), *inner), arrays[name]
            variable = array if isinstance(array, xr.Variable) else xr.Variable(dims, array)
            variable.attrs = self._describe(name)
            variables[name] = variable
        attrs = stamp("sweep") | self.engine
        if self.study.steps is not None:
            attrs["steps"] = int(self.study.steps)
        if self.study.duration is not None:
            attrs["duration"] = float(self.study.duration)
        return xr.Dataset(variables, coordinates(self.axes, self.loop.plant.names.t), attrs)
