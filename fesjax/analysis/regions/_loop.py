"""A loop as one formula, and the numbers at which it rests."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from ..._arguments.checks import modules_in
from ..._arguments.status import Status, as_code
from ..._compile.jax_internals import at_top_level, opened, users_rule
from ..._compile.programs import executable
from ..._compile.rewriting import all_equations
from ..._compile.signatures import to_host
from ..._kernel.call import in_kernel
from ..._kernel.formula import Formula
from ..._kernel.scalars import Unsupported
from ..._numerics.structure import placeholder
from ..._numerics.types import Vector
from ...controllers._model_sensitivity import ModelSensitivity
from ...problems._sets import AbstractSet
from ...signals._base import at_time
from ...signals._range import extremes
from ...simulation._delay import channels_of
from ...simulation._loop import ClosedLoop
from .._equilibrium import find_later
from .._equilibrium_problem import equilibrium_problem, rests_at_solutions
from .._finder import Equilibrium
from ..certificates._reading import Assumptions, Unprovable, require_float64, require_readable
from ._model_search import root_at, searching_model
from ._proof import LoopNumbers
from ._steps import Resting, input_sets, require_known_step, resting, step, with_equalities
from ._unknowns import MOST_UNKNOWNS, Unknowns

_MOST_STATES = 128  # for which `SLACK` covers three products of matrices


def read_loop(
    loop: ClosedLoop, assumed: Assumptions, *, at_start: bool = False
) -> tuple[Formula, LoopNumbers]:
    """About the point of rest that `equilibrium`'s search finds, or else roughly `at_start`."""
    _require_covered(loop, assumed)
    controller, fixed, numbers = to_host(_at_rest(loop, None if at_start else _found(loop)))
    if len(numbers.rest) > _MOST_STATES:
        raise Unprovable(f"the loop has over {_MOST_STATES} states")
    sizes = len(numbers.rest), len(numbers.w), MOST_UNKNOWNS
    equations = functools.partial(_equations, loop, controller, fixed)
    jaxpr, constants = opened(jax.make_jaxpr(equations)(*map(placeholder, sizes)))
    if name := next(filter(None, map(users_rule, all_equations(jaxpr))), None):
        raise Unprovable(f"the function {name} has a custom derivative rule")
    # Whole numbers may be indices, and stay. The others are read when the formula is evaluated.
    held = dict(zip(jaxpr.constvars, constants, strict=True))
    operands = {v: value for v, value in held.items() if _is_operand(value)}
    kept = {v: value for v, value in held.items() if v not in operands}
    opened_up = jaxpr.replace(constvars=list(kept), invars=[*jaxpr.invars, *operands])
    try:
        formula = Formula.of(core.ClosedJaxpr(opened_up, list(kept.values())))
    except Unsupported as refusal:
        raise Unprovable(f"the loop cannot be read in full, because {refusal}") from None
    return formula, numbers._replace(operands=list(operands.values()))


def _found(loop: ClosedLoop) -> Equilibrium:
    w = loop.disturbance.constant_value
    w = _range_of(loop)[0][: loop.plant.nw] if w is None else None
    search = functools.partial(find_later, equilibrium_problem(loop, w, as_controlled=True), 0.0)
    # Under a plain vmap, a search that fails would run all its nested loops to their ends.
    return (search() if at_top_level() else in_kernel(search)).point


def _is_operand(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer) or jnp.issubdtype(value.dtype, jnp.floating)


def _require_covered(loop: ClosedLoop, assumed: Assumptions) -> None:
    require_float64()
    require_readable(loop)
    require_known_step(loop.controller, loop.plant.nu)
    if loop.plant.nx > _MOST_STATES:
        raise Unprovable(f"the loop has over {_MOST_STATES} states")
    if channels := channels_of(loop.plant, loop.delay):
        has_none = loop.plant.dead_times() is None and (channels.delays == 0).all()
        assumed.require(has_none, "the loop has a dead time")
    if loop.plant.sample_time() is not None:
        raise Unprovable("the plant is discrete")
    models = [
        part.plant for part in modules_in(loop.controller) if isinstance(part, ModelSensitivity)
    ]
    if any(plant.algebraic.any() for plant in (loop.plant, *models)):
        raise Unprovable("the plant or its model has algebraic states")
    for name in ("disturbance", "noise"):
        if (signal := getattr(loop, name)) and jax.eval_shape(extremes, signal) is None:
            raise Unprovable(
                f"no bound on the {name} is known. Steps, sines and samples have one, and "
                "disturbance_bound can stand for any other signal"
            )


@executable()
def _range_of(loop: ClosedLoop) -> tuple[Vector, Vector]:
    """The middle of w and of the noise, and how far they are from it at most."""
    signals = [(loop.disturbance, loop.plant.nw), (loop.noise, loop.plant.ny)]
    least, most = jnp.hstack(
        [jnp.broadcast_to(extremes(own).T, (size, 2)).T for own, size in signals if own]  # type: ignore[union-attr]
    )
    middle = (least + most) / 2
    return middle, jnp.maximum(most - middle, middle - least)


@executable()
def _at_rest(loop: ClosedLoop, found: Equilibrium | None) -> tuple[Any, Resting, LoopNumbers]:
    controller: Any = at_time(loop.controller, 0.0)
    plant, (middle, spread) = loop.plant, _range_of(loop)

    def feasible(u: Array) -> Array:
        return controller.input(controller.init(u))

    u0, w = feasible(loop.u0), middle[: plant.nw]
    if (point := found) is None:
        y = plant.readout(loop.x0, u0, w)
        z = controller.problem.start(u0, y)
        point = Equilibrium(
            u0, y, loop.x0, w, controller.problem.multipliers(z, y), z, as_code(Status.OK)
        )
    fixed, model = resting(controller, point), searching_model(controller)
    rest = jnp.concatenate([point.x, point.u, fixed.memory])

    limits, scale = jnp.full((2, plant.nu), jnp.nan), plant.state_scale()
    if all(
        own.is_box for own in modules_in(input_sets(controller)) if isinstance(own, AbstractSet)
    ):
        limits = jnp.stack([feasible(jnp.full(plant.nu, end)) for end in (-np.inf, np.inf)])
    numbers = LoopNumbers(
        [],
        loop.tau,
        jnp.where(point.status == Status.OK, rest, jnp.nan),
        root_at(model, point.u, point.y) if model else jnp.zeros(0),
        middle,
        spread,
        (found is None) | middle[plant.nw :].any() | (not rests_at_solutions(loop)),
        limits,
        jnp.concatenate([loop.x0, u0]),
        jnp.full(plant.nx, jnp.nan) if scale is None else scale,
    )
    return with_equalities(controller), fixed, numbers


def _equations(
    loop: ClosedLoop, controller: Any, fixed: Resting, state: Vector, signals: Vector, v: Vector
) -> tuple[Vector, ...]:
    """In the order of `Results`."""
    plant, unknowns = loop.plant, Unknowns(v)
    x, u, memory = jnp.split(state, [plant.nx, plant.nx + plant.nu])
    w, noise = jnp.split(signals, [plant.nw])
    y = plant.readout(x, u, w)
    stepped = step(controller, fixed, unknowns, u, memory, y + noise if len(noise) else y)
    following = jnp.concatenate([x, stepped.u, stepped.memory])
    return plant.dynamics(x, u, w), following, stepped.first, stepped.pivots, *unknowns.systems
