"""A search without slopes: differential evolution, in which each generation is one sweep."""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._numerics.types import Numbers
from ..studies._ranges import sobol, values_at
from ..sweeps._sweep import sweep
from ._setup import Setup

if TYPE_CHECKING:
    import xarray as xr

POPULATION = 128
_OVERHANG = 0.1  # beyond the cube, so that its faces and corners are met as often as its inside
_IDLE = 12  # generations without a gain, after which it has converged
_CLOSE = 1e-5  # the spread of the best points in the cube, at which it has too

Horizon = tuple[int | None, Numbers]


def sweep_at(
    setup: Setup, points: np.ndarray, horizon: Horizon, metrics: dict[str, Any]
) -> "xr.Dataset":
    """Each variable has the points along its first axis."""
    groups = [group for group in (values_at(setup.ranges, points), setup.columns) if group]
    axes = {tuple(group): tuple(group.values()) for group in groups}
    return sweep(setup.given, axes, horizon[0], metrics, duration=horizon[1], progress=False)


def evolve(
    setup: Setup,
    merits: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    generations: int,
    seed: int,
) -> bool:
    """Lessens a class, and within that a value, both of which `merits` gives for each point.

    Returns whether it has converged. A negative class ends it at once.
    """
    from scipy.optimize import differential_evolution

    size = len(setup.first)
    bests: list[float] = []

    def energies(columns: np.ndarray) -> np.ndarray:
        tier, value = merits(np.clip(columns.T, 0, 1))
        # One number that keeps the order and the relative digits of any value, in any units.
        with np.errstate(divide="ignore"):
            sizes = np.clip(np.log(np.abs(np.asarray(value, float))) + 746, 0, 1456)
        both = 3000.0 * tier + np.sign(value) * sizes
        bests.append(min([both.min(), *bests[-1:]]))
        return both

    def has_converged(intermediate_result: Any) -> bool:
        order = np.argsort(intermediate_result.population_energies)[: POPULATION // 4]
        spread = np.ptp(np.clip(intermediate_result.population[order], 0, 1), axis=0).max()
        idle = _IDLE + 2 * size
        has_stalled = len(bests) > idle and bests[-1] > bests[-idle] - 1e-8
        return bests[-1] < -1500 or spread < _CLOSE or has_stalled

    corners = list(itertools.product((0.0, 1.0), repeat=size)) if 2**size <= POPULATION // 4 else []
    first = np.vstack([setup.first, *corners, sobol(size, POPULATION, seed)])[:POPULATION]
    differential_evolution(
        energies,
        [(-_OVERHANG, 1 + _OVERHANG)] * size,
        strategy="randtobest1bin",
        maxiter=generations - 1,
        init=first,
        recombination=0.9,
        mutation=(0.4, 0.9),
        callback=has_converged,
        tol=0,
        atol=-1,
        polish=False,
        vectorized=True,
        updating="deferred",
        rng=seed,
    )
    return len(bests) < generations
