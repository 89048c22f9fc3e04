"""A plant at rest."""

import abc
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .._compile.programs import executable
from .._compile.watching import Part
from .._numerics.linalg import matmul, matvec, value_and_jacobian
from .._numerics.loops import undifferentiated
from .._numerics.precision import by_precision
from .._numerics.types import Disturbance, Flag, Gain, Input, Matrix, Output, State
from ._angles import Angles, Dynamics, Turning
from ._settling import Settled, on_another_branch, search, steady_state, with_perturbation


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

    def neutral_modes(self, found: Settled | None) -> Matrix | None:
        """The projector, (nx, nx), on the modes that neither grow nor decay, if there may be any.

        They must be conserved, or else not show in y. The spectral radius leaves them out.
        """
        return None

    def angles(self) -> Angles | None:
        """The moves of x that change nothing, if there may be any."""
        return None


class _Factors(NamedTuple):
    inverse: Matrix
    neutral: Matrix


def _plain(found: Settled) -> Settled:
    return Settled(found.x, found.inverse.inverse)


class SearchedSteadyModel(AbstractSteadyModel):
    plant: Dynamics
    guess: State
    scale: State | None

    def first_guess(self) -> State:
        return self.guess

    def angles(self) -> Angles | None:
        return self.plant.angles if isinstance(self.plant, Turning) else None

    def settle(
        self, u: Input, w: Disturbance, start: State | None = None, *, near: bool = False
    ) -> Settled:
        return _settle(self, u, w, start, near)

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        assert found is not None
        return steady_state(lambda x: self.plant.dynamics(x, u, w), _plain(found))

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.plant.readout(self.state(u, w, found), u, w)

    def rests_elsewhere(self, found: Settled, x: State, u: Input, w: Disturbance) -> Flag:
        if angles := self.angles():
            x = found.x + angles.without_turns(x - found.x, angles.periods)
        # It makes no other branch that a mode which y does not show, such as a queue, is elsewhere.
        level = found.x + (x - found.x - matvec(self.neutral_modes(found), x - found.x))
        y, without = (self.plant.readout(at, u, w) for at in (x, level))
        x = jnp.where(jnp.allclose(y, without, by_precision(1e-9, 1e-5), 0), level, x)
        return on_another_branch(lambda x: self.plant.dynamics(x, u, w), _plain(found), x)

    def neutral_modes(self, found: Settled | None) -> Matrix:
        assert found is not None
        return found.inverse.neutral


@executable(optimised=True)
def _settle(
    model: SearchedSteadyModel, u: Input, w: Disturbance, start: State | None, near: bool
) -> Settled:
    def settle() -> Settled:
        rate = with_perturbation(model.plant.dynamics, u, w)
        found, neutral = search(rate, model.guess, model.scale, start, near)
        origin = model.guess if start is None else start
        if angles := model.angles():  # the search may have slipped by some turns
            found = found._replace(
                x=origin + angles.without_turns(found.x - origin, angles.declared)
            )
        x, inverse = lax.cond(
            eqxi.unvmap_any(neutral.any()),
            lambda: _if_determined(model.plant, found, neutral, origin, u, w),
            lambda: found,
        )
        return Settled(x, _Factors(inverse, neutral))

    return undifferentiated(settle)


def _if_determined(
    plant: Dynamics, found: Settled, neutral: Matrix, start: State, u: Input, w: Disturbance
) -> Settled:
    """NaN if y shows a neutral mode that has moved on the way, since y then depends on that way.

    If it would move under another u, as an integrator at rest does, only the derivatives are NaN.
    """
    x, inverse = found
    C, B = jax.jacfwd(plant.readout)(x, u, w), jax.jacfwd(plant.dynamics, argnums=1)(x, u, w)
    sizes = jnp.abs(x) + jnp.abs(start)
    terms = matvec(jnp.abs(C), matvec(jnp.abs(neutral), sizes) + sizes)
    moved = jnp.abs(matvec(C, matvec(neutral, x - start))) > by_precision(1e-6, 1e-3) * terms
    drift = matmul(matmul(C, inverse), matmul(neutral, B))
    terms = matmul(matmul(jnp.abs(C), jnp.abs(inverse)), jnp.abs(B))
    drifts = jnp.abs(drift) > by_precision(1e-9, 1e-4) * terms
    return Settled(jnp.where(moved.any(), jnp.nan, x), jnp.where(drifts.any(), jnp.nan, inverse))
