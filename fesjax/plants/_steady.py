"""A plant at rest."""

import abc
from typing import Protocol

from .._compile.programs import executable
from .._compile.watching import Part
from .._numerics.linalg import value_and_jacobian
from .._numerics.loops import undifferentiated
from .._numerics.types import Disturbance, Flag, Gain, Input, Output, State
from ._settling import Settled, on_another_branch, search, steady_state, with_wobble


class AbstractSteadyModel(Part):
    """p(u, w) with f(p, u, w) = 0, and h(u, w) = g(p, u, w).

    Work that depends on neither u nor w belongs in the constructor. A model with a closed form
    needs only `state` and `output`, and ignores `found`. One that has to search does so in `settle`
    alone, so that a program holds the search once however often it is differentiated.
    """

    def first_guess(self) -> State | None:
        """Where `settle` starts unless told otherwise, or None if it does not search."""
        return None

    def settle(
        self, u: Input, w: Disturbance, start: State | None = None, *, near: bool = False
    ) -> Settled | None:
        """Search for the steady state that `start` leads to. The result has no derivative.

        `near` says that `start` is itself a steady state, of a similar input.
        """
        return None

    @abc.abstractmethod
    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        """p(u, w), shape (nx,), or NaN, given what `settle` found at this point."""

    @abc.abstractmethod
    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        """h(u, w), shape (ny,)."""

    def linearised(self, u: Input, w: Disturbance, found: Settled | None) -> tuple[Output, Gain]:
        """h and ∇ᵤh, shape (ny, nu). The default differentiates `output`."""
        return value_and_jacobian(lambda u: self.output(u, w, found), u)

    def sensitivity(self, u: Input, w: Disturbance, found: Settled | None) -> Gain:
        """∇ᵤh alone."""
        return self.linearised(u, w, found)[1]

    def sensitivity_at(self, x: State, u: Input, w: Disturbance) -> Gain | None:
        """gᵤ - gₓ fₓ⁻¹ fᵤ at any x, if the model has a quicker way than a dense solve."""
        return None

    def rests_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag | bool:
        """Whether x is at rest under u and w, but on another branch than `found`."""
        return False


class Dynamics(Protocol):
    def dynamics(self, x: State, u: Input, w: Disturbance) -> State: ...

    def readout(self, x: State, u: Input, w: Disturbance) -> Output: ...


class SearchedSteadyModel(AbstractSteadyModel):
    plant: Dynamics
    guess: State
    scale: State | None

    def first_guess(self) -> State:
        return self.guess

    def settle(
        self, u: Input, w: Disturbance, start: State | None = None, *, near: bool = False
    ) -> Settled:
        return _settle(self, u, w, start, near)

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        assert found is not None
        return steady_state(lambda x: self.plant.dynamics(x, u, w), found)

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.plant.readout(self.state(u, w, found), u, w)

    def rests_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag:
        return on_another_branch(lambda x: self.plant.dynamics(x, u, w), found, x)


@executable()
def _settle(
    model: SearchedSteadyModel, u: Input, w: Disturbance, start: State | None, near: bool
) -> Settled:
    rate = with_wobble(model.plant.dynamics, u, w)
    return undifferentiated(lambda: search(rate, model.guess, model.scale, start, near))
