"""A linear plant under a projected affine step, as the proof for all long periods needs it."""

import warnings
from typing import NamedTuple, cast

import numpy as np
import scipy  # which imports its packages on first use

from ..._numerics.scaling import balanced_inverse, balancing, or_else, own_rates
from ..._numerics.structure import reached_from
from ..._numerics.types import Matrix
from ...simulation._loop import ClosedLoop
from ._parts import read_plant, read_step
from ._reading import Assumptions, require_readable


class AffineLoop(NamedTuple):
    """u⁺ = proj_W(u - W⁻¹ (F(u, y) + coupling terms)), with F affine."""

    A: np.ndarray  # of a discrete plant, a continuous one with the same Lyapunov functions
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
    dt: float  # zero for a continuous plant
    tick: np.ndarray  # what becomes of η over dt

    @property
    def gain(self) -> np.ndarray:
        return self.C @ self.by_input + self.D

    @property
    def M(self) -> np.ndarray:
        """The Jacobian of u ↦ F(u, h(u))."""
        return self.F_u + self.F_y @ self.gain


def as_affine_loop(loop: ClosedLoop) -> AffineLoop:
    require_readable(loop)
    model = read_plant(loop.plant, loop.delay, Assumptions())
    step = read_step(loop.controller, nu := loop.plant.nu, loop.plant.ny, Assumptions())
    A, B, C, D, Bw, Dw, sources, delays = map(np.asarray, model[:-1])
    dt = 0.0 if model.dt is None else float(model.dt)
    F_u, F_y, S, W, shared = map(np.asarray, (*step[:4], step.shared))
    inverse = balanced_inverse(A)
    X, Xw = (-(inverse @ b + inverse @ (b - A @ (inverse @ b))) for b in (B, Bw))
    picks, longest = np.eye(nu)[sources], float(delays.max())
    since = {delay: _transition(A, longest - delay, dt) for delay in {0.0, *delays}}
    kicked = np.stack([since[delay] @ X[:, i] for i, delay in enumerate(delays)], axis=1) @ picks
    terms = (np.abs(C) @ np.abs(inverse) @ (np.abs(A) @ np.abs(X)) + np.abs(D)) @ picks
    X, D = X @ picks, D @ picks
    biased = bool(np.any(np.abs(S - C @ X - D) > 1e-9 * terms))
    algorithm = F_u, F_y, W, float(step.gamma_c) * shared.T @ shared, bool(len(shared)), biased
    motion = longest, since[0.0], kicked, dt, np.eye(len(A)) + dt * A
    return AffineLoop(
        _continuous(A, dt) if dt and len(A) else A, C, X, Xw, D, Dw, *algorithm, *motion
    )


def _transition(A: np.ndarray, time: float, dt: float) -> np.ndarray:
    if time == 0 or not len(A):
        return np.eye(len(A))
    if dt:
        return np.linalg.matrix_power(np.eye(len(A)) + dt * A, round(time / dt))
    units = np.asarray(balancing(cast(Matrix, A)))
    return scipy.linalg.expm(time * A * units / units[:, None]) * units[:, None] / units


def _continuous(A: np.ndarray, dt: float) -> np.ndarray:
    """The logarithm of a tick, or else its Cayley transform. Either only suggests the storage."""
    units, identity = np.asarray(balancing(cast(Matrix, A))), np.eye(len(A))
    change = dt * A * units / units[:, None]
    poles = np.linalg.eigvals(identity + change)
    if np.abs(poles).min() > 1e-8 and np.abs(np.angle(poles)).max() < 3:
        with warnings.catch_warnings(action="ignore"):  # about an accuracy that is not needed
            rates = scipy.linalg.logm(identity + change).real
    else:
        rates = np.linalg.solve(identity + change / 2, change)
    return rates / dt * units[:, None] / units


class Units(NamedTuple):
    """The user's x and u are these times the new ones."""

    x: np.ndarray
    u: np.ndarray


def in_own_units(loop: AffineLoop) -> tuple[AffineLoop, Units]:
    """They follow from the loop alone, so that its proof does too.

    W gets a unit diagonal, and each state is as easily moved as it is felt.
    """
    u = or_else(np.abs(np.diag(loop.W)), 1.0) ** -0.5
    x = np.asarray(balancing(cast(Matrix, loop.A)))
    for _ in range(3 if len(x) else 0):  # each pass solves the Lyapunov equations more accurately
        x = x * _balance(_rescaled(loop, Units(x, u)))
    return _rescaled(loop, Units(x, u)), Units(x, u)


def _balance(loop: AffineLoop) -> np.ndarray:
    """From the diagonals of the two Gramians, as far as rounding lets them be known."""
    A, X, E = loop.A / own_rates(cast(Matrix, loop.A)).max(), loop.by_input, loop.F_y @ loop.C
    reached = np.diag(scipy.linalg.solve_continuous_lyapunov(A, -X @ X.T))
    felt = np.diag(scipy.linalg.solve_continuous_lyapunov(A.T, -E.T @ E))
    is_reached = reached_from(np.abs(X).sum(1) > 0, A.T != 0)
    is_felt = reached_from(np.abs(E).sum(0) > 0, A != 0)
    reached, felt = (
        np.maximum(gramian, 1e-15 * gramian.max() + 1e-300) for gramian in (reached, felt)
    )
    # A state that plays only one of the two parts gets a modest share in that.
    typical = np.sqrt(reached * felt)[is_reached & is_felt].max(initial=0.0) or 1.0
    squares = np.where(
        is_reached, np.where(is_felt, np.sqrt(reached / felt), reached / typical), typical / felt
    )
    return np.sqrt(np.where(is_reached | is_felt, squares, 1.0))


def _rescaled(loop: AffineLoop, units: Units) -> AffineLoop:
    x, u = units
    return loop._replace(
        A=loop.A * x / x[:, None],
        C=loop.C * x,
        by_input=loop.by_input * u / x[:, None],
        by_disturbance=loop.by_disturbance / x[:, None],
        D=loop.D * u,
        carried=loop.carried * x / x[:, None],
        tick=loop.tick * x / x[:, None],
        kicked=loop.kicked * u / x[:, None],
        F_u=loop.F_u * u * u[:, None],
        F_y=loop.F_y * u[:, None],
        W=loop.W * u * u[:, None],
        coordination=loop.coordination * u * u[:, None],
    )
