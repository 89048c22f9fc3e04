"""The paper's constants and its Corollary 1, as printed."""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import numpy as np
import scipy  # which imports its packages on first use

from ..._numerics.scaling import balancing
from ..._numerics.types import Matrix, Numbers
from ...plants._base import AbstractPlant
from ...plants._linear import linear_of
from ...simulation._loop import ClosedLoop
from .._linearisation import algorithm_radius
from ._affine_loop import as_affine_loop, in_own_units
from ._reading import Unprovable
from ._storage import inverse_root


class LyapunovConstants(NamedTuple):
    """V = δxᵀ P δx, with α₃ ‖δx‖² <= V <= α₄ ‖δx‖² and V' <= -α₅ V."""

    P: np.ndarray
    alpha3: float
    alpha4: float
    alpha5: float


def lyapunov_constants(plant: AbstractPlant) -> LyapunovConstants:
    """Those of a stable linear plant, from AᵀP + PA + I = 0.

    The paper prints AP + PAᵀ + I = 0, under which V can increase.

    >>> fes.theory.lyapunov_constants(fes.scenarios.siso().plant).P.round(9).tolist()
    [[2.25, 0.5], [0.5, 2.0]]
    """
    if (linear := linear_of(plant)) is None:
        raise ValueError(f"plant must be linear, but is a {type(plant).__name__}.")
    plant.check_stable()
    A = np.asarray(linear.A, float)
    units = np.asarray(balancing(cast(Matrix, A)))
    P = scipy.linalg.solve_continuous_lyapunov((A * units / units[:, None]).T, -np.diag(units**2))
    P = P / units / units[:, None]
    least, most = np.linalg.eigvalsh(P)[[0, -1]].tolist()
    return LyapunovConstants(P, least, most, 1 / most)


class ContractionRate(NamedTuple):
    """η, and whether it holds everywhere or only near the equilibrium."""

    eta: float
    is_global: bool


def contraction_rate(loop: ClosedLoop) -> ContractionRate:
    """How much one step of the algorithm shrinks its error when the plant is always at rest.

    For a projected affine step it is the global Lipschitz constant, in the norm of the projection.
    Otherwise it is local: the spectral radius of the step at its fixed point.

    >>> round(fes.theory.contraction_rate(fes.scenarios.siso(gamma=0.8)).eta, 9)
    0.2
    """
    try:
        affine = in_own_units(as_affine_loop(loop))[0]
    except Unprovable:
        affine = None
    if affine is None or affine.coupled or np.linalg.eigvalsh(affine.W)[0] <= 0:
        return ContractionRate(float(algorithm_radius(loop)), False)
    unit = inverse_root(affine.W)
    return ContractionRate(
        float(np.linalg.norm(np.eye(len(unit)) - unit @ affine.M @ unit, 2)), True
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Corollary1:
    """The gains of Theorems 2 to 4 for a linearly convergent algorithm, as Corollary 1 prints them.

    This is no certificate. The corollary treats the quadratic V like a norm, and gives no L_V; for
    the SISO example, L_V = 1 would admit periods that are unstable. Use `certify` for a proof.

    Attributes:
        alpha3, alpha4, alpha5: The plant's Lyapunov constants.
        eta, lambda_min, lambda_max: The contraction rate in a norm ‖·‖_P, and P's eigenvalues.
        L_V, L_z, L_T, L_g, L_q: Lipschitz constants of V in u, z* in w, T in y, g and q.

    >>> plant = dict(alpha3=1.60961, alpha4=2.64039, alpha5=0.378732, L_V=23.3, L_g=1)
    >>> printed = fes.theory.Corollary1(**plant, eta=0.2, L_z=1, L_T=0.8)
    >>> round(printed.c1, 4), round(printed.tau_min, 2)
    (2.3054, 5.44)
    """

    alpha3: float
    alpha4: float
    alpha5: float
    eta: float
    L_V: float
    L_z: float
    L_T: float
    L_g: float
    L_q: float = 1.0
    lambda_min: float = 1.0
    lambda_max: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (0 <= value < 1 if name == "eta" else 0 < value < math.inf):
                wanted = "from 0 to below 1" if name == "eta" else "positive and finite"
                raise ValueError(f"{name} must be {wanted}, but is {value}.")

    @property
    def c1(self) -> float:
        memory = self.L_z * self.lambda_max / ((1 - self.eta) * math.sqrt(self.lambda_min))
        return self.L_q * self.L_T * self.L_g * math.sqrt(self.alpha4 / self.alpha3) * (1 + memory)

    def plant_gain(self, tau: Numbers) -> Any:
        """Theorem 2's γₓᵘ(τ) = L_V exp(-α₅τ) / (1 - exp(-α₅τ))."""
        return self.L_V / np.expm1(self.alpha5 * np.asarray(tau))

    def algorithm_gain(self, tau: Numbers) -> Any:
        """The slope of Theorem 3's γᵤˣ(s, τ) = c₁ exp(-α₅τ) s."""
        return self.c1 * np.exp(-self.alpha5 * np.asarray(tau))

    def loop_gain(self, tau: Numbers) -> Any:
        """Their product, which Theorem 4 wants below 1."""
        return self.plant_gain(tau) * self.algorithm_gain(tau)

    @property
    def tau_min(self) -> float:
        """The period at which the loop gain is 1."""
        return math.log((1 + math.sqrt(1 + 4 * self.c1 * self.L_V)) / 2) / self.alpha5
