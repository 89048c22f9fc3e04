"""The equilibria of a study, computed at the outermost level at which their inputs vary."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from .._arguments.status import Status
from .._compile.jax_internals import at_top_level
from .._compile.programs import Executable
from .._compile.signatures import with_fields
from .._numerics.loops import rows_of
from .._numerics.types import Scalar
from ..analysis._equilibrium import find_later, is_exact_at
from ..analysis._equilibrium_problem import equilibrium_problem
from ..analysis._levels import linearise_at_levels, moving_signals
from ..analysis._reached import PILOT_STEPS, from_pilot, look_for_others
from ..analysis._tangents import linearise
from ..simulation._loop import ClosedLoop
from ._dependencies import Dependencies
from ._study import Needs, Results, SharedEquilibrium, Study
from ._target import Point


def equilibrium_at(study: Study, values: Point) -> SharedEquilibrium:
    needs = study.needs
    if not (needs.reference or needs.linearisation):
        return SharedEquilibrium(None, None)
    loop = study.target.build(values)
    if needs.pilot:
        steps = study.steps_of(loop, Status.OK)[0] if study.has_horizon else PILOT_STEPS
        loop = from_pilot(loop, steps)
    return _equilibrium(loop, needs, study.end_of(loop))


def _equilibrium(loop: ClosedLoop, needs: Needs, end: Scalar | None) -> SharedEquilibrium:
    optimum = equilibrium_problem(loop, as_controlled=False, exact=needs.exact)
    if not needs.linearisation:
        return SharedEquilibrium(find_later(optimum, 0.0), None)
    resting = equilibrium_problem(loop, as_controlled=True, exact=needs.exact)
    if moving_signals(loop):
        first = find_later(optimum, 0.0) if needs.reference else None
        return SharedEquilibrium(first, linearise_at_levels(loop, resting, end))
    if not needs.reference:
        reference, rest = None, find_later(resting, 0.0)
    elif optimum.integers or (optimum.controller is None) != (resting.controller is None):
        reference, rest = find_later(optimum, 0.0), find_later(resting, 0.0)
    elif resting.controller or resting.sensitivity is None:
        reference = rest = find_later(resting, 0.0)
    elif at_top_level():
        reference, rest = find_later(optimum, 0.0), find_later(resting, 0.0)
    else:  # two trips through one call site
        both = lax.map(
            lambda flag: find_later(dataclasses.replace(resting, as_controlled=flag), 0.0),
            np.array([False, True]),
        )
        reference, rest = rows_of(both, 0), rows_of(both, 1)
    return SharedEquilibrium(reference, linearise(resting, rest, 0.0))


def shared_equilibrium(study: Study, example: Point) -> SharedEquilibrium:
    """For a study without `movers`. The programs are those of `equilibrium`; see `later`."""
    needs = study.needs
    if not (needs.reference or needs.linearisation):
        return SharedEquilibrium(None, None)
    loop = study.target.member(example)
    exact = needs.exact or (is_exact_at(loop, None, 0.0) if needs.linearisation else None)
    return _equilibrium(loop, needs._replace(exact=exact), study.end_of(loop))


def look_for_solutions(
    study: Study, dependencies: Dependencies, points: Sequence[Point]
) -> Callable[[], Study]:
    """Search from scattered starts, at those points. The function returned waits for that.

    It gives the study, with a pilot run for each point if there are several solutions.
    """
    needs, moving = study.needs, movers(study, dependencies)
    kinds = [True] * (needs.linearisation or study.has_final_radius) + [False] * needs.reference
    searches = []
    for loop in study.target.members(points if moving else points[: bool(kinds)], moving):
        is_shared = needs.linearisation and not moving and not needs.exact
        exact = is_exact_at(loop, None, 0.0) if is_shared else needs.exact
        for as_controlled in kinds:
            conditions = equilibrium_problem(loop, as_controlled=as_controlled, exact=exact)
            searches.append(look_for_others(conditions))
            if conditions.integers:
                continue
            if as_controlled and conditions.sensitivity is None and conditions.controller is None:
                break  # it rests at the optimum

    def wait() -> Study:
        if not any(differ() for differ in searches):
            return study
        return with_fields(study, needs=needs._replace(pilot=True))

    return wait


def _at_one_point(study: Study, values: Point) -> list[Results]:
    equilibrium = equilibrium_at(study, values)
    return [study(stage, values, equilibrium) for stage in study.stages]


at_one_point = Executable(_at_one_point, None)  # all that a study computes, to be traced


def movers(study: Study, dependencies: Dependencies) -> frozenset[str]:
    """The names for whose every value the study needs an equilibrium of its own."""
    if study.needs.pilot:
        return dependencies.everything
    if study.needs.linearisation:
        return dependencies.equilibrium
    return dependencies.optimum if study.needs.reference else frozenset()
