"""The equilibria of a study, computed at the outermost level at which their inputs vary."""

import dataclasses
import itertools

import numpy as np
from jax import lax

from .._compile.devices import Effort
from .._compile.jax_internals import at_top_level
from .._compile.programs import Executable
from .._numerics.loops import rows_of
from .._numerics.structure import inputs_in_use
from ..analysis._equilibrium import find_later, is_exact_at
from ..analysis._equilibrium_problem import equilibrium_problem, moves_rest
from ..analysis._tangents import linearise
from ..simulation._loop import ClosedLoop
from ._study import Needs, SharedEquilibrium, Study
from ._target import Point, Target


def equilibrium_at(study: Study, values: Point) -> SharedEquilibrium:
    needs = study.needs
    if not (needs.reference or needs.linearisation):
        return SharedEquilibrium(None, None)
    return _equilibrium(study.target.build(values), needs)


def _equilibrium(loop: ClosedLoop, needs: Needs) -> SharedEquilibrium:
    optimum = equilibrium_problem(loop, as_controlled=False, exact=needs.exact)
    if not needs.linearisation:
        return SharedEquilibrium(find_later(optimum, 0.0), None)
    resting = equilibrium_problem(loop, as_controlled=True, exact=needs.exact)
    if not needs.reference:
        reference, rest = None, find_later(resting, 0.0)
    elif (optimum.controller is None) != (resting.controller is None):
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


def _build_equilibrium(target: Target, needs: Needs, values: Point) -> SharedEquilibrium:
    return _equilibrium(target.build(values), needs)


_built_equilibrium = Executable(_build_equilibrium, Effort.LEAST)


def movers(study: Study, example: Point) -> set[str]:
    """The names whose values the equilibrium may depend on."""
    target, needs = study.target, study.needs
    if not (needs.reference or needs.linearisation):
        return set()
    if target.loop:
        return {name for name in example if moves_rest(target.loop, name)}
    # A function can hide a value in a closure, where only tracing finds it.
    return set(
        itertools.compress(
            sorted(example), inputs_in_use(_built_equilibrium.operations(target, needs, example))
        )
    )


def shared_equilibrium(study: Study, example: Point) -> SharedEquilibrium:
    """For a study without `movers`. For a loop, the programs are those of `equilibrium`."""
    target, needs = study.target, study.needs
    if not (needs.reference or needs.linearisation):
        return SharedEquilibrium(None, None)
    if target.loop:
        exact = is_exact_at(target.loop, None, 0.0) if needs.linearisation else None
        return _equilibrium(target.loop, needs._replace(exact=exact))
    return _built_equilibrium.later(target, needs, example)
