"""The checks on a short run of the loop as it is."""

import warnings
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.status import Status, succeeded
from .._numerics.loops import rows_of
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else
from .._numerics.types import Numbers, Vector
from ..analysis._measure import measure
from ..analysis.metrics._base import Sample
from ..analysis.metrics._reductions import Final
from ..controllers._base import in_charge, problem_of
from ..simulation._trajectory import Trajectory
from ..sweeps._sweep import as_in_sweep
from ._differences import mismatch, on_rows
from ._replay import Replay, Unfinished
from ._report import Check, failed, judged, not_applied

_MOST_ARGUMENTS = 1000


def relative(one: Numbers, other: Numbers, sizes: np.ndarray) -> np.ndarray:
    """Entry by entry. What is NaN in only one of them differs without bound."""
    gaps = np.abs(one - other) / or_else(np.fmax(sizes, np.fmax(np.abs(one), np.abs(other))), 1.0)
    return np.where(np.isnan(one) & np.isnan(other), 0.0, np.nan_to_num(gaps, nan=np.inf))


def sizes_of(rows: np.ndarray) -> np.ndarray:
    """Of each column. One that is only the rounding of the others gets a size from them."""
    sizes = np.nanmax(np.abs(rows), axis=0, initial=0.0)
    largest = sizes.max(initial=0.0)
    return np.where(sizes > by_precision(1e-14, 1e-6) * largest, sizes, largest or 1.0)


def check_run(run: Trajectory, replay: Replay, sizes: np.ndarray) -> Check:
    """Each period starts from the run's own state, so that an unstable loop amplifies nothing."""
    if not succeeded(status := Status(int(run.status))):
        return failed("run", f"The status is {status.name}. {status.message}")
    loop, (t, x, y, u) = run.loop, (np.asarray(a, float) for a in (run.t, run.x, run.y, run.u))
    parts = 20 if loop.disturbance.has_formula else 2000
    try:
        ends = [replay.period(x[k], u[: k + 1], t[k], sizes, parts) for k in range(len(t) - 1)]
    except Unfinished as error:
        return not_applied("run", f"SciPy could not integrate the plant: {error}.")
    theirs = np.array([np.concatenate(end) for end in ends])
    gaps = relative(np.c_[x, y][1:], theirs, np.r_[sizes, sizes_of(y)])
    k, entry = np.unravel_index(gaps.argmax(), gaps.shape)
    if not loop.disturbance.has_formula:
        cause = "w may have a pulse that the integrator steps over. Declare its jumps."
    else:
        cause = "The integrator is too coarse: take more steps, or a tighter tolerance."
    name = (loop.plant.names.x + loop.plant.names.y)[entry]
    where = f"{name} differs most, at t = {t[k + 1]:g}."
    how = "by SciPy's LSODA" if replay.moves else "of a plant with nothing to integrate"
    reach = f"Each period up to t = {t[-1]:g}, {how}."
    return judged("run", gaps.max(), by_precision(1e-5, 2e-3), f"{where} {cause}", reach)


def check_steps(run: Trajectory, replay: Replay) -> Check:
    loop, u, states = run.loop, np.asarray(run.u, float), jax.device_get(run.state)
    noise = 0.0 if loop.noise is None else jax.vmap(loop.noise)(run.t).reshape(len(u), -1)
    y, t = np.asarray(run.y + noise), np.asarray(run.t)
    again = [replay.step(rows_of(states, k), y[k + 1], t[k + 1])[1] for k in range(len(u) - 1)]
    return judged(
        "controller",
        relative(u[1:], np.array(again, float), sizes_of(u)).max(),
        by_precision(1e-6, 2e-3),
        "Called by hand, its step gives other inputs. It must be a pure function of its arguments.",
        "Each step, called by hand on the run's measurements.",
    )


def check_derivatives(run: Trajectory, replay: Replay, sizes: np.ndarray) -> Check:
    """Of f, g and the cost, at some points of the run."""
    loop, plant = run.loop, replay.plant
    t, x, y, u, w = (np.asarray(a, float) for a in (run.t, run.x, run.y, run.u, run.w))
    if plant.nx + plant.nu + plant.nw > _MOST_ARGUMENTS:
        return not_applied(
            "derivatives", f"The plant has over {_MOST_ARGUMENTS} states and inputs."
        )
    finite = np.flatnonzero(np.isfinite(np.c_[x, y, u]).all(axis=1))
    rows = finite[np.unique(np.linspace(0, len(finite) - 1, min(len(finite), 5)).astype(int))]
    v, names = u[:, replay.sources], plant.names

    def equations(point: Vector) -> Vector:
        x, v, w = jnp.split(point, [plant.nx, plant.nx + plant.nu])
        arguments = plant.solved(x, v, w), v, w
        return jnp.concatenate([plant.dynamics(*arguments), plant.readout(*arguments)])

    results = [*(f"the rate of {name}" for name in names.x), *names.y]
    scale = np.r_[sizes, sizes_of(v), sizes_of(w)]
    found = [_worst(equations, np.c_[x, v, w][rows], scale, results, names.x + names.u + names.w)]
    problem = problem_of(in_charge(loop.controller, loop.plant))
    if problem and (problem.as_program() or problem.as_game()):

        def cost(point: Vector) -> Vector:
            return problem.at(t[0]).objective(*jnp.split(point, [plant.ny]))[None]

        scale, arguments = np.r_[sizes_of(y), sizes_of(u)], names.y + loop.plant.names.u
        found.append(_worst(cost, np.c_[y, u][rows], scale, ["the cost"], arguments))
    difference, what = max(found)
    cause = f"The slope of {what} is wrong. Look for a custom_jvp, a stop_gradient or a callback."
    reach = "Of f, g and the cost along the run, by finite differences."
    return judged("derivatives", difference, by_precision(1e-4, 3e-2), cause, reach)


def _worst(
    fn: Callable[[Vector], Vector],
    points: np.ndarray,
    sizes: np.ndarray,
    results: Sequence[str],
    arguments: Sequence[str],
) -> tuple[float, str]:
    values, worst = on_rows(fn), (0.0, "")
    try:
        jacobians = np.asarray(on_rows(jax.jacfwd(fn))(points))
    except TypeError:  # a rule for reverse mode alone
        jacobians = np.asarray(on_rows(jax.jacrev(fn))(points))
    for point, jacobian in zip(points, jacobians, strict=True):
        gaps = mismatch(values, jacobian, point, sizes)
        i, j = divmod(int(gaps.argmax()), len(point))
        worst = max(worst, (gaps[i, j], f"{results[i]} in {arguments[j]}"))
    return worst


def _signals(sample: Sample) -> Vector:
    return jnp.concatenate([sample.flat_x, sample.y, sample.u])


def check_sweep(run: Trajectory, sizes: np.ndarray, radius: float) -> Check:
    if not succeeded(int(run.status)):
        return not_applied("sweep", "The run failed.")
    of_radius = {} if np.isnan(radius) else {"radius": "spectral_radius"}
    point = as_in_sweep(run.loop, len(run.t) - 1, {"last": Final(_signals)} | of_radius)
    y, u = np.asarray(run.y, float), np.asarray(run.u, float)
    last, scale = np.r_[run.x[-1], y[-1], u[-1]], np.r_[sizes, sizes_of(y), sizes_of(u)]
    gaps = [relative(point["last"], last, scale).max()]
    if not np.isnan(radius):  # which is that of t = 0
        with warnings.catch_warnings(action="ignore"):
            radius = float(measure(run.loop, "spectral_radius", len(run.t) - 1))
    if not np.isnan(radius):
        # A repeated eigenvalue is known only to the root of the rounding.
        gaps.append(1e-2 * relative(point["radius"], np.array(radius), np.ones(())))
    return judged(
        "sweep",
        max(gaps),
        by_precision(1e-6, 2e-3),
        "A sweep computes something else than simulate. Unless the run is chaotic, or just "
        "touches a switch, that is a fault in fesjax: please report it.",
        "The code of a sweep, against simulate and spectral_radius.",
    )
