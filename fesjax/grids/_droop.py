"""The local control of inverters that feedback optimisation is compared with."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.checks import at_most_one, nonnegative, require
from .._arguments.convert import as_count, as_scalar, as_vector
from .._arguments.paths import absent
from .._arguments.status import Outcome, first_failure
from .._numerics.linalg import clip
from .._numerics.structure import namespace
from .._numerics.types import Input, Numbers, Output, Scalar, Time
from ..controllers._base import AbstractController
from ..controllers._step_limit import as_max_step, check_max_step, limited
from ..problems._nlp import NLP


@final
class VoltVar(AbstractController):
    """A volt-var droop: each inverter sets its q by its own voltage, and feeds in all that it can.

    q is at its upper bound below the curve's first voltage, zero between the middle two, and at its
    lower bound above the last, with straight lines between. u holds all p and then all q.

    Args:
        problem: An `NLP`. Its `inputs`, a `Box` or a `Capability`, give the bounds. Its cost and
            its limits on y judge the runs, but do not steer.
        measured: For each inverter, the index of its voltage in y.
        curve: Four rising voltages, in p.u.
        gamma: The share of the way to the curve that each step goes, from 0 to 1.
        max_step: As in `ProximalGradient`.

    >>> problem = fes.NLP(lambda y, u: u @ u, fes.Box([0, -0.3], [1, 0.3]))
    >>> droop = fes.grids.VoltVar(problem, [0])
    >>> droop.step(droop.init([0, 0]), [1.1]).tolist()
    [1.0, -0.3]
    """

    problem: NLP
    curve: Float[Array, " 4"]
    gamma: Scalar
    measured: tuple[int, ...] = eqx.field(static=True)
    max_step: Array | None = absent(np.inf)

    def __init__(
        self,
        problem: NLP,
        measured: Sequence[int],
        curve: Numbers = (0.92, 0.98, 1.02, 1.08),
        gamma: Numbers = 1.0,
        *,
        max_step: Numbers = None,
    ) -> None:
        self.problem = problem
        self.measured = tuple(as_count("measured", bus, 0) for bus in measured)
        if problem.inputs.size != 2 * len(self.measured):
            raise ValueError(
                f"The inputs must bound p and q of {len(self.measured)} inverters, entry by entry."
            )
        self.curve, self.gamma = as_vector("curve", curve, 4), as_scalar("gamma", gamma)
        self.max_step = as_max_step(max_step)

    def check_values(self) -> Outcome:
        xp = namespace(self.curve)
        first, dead, last = xp.diff(xp.asarray(self.curve))
        return first_failure(
            require((first > 0) & (dead >= 0) & (last > 0), lambda: "curve must rise."),
            nonnegative(gamma=self.gamma),
            at_most_one(gamma=self.gamma),
            check_max_step(self.max_step),
        )

    def init(self, u0: Input) -> Input:
        return self.problem.inputs.at(0.0).project(as_vector("u0", u0, 2 * len(self.measured)))

    def step(self, state: Input, y: Output, t: Time = 0.0) -> Input:
        inputs, y = self.problem.inputs.at(t), as_vector("y", y)
        if max(self.measured) >= len(y):
            raise ValueError(
                f"measured has the index {max(self.measured)}, but y has {len(y)} entries."
            )
        bounds = inputs.entry_bounds() or (-np.inf, np.inf)
        lower, upper = (jnp.broadcast_to(bound, state.shape).reshape(2, -1) for bound in bounds)
        v, (lowest, low, high, highest) = y[np.array(self.measured)], self.curve
        raising = upper[1] * clip((low - v) / (low - lowest), 0, 1)
        lowering = lower[1] * clip((v - high) / (highest - high), 0, 1)
        q = raising + lowering
        target = inputs.project(state + self.gamma * (jnp.concatenate([upper[0], q]) - state))
        return limited(inputs, state, target, self.max_step)

    def input(self, state: Input) -> Input:
        return state
