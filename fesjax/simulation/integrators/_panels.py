"""The state within a stretch of time, at the nodes of panels whose lengths the caller chooses."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from ..._numerics.expm import BOTTOM, doubled, doublings
from ..._numerics.linalg import at, matvec, power_of_two
from ..._numerics.lobatto import NODES, AtNodes
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.types import Input, Scalar, State
from ...plants._base import AbstractPlant, LinearPart
from ...signals._base import AbstractSignal, formula_at
from ._base import AbstractIntegrator, rates_under
from ._collocation import Collocation
from ._explicit import Adaptive, FixedStep, method_of, steps_of
from ._exponential import Exponential, joint_matrix, joint_state
from ._sizes import Sizes, longest_step
from ._steps import looks_stiff


def deepest() -> int:
    """No panel is shorter than a stretch that has been halved so often."""
    return int(by_precision(36, 18))


class Panel(NamedTuple):
    nodes: AtNodes
    memory: PyTree  # for the next panel
    rounding: State  # by how much the nodes may scatter about a smooth curve
    squared_error: Scalar | float = 0.0  # against the integrator's tolerance
    status: Outcome = Status.OK


class Course(NamedTuple):
    """A stretch. `panel(start, end, x, memory)` takes fractions of it, after `fitted` has."""

    panel: Callable[[Scalar, Scalar, State, PyTree], Panel]
    memory: PyTree = None
    first: Scalar | float = 1.0
    longest: Callable[[PyTree], Scalar | float] = lambda memory: 1.0
    fitted: Callable[[Scalar], Scalar] = lambda size: size


class Panels:
    """A way to follow a plant's state. This base serves one with nothing to integrate."""

    max_steps, exhausted = 65536, Status.MAX_STEPS
    # Whether they are the integrator's own steps, which resolve x and can stand in for its flow.
    are_steps = False

    def prepare(self, length: Scalar) -> PyTree:
        """The work that is the same for all stretches of this length."""
        return None

    def course(self, prepared: PyTree, x: State, u: Input, t0: Scalar, length: Scalar) -> Course:
        return Course(lambda *_: Panel(jnp.zeros((len(NODES), 0)), None, jnp.zeros(0)))


class _ByFlow(Panels):
    """Any integrator's flow, from node to node."""

    def __init__(
        self, integrator: AbstractIntegrator, plant: AbstractPlant, disturbance: AbstractSignal
    ) -> None:
        self.integrator, self.plant, self.disturbance = integrator, plant, disturbance

    def course(self, prepared: PyTree, x: State, u: Input, t0: Scalar, length: Scalar) -> Course:
        rate = rates_under(self.plant, u, self.disturbance)(t0)
        step = length * longest_step(rate, x, t0, length)
        sizes = Sizes(self.plant, self.disturbance, True)(rate, x, t0, length, step)

        def panel(start: Scalar, end: Scalar, x: State, memory: None) -> Panel:
            def onward(carry: tuple[State, Array], gap: tuple[Scalar, Scalar]) -> PyTree:
                (x, status), (t, h) = carry, gap
                x1, outcome = self.integrator.flow(self.plant, self.disturbance, h)(x, u, t, t + h)
                x1 = jnp.where(t + h > t, x1, x + h * rate(t, x))  # it may skip an empty gap
                return (x1, as_code(first_failure(status, jnp.where(t + h > t, outcome, 0)))), x1

            h, nodes = (end - start) * length, NODES.astype(x.dtype)
            gaps = t0 + start * length + h * nodes[:-1], h * np.diff(nodes)
            (_, status), later = lax.scan(onward, (x, as_code(Status.OK)), gaps)
            rounding = by_precision(1e-9, 1e-5) * jnp.maximum(sizes, jnp.abs(x))
            return Panel(jnp.vstack([x, later]), None, rounding, status=status)

        return Course(panel)


class _BySteps(Panels):
    """Each panel is one step of the integrator, with its dense output."""

    def __init__(
        self,
        method: Adaptive | FixedStep,
        plant: AbstractPlant,
        disturbance: AbstractSignal,
        *,
        fewest: int | None = None,
        max_steps: int = 65536,
    ) -> None:
        self.steps = steps_of(method, plant, disturbance)
        self.method, self.gives_up = (
            method_of(method, self.steps),
            getattr(method, "_gives_up", False),
        )
        self.exhausted = Status.NOT_RUN if self.gives_up else Status.MAX_STEPS
        self.plant, self.disturbance, self.fewest = plant, disturbance, fewest
        self.max_steps, self.are_steps = max_steps, True

    def course(self, prepared: PyTree, x: State, u: Input, t0: Scalar, length: Scalar) -> Course:
        steps, rate = self.steps, rates_under(self.plant, u, self.disturbance)(t0)
        stretch = self.method.over(rate, x, t0, length)

        is_refused = self.gives_up and looks_stiff(stretch.first_longest)

        def panel(start: Scalar, end: Scalar, x: State, memory: PyTree) -> Panel:
            points, memory, ratio, status = stretch.step(
                start, end, steps.split(x), memory, NODES[1:-1]
            )
            nodes = jnp.stack([x, *map(steps.join, points)])
            status = first_failure(fail_if(is_refused, Status.NOT_RUN), status)
            return Panel(nodes, memory, 16 * epsilon() * jnp.abs(x), ratio, status)

        if fewest := self.fewest:
            return Course(panel, stretch.memory, 1 / fewest, lambda _: (1 + 1e-6) / fewest)
        # As `Adaptive` starts, where these steps stand in for its own.
        first = stretch.first_longest / (4 if self.plant.linear_part() is None else 1)
        return Course(panel, stretch.memory, first, stretch.longest)


class _ByExponentials(Panels):
    """Exact for a linear plant, stiff or not. Each panel is the stretch, halved some times."""

    def __init__(self, part: LinearPart, nw: int, disturbance: AbstractSignal) -> None:
        self.part, self.nw, self.disturbance = part, nw, disturbance

    def prepare(self, length: Scalar) -> Array:
        """exp(Jt) - I by level and node, in the rows of x."""
        (A, B, Bw, *_), n = self.part, self.part.A.shape[-1]
        joint = joint_matrix(A, B, Bw, formula_at(self.disturbance, jnp.zeros(())))
        change = jnp.stack([joint * (length * 2.0**-BOTTOM * float(node)) for node in NODES[1:]])
        return doublings(doubled, change, deepest() + 1, lambda change: change[..., :n, :])

    def course(self, prepared: Array, x: State, u: Input, t0: Scalar, length: Scalar) -> Course:
        piece = formula_at(self.disturbance, t0)

        def panel(start: Scalar, end: Scalar, x: State, memory: None) -> Panel:
            level = jnp.clip(jnp.round(-jnp.log2(end - start)), 0, deepest()).astype(jnp.int32)
            changes = at(prepared, level)
            joint = joint_state(self.part, x, u, piece.moved_to(t0 + start * length), self.nw)
            nodes = jnp.stack([x, *(x + matvec(change, joint).ravel() for change in changes)])
            terms = jnp.abs(x) + matvec(jnp.abs(changes[-1]), jnp.abs(joint)).ravel()
            return Panel(nodes, None, 16 * epsilon() * terms)

        return Course(panel, fitted=power_of_two)


def panels_of(
    integrator: AbstractIntegrator, plant: AbstractPlant, disturbance: AbstractSignal
) -> Panels:
    if isinstance(integrator, Adaptive):
        return _BySteps(integrator, plant, disturbance, max_steps=integrator.max_steps)
    if isinstance(integrator, FixedStep):
        most = max(65536, 4 * integrator.steps)
        return _BySteps(integrator, plant, disturbance, fewest=integrator.steps, max_steps=most)
    if not isinstance(integrator, Exponential | Collocation):
        return _ByFlow(integrator, plant, disturbance)
    part = plant.linear_part()
    if part and not part.products and disturbance.has_formula:
        return _ByExponentials(part, plant.nw, disturbance)
    return _BySteps(Adaptive(stiff=False), plant, disturbance)
