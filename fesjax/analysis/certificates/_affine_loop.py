"""Recognising a loop as a linear plant under a projected affine step."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..._arguments.convert import as_scalar
from ..._compile.programs import executable
from ..._numerics.degrees import is_affine
from ..._numerics.linalg import matmul
from ..._numerics.scaling import balanced_inverse, balancing, least_eigenvalue
from ..._numerics.types import Matrix, Vector
from ...controllers._forward_backward import ForwardBackward
from ...controllers._hessian import Named
from ...controllers._josephy_newton import JosephyNewton
from ...controllers._proximal_gradient import ProximalGradient
from ...controllers._sensitivity import sensitivity_model
from ...plants._base import AbstractPlant
from ...plants._linear import LinearPlant, feedthrough_of, linear_of
from ...problems._game import game_of, shared_rows
from ...problems._nlp import has_output_terms, program_of, reduced_gradient
from ...signals._base import at_time, signals_in
from ...simulation._delay import Channels, channels_of
from ...simulation._loop import ClosedLoop
from ._reading import Unprovable, require_readable


class AffineLoop(NamedTuple):
    """u⁺ = proj_W(u - W⁻¹ (F(u, y) + coupling terms)), with F affine."""

    A: np.ndarray
    C: np.ndarray
    by_input: np.ndarray  # X, with the steady state X u + Xw w
    by_disturbance: np.ndarray  # Xw
    D: np.ndarray
    Dw: np.ndarray
    F_u: np.ndarray
    F_y: np.ndarray
    W: np.ndarray
    coordination: np.ndarray  # γ_c AᵀA of the shared constraints
    coupled: bool
    biased: bool  # whether the controller's sensitivity differs from the plant's
    dead_time: float  # the longest, θ
    # Over θ, the distance from rest becomes Φ η - X̃ Δ after a step Δ. Without delay, I and X.
    carried: np.ndarray
    kicked: np.ndarray

    @property
    def gain(self) -> np.ndarray:
        return self.C @ self.by_input + self.D

    @property
    def M(self) -> np.ndarray:
        """The Jacobian of u ↦ F(u, h(u))."""
        return self.F_u + self.F_y @ self.gain


def as_affine_loop(loop: ClosedLoop) -> AffineLoop:
    require_readable(loop)
    delay = as_scalar("delay", 0.0) if loop.delay is None else loop.delay
    channels = cast(Channels, channels_of(loop.plant, delay))
    plant = _as_linear(channels.plant)
    if not all(signal.is_constant for signal in signals_in(loop.controller)):
        raise Unprovable("the controller's problem or gain varies in time")
    controller: Any = at_time(loop.controller, 0.0)
    nu, ny = loop.plant.nu, loop.plant.ny
    _require_known_step(controller, nu)
    slopes = _slopes(controller, np.zeros(nu), np.zeros(ny))
    if slopes is None:
        raise Unprovable("the cost is not quadratic, or the sensitivity is not constant")
    F_u, F_y, S = (np.asarray(matrix, float) for matrix in slopes)
    A, B, C, Bw, Dw, D = (
        np.asarray(m, float)
        for m in (plant.A, plant.B, plant.C, plant.Bw, plant.Dw, feedthrough_of(plant))
    )
    inverse = balanced_inverse(A)
    X, Xw = (-(inverse @ b + inverse @ (b - A @ (inverse @ b))) for b in (B, Bw))
    picks, delays = np.eye(nu)[channels.sources], np.broadcast_to(channels.delays, plant.nu)
    longest = float(delays.max())
    since = {delay: _exponential(A, longest - delay) for delay in {0.0, *delays}}
    kicked = np.stack([since[delay] @ X[:, i] for i, delay in enumerate(delays)], axis=1) @ picks
    terms = (np.abs(C) @ np.abs(inverse) @ (np.abs(A) @ np.abs(X)) + np.abs(D)) @ picks
    X, D = X @ picks, D @ picks
    shared, gamma_c = np.zeros((0, nu)), 0.0
    if isinstance(controller, JosephyNewton):
        W = F_u + F_y @ S + np.diag(np.broadcast_to(controller.damping, nu))
        if least_eigenvalue(F_u + F_y @ S) < 0:
            raise Unprovable("the cost is not convex under the controller's sensitivity")
    elif np.ndim(controller.gamma) == 2:
        W = balanced_inverse(np.asarray(controller.gamma + controller.gamma.T, float) / 2)
    else:
        gamma = np.asarray(controller.gamma, float)
        if game := game_of(controller.problem):
            sizes = game.sizes
            gamma = np.repeat(np.broadcast_to(gamma, len(sizes)), sizes)
            shared, gamma_c = (
                np.asarray(shared_rows(game), float),
                float(controller.gamma_c),
            )
        if np.any(gamma <= 0) or (len(shared) and gamma_c <= 0):
            raise Unprovable("a gain is zero")
        W = np.diag(1 / np.broadcast_to(gamma, nu))
    biased = bool(np.any(np.abs(S - C @ X - D) > 1e-9 * terms))
    step = F_u, F_y, W, gamma_c * shared.T @ shared, bool(len(shared)), biased
    return AffineLoop(A, C, X, Xw, D, Dw, *step, longest, since[0.0], kicked)


def _exponential(A: np.ndarray, time: float) -> np.ndarray:
    if time == 0 or not len(A):
        return np.eye(len(A))
    units = np.asarray(balancing(cast(Matrix, A)))
    return scipy.linalg.expm(time * A * units / units[:, None]) * units[:, None] / units


def _as_linear(plant: AbstractPlant) -> LinearPlant:
    """Also a plant whose functions are affine by construction. Offsets do not matter."""
    if linear := linear_of(plant):
        return linear
    nx, nu, size = plant.nx, plant.nu, plant.nx + plant.nu + plant.nw

    def both(point: Vector) -> Vector:
        x, u, w = jnp.split(point, [nx, nx + nu])
        return jnp.concatenate([plant.dynamics(x, u, w), plant.readout(x, u, w)])

    if plant.algebraic.any() or not is_affine(both, size):
        raise Unprovable("the plant is not linear")
    slopes = np.asarray(jax.jacfwd(both)(jnp.zeros(size)))
    (A, B, Bw), (C, D, Dw) = (np.hsplit(rows, [nx, nx + nu]) for rows in np.vsplit(slopes, [nx]))
    if nx and np.linalg.eigvals(A).real.max() >= 0:
        raise Unprovable("the plant is not stable")
    return LinearPlant(A, B, C, Bw, Dw, D=D)


def _require_known_step(controller: Any, nu: int) -> None:
    """The proof is about these very algorithms, so here their classes are what counts."""
    if isinstance(controller, JosephyNewton) and (program := program_of(controller.problem)):
        if has_output_terms(program):
            raise Unprovable("the problem has output constraints or a penalty")
        if not isinstance(controller.hessian, Named):
            raise Unprovable("the Hessian is not the cost's own")
    elif isinstance(controller, ProximalGradient):
        if callable(controller.gamma):
            raise Unprovable("the step size follows a schedule")
        if np.shape(controller.gamma) == (nu,) != (1,) and not controller.problem.inputs.is_box:
            raise Unprovable("the step sizes differ, but the inputs are not a Box")
    elif not (isinstance(controller, ForwardBackward) and game_of(controller.problem)):
        raise Unprovable(
            f"the step of this {type(controller).__name__} is not known to be a projection"
        )
    if not sensitivity_model(controller.sensitivity).is_memoryless(nu):
        raise Unprovable("the sensitivity has a state of its own")
    if controller.max_step is not None and np.isfinite(controller.max_step).any():
        raise Unprovable("max_step makes the step depend on the last input, unlike a projection")


def _field(controller: Any, u: Any, y: Any) -> Any:
    """F(u, y), and a product with the sensitivity that is affine only if that is constant."""
    S = sensitivity_model(controller.sensitivity).prepared()(u, y)
    problem = controller.problem
    field = (
        game.pseudo_gradient(u, y, S)
        if (game := game_of(problem))
        else reduced_gradient(problem.as_program(), y, u, S)
    )
    return jnp.concatenate([field, matmul(S, u)])


@executable()
def _slopes(controller: Any, u: Any, y: Any) -> tuple[Any, Any, Any] | None:
    if not is_affine(lambda both: _field(controller, *jnp.split(both, [len(u)])), len(u) + len(y)):
        return None
    by_input, by_output = jax.jacfwd(_field, argnums=(1, 2))(controller, u, y)
    return by_input[: len(u)], by_output[: len(u)], by_input[len(u) :]
