"""Stable plants from unstable ones."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._arguments.convert import as_matrix, as_vector
from .._arguments.parametric import Parametric, as_function
from .._arguments.paths import derived, derived_again, following
from .._compile.signatures import with_fields
from .._numerics.linalg import matmul, matvec
from .._numerics.types import Disturbance, Input, Matrix, Numbers, Output, Scalar, State
from ._base import AbstractPlant
from ._discrete import DiscreteLinearPlant
from ._linear import LinearPlant, as_one_block
from ._names import Names, as_names
from ._nlsys import with_shared_parameters
from ._nonlinear import Plant


def prestabilise(
    plant: AbstractPlant, feedback: Numbers | Callable[..., Any], *, nu: int | None = None
) -> Any:
    """The plant under an inner state feedback u = k(x, v), with v as its new input.

    The feedback acts at all times, or on a discrete plant at each of its ticks.

    Args:
        feedback: A matrix K (nu, nx) for u = v - K x, which keeps a linear plant linear. Or the
            function k, which may be a `Parametric`; its numbers are then at `"plant.f.feedback"`.
        nu: The size of v, if k takes another than the plant's.

    >>> stable = fes.prestabilise(fes.LinearPlant([[1]], [[1]], [[1]]), [[3]])
    >>> stable.A.tolist()
    [[-2.0]]
    """
    if plant.dead_times():
        raise ValueError(
            "An inner feedback cannot act through a dead time. Add the delay afterwards."
        )
    if plant.nx == 0 or plant.algebraic.any():
        raise ValueError("prestabilise needs a plant with states, none of which is algebraic.")
    if not callable(feedback):
        K = as_matrix("feedback", feedback, flat=(1, -1))
        if K.shape != (plant.nu, plant.nx) or nu not in (None, plant.nu):
            raise ValueError(
                f"feedback must have shape (nu, nx) = {plant.nu, plant.nx}, but has {K.shape}."
            )
        if isinstance(plant, DiscreteLinearPlant):
            A, C = _under_feedback(plant, K)
            return with_fields(plant, A=A, C=C)
        if plant.sample_time() is None and (linear := as_one_block(plant)):
            A, C = _under_feedback(linear, K)
            return LinearPlant(A, linear.B, C, linear.Bw, linear.Dw, names=plant.names, D=linear.D)
        feedback = Parametric(_state_feedback, K=K)
    names = plant.names._asdict()
    if nu not in (None, plant.nu):
        del names["u"]
    f, guess = _InnerLoop(plant, as_function("feedback", feedback)), _guess_of(plant)
    if plant.has_feedthrough or plant.sample_time() is not None:
        return _Stabilised(
            f=f, names=as_names(names, x=plant.nx, u=nu or plant.nu, y=plant.ny, w=plant.nw)
        )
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


def _under_feedback(plant: LinearPlant | DiscreteLinearPlant, K: Matrix) -> tuple[Matrix, Matrix]:
    return plant.A - matmul(plant.B, K), plant.C if plant.D is None else plant.C - matmul(
        plant.D, K
    )


def _guess_of(plant: AbstractPlant) -> Numbers:
    guess = None if plant.is_linear else plant.steady_model().first_guess()
    return 0.0 if guess is None else guess


def _state_feedback(x: State, v: Input, K: Any) -> Input:
    return v - matvec(K, x)


class _InnerLoop(eqx.Module):
    plant: AbstractPlant
    feedback: Callable[[State, Input], Input]

    def input(self, x: State, v: Input) -> Input:
        return jnp.asarray(self.feedback(x, v), float).reshape(self.plant.nu)

    def __call__(self, x: State, v: Input, w: Disturbance) -> State:
        return self.plant.dynamics(x, self.input(x, v), w)


class _Output(eqx.Module):
    plant: AbstractPlant = derived("Change it under f.plant, and g follows.")

    def __call__(self, x: State, w: Disturbance) -> Output:
        return self.plant.output(x, w)


class _Stabilised(AbstractPlant):
    """For a discrete plant, or one whose f and g must share the feedback's numbers."""

    f: _InnerLoop
    names: Names = eqx.field(static=True, repr=False)

    def dynamics(self, x: State, u: Input, w: Disturbance) -> State:
        return self.f(x, u, w)

    def readout(self, x: State, u: Input, w: Disturbance) -> Output:
        return self.f.plant.readout(x, self.f.input(x, u), w)

    @property
    def has_feedthrough(self) -> bool:
        return self.f.plant.has_feedthrough

    def sample_time(self) -> Scalar | None:
        return self.f.plant.sample_time()

    def successor(self, x: State, u: Input, w: Disturbance) -> State:
        return self.f.plant.successor(x, self.f.input(x, u), w)

    def state_scale(self) -> State | None:
        return self.f.plant.state_scale()

    @property
    def guess(self) -> Numbers:
        return _guess_of(self.f.plant)


@derived_again.register
def _with_one_inner_plant(plant: Plant, before: Plant) -> Plant:
    if not (isinstance(plant.f, _InnerLoop) and isinstance(before.f, _InnerLoop)):
        return with_shared_parameters(plant, before)
    old, new, guess, scale = before.f.plant, plant.f.plant, plant.guess, plant.scale
    if guess is before.guess:
        guess = following(guess, *(as_vector("guess", _guess_of(p), plant.nx) for p in (old, new)))
    if scale is not None and scale is before.scale:
        scale = following(scale, *(as_vector("scale", p.state_scale()) for p in (old, new)))
    g = _Output(new) if isinstance(plant.g, _Output) else plant.g
    return with_fields(plant, g=g, guess=guess, scale=scale)
