"""Whether a loop is proven stable at its own period, as a metric."""

from collections.abc import Iterable, Sequence
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arguments.convert import as_array
from ..._numerics.structure import is_traced
from ..._numerics.types import Flag, Numbers
from ..._warn import warn
from ...plants._base import AbstractPlant
from ...simulation._loop import ClosedLoop
from .._equilibrium import find
from .._equilibrium_problem import equilibrium_problem
from .._finder import Equilibrium
from ._algebra import as_constants
from ._condition import Multipliers, plain_multipliers, storage_for, vertex_of
from ._parts import Curvature, ProjectedStep, read_plant, read_step
from ._reading import Assumptions, Unprovable, require_float64, require_readable
from ._sampled import Copies, SampledLoop, in_units, own_units, side_by_side


@final
class Certified(eqx.Module):
    """1 if the loop is proven globally stable at its own τ, and else 0. `"certified"` is this.

    The proof holds from any start and whichever limits bind. It needs no run, and has no slope.
    A 0 does not say that the loop is unstable. `certify` gives the reason, and lists what can be
    proven. It also searches more multipliers, so it may prove a loop that gets 0 here.

    Args:
        plants, gain_error, curvature: As in `certify`.

    >>> axes = {"tau": [1.0, 2.0, 5.0]}
    >>> fes.sweep(fes.scenarios.siso(), axes, metrics="certified").certified.values.tolist()
    [0.0, 1.0, 1.0]
    """

    plants: tuple[AbstractPlant, ...]
    gain_error: tuple[tuple[float, ...], ...] | float = eqx.field(static=True)
    curvature: Curvature | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        plants: Sequence[AbstractPlant] = (),
        gain_error: Numbers = 0.0,
        curvature: Curvature | None = None,
    ) -> None:
        self.plants = tuple(plants) if isinstance(plants, Iterable) else (plants,)
        for plant in self.plants:
            if not isinstance(plant, AbstractPlant):
                raise TypeError(f"plants must hold fesjax plants, but one is {plant!r:.80}.")
        errors = np.asarray(as_array("gain_error", gain_error), float)
        if errors.ndim not in (0, 2) or not np.all((errors >= 0) & np.isfinite(errors)):
            raise ValueError(
                "gain_error must be a number or a matrix (ny, nu), finite and not negative, but "
                f"is {gain_error!r:.80}."
            )
        self.gain_error = tuple(map(tuple, errors.tolist())) if errors.ndim else float(errors)
        self.curvature = None
        if curvature is not None:
            ends = np.asarray(as_array("curvature", curvature), float)
            if ends.shape != (2,) or not (0 <= ends[0] <= ends[1] < np.inf and ends[1] > 0):
                raise ValueError(
                    f"curvature must be (m, L) with 0 <= m <= L, but is {curvature!r:.80}."
                )
            self.curvature = float(ends[0]), float(ends[1])

    def __call__(self, loop: ClosedLoop) -> Array:
        assumed, errors = Assumptions(), errors_of(self, loop)
        try:
            with np.errstate(all="ignore"):
                copies, step = read_family(self, loop, bool(errors.any()), assumed)
                sampled = copies.under(step, errors)
                is_proven = _any_proof(in_units(sampled, *own_units(sampled)))
        except Unprovable as failure:
            warn(f"Nothing is certified: {failure}.")
            return jnp.zeros(())
        return jnp.asarray(is_proven & assumed.hold, float)


def errors_of(claim: Certified, loop: ClosedLoop) -> np.ndarray:
    shape = loop.plant.ny, loop.plant.nu
    if (given := np.shape(claim.gain_error)) not in ((), shape):
        raise ValueError(f"gain_error must be a number or have shape {shape}, but has {given}.")
    return np.broadcast_to(claim.gain_error, shape)


def read_family(
    claim: Certified, loop: ClosedLoop, per_input: bool, assumed: Assumptions
) -> tuple[Copies, ProjectedStep]:
    """The loop's own plant beside those of the claim, and the controller."""
    nu, ny = loop.plant.nu, loop.plant.ny
    for plant in claim.plants:
        if (plant.nu, plant.ny) != (nu, ny):
            raise ValueError(
                f"Each of plants must have {nu} inputs and {ny} outputs like the loop's, but one "
                f"has {plant.nu} and {plant.ny}."
            )
    require_float64()
    require_readable(loop, *claim.plants)
    models = [read_plant(plant, loop.delay, assumed) for plant in (loop.plant, *claim.plants)]
    rest = first_rest(loop).y if claim.curvature else None
    step = read_step(loop.controller, nu, ny, assumed, claim.curvature, rest)
    if len(step.shared):
        raise Unprovable("the test at one period does not cover a game's shared limits")
    return side_by_side(models, as_constants(loop.tau), nu, loop.history, per_input, assumed), step


def first_rest(loop: ClosedLoop) -> Equilibrium:
    return find(equilibrium_problem(loop, as_controlled=True), 0.0).point


def holds_throughout(loop: SampledLoop, multipliers: Multipliers, rate: float = 1.0) -> bool:
    """At every vertex of a known loop."""
    return all(storage_for(vertex_of(loop, i), multipliers, rate)[1] for i in range(len(loop.F)))


def _any_proof(loop: SampledLoop) -> Flag | bool:
    candidates = plain_multipliers(loop)
    if not is_traced(loop):
        return any(holds_throughout(loop, multipliers) for multipliers in candidates)

    def holds(multipliers: Multipliers) -> Flag:
        def at_vertex(own: tuple[Array, Array]) -> Flag:
            return storage_for(loop._replace(F=own[0], Y=own[1]), multipliers)[1]

        return lax.map(at_vertex, (loop.F, loop.Y)).all()

    return lax.map(holds, jax.tree.map(lambda *rows: np.stack(rows), *candidates)).any()
