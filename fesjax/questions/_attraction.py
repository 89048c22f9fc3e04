"""The starts from which a loop comes back to its point of rest."""

import contextlib
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments.paths import Place, locate
from .._arguments.status import Status, succeeded
from .._compile.functions import freshly_traced
from .._compile.programs import executable
from .._compile.scopes import call_scope
from .._compile.signatures import to_device
from .._numerics.types import Numbers
from ..analysis._equilibrium import find
from ..analysis._equilibrium_problem import equilibrium_problem
from ..analysis._linearisation import has_radius, spectral_radius
from ..analysis.certificates._reading import Unprovable
from ..analysis.metrics._returning import Fate, Returning
from ..analysis.regions._region import LoopProver
from ..controllers._dither import dithering_in
from ..plants._angles import Angles
from ..plants._base import AbstractPlant
from ..signals._base import signals_in
from ..simulation._ending import is_calm
from ..simulation._horizon import known_steps
from ..simulation._loop import ClosedLoop, check_loop
from ..simulation._record import with_flat_states
from ..simulation._simulate import simulate
from ..studies._axes import as_axes, columns_of
from ..sweeps._sweep import sweep

if TYPE_CHECKING:
    import xarray as xr


@call_scope()
def region_of_attraction(
    loop: ClosedLoop,
    axes: Mapping[Any, Any],
    steps: int | None = None,
    *,
    duration: Numbers = None,
    prove: bool = True,
    **options: Any,
) -> "xr.Dataset":
    """Run the loop from many starts, and tell which come back to its one point of rest.

    That is the point which the search from the loop's own `x0` and `u0` finds. If the loop has
    noise, a dither or a signal that moves, a start must instead join the run that begins there.

    The variable `returns` is 1 where each entry of (x, u) has come within 0.1 % of the starts'
    median distance, and is still closing in. It is 0 where the run overflows, leaves its functions'
    domain, rests elsewhere, keeps circling or runs away. It is NaN where the run is too short to
    tell, or has failed as its `status` says. The attributes `x` and `u` hold the point of rest.

    Args:
        axes: As in `sweep`, for paths into `x0` and `u0`, such as `"x0[1]"`, or `"x0.angle[1]"`
            if the state is a tree. Other entries keep the loop's own start.
        steps, duration: The length of each run.
        prove: Also find the largest box on these axes that `certify` can prove. Each coordinate
            then has its ends as the attribute `proven`, or else `unproven` gives the reason.
        options: `store`, `client`, `paired`, `progress` and the like, as in `sweep`.

    >>> plant = fes.Plant(lambda x, u, w: x - x**3 + u, lambda x, w: x, nx=1, nu=1)
    >>> problem = fes.NLP(lambda y, u: (u**2).sum())
    >>> loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[0.5]], 0.25), 1.0, x0=0.8)
    >>> fes.region_of_attraction(loop, {"x0": [-0.5, 0.1, 2.0]}, steps=80).returns.values.tolist()
    [0.0, 1.0, 1.0]
    """
    check_loop(loop)
    steps, columns = known_steps(loop, steps, duration), columns_of(as_axes(axes, False))
    entries = {name: _entries(loop, locate(loop, name)) for name in columns}
    point = find(equilibrium_problem(loop, as_controlled=has_radius(loop)), 0.0).point
    if point.status != Status.OK:
        raise ValueError(f"The loop has no point of rest. {Status(int(point.status)).message}")
    rest, at_rest = np.concatenate([point.x, point.u]), loop.replace({"x0": point.x, "u0": point.u})
    window = np.zeros_like(rest)
    for name, values in columns.items():
        with contextlib.suppress(ValueError):  # the sweep says what is wrong with a shape
            distances = values.reshape(len(values), -1) - rest[entries[name]]
            window[entries[name]] = np.median(np.abs(distances), axis=0) * (
                np.ptp(distances, axis=0) > 0
            )
    metric = Returning(
        *to_device(_target(at_rest, rest, steps, window)), is_calm(loop), _angles(loop.plant)
    )
    grid = sweep(loop, axes, steps, {"returns": metric}, **options)

    fates = grid.returns.values
    is_lost = (fates == Fate.LOST) | (fates == Fate.STAYS_AWAY) & _is_long(at_rest, steps, fates)
    returns = np.select([fates == Fate.RETURNS, is_lost], [1.0, 0.0], np.nan)
    grid["returns"] = grid.returns.dims, returns, {"units": "1", "better": "high"}
    grid.attrs |= {"x": np.asarray(point.x), "u": np.asarray(point.u)}
    single = {n: int(own[0]) for n, own in entries.items() if len(own) == 1 and n in grid.coords}
    labels = [*loop.plant.names.x, *loop.plant.names.u]
    for name, i in single.items():
        grid[name].attrs["at_rest"] = rest[i]
        if not re.fullmatch(r"[xu]\d*", labels[i]):  # a mere number would clash with the path's
            grid[name].attrs["long_name"] = f"first {labels[i]}"
    if prove:
        _add_proof(grid, loop, single if len(single) == len(entries) else None)
    return grid


@executable()
def _angles(plant: AbstractPlant) -> Angles | None:
    return plant.steady_model().angles()


def _entries(loop: ClosedLoop, place: Place) -> np.ndarray:
    """Its places in (x, u)."""
    if place.name not in ("x0", "u0"):
        raise ValueError(
            f"The axes must be starts, such as 'x0[0]' or 'u0', but one is {place.name!r}. "
            "Any other number may move the point of rest, so set it with loop.replace."
        )
    states, inputs = np.split(np.arange(loop.plant.nx + loop.plant.nu), [loop.plant.nx])
    return np.ravel((states if place.name == "x0" else inputs)[place.entry])


def _target(
    at_rest: ClosedLoop, rest: np.ndarray, steps: int, window: np.ndarray
) -> tuple[Numbers, Numbers, Numbers]:
    if (
        is_calm(at_rest)
        and at_rest.noise is None
        and all(signal.is_constant for signal in signals_in(at_rest))
    ):
        return rest, window, 0 * rest
    run = with_flat_states(simulate(at_rest, steps))
    if not succeeded(run.status):
        raise ValueError(f"The run from the point of rest fails. {Status(int(run.status)).message}")
    rows = np.hstack([run.x, run.u])
    is_shaken = dithering_in(at_rest.controller) is not None
    return rows, window, is_shaken * np.ptp(rows[-(steps // 4) - 1 :], axis=0)


def _is_long(at_rest: ClosedLoop, steps: int, fates: np.ndarray) -> bool:
    """Whether a quarter of the run shrinks small errors clearly, unless no run ever would."""
    with warnings.catch_warnings(action="ignore"):
        radius = float(spectral_radius(at_rest, t=0.0)) if has_radius(at_rest) else np.nan
    if np.isnan(radius):
        return bool(np.any(fates == Fate.RETURNS))
    return radius >= 1 or radius ** (steps // 4) <= 0.25


def _add_proof(grid: "xr.Dataset", loop: ClosedLoop, varied: dict[str, int] | None) -> None:
    """The box lies in the plane of the axes, so that its other entries are the loop's own start."""
    where = ""
    try:
        if varied is None:
            raise Unprovable("an axis varies several entries together")
        prover = LoopProver(freshly_traced(loop), at_start=False)
        moves = np.isin(np.arange(len(prover.rest)), list(varied.values()))
        centre = np.where(moves, prover.rest, prover.numbers.start)
        where = "" if moves.all() else "with the other entries at the loop's own start, "
        claim = prover.largest_box(centre, moves * prover.scale, np.zeros(loop.plant.nw))[1]
    except Unprovable as failure:
        grid.attrs["unproven"] = f"{where}{failure}"
    else:
        for name, i in varied.items():
            grid[name].attrs["proven"] = np.array([claim.lower[i], claim.upper[i]])
