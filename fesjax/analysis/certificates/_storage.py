"""The small-gain argument for an affine loop, with the storage function ‖z - z*‖²_W + c ‖δx‖²_P."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # which imports its packages on first use

from ._affine_loop import AffineLoop
from ._reading import Unprovable

_EPS = np.finfo(float).eps
_SAFETY = 1 + 1e-9


class Storage(NamedTuple):
    """A loop in coordinates where P = RᵀR and W are identities."""

    R: np.ndarray
    decay: float  # α, with ‖exp(At)‖_P <= exp(-αt)
    carried: np.ndarray
    X: np.ndarray  # with a dead time, X̃
    E: np.ndarray
    M: np.ndarray
    step_cost: np.ndarray

    def next_storage(self, c: float) -> np.ndarray:
        """K such that the storage after the controller's step is at most [e; η]ᵀ K [e; η].

        e is the input's error before the step, and η the state's distance from rest.
        """
        kept = c * self.carried.T @ self.carried
        base = np.block([[np.eye(len(self.M)) - self.M - self.M.T, -self.E], [-self.E.T, kept]])
        cross = np.hstack([self.M, self.E + c * self.X.T @ self.carried])
        return base + cross.T @ np.linalg.solve(self.step_cost - c * self.X.T @ self.X, cross)

    def allowed_factor(self, c: float) -> float:
        """The largest exp(-ατ) under which the storage falls; zero if it never does."""
        K, nu = self.next_storage(c), len(self.M)
        slack = np.eye(nu) - K[:nu, :nu]
        if np.linalg.eigvalsh(slack)[0] <= 1e3 * _EPS:
            return 0.0
        needed = K[nu:, nu:] + K[nu:, :nu] @ np.linalg.solve(slack, K[:nu, nu:])
        return math.sqrt(c / max(np.linalg.eigvalsh(needed)[-1], c))

    def contraction(self, c: float, factor: float) -> float:
        """κ, by which the root of the storage shrinks per period if exp(-ατ) <= factor."""
        nx, nu = self.X.shape
        scale = np.r_[np.ones(nu), np.full(nx, factor / math.sqrt(c))]
        largest = np.linalg.eigvalsh(self.next_storage(c) * scale * scale[:, None])[-1]
        return math.sqrt(max(largest, 0.0)) * _SAFETY


class Proof(NamedTuple):
    storage: Storage
    weight: float
    factor: float

    @property
    def settling(self) -> float:
        """The time that the plant needs after its longest dead time."""
        return float(max(-math.log(self.factor) / self.storage.decay, 0.0) * _SAFETY)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors / np.sqrt(values) @ vectors.T


def prove(loop: AffineLoop) -> Proof:
    """The best proof over several choices of P, each with its best c."""
    monotone = np.linalg.eigvalsh(loop.M + loop.M.T) / 2
    if monotone[0] <= 1e-12 * np.abs(monotone).max():
        raise Unprovable(f"the problem is not strongly convex or monotone: μ = {monotone[0]:.3g}")
    unit = inverse_root(loop.W)
    M, step_cost = unit @ loop.M @ unit, unit @ (loop.W - loop.coordination) @ unit
    spare = step_cost - M @ np.linalg.solve(M + M.T, M.T)
    if np.linalg.eigvalsh((spare + spare.T) / 2)[0] <= 1e-9:
        raise Unprovable("the gains are too large for the algorithm to converge on a plant at rest")
    X, E = loop.by_input @ unit, unit @ loop.F_y @ loop.C
    if not len(X):  # a static plant is always at rest
        return Proof(Storage(loop.A, math.inf, loop.A, X, E, M, step_cost), 1.0, 1.0)
    proofs = []
    for R in _coordinates(loop.A, X, E):
        inverse = np.linalg.inv(R)
        A = R @ loop.A @ inverse
        # The rate is measured, not assumed, so a poorly solved Lyapunov equation does no harm.
        rounding = 10 * _EPS * np.linalg.cond(R) * np.linalg.norm(A, 2)
        decay = -np.linalg.eigvalsh(A + A.T)[-1] / 2 - rounding
        if loop.dt:
            shrinks = np.linalg.norm(R @ loop.tick @ inverse, 2) + 10 * _EPS * np.linalg.cond(R)
            decay = min(decay, -math.log(shrinks) / loop.dt)
        if decay > 0:
            moved = R @ loop.carried @ inverse, R @ loop.kicked @ unit, E @ inverse
            proofs.append(_best_weight(Storage(R, decay, *moved, M, step_cost), spare))
    if not (proofs := [proof for proof in proofs if proof.factor > 0]):
        raise Unprovable("A is too badly conditioned for a Lyapunov function to be verified")
    return min(proofs, key=lambda proof: proof.settling)


def _best_weight(storage: Storage, spare: np.ndarray) -> Proof:
    kicks = scipy.linalg.eigh(storage.X.T @ storage.X, (spare + spare.T) / 2, eigvals_only=True)
    top = 1 / (kicks[-1] if kicks[-1] > 0 else _EPS)  # u may reach y through D alone
    best = scipy.optimize.minimize_scalar(
        lambda log_share: -storage.allowed_factor(top * math.exp(log_share)),
        bounds=(-12, -1e-3),
        method="bounded",
        options={"xatol": 0.02},
    )
    return Proof(storage, top * math.exp(best.x), -best.fun)


def _coordinates(A: np.ndarray, X: np.ndarray, E: np.ndarray) -> Iterator[np.ndarray]:
    """Candidates for R. A good one decays fast, and makes both X and E small."""
    values, vectors = np.linalg.eig(A)
    if np.linalg.cond(vectors) < 1e7:
        left = np.linalg.inv(vectors)
        seen, moved = np.linalg.norm(E @ vectors, axis=0), np.linalg.norm(left @ X, axis=1)
        weights = (seen + 1e-4 * seen.max() + _EPS) / (moved + 1e-4 * (moved.max() or 1.0))
        yield from _factors((left.conj().T * weights @ left).real)
    A, identity = A / -values.real.max(), np.eye(len(A))  # time in units of the slowest mode
    for share in (0.5, 0.8, 0.95):
        shifted = A + share * identity
        observed, reached = (
            m / max(np.abs(m).max(), _EPS) + 1e-4 * identity for m in (E.T @ E, X @ X.T)
        )
        yield from _factors(scipy.linalg.solve_continuous_lyapunov(shifted.T, -observed))
        for R in _factors(scipy.linalg.solve_continuous_lyapunov(shifted, -reached)):
            yield np.linalg.inv(R).T


def _factors(P: np.ndarray) -> list[np.ndarray]:
    try:
        return [np.linalg.cholesky((P + P.T) / 2).T]
    except np.linalg.LinAlgError:
        return []


def error_bound(
    loop: AffineLoop, proof: Proof, tau: float, rate: float, sample: np.ndarray, start: tuple
) -> np.ndarray:
    """A bound on ‖y - y*‖ at each sample, given the first errors of u and x and ‖w'‖ <= rate."""
    storage, c, unit = proof.storage, proof.weight, inverse_root(loop.W)
    decayed = math.exp(-storage.decay * tau)
    unit_M = inverse_root(loop.M)
    pushed = loop.F_y @ (loop.C @ loop.by_disturbance + loop.Dw)
    moves = _norm(np.linalg.solve(unit, unit_M)) * _norm(unit_M @ pushed) * tau
    memory = loop.dt / -math.expm1(-storage.decay * loop.dt) if loop.dt else 1 / storage.decay
    lags = _norm(storage.R @ loop.by_disturbance) * (1 - decayed) * memory
    seen = _norm(np.hstack([loop.gain @ unit, loop.C @ np.linalg.inv(storage.R) / math.sqrt(c)]))
    first = math.hypot(
        np.linalg.norm(np.linalg.solve(unit, start[0])),
        math.sqrt(c) * np.linalg.norm(storage.R @ start[1]),
    )
    bounds = [np.full(np.shape(sample), np.inf)]
    # Any factor from the true one up to the proof's is valid; a tiny one overweights the lag.
    for factor in np.linspace(max(decayed, 1e-3 * proof.factor), proof.factor, 12, endpoint=False):
        if (kappa := storage.contraction(c, factor)) < 1:
            drift = rate * math.hypot(moves, math.sqrt(c) * lags / factor)
            # Feedthrough shows the input from before the step, which has not yet shrunk its error.
            steps, last = (np.maximum(sample - 1, 0), 1.0) if loop.D.any() else (sample, kappa)
            bounds.append(
                seen * (kappa**steps * first + last * (1 - kappa**sample) / (1 - kappa) * drift)
            )
    return np.min(bounds, axis=0)


def _norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0
