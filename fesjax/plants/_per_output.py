"""A linear plant with inputs of its own for each output, as a matrix of dead times needs it."""

from collections.abc import Sequence
from typing import cast, final

import equinox as eqx
import jax
import numpy as np
import scipy  # which imports its packages on first use

from .._arguments.checks import require
from .._arguments.paths import derived, derived_again
from .._arguments.status import Outcome
from .._compile.signatures import with_fields
from .._numerics.structure import is_traced, namespace, reached_from
from .._numerics.types import Disturbance, Input, Numbers, Output, Scalar, State
from ._base import AbstractPlant, LinearPart
from ._linear import LinearPlant, in_rates
from ._names import Names
from ._steady import AbstractSteadyModel


@final
class PerOutput(AbstractPlant):
    """Each of the `outputs` has copies of the states that it sees.

    Paths and attributes reach the plant's own matrices, which the copies follow.
    """

    _wrapped: AbstractPlant
    _outputs: tuple[int, ...] = eqx.field(static=True, repr=False)
    _states: tuple[tuple[int, ...], ...] = eqx.field(static=True, repr=False)  # of each output
    _copies: LinearPlant = derived("Change the plant's own matrices.")

    def __init__(self, plant: AbstractPlant, outputs: Sequence[int]) -> None:
        self._wrapped, self._outputs = plant, tuple(outputs)
        self._states = _seen_states(*self._matrices()[1:])
        self._copies = self._copied()

    def _matrices(self) -> tuple[LinearPlant, Numbers, Numbers]:
        plant = cast(LinearPlant, in_rates(self._wrapped))
        xp = namespace(plant)
        return plant, xp.asarray(plant.A), xp.asarray(plant.C)[list(self._outputs), :]

    def _copied(self) -> LinearPlant:
        plant, A, C = self._matrices()
        xp, kept = namespace(plant), [np.array(states, int) for states in self._states]
        diagonal = scipy.linalg.block_diag if xp is np else jax.scipy.linalg.block_diag
        B, Bw, rows = xp.asarray(plant.B), xp.asarray(plant.Bw), np.array(self._outputs)
        labels = {
            "x": [plant.names.x[state] for states in kept for state in states],
            "y": [plant.names.y[row] for row in rows],
        }
        return LinearPlant(
            diagonal(*(A[np.ix_(states, states)] for states in kept)),
            diagonal(*(B[states] for states in kept)),
            diagonal(*(C[i, states][None] for i, states in enumerate(kept))),
            xp.vstack([Bw[states] for states in kept]),
            xp.asarray(plant.Dw)[rows],
            names={"w": plant.names.w, "t": plant.names.t}
            | {key: names for key, names in labels.items() if len(set(names)) == len(names)},
            D=None if plant.D is None else diagonal(*xp.asarray(plant.D)[rows, None]),
        )

    def check_values(self) -> Outcome:
        _, A, C = self._matrices()
        seen = np.array([np.isin(np.arange(len(A)), states) for states in self._states], bool)
        unseen_causes = (seen[:, :, None] & ~seen[:, None, :]).any(axis=0)
        return require(
            ((C == 0) | seen).all() & ((A == 0) | ~unseen_causes).all(),
            lambda: (
                "An entry of A or C that was zero now lets an output see another state, which "
                "changes the size of a plant with a dead time per output. Build it again."
            ),
        )

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._wrapped, name)

    @property  # type: ignore[misc]
    def names(self) -> Names:  # type: ignore[override]
        return self._copies.names

    @property
    def has_feedthrough(self) -> bool:
        return self._copies.has_feedthrough

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        return self._copies.readout(x, u, w)

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return self._copies.dynamics(x, u, w)

    @property
    def is_linear(self) -> bool:
        return True

    def check_stable(self) -> Outcome:
        return self._wrapped.check_stable()

    def sample_time(self) -> Scalar | None:
        return self._wrapped.sample_time()

    def linear_part(self) -> LinearPart | None:
        return self._copies.linear_part() if self.sample_time() is None else None

    def as_linear(self) -> LinearPlant | None:
        return self._copies if self.sample_time() is None else None

    def steady_model(self) -> AbstractSteadyModel:
        return self._copies.steady_model()


@in_rates.register
def _in_rates(plant: PerOutput) -> LinearPlant:
    return plant._copies


@derived_again.register
def _copied_again(plant: PerOutput, before: PerOutput) -> PerOutput:
    return with_fields(plant, _copies=plant._copied())


def _seen_states(A: Numbers, C: Numbers) -> tuple[tuple[int, ...], ...]:
    """For each output. Those that none sees go with the first, since they may be unstable."""
    if is_traced(A, C):
        return (tuple(range(len(A))),) * len(C)
    seen = reached_from(C != 0, A != 0)
    seen[0] |= reached_from(np.asarray(~seen.any(axis=0)), A != 0)
    return tuple(tuple(np.flatnonzero(states).tolist()) for states in seen)
