"""The small-gain argument on constants that the user vouches for."""

import dataclasses
import math

from ._reading import Unprovable


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constants:
    """What `certify` needs for a loop that it cannot analyse. All norms are Euclidean.

    Attributes:
        alpha3, alpha4, alpha5: For constant u and w, α₃ ‖x - p‖² <= V <= α₄ ‖x - p‖² and
            V' <= -α₅ V, where p(u, w) is the steady state.
        eta: The algorithm's contraction rate on a plant at rest: ‖z⁺ - z*‖ <= η ‖z - z*‖.
        L_T, L_g, L_p, L_q: Lipschitz constants of the step T in y, of g in x, of p in u, and of q.
        L_z, L_w: Only for the tracking bound. L_z is the Lipschitz constant of z* in w. A changing
            w adds at most L_w ‖w'‖ to ‖x - p‖.
        L_u: Only for the tracking bound with feedthrough: the Lipschitz constant of g in u.
    """

    alpha3: float
    alpha4: float
    alpha5: float
    eta: float
    L_T: float
    L_g: float
    L_p: float
    L_q: float = 1.0
    L_z: float | None = None
    L_w: float | None = None
    L_u: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and not negative, but is {value}.")
        if not 0 < self.alpha3 <= self.alpha4:
            raise ValueError("alpha3 must be positive, and at most alpha4.")


def _loop_gain(k: Constants) -> float:
    return 1 + 2 * k.L_p * k.L_q * k.L_T * k.L_g / (1 - k.eta)


def supplied_tau_min(k: Constants) -> float:
    if k.eta >= 1:
        raise Unprovable(f"the algorithm does not contract: eta = {k.eta:g}")
    if k.alpha5 == 0:
        raise Unprovable("the plant does not decay: alpha5 = 0")
    return 2 * math.log(math.sqrt(k.alpha4 / k.alpha3) * _loop_gain(k)) / k.alpha5


def supplied_error_bound(k: Constants, tau: float, rate: float) -> float:
    if k.L_z is None or k.L_w is None:
        raise ValueError("The tracking bound needs the constants L_z and L_w too.")
    decayed = math.sqrt(k.alpha4 / k.alpha3) * math.exp(-k.alpha5 * tau / 2)
    moved, through = k.L_z * tau * rate, k.L_p * k.L_q
    kicked = through * (1 + k.eta) / (1 - k.eta) * moved
    lag = (decayed * kicked + k.L_w * rate) / (1 - decayed * _loop_gain(k))
    error = (k.eta * moved + k.L_T * k.L_g * lag) / (1 - k.eta)
    direct = (k.L_u or 0.0) * k.L_q * (error + moved)
    return k.L_g * (_loop_gain(k) * lag + kicked + through * error) + direct
