"""The one table of what depends on which parts of a loop."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from ..analysis._equilibrium_problem import prior_of, relaxed, rests_at_solutions
from ..controllers._base import seeker_in
from ..controllers._predicting import predictors_in
from ..signals._base import signals_in
from ..signals._levels import is_endless, varying_in
from ..simulation._loop import ClosedLoop


class Dependencies(NamedTuple):
    """For each piece of work, the varied names for whose every value it must be done again."""

    period: frozenset[str]
    flow: frozenset[str]  # the discretised plant
    sizes: frozenset[str]  # the dead time in periods, and the rows of a governor
    signals: frozenset[str]
    optimum: frozenset[str]
    equilibrium: frozenset[str]  # where the loop rests, and the tangents there
    exactness: frozenset[str]  # whether the controller's sensitivity is the plant's
    everything: frozenset[str]

    @classmethod
    def of(cls, loop: ClosedLoop, reached: Mapping[str, Sequence[int]]) -> "Dependencies":
        """`reached` has the positions of the loop's leaves that each name changes."""
        leaves, structure = jax.tree.flatten(loop)
        parts = jax.tree.unflatten(structure, range(len(leaves)))

        def reaching(*read: PyTree) -> frozenset[str]:
            positions = set(jax.tree.leaves(read))
            return frozenset(name for name in reached if positions.intersection(reached[name]))

        model = parts.plant, parts.disturbance, parts.x0
        problem = sensitivity = parts.controller
        loop, whole = relaxed(loop), loop
        run = None if loop is whole else parts  # which decides at what levels it rests
        if rests_at_solutions(loop):  # then its gains do not move it
            seeker = seeker_in(parts.controller)
            problem, sensitivity = seeker.problem, seeker.sensitivity  # type: ignore[union-attr]
        # The search for the optimum asks no sensitivity that learns.
        asked = None if rests_at_solutions(loop) and prior_of(loop) is not None else sensitivity
        delayed = loop.plant.dead_times() and parts.plant
        # They say when the loop is linearised, and the period how far an endless one is followed.
        levels = varying_in((parts.disturbance, parts.controller))
        ahead = parts.tau if is_endless(levels) else None
        return cls(
            period=reaching(parts.tau),
            flow=reaching(parts.tau, parts.delay, parts.plant),
            sizes=reaching(parts.tau, parts.delay, delayed, predictors_in(parts.controller)),
            signals=reaching(signals_in(parts)),
            optimum=reaching(model, parts.u0, problem, asked),
            equilibrium=reaching(model, parts.u0, problem, sensitivity, levels, ahead, run),
            exactness=reaching(model, sensitivity),
            everything=frozenset(reached),
        )
