"""From TARGET and its settings to a function that builds the loop, and the target's defaults."""

import argparse
import contextlib
import functools
import importlib.util
import inspect
import math
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

import fesjax as fes

from .._arguments.convert import as_choice, unknown_name
from .._arguments.extras import import_extra
from .._arguments.parametric import keywords_of
from ..analysis._measure import OF_LINEARISATION
from ..scenarios._catalogue import CATALOGUE
from ..scenarios._feeder import on_grid
from ..scenarios._scenario import Scenario
from ..studies._axes import some_periods
from ..studies._family import as_family
from ._arguments import Span, parse_settings

Builder = Callable[..., "fes.ClosedLoop"]
Axes = dict[str, Any]

_STUDY = "fesjax_study"  # the name of the module in TARGET
_FEWEST_STEPS = 40  # of the longest period, in a common duration
_KEPT = "noise", "delay", "max_delay_periods"


def fixing(target: Scenario, fixed: dict[str, Any], options: argparse.Namespace) -> Builder:
    """The builder with these keywords set, and these paths of its loop replaced."""
    known, measured = keywords_of(target.builder), _read_disturbance(options)
    keywords = {
        n: v for n, v in fixed.items() if (n.isidentifier() if known is None else n in known)
    }
    paths = {name: value for name, value in fixed.items() if name not in keywords}
    name = getattr(target.builder, "__name__", "The target")

    @functools.wraps(target.builder)
    def build(**varied: Any) -> "fes.ClosedLoop":
        loop = target.builder(**keywords, **varied)
        if not isinstance(loop, fes.ClosedLoop):
            raise TypeError(f"{name} must return a ClosedLoop, but returns {loop!r:.80}.")
        for path in paths:
            if path.isidentifier() and not hasattr(loop, path):
                raise unknown_name("parameter", path, [*(known or ()), "tau", "delay", "x0", "u0"])
        if measured is not None:
            parts = loop.plant, loop.controller, loop.tau, measured, loop.x0, loop.u0
            loop = fes.ClosedLoop(
                *parts, loop.integrator, **{name: getattr(loop, name) for name in _KEPT}
            )
        return loop.replace(paths) if paths else loop

    parameters = inspect.signature(target.builder).parameters
    for key, value in keywords.items():
        default = getattr(parameters.get(key), "default", None)
        if isinstance(value, str) and isinstance(default, float | int):
            raise ValueError(f"{key} must be a number, but is {value!r}.")
    return build


def family_of(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of a proof that the command line has given."""
    plants = options.plant and [find_target(text).builder().plant for text in options.plant]
    given = {"plants": plants, "gain_error": options.gain_error, "curvature": options.curvature}
    return {name: value for name, value in given.items() if value is not None}


def only_fixed(options: argparse.Namespace) -> dict[str, Any]:
    fixed, varied = parse_settings(options.settings)
    if varied:
        raise ValueError(f"{next(iter(varied))} has several values. Use 'fesjax sweep' for that.")
    return fixed


def _read_disturbance(options: argparse.Namespace) -> Any:
    if options.disturbance is None:
        if options.read:
            raise ValueError("--read applies to the file given with --disturbance.")
        return None
    fixed, listed = parse_settings(options.read)
    chosen: dict[str, Any] = fixed | listed
    for name in chosen:
        as_choice("option of --read", name, (keywords_of(fes.io.read_signal) or [])[1:])
    for name in ("columns", "time", "missing", "tags", "quality", "good"):
        if isinstance(chosen.get(name), str) and (name == "columns" or "," in chosen[name]):
            chosen[name] = chosen[name].split(",")
    return fes.io.read_signal(options.disturbance, **chosen)


def as_bounds(span: Span) -> tuple:
    return (span.start, span.stop, "log") if span.log else (span.start, span.stop)


def ranges_among(varied: dict[str, Span | list[float]]) -> dict[str, tuple]:
    """The bounds of those that are ranges without a count."""
    return {n: as_bounds(s) for n, s in varied.items() if isinstance(s, Span) and not s.count}


def criterion_keywords(
    options: argparse.Namespace, target: Scenario, builder: Builder, columns: dict[str, Any]
) -> dict[str, Any]:
    """What `stability_boundary` and `probability` both take, for loops within these `columns`."""
    horizon = horizon_for([options.metric], options, target, periods_over(builder, columns))
    return horizon | {
        "metric": {options.metric: target.metric(options.metric)},
        "level": options.level,
        "store": options.store,
        "progress": not options.quiet,
    }


def horizon_of(options: argparse.Namespace, default: dict[str, Any]) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in ("steps", "duration")}
    return {name: value for name, value in given.items() if value is not None} or default


def horizon_for(
    metrics: Iterable[str], options: argparse.Namespace, target: Scenario, taus: Any = None
) -> dict[str, Any]:
    """Runs of different periods `taus` get one duration, since only that compares them fairly."""
    if set(metrics) <= set(OF_LINEARISATION):
        return horizon_of(options, {})
    if taus is None or "steps" not in target.horizon or not 0 < np.min(taus) < np.max(taus):
        return horizon_of(options, target.horizon)
    steps, shortest, longest = target.horizon["steps"], float(np.min(taus)), float(np.max(taus))
    duration = max(steps * math.sqrt(shortest * longest), min(steps, _FEWEST_STEPS) * longest)
    return horizon_of(options, {"duration": float(f"{duration:.3g}")})


def periods_over(builder: Builder, columns: dict[str, Any]) -> np.ndarray | None:
    """The periods of the loops at the ends of these ranges, if they differ."""
    if "tau" in columns:
        return np.asarray(columns["tau"], float)
    columns = {name: np.asarray(values) for name, values in columns.items()}
    family = as_family(builder, columns)
    if not family.dependencies.period:
        return None
    return some_periods(family, [{name: values} for name, values in columns.items()])


def as_values(name: str, varied: Span | list[float]) -> np.ndarray:
    if not isinstance(varied, Span):
        return np.array(varied)
    if varied.count is None:
        raise ValueError(f"{name} needs a count: {name}={varied.start}:{varied.stop}:64.")
    values = (np.geomspace if varied.log else np.linspace)(varied.start, varied.stop, varied.count)
    whole = isinstance(varied.start + varied.stop, int) and np.all(values == values.round())
    return values.astype(int) if whole else values


def find_target(text: str, approximate: bool = False) -> Scenario:
    if text in CATALOGUE:
        return CATALOGUE[text]
    file, _, function = text.rpartition(":")
    if file.lower().endswith(".py"):
        return Scenario(_load_function(Path(file).expanduser(), function), _around)
    if text.lower().endswith(".py"):
        raise ValueError(f"Name the function that builds the loop: {text}:function.")
    if Path(text).suffix or Path(text).expanduser().exists():
        from ..io._grid import holds_grid

        if holds_grid(text):
            return _grid_target(fes.io.read_grid(text, approximate=approximate))
        return _plant_target(fes.io.read_plant(text))
    raise unknown_name(
        "target", text, [*CATALOGUE, "file.py:function", "plant.mat", "plant.npz", "case.m"]
    )


def resolution(loop: "fes.ClosedLoop") -> int:
    """Fewer points for larger plants, whose eigenvalues take the time."""
    return 64 if loop.plant.nx <= 16 else 32 if loop.plant.nx <= 64 else 20


def periods_for(plant: "fes.AbstractPlant", taus: np.ndarray) -> np.ndarray:
    """For a discrete plant, the nearest multiples of its dt."""
    if (dt := plant.sample_time()) is None:
        return taus
    return np.unique(np.round(taus / float(dt)).clip(1)) * float(dt)


def _around(loop: "fes.ClosedLoop") -> Axes:
    factors = np.geomspace(0.1, 10, resolution(loop))
    axes = {"tau": periods_for(loop.plant, float(loop.tau) * factors)}
    gamma = getattr(loop.controller, "gamma", None)
    if np.ndim(gamma) == 0 and hasattr(gamma, "dtype") and gamma > 0:  # type: ignore[operator, arg-type]
        axes["controller.gamma"] = float(gamma) * factors  # type: ignore[arg-type]
    return axes


def _plant_target(plant: "fes.AbstractPlant") -> Scenario:
    from ..plants._linear import as_one_block

    dead = plant.dead_times()
    undelayed, dt = dead.plant if dead else plant, plant.sample_time()
    part = (as_one_block(undelayed) or undelayed).linear_part()
    assert part is not None
    poles = np.linalg.eigvals(np.asarray(part.A, float))
    rates = poles.real if dt is None else np.log(np.abs(1 + float(dt) * poles) + 1e-9) / float(dt)
    decay = np.abs(rates).min(initial=np.inf)
    slowest = max(1 / decay if decay > 0 else 0.0, np.max(dead.delays) if dead else 0.0) or 1.0
    tau = float(periods_for(plant, np.array([slowest]))[0])
    builder = functools.partial(fes.scenarios.regulation, plant, tau=tau)
    builder.__name__ = "regulation"  # type: ignore[attr-defined]

    def axes(loop: "fes.ClosedLoop") -> Axes:
        count = resolution(loop)
        return {
            "tau": periods_for(plant, slowest * np.geomspace(0.01, 10, count)),
            "gamma": np.linspace(0.05, 2.5, count),
        }

    return Scenario(builder, axes, bounds={"gamma": (0.01, 2.0)})


def _grid_target(grid: "fes.grids.Grid") -> Scenario:
    builder = functools.partial(fes.scenarios.voltage_control, grid)
    builder.__name__ = "voltage_control"  # type: ignore[attr-defined]
    return on_grid(builder, lambda: grid, 24 if len(grid.buses) <= 100 else 16)


def _load_function(file: Path, name: str) -> Builder:
    if not file.is_file():
        raise FileNotFoundError(f"{file} does not exist.")
    spec = importlib.util.spec_from_file_location(_STUDY, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(file.resolve().parent))  # as when the file is run as a script
    spec.loader.exec_module(module)
    if not callable(getattr(module, name, None)):
        functions = [own for own, value in vars(module).items() if inspect.isfunction(value)]
        raise unknown_name("function", name, functions)
    return getattr(module, name)


def connect(address: str | None) -> Any:
    """A context that gives the client of the cluster there, or None."""
    if address is None:
        return contextlib.nullcontext()
    distributed = import_extra("distributed", "cluster", "--scheduler")
    send_study_by_value()
    return distributed.Client(address)


def send_study_by_value() -> None:
    """A cluster's workers lack the study's file, and the modules that it imports from beside it."""
    import cloudpickle

    if (study := sys.modules.get(_STUDY)) is None:
        return
    folder = Path(study.__file__ or "").resolve().parent
    for name, module in list(sys.modules.items()):
        top, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__")
        if not isinstance(file, str) or top in ("fesjax", "__main__"):
            continue
        place = Path(file)
        if module is study or place == folder / f"{top}.py" or place.is_relative_to(folder / top):
            cloudpickle.register_pickle_by_value(module)
