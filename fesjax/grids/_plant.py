"""A power flow as an algebraic plant, and the lags of its inverters."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arguments.checks import positive
from .._arguments.convert import as_array
from .._arguments.paths import derived
from .._arguments.status import Outcome
from .._numerics.structure import namespace
from .._numerics.types import Disturbance, Input, Output, State
from ..plants._algebraic import AbstractAlgebraicPlant
from ..plants._base import LinearPart
from ..plants._linear import AbstractLinearPlant, LinearSteadyModel
from ..plants._names import Names, as_names
from ..plants._settling import Settled
from ..plants._steady import AbstractSteadyModel
from ._readings import AbstractReading, reading
from ._solvers import AbstractSolver, Given, first_voltages
from ._steps import Steps
from ._tables import Stepped, Tables
from ._wiring import SetPoint, Wiring

_FIXED = "A grid's data are fixed when its plant is built. Vary its loads as disturbances."


@final
class GridPlant(AbstractAlgebraicPlant):
    """x holds the real parts of the nodes' voltages, and then the imaginary ones."""

    solver: AbstractSolver = derived(_FIXED)
    wiring: Wiring = derived(_FIXED)
    readings: tuple[AbstractReading, ...] = derived(_FIXED)
    steps: Steps | None = derived(_FIXED)
    guess: State  # type: ignore[misc]
    nominal: Disturbance  # type: ignore[misc]
    names: Names = eqx.field(static=True, repr=False)

    def __init__(
        self,
        tables: Tables,
        solver: AbstractSolver,
        inputs: Sequence[SetPoint],
        disturbances: Sequence[SetPoint | None],
        outputs: Sequence[str],
        buses: np.ndarray,
        stepped: Sequence[Stepped] = (),
    ) -> None:
        self.steps = Steps(tables, stepped) if stepped else None
        self.solver, self.wiring = solver, Wiring(tables, inputs, disturbances)
        self.readings, quantities = zip(
            *(reading(tables, output, buses) for output in outputs), strict=True
        )
        start = first_voltages(tables)
        self.guess = as_array("", np.r_[start.real, start.imag])
        self.nominal = as_array("", [setting.value if setting else 1.0 for setting in disturbances])
        labels = {
            "x": [f"{part} {node}" for part in ("re", "im") for node in range(len(start))],
            "u": [setting.quantity.name for setting in inputs] + [own.name for own in stepped],
            "y": [quantity.name for kind in quantities for quantity in kind],
            "w": [setting.quantity.name if setting else "load scale" for setting in disturbances],
        }
        sizes = {key: len(names) for key, names in labels.items()}
        self.names = as_names({**labels, "t": "time [s]"}, **sizes)

    def nominal_disturbance(self) -> Disturbance:
        return self.nominal

    @property
    def dense_size(self) -> int:
        return self.solver.dense_size

    def _given(self, u: Input, w: Disturbance) -> Given:
        given = self.wiring(u, w)
        if self.steps is None:
            return given
        return given._replace(change=self.steps(u[-len(self.steps.cubics) :]))

    def search(self, start: State, u: Input, w: Disturbance, follow: bool) -> Settled:
        solver, given, start = lax.stop_gradient((self.solver, self._given(u, w), start))
        return Settled(solver.search(given, start.reshape(2, -1), follow).ravel(), None)

    def solution(self, found: Settled, u: Input, w: Disturbance) -> State:
        return self.solver.attach(self._given(u, w), found.x.reshape(2, -1)).ravel()

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        given = self._given(u, w)
        return jnp.concatenate([reader(x.reshape(2, -1), given) for reader in self.readings])


@final
class Lags(AbstractLinearPlant):
    """lag · x' = u - x for each input, from its value in the source."""

    lag: Array
    start: State
    names: Names = eqx.field(static=True, repr=False)

    def check_values(self) -> Outcome:
        return positive(lag=self.lag)

    def first_state(self) -> State:
        return self.start

    def linear_part(self) -> LinearPart:
        rates = namespace(self.lag).eye(self.nx) / namespace(self.lag).asarray(self.lag)
        return LinearPart(-rates, rates, rates[:, :0], lambda u: u)

    def output(self, x: State, w: Disturbance) -> Output:
        return x

    def steady_model(self) -> AbstractSteadyModel:
        return LinearSteadyModel(jnp.eye(self.nx), jnp.eye(self.nx))
