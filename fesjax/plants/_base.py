"""The interface that all plants share."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.checks import Checked
from .._arguments.convert import as_vector
from .._arguments.status import Outcome, Status
from .._compile.programs import executable
from .._numerics.types import (
    Disturbance,
    Gain,
    Input,
    Matrix,
    Numbers,
    Output,
    Scalar,
    State,
    Vector,
)
from ._angles import Turning, angles_of
from ._matrices import has_pole_at_rest
from ._names import Names
from ._steady import AbstractSteadyModel, SearchedSteadyModel

if TYPE_CHECKING:
    import diffrax


class Products(NamedTuple):
    """Terms M(u) x[rows] + W(u) w in the rates of x[rows]. `coupling(u)` gives M and W."""

    rows: np.ndarray
    coupling: Callable[[Input], tuple[Matrix, Matrix]]


class LinearPart(NamedTuple):
    """Dynamics of the form x' = A x + B drive(u) + Bw w, plus any `products`.

    The matrices may have a leading axis of independent blocks, which x and w then hold one after
    another, and which `drive(u)` has too.
    """

    A: Float[Array, "*blocks n n"]
    B: Float[Array, "*blocks n m"]
    Bw: Float[Array, "*blocks n q"]
    drive: Callable[[Input], Array]
    products: Products | None = None

    def by_block(self, vector: Vector) -> Array:
        """x or w with one row per block."""
        blocks = self.A.shape[:-2]
        return vector.reshape(*blocks, vector.size // (blocks[0] if blocks else 1))


class MovingPart(NamedTuple):
    """What an integrator has to advance: a `plant` whose states are x[rows].

    Its input is `inlet(x, u, w)` at the start of a period, and stays the same while u is held. It
    takes all of w, or none.
    """

    plant: "AbstractPlant"
    rows: slice = slice(None)
    inlet: Callable[[State, Input, Disturbance], Input] | None = None


class DeadTimes(NamedTuple):
    """Input i of `plant` is u[sources[i]], delayed by delays[i]."""

    plant: "AbstractPlant"
    sources: tuple[int, ...]
    delays: Float[Array, " channels"]


class AbstractPlant(Checked):
    """x' = f(x, u, w), y = g(x, u, w), with sizes `nx`, `nu`, `nw` and `ny`, and labels `names`.

    A subclass of your own needs `names`, `dynamics` and `output`; or `readout` instead of `output`,
    if y depends on u directly. The other methods tell fesjax what it can do faster or more surely.

    >>> class Lag(fes.AbstractPlant):
    ...     rate: jax.Array
    ...     @property
    ...     def names(self): return fes.protocols.Names.of(nx=1, nu=1, ny=1)
    ...     def dynamics(self, x, u, w): return u - self.rate * x
    ...     def output(self, x, w): return x
    >>> Lag(jnp.array(4.0)).sensitivity(0.0).tolist()
    [[0.25]]
    """

    names: eqx.AbstractVar[Names]

    @abc.abstractmethod
    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        """f(x, u, w), shape (nx,)."""

    def output(self, x: State, w: Disturbance) -> Output:
        """g(x, w), shape (ny,), of a plant without feedthrough."""
        if self.has_feedthrough:
            raise ValueError("This plant's output depends on u too. Call readout(x, u, w).")
        return self.readout(x, jnp.zeros(self.nu), w)

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        """g(x, u, w), shape (ny,)."""
        return self.output(x, w)

    @property
    def has_feedthrough(self) -> bool:
        """Whether y may depend on u directly. By default, whether the class defines `readout`."""
        return type(self).readout is not AbstractPlant.readout

    def __check_init__(self) -> None:
        kind = type(self)
        if kind.output is AbstractPlant.output and kind.readout is AbstractPlant.readout:
            raise TypeError(f"{kind.__name__} must define output(x, w) or readout(x, u, w).")

    def steady_model(self) -> AbstractSteadyModel:
        """The plant at rest. The default searches from the attribute `guess`, or from zero."""
        guess = as_vector("guess", getattr(self, "guess", 0.0), self.nx)
        angles = angles_of(self, getattr(self, "_periods", ()), guess, self.nu, self.nw)
        return SearchedSteadyModel(
            Turning(self, angles) if angles else self, guess, self.state_scale()
        )

    def first_state(self) -> State:
        """Where a loop starts unless it is given `x0`."""
        return as_vector("x0", 0.0, self.nx)

    def nominal_disturbance(self) -> Disturbance | None:
        """The w that counts wherever none is given, or None for zero."""
        return None

    @property
    def dense_size(self) -> int:
        """The side of the dense matrices that one run needs. A sweep sizes its chunks by it."""
        return self.nx

    @property
    def algebraic(self) -> np.ndarray:
        """For each state, whether `solved` sets it. Its entry of `dynamics` is then zero."""
        return np.zeros(self.nx, bool)

    def solved(self, x: State, u: Input, w: Disturbance, *, follow: bool = True) -> State:
        """x with its algebraic entries solved for, starting from their values; NaN if that fails.

        With `follow`, they are an earlier solution, and the new one must lie on the same branch.
        """
        return x

    def moving_part(self, w_is_constant: bool = False) -> MovingPart | None:
        """What needs an integrator, or None if nothing does."""
        return None if self.algebraic.all() else MovingPart(self)

    def dead_times(self) -> DeadTimes | None:
        """The plant behind its dead times, if it has any. The other methods leave them out."""
        return None

    def sample_time(self) -> Scalar | None:
        """dt of a discrete plant, whose `dynamics` are then (x⁺ - x) / dt. None if continuous."""
        return None

    def successor(self, x: State, u: Input, w: Disturbance) -> State:
        """x⁺ of a discrete plant, shape (nx,)."""
        if (dt := self.sample_time()) is None:
            raise ValueError("Only a discrete plant has a successor. Call dynamics(x, u, w).")
        return x + dt * self.dynamics(x, u, w)

    def state_scale(self) -> State | None:
        """The typical size of each state, or None to have it estimated."""
        return None

    def holding(self, u: Input) -> Callable[[State, Disturbance], State]:
        """f for one period, with the work that depends on u alone done once."""
        return lambda x, w: self.dynamics(x, u, w)

    def linear_part(self) -> LinearPart | None:
        """The matrices of linear or bilinear dynamics, which are then integrated exactly."""
        return None

    def as_linear(self) -> "AbstractPlant | None":
        """The same plant as a `LinearPlant`, if both f and g are linear."""
        return None

    def check_stable(self) -> Outcome:
        """Raise if the plant is known to be unstable at every input, as `check_values` does."""
        return Status.OK

    @property
    def is_linear(self) -> bool:
        """Whether both f and g are linear, so that the sensitivity is constant."""
        return False

    @property
    def nx(self) -> int:
        return len(self.names.x)

    @property
    def nu(self) -> int:
        return len(self.names.u)

    @property
    def ny(self) -> int:
        return len(self.names.y)

    @property
    def nw(self) -> int:
        return len(self.names.w)

    @property
    def term(self) -> "diffrax.ODETerm":
        """The dynamics for `diffrax.diffeqsolve`, with `args=(u, w)`.

        `w` is a vector, a function of time, or None for zero.
        """
        import diffrax

        if self.dead_times() or self.algebraic.any():
            raise ValueError("A plant with dead times or algebraic states is not an ODE.")
        if self.sample_time() is not None:
            raise ValueError("A discrete plant is not an ODE. Call successor(x, u, w).")
        return diffrax.ODETerm(_VectorField(self))

    def steady_state(self, u: Numbers, w: Numbers = None) -> State:
        """The x with f(x, u, w) = 0, shape (nx,); NaN if there is none."""
        return _at_rest(self, "state", *self._point(u, w))

    def steady_output(self, u: Numbers, w: Numbers = None) -> Output:
        """h(u, w) = g(steady_state(u, w), u, w), shape (ny,)."""
        return _at_rest(self, "output", *self._point(u, w))

    def sensitivity(self, u: Numbers, w: Numbers = None) -> Gain:
        """∇ᵤh(u, w) = gᵤ - gₓ fₓ⁻¹ fᵤ at the steady state, shape (ny, nu). It is differentiable."""
        return _at_rest(self, "sensitivity", *self._point(u, w))

    def _point(self, u: Numbers, w: Numbers) -> tuple[Input, Disturbance]:
        return as_vector("u", u, self.nu), as_vector("w", or_nominal(self, w), self.nw)


def or_nominal(plant: AbstractPlant, w: Numbers) -> Numbers:
    w = plant.nominal_disturbance() if w is None else w
    return 0.0 if w is None else w


@executable()
def _at_rest(plant: AbstractPlant, quantity: str, u: Input, w: Disturbance) -> Array:
    model = plant.steady_model()
    value = getattr(model, quantity)(u, w, model.settle(u, w))
    part = plant.linear_part()
    if not plant.is_linear or plant.algebraic.all() or part and part.A.ndim > 2:
        return value
    # A pole there may cancel, and the value is then a quotient of rounding errors.
    A = slopes_at(plant, jnp.zeros(plant.nx), u, w)[0]
    return jnp.where(has_pole_at_rest(A, plant.sample_time()), jnp.nan, value)


def slopes_at(
    plant: AbstractPlant, x: State, u: Input, w: Disturbance
) -> tuple[Matrix, Matrix, Matrix, Gain | None]:
    """A, B, C and D at one point, with the algebraic states eliminated."""
    if not plant.algebraic.any():
        A, B = jax.jacfwd(plant.dynamics, argnums=(0, 1))(x, u, w)
        D = jax.jacfwd(plant.readout, argnums=1)(x, u, w) if plant.has_feedthrough else None
        return A, B, jax.jacfwd(plant.readout)(x, u, w), D
    rows = np.flatnonzero(~plant.algebraic)

    def both(moving: State, u: Input) -> tuple[State, Output]:
        whole = plant.solved(x.at[rows].set(moving), u, w)
        return plant.dynamics(whole, u, w)[rows], plant.readout(whole, u, w)

    (A, B), (C, D) = jax.jacfwd(both, argnums=(0, 1))(x[rows], u)
    return A, B, C, D if plant.has_feedthrough else None


def rates_and_output(plant: AbstractPlant, point: Vector) -> Vector:
    """f and g as one vector, of x, u and w as one."""
    x, u, w = jnp.split(point, [plant.nx, plant.nx + plant.nu])
    return jnp.concatenate([plant.dynamics(x, u, w), plant.readout(x, u, w)])


class _VectorField(eqx.Module):
    plant: AbstractPlant

    def __call__(self, t: Numbers, x: State, args: tuple[Input, Any]) -> State:
        u, w = args
        value = w(t) if callable(w) else 0.0 if w is None else w
        return self.plant.dynamics(x, u, jnp.broadcast_to(value, (self.plant.nw,)))
