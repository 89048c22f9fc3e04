"""The controller's model of ∇ᵤh."""

from typing import Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arguments.checks import Checked, finite
from .._arguments.convert import as_matrix, as_vector
from .._arguments.functions import result_shape
from .._arguments.parametric import as_function
from .._arguments.status import Outcome
from .._numerics.linalg import matvec
from .._numerics.types import Disturbance, Gain, Input, Output
from ..plants._base import AbstractPlant
from ..plants._steady import AbstractSteadyModel
from ..signals._base import at_time

Tree = TypeVar("Tree")

_MOST_OUTPUTS_TRIED = 512


@final
class ModelSensitivity(Checked):
    """∇ᵤh(u, w) of a model of the plant, by automatic differentiation at the present input.

    The model is the controller's own copy: a sweep over `"plant..."` leaves it nominal.

    Args:
        plant: The model.
        w: The disturbance that the controller assumes, since it never sees the true one. A nominal
            value of shape (nw,), a function that estimates it from y, or None for zero.

    >>> plant = fes.LinearPlant(A=[[-2]], B=[[1]], C=[[3]])
    >>> fes.ModelSensitivity(plant)(jnp.zeros(1), jnp.zeros(1)).tolist()
    [[1.5]]
    """

    plant: AbstractPlant
    w: Any

    def __init__(self, plant: AbstractPlant, w: Any = None) -> None:
        if not isinstance(plant, AbstractPlant):
            raise TypeError(f"plant must be a fesjax plant, but is {plant!r:.80}.")
        self.plant = plant
        if not callable(w):
            self.w = as_vector("w", 0.0 if w is None else w, plant.nw)
            return
        self.w = as_function("w", w)
        shape = result_shape("w", lambda y: _assumed(at_time(self.w, 0.0), y), y=plant.ny)
        if shape != (plant.nw,):
            raise ValueError(f"w(y) must return shape ({plant.nw},), but returns {shape}.")

    def check_values(self) -> Outcome:
        return finite(w=self.w)

    def __call__(self, u: Input, y: Output) -> Gain:
        return self.plant.sensitivity(u, _assumed(self.w, y))


class _PreparedSensitivity(eqx.Module):
    steady: AbstractSteadyModel
    w: Any
    ny: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)

    def __call__(self, u: Input, y: Output) -> Gain:
        w = _assumed(self.w, y)
        return self.steady.sensitivity(u, w, self.steady.settle(u, w))


def _assumed(w: Any, y: Output) -> Disturbance:
    return jnp.atleast_1d(jnp.asarray(w(y) if callable(w) else w, dtype=float))


def prepared(controller: Tree) -> Tree:
    """The same controller with its model factorised once, instead of at every sample."""

    def is_model(node: Any) -> bool:
        return isinstance(node, ModelSensitivity)

    def prepare(node: Any) -> Any:
        if not is_model(node):
            return node
        steady = node.plant.steady_model()
        return _PreparedSensitivity(steady, node.w, node.plant.ny, is_constant(node))

    return jax.tree.map(prepare, controller, is_leaf=is_model)


def as_sensitivity(value: Any) -> Any:
    if value is None or isinstance(value, AbstractPlant):
        raise TypeError("sensitivity must be a matrix, a function or ModelSensitivity(plant).")
    if callable(value):
        return as_function("sensitivity", value)
    return as_matrix("sensitivity", value)


def evaluate(sensitivity: Any, u: Input, y: Output) -> Gain:
    matrix = sensitivity(u, y) if callable(sensitivity) else sensitivity
    matrix = jnp.atleast_2d(jnp.asarray(matrix, dtype=float))
    _require_shape(matrix.shape, u.size, y.size)
    return matrix


def is_constant(sensitivity: Any) -> bool:
    if isinstance(sensitivity, ModelSensitivity):
        return sensitivity.plant.is_linear
    return (
        sensitivity.constant
        if isinstance(sensitivity, _PreparedSensitivity)
        else not callable(sensitivity)
    )


def count_outputs(sensitivity: Any, nu: int) -> int:
    """ny, which a controller must know before its first measurement."""
    if isinstance(sensitivity, ModelSensitivity):
        return sensitivity.plant.ny
    if isinstance(sensitivity, _PreparedSensitivity):
        return sensitivity.ny
    if not callable(sensitivity):
        return len(sensitivity)
    # A function tells only by example: try lengths of y until one is accepted.
    failure = None
    for ny in range(1, _MOST_OUTPUTS_TRIED + 1):
        try:
            return _shape_of(sensitivity, nu, ny)[0]
        except ValueError as error:
            failure = failure or error
    raise ValueError(f"{failure} No y of up to {_MOST_OUTPUTS_TRIED} entries fits.")


def model_output(sensitivity: Any, u: Input) -> Output:
    """The steady output that a prepared sensitivity implies, taking h(0) = 0 for a matrix."""
    if isinstance(sensitivity, _PreparedSensitivity):
        w = _assumed(sensitivity.w, jnp.zeros(sensitivity.ny))
        return sensitivity.steady.output(u, w, sensitivity.steady.settle(u, w))
    if callable(sensitivity):
        raise ValueError(
            "The constants of a game that is not affine cannot be estimated from a function as "
            "sensitivity. Pass a ModelSensitivity, or give gamma and gamma_c."
        )
    return matvec(sensitivity, u)


def _shape_of(fn: Any, nu: int, ny: int) -> tuple[int, ...]:
    shape = result_shape("sensitivity", lambda u, y: at_time(fn, 0.0)(u, y), u=nu, y=ny)
    return (1, 1, *shape)[-max(2, len(shape)) :]


def check_sensitivity(sensitivity: Any, nu: int, ny: int) -> None:
    if isinstance(sensitivity, ModelSensitivity):
        _require_shape((sensitivity.plant.ny, sensitivity.plant.nu), nu, ny)
    elif callable(sensitivity):
        _require_shape(_shape_of(sensitivity, nu, ny), nu, ny)
    elif sensitivity is not None:
        _require_shape(sensitivity.shape, nu, ny)


def _require_shape(shape: tuple[int, ...], nu: int, ny: int) -> None:
    if shape != (ny, nu):
        raise ValueError(f"sensitivity must have shape (ny, nu) = {ny, nu}, but has shape {shape}.")
