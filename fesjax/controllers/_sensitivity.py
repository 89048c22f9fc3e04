"""The controller's model of ∇ᵤh: the protocol, and matrices and functions as instances of it."""

import abc
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arguments.checks import Checked, map_parts
from .._arguments.convert import as_matrix
from .._arguments.functions import result_shape
from .._arguments.parametric import as_function
from .._numerics.linalg import matmul, matvec
from .._numerics.loops import strongly_typed
from .._numerics.structure import placeholder
from .._numerics.types import Disturbance, Gain, Input, Output
from ..plants._base import AbstractPlant
from ..signals._base import at_time

Tree = TypeVar("Tree")

_MOST_OUTPUTS_TRIED = 512


class AbstractSensitivity(Checked):
    """S ≈ ∇ᵤh, shape (ny, nu), from what a controller knows: its input and its measurement.

    Like a controller it is a pure map with a state, which the controller carries along. A subclass
    of your own needs `step`, and `init` if it has a state.

    >>> class Smoothed(fes.AbstractSensitivity):
    ...     def init(self, u0): return jnp.ones((1, 1))
    ...     def step(self, state, u, y):
    ...         estimate = (state + y / u) / 2
    ...         return estimate, estimate
    >>> Smoothed().step(Smoothed().init(jnp.ones(1)), jnp.ones(1), jnp.array([3.0]))[1].tolist()
    [[2.0]]
    """

    def init(self, u0: Input) -> PyTree:
        """The first state: any pytree of arrays, or None."""
        return None

    @abc.abstractmethod
    def step(self, state: PyTree, u: Input, y: Output) -> tuple[PyTree, Gain]:
        """The next state and S, given the input that was held and the measurement after it."""

    def __call__(self, u: Input, y: Output) -> Gain:
        """S at one point, from the first state."""
        return sense(self, self.init(u), u, y)[1]

    def nudge(self, state: PyTree) -> Input | None:
        """What the controller is to add to its next input, given the state after a step."""
        return None

    def prior(self) -> "Sensitivity | None":
        """If it learns the plant's own sensitivity, the one that it corrects. Else None."""
        return None

    def prepared(self) -> "AbstractSensitivity":
        """The same sensitivity, with the work that is the same at every sample done."""
        return self

    def is_memoryless(self, nu: int) -> bool:
        """Whether S is a function of u and y, so that a state, if any, only saves time."""
        has_no_init = type(self).init is AbstractSensitivity.init  # which spares a trace
        return has_no_init or jax.eval_shape(self.init, placeholder(nu)) is None

    @property
    def is_constant(self) -> bool:
        """Whether S is the same at every u and y."""
        return False

    def is_exact_for(self, plant: AbstractPlant, w: Disturbance) -> bool:
        """Whether S is known to be this plant's own under the disturbance `w`."""
        return False

    def count_inputs(self) -> int | None:
        """nu, if the sensitivity knows it."""
        return None

    def count_outputs(self, nu: int) -> int:
        """ny, which a controller must know before its first measurement.

        The default tries lengths of y until one is accepted.
        """
        failure = None
        for ny in range(1, _MOST_OUTPUTS_TRIED + 1):
            try:
                return _shape_of(self, nu, ny)[0]
            except ValueError as error:
                failure = failure or error
        raise ValueError(f"{failure} No y of up to {_MOST_OUTPUTS_TRIED} entries fits.")

    def check_sizes(self, nu: int, ny: int) -> None:
        """Raise a `ValueError` if S does not fit a plant of these sizes."""
        require_shape(_shape_of(self, nu, ny), nu, ny)

    def steady_output(self, u: Input) -> Output:
        """The y at rest that goes with S, for estimating a problem's constants."""
        raise ValueError(
            "The constants of a problem that is not affine cannot be estimated from a function as "
            "sensitivity. Pass a ModelSensitivity, or give gamma and gamma_c."
        )


# What a controller stores, so that paths such as "controller.sensitivity" reach the user's numbers.
Sensitivity: TypeAlias = AbstractSensitivity | Gain | Callable[[Input, Output], Gain]


class _Matrix(AbstractSensitivity):
    matrix: Gain

    def step(self, state: None, u: Input, y: Output) -> tuple[None, Gain]:
        return None, self.matrix

    @property
    def is_constant(self) -> bool:
        return True

    def count_inputs(self) -> int:
        return self.matrix.shape[1]

    def count_outputs(self, nu: int) -> int:
        return len(self.matrix)

    def check_sizes(self, nu: int, ny: int) -> None:
        require_shape(self.matrix.shape, nu, ny)

    def steady_output(self, u: Input) -> Output:
        return matvec(self.matrix, u)


class _Function(AbstractSensitivity):
    fn: Callable[[Input, Output], Gain]

    def step(self, state: None, u: Input, y: Output) -> tuple[None, Gain]:
        return None, self.fn(u, y)


def sensitivity_model(sensitivity: Sensitivity) -> AbstractSensitivity:
    """A matrix or a function `(u, y) -> matrix` as an `AbstractSensitivity`, which stays as it is.

    >>> fes.protocols.sensitivity_model(jnp.eye(1)).step(None, jnp.ones(1), jnp.ones(1))[1].tolist()
    [[1.0]]
    """
    if isinstance(sensitivity, AbstractSensitivity):
        return sensitivity
    return _Function(sensitivity) if callable(sensitivity) else _Matrix(sensitivity)


def as_sensitivity(value: Any) -> Sensitivity:
    if value is None or isinstance(value, AbstractPlant):
        raise TypeError("sensitivity must be a matrix, a function or ModelSensitivity(plant).")
    if callable(value):
        return as_function("sensitivity", value)
    return as_matrix("sensitivity", value)


def prepared(tree: Tree) -> Tree:
    """The same controller with each model in it factorised once, instead of at every sample."""
    return map_parts(AbstractSensitivity, lambda model: model.prepared(), tree)


def first_memory(sensitivity: Sensitivity | None, u0: Input) -> PyTree:
    if sensitivity is None:
        return None
    return strongly_typed(sensitivity_model(at_time(sensitivity, 0.0)).init(u0))


def sense(sensitivity: Sensitivity, memory: PyTree, u: Input, y: Output) -> tuple[PyTree, Gain]:
    """One step of any sensitivity, with the shape checked."""
    model = sensitivity_model(sensitivity)
    following, matrix = model.step(model.init(u) if memory is None else memory, u, y)
    matrix = jnp.atleast_2d(jnp.asarray(matrix, dtype=float))
    require_shape(matrix.shape, u.size, y.size)
    return None if memory is None else following, matrix


def nudge_of(sensitivity: Sensitivity | None, memory: PyTree) -> Input | None:
    known = sensitivity is not None and memory is not None
    return sensitivity_model(cast(Sensitivity, sensitivity)).nudge(memory) if known else None


def nudged(
    sensitivity: Sensitivity, memory: PyTree, project: Callable[[Input], Input], u: Input
) -> Input:
    """The next input with any dither that the sensitivity asks for, within its set."""
    nudge = nudge_of(sensitivity, memory)
    return u if nudge is None else project(u + nudge)


def sense_with_slope(
    sensitivity: Sensitivity, memory: PyTree, u: Input, y: Output
) -> tuple[PyTree, Gain, Callable[[Input], Gain] | None]:
    """Also how S changes as u moves and y follows it; None if it does not, or is an estimate."""
    model = sensitivity_model(sensitivity)
    if model.is_constant or not model.is_memoryless(len(u)):
        return *sense(model, memory, u, y), None
    S, slope, memory = jax.linearize(
        lambda u, y: sense(model, memory, u, y)[::-1], u, y, has_aux=True
    )
    return memory, S, lambda d: slope(d, matmul(S, d))


def _shape_of(model: AbstractSensitivity, nu: int, ny: int) -> tuple[int, ...]:
    def matrix(u: Input, y: Output) -> Gain:
        now = at_time(model, 0.0)
        return now.step(now.init(u), u, y)[1]

    shape = result_shape("sensitivity", matrix, u=nu, y=ny)
    return (1, 1, *shape)[-max(2, len(shape)) :]


def require_shape(shape: tuple[int, ...], nu: int, ny: int) -> None:
    if shape != (ny, nu):
        raise ValueError(f"sensitivity must have shape (ny, nu) = {ny, nu}, but has shape {shape}.")
