"""The sensitivity of a model of the plant."""

from collections.abc import Callable
from typing import Any, TypeAlias, cast, final

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arguments.checks import finite
from .._arguments.convert import as_vector
from .._arguments.functions import result_shape
from .._arguments.parametric import as_function
from .._arguments.paths import derived_again, following
from .._arguments.status import Outcome
from .._compile.programs import executable
from .._compile.signatures import with_fields
from .._numerics.linalg import matmul
from .._numerics.loops import rows_of
from .._numerics.scaling import is_singular
from .._numerics.solve import inverse_and_sign, solve, solve_with
from .._numerics.structure import known_equal
from .._numerics.types import Disturbance, Gain, Input, Output, State
from ..plants._base import AbstractPlant, or_nominal, slopes_at
from ..plants._steady import AbstractSteadyModel
from ..signals._base import at_time
from ._base import AbstractController, seeker_in
from ._sensitivity import AbstractSensitivity, require_shape

Assumption: TypeAlias = Disturbance | Callable[[Output], Disturbance]
StateEstimate: TypeAlias = Callable[[Output], State]


class _AbstractModel(AbstractSensitivity):
    plant: eqx.AbstractVar[AbstractPlant]
    w: eqx.AbstractVar[Assumption]
    state: eqx.AbstractVar[StateEstimate | None]

    def is_memoryless(self, nu: int) -> bool:
        return True

    @property
    def is_constant(self) -> bool:
        return self.plant.is_linear

    def is_exact_for(self, plant: AbstractPlant, w: Disturbance) -> bool:
        same_point = self.state is None and known_equal(self.w, w)
        return known_equal(self.plant, plant) and (plant.is_linear or same_point)

    def count_inputs(self) -> int:
        return self.plant.nu

    def count_outputs(self, nu: int) -> int:
        return self.plant.ny

    def check_sizes(self, nu: int, ny: int) -> None:
        require_shape((self.plant.ny, self.plant.nu), nu, ny)


@final
class ModelSensitivity(_AbstractModel):
    """∇ᵤh(u, w) of a model of the plant, by automatic differentiation at the present input.

    The model is the controller's own copy: a sweep over `"plant..."` leaves it nominal. For a
    nonlinear model, it remembers its last steady state, from which the next search starts.

    Args:
        plant: The model.
        w: The disturbance that the controller assumes, since it never sees the true one. A nominal
            value of shape (nw,), a function that estimates it from y, or None for zero or a grid's
            own loads. With None, a loop is refused if its disturbance changes the sensitivity by
            over 1 %, unless the cost only tracks y and so does not mind.
        state: A function that estimates x, shape (nx,), from y. Then S = gᵤ - gₓ fₓ⁻¹ fᵤ is taken
            there, and no steady state is searched for. Use it if disturbances that the controller
            does not know keep the plant far from the model's steady state.

    >>> plant = fes.LinearPlant(A=[[-2]], B=[[1]], C=[[3]])
    >>> fes.ModelSensitivity(plant)(jnp.zeros(1), jnp.zeros(1)).tolist()
    [[1.5]]
    """

    plant: AbstractPlant
    w: Assumption
    state: StateEstimate | None
    _guesses_w: bool = eqx.field(static=True, repr=False)

    def __init__(
        self, plant: AbstractPlant, w: Any = None, state: Callable[..., Any] | None = None
    ) -> None:
        if not isinstance(plant, AbstractPlant):
            raise TypeError(f"plant must be a fesjax plant, but is {plant!r:.80}.")
        self.plant, self._guesses_w = plant, w is None and plant.nw > 0 and not plant.is_linear
        self.state = None if state is None else _as_estimate("state", state, plant.nx, plant.ny)
        if callable(w):
            self.w = _as_estimate("w", w, plant.nw, plant.ny)
        else:
            self.w = as_vector("w", or_nominal(plant, w), plant.nw)

    def check_values(self) -> Outcome:
        return finite(w=self.w)

    def prepared(self) -> AbstractSensitivity:
        return _PreparedModel(self.plant, self.w, self.state, self.plant.steady_model())

    def __call__(self, u: Input, y: Output) -> Gain:
        w = assumed(self.w, y)
        if self.state is None or self.plant.is_linear:
            return self.plant.sensitivity(u, w)
        return _at_state(self.plant, assumed(self.state, y), as_vector("u", u, self.plant.nu), w)

    def init(self, u0: Input) -> State | None:
        return None if self.plant.is_linear else self.prepared().init(u0)

    def step(self, state: State | None, u: Input, y: Output) -> tuple[State | None, Gain]:
        return self.prepared().step(state, u, y)

    def steady_output(self, u: Input) -> Output:
        return self.prepared().steady_output(u)


class _PreparedModel(_AbstractModel):
    plant: AbstractPlant
    w: Assumption
    state: StateEstimate | None
    steady: AbstractSteadyModel

    def __call__(self, u: Input, y: Output) -> Gain:
        return self.step(None, u, y)[1]

    def init(self, u0: Input) -> State | None:
        return self.steady.first_guess() if self.state is None else None

    def step(self, state: State | None, u: Input, y: Output) -> tuple[State | None, Gain]:
        w = assumed(self.w, y)
        if self.state is not None and not self.plant.is_linear:
            return None, _linearised_at(self.plant, self.steady, assumed(self.state, y), u, w)
        found = self.steady.settle(u, w, state, near=True)
        return found.x if found else None, self.steady.sensitivity(u, w, found)

    def steady_output(self, u: Input) -> Output:
        w = assumed(self.w, jnp.zeros(self.plant.ny))
        return self.steady.output(u, w, self.steady.settle(u, w))


def _as_estimate(name: str, fn: Callable[..., Any], size: int, ny: int) -> Callable[..., Any]:
    fn = as_function(name, fn)
    shape = result_shape(name, lambda y: assumed(at_time(fn, 0.0), y), y=ny)
    if shape != (size,):
        raise ValueError(f"{name}(y) must return shape ({size},), but returns {shape}.")
    return fn


def _linearised_at(
    plant: AbstractPlant, steady: AbstractSteadyModel, x: State, u: Input, w: Disturbance
) -> Gain:
    if (quick := steady.sensitivity_at(x, u, w)) is not None:
        return quick
    A, B, C, D = slopes_at(plant, x, u, w)
    inverse = inverse_and_sign(A)[0]
    states = solve_with(lambda x: matmul(A, x), inverse, B) if len(A) > 2 else solve(A, B)
    return (0.0 if D is None else D) - matmul(
        C, jnp.where(is_singular(A, inverse), jnp.nan, states)
    )


@executable()
def _at_state(plant: AbstractPlant, x: State, u: Input, w: Disturbance) -> Gain:
    return _linearised_at(plant, plant.steady_model(), x, u, w)


def guessing_model(controller: AbstractController) -> ModelSensitivity | None:
    """Its sensitivity, if that is a model in which w may matter, and which was told none."""
    model = seeker.sensitivity if (seeker := seeker_in(controller)) else None
    return model if isinstance(model, ModelSensitivity) and model._guesses_w else None


def assumed_and_true(model: ModelSensitivity, u: Input, w: Disturbance) -> tuple[Gain, Gain]:
    """The model's sensitivity under its own w, and under this one. Any estimate of x is right."""
    plant, steady = model.plant, model.plant.steady_model()
    both = jnp.stack([cast(Disturbance, model.w), w])
    found = jax.lax.map(lambda w: steady.settle(u, w), both)
    if model.state is None:
        return tuple(jax.lax.map(lambda row: steady.sensitivity(u, *row), (both, found)))  # type: ignore[return-value]
    x = steady.state(u, w, rows_of(found, 1))
    return tuple(jax.lax.map(lambda w: _linearised_at(plant, steady, x, u, w), both))  # type: ignore[return-value]


def assumed(w: Assumption, y: Output) -> Disturbance:
    return jnp.atleast_1d(jnp.asarray(w(y) if callable(w) else w, dtype=float))


@derived_again.register
def _with_the_models_w(model: ModelSensitivity, before: ModelSensitivity) -> ModelSensitivity:
    old, new = before.plant.nominal_disturbance(), model.plant.nominal_disturbance()
    if callable(model.w) or model.w is not before.w or old is None or new is None:
        return model
    return with_fields(model, w=following(model.w, old, new))
