"""Plants with dead times of their own."""

from collections.abc import Callable, Sequence
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array

from .._arguments.checks import nonnegative
from .._arguments.convert import as_array, as_vector
from .._arguments.status import Outcome
from .._numerics.linalg import matmul
from .._numerics.structure import namespace
from .._numerics.types import Disturbance, Flag, Input, Matrix, Numbers, Output, Scalar, State
from ._angles import Angles
from ._base import AbstractPlant, DeadTimes
from ._linear import LinearPlant, as_one_block, in_rates
from ._names import Names
from ._per_output import PerOutput
from ._settling import Settled
from ._steady import AbstractSteadyModel


@final
class DelayedPlant(AbstractPlant):
    """Input i of `undelayed` is u[sources[i]], after entry i of the flattened `delays`."""

    undelayed: AbstractPlant
    delays: Array
    sources: tuple[int, ...] = eqx.field(static=True, repr=False)
    names: Names = eqx.field(static=True, repr=False)

    def check_values(self) -> Outcome:
        return nonnegative(delays=self.delays)

    def dead_times(self) -> DeadTimes:
        flat = namespace(self.delays).asarray(self.delays).ravel()
        return DeadTimes(self.undelayed, self.sources, flat)

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return self.undelayed.dynamics(x, u[np.array(self.sources)], w)

    def sample_time(self) -> Scalar | None:
        return self.undelayed.sample_time()

    def successor(self, x: State, u: Input, w: Disturbance) -> State:
        return self.undelayed.successor(x, u[np.array(self.sources)], w)

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        return self.undelayed.readout(x, u[np.array(self.sources)], w)

    def solved(self, x: State, u: Input, w: Disturbance, *, follow: bool = True) -> State:
        return self.undelayed.solved(x, u[np.array(self.sources)], w, follow=follow)

    @property
    def has_feedthrough(self) -> bool:
        return self.undelayed.has_feedthrough

    @property
    def algebraic(self) -> np.ndarray:
        return self.undelayed.algebraic

    @property
    def is_linear(self) -> bool:
        return self.undelayed.is_linear

    def first_state(self) -> State:
        return self.undelayed.first_state()

    def nominal_disturbance(self) -> Disturbance | None:
        return self.undelayed.nominal_disturbance()

    @property
    def dense_size(self) -> int:
        return self.undelayed.dense_size

    def check_stable(self) -> Outcome:
        return self.undelayed.check_stable()

    def steady_model(self) -> AbstractSteadyModel:
        return _DelayedModel(self.undelayed.steady_model(), self.sources)


class _DelayedModel(AbstractSteadyModel):
    undelayed: AbstractSteadyModel
    sources: tuple[int, ...] = eqx.field(static=True)

    def first_guess(self) -> State | None:
        return self.undelayed.first_guess()

    def settle(
        self, u: Input, w: Disturbance, start: State | None = None, *, near: bool = False
    ) -> Settled | None:
        return self.undelayed.settle(u[np.array(self.sources)], w, start, near=near)

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        return self.undelayed.state(u[np.array(self.sources)], w, found)

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.undelayed.output(u[np.array(self.sources)], w, found)

    def rests_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag | bool:
        return self.undelayed.rests_elsewhere(found, x, u[np.array(self.sources)], w)

    def angles(self) -> Angles | None:
        return self.undelayed.angles()

    def neutral_modes(self, found: Settled | None) -> Matrix | None:
        return self.undelayed.neutral_modes(found)


def behind(
    plant: AbstractPlant, delays: Numbers, sources: Sequence[int], inputs: tuple[str, ...]
) -> DelayedPlant:
    names = plant.names._replace(u=inputs)
    return DelayedPlant(
        undelayed=plant,
        delays=as_array("delays", delays),
        sources=tuple(map(int, sources)),
        names=names,
    )


def with_delays(plant: AbstractPlant, delays: Numbers) -> AbstractPlant:
    """`delays` is a number, one per input, or for a linear plant one per output and input."""
    delays, (ny, nu) = as_array("delays", delays), (plant.ny, plant.nu)
    if delays.shape in ((), (nu,)):
        return behind(plant, as_vector("delays", delays, nu), range(nu), plant.names.u)
    if delays.shape != (ny, nu):
        raise ValueError(
            f"delays must be one number, or have shape (nu,) or (ny, nu) = {ny, nu}, but has "
            f"shape {delays.shape}."
        )
    if in_rates(plant) is None:
        raise ValueError("Only a linear plant can have other dead times for each output.")
    return behind(PerOutput(plant, range(ny)), delays, [*range(nu)] * ny, plant.names.u)


def linear_without_delays(plant: AbstractPlant) -> LinearPlant | None:
    """As `as_one_block`, with any dead times left out."""
    if (dead := plant.dead_times()) is None:
        return as_one_block(plant)
    if (linear := as_one_block(dead.plant)) is None:
        return None
    xp, picks = namespace(linear), np.eye(plant.nu)[list(dead.sources)]
    times: Callable = np.matmul if xp is np else matmul
    B, D = (None if m is None else times(xp.asarray(m), picks) for m in (linear.B, linear.D))
    return LinearPlant(linear.A, B, linear.C, linear.Bw, linear.Dw, names=plant.names, D=D)
