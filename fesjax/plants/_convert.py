"""Plants from other libraries' models, and from unstable plants."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._arguments.convert import as_choice, as_count, as_matrix
from .._arguments.parametric import Parametric, as_function
from .._numerics.linalg import matmul, matvec
from .._numerics.types import Disturbance, Input, Numbers, Output, State
from ._base import AbstractPlant
from ._linear import LinearPlant, as_one_block
from ._matrices import require_no_feedthrough
from ._nonlinear import Plant
from ._realisation import state_space


def as_plant(system: Any, disturbances: Sequence[str | int] | str | int = ()) -> LinearPlant:
    """A continuous-time state-space or transfer-function model of python-control or SciPy.

    Signal names carry over. A discrete-time model is refused, and so is feedthrough from u to y.

    Args:
        disturbances: The model's inputs that are w instead of u, by name or by position.

    >>> import scipy.signal
    >>> fes.as_plant(scipy.signal.lti([3], [1, 2])).sensitivity(0.0).tolist()
    [[1.5]]
    """
    if getattr(system, "dt", None):
        raise ValueError(
            f"system is discrete-time (dt = {system.dt}). fesjax needs the continuous-time model, "
            "since it chooses the sampling period itself."
        )
    A, B, C, D = state_space(system)
    inputs = list(getattr(system, "input_labels", map(str, range(B.shape[1]))))
    chosen = [disturbances] if isinstance(disturbances, str | int) else disturbances
    w = [
        inputs.index(as_choice("input", own, inputs))
        if isinstance(own, str)
        else as_count("disturbances", own, 0)
        for own in chosen
    ]
    u = [i for i in range(len(inputs)) if i not in w]
    if not u or len(u) + len(w) != len(inputs):
        raise ValueError(
            f"disturbances must be some of the {len(inputs)} inputs, each once, but not all."
        )
    require_no_feedthrough(D[:, u])
    names: dict[str, Any] = {}
    if hasattr(system, "input_labels"):
        names = {
            "u": [inputs[i] for i in u],
            "w": [inputs[i] for i in w],
            "y": system.output_labels,
        }
        if len(getattr(system, "state_labels", None) or ()) == len(A):
            names["x"] = system.state_labels
    return LinearPlant(A, B[:, u], C, B[:, w], D[:, w], names=names)


def prestabilise(
    plant: AbstractPlant, feedback: Numbers | Callable[..., Any], *, nu: int | None = None
) -> Any:
    """The plant under an inner, continuous state feedback u = k(x, v), with v as its new input.

    Args:
        feedback: A matrix K (nu, nx) for u = v - K x, which keeps a linear plant linear. Or the
            function k, which may be a `Parametric`; its numbers are then at `"plant.f.feedback"`.
        nu: The size of v, if k takes another than the plant's.

    >>> stable = fes.prestabilise(fes.LinearPlant([[1]], [[1]], [[1]]), [[3]])
    >>> stable.A.tolist()
    [[-2.0]]
    """
    if not callable(feedback):
        K = as_matrix("feedback", feedback, flat=(1, -1))
        if K.shape != (plant.nu, plant.nx) or nu not in (None, plant.nu):
            raise ValueError(
                f"feedback must have shape (nu, nx) = {plant.nu, plant.nx}, but has {K.shape}."
            )
        if linear := as_one_block(plant):
            A = linear.A - matmul(linear.B, K)
            return LinearPlant(A, linear.B, linear.C, linear.Bw, linear.Dw, names=plant.names)
        feedback = Parametric(_state_feedback, K=K)
    names = plant.names._asdict()
    if nu not in (None, plant.nu):
        del names["u"]
    f, guess = _InnerLoop(plant, as_function("feedback", feedback)), getattr(plant, "guess", 0.0)
    return Plant(
        f,
        _Output(plant),
        nx=plant.nx,
        nu=nu or plant.nu,
        nw=plant.nw,
        guess=guess,
        names=names,
        scale=plant.state_scale(),
    )


def _state_feedback(x: State, v: Input, K: Any) -> Input:
    return v - matvec(K, x)


class _InnerLoop(eqx.Module):
    plant: AbstractPlant
    feedback: Callable[[State, Input], Input]

    def __call__(self, x: State, v: Input, w: Disturbance) -> State:
        return self.plant.dynamics(
            x, jnp.asarray(self.feedback(x, v), float).reshape(self.plant.nu), w
        )


class _Output(eqx.Module):
    plant: AbstractPlant

    def __call__(self, x: State, w: Disturbance) -> Output:
        return self.plant.output(x, w)
