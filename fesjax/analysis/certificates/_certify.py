"""Certificates."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._arguments.status import Status
from ..._compile.functions import at_this_moment
from ..._compile.moments import moment
from ..._numerics.precision import float_type
from ..._numerics.types import Numbers
from ...simulation._delay import channels_of
from ...simulation._loop import ClosedLoop, check_loop
from .._equilibrium import find
from .._equilibrium_problem import equilibrium_problem
from .._finder import Equilibrium
from .._regularity import independence
from ._affine_loop import AffineLoop, as_affine_loop
from ._reading import Unprovable
from ._storage import Proof, error_bound, prove
from ._supplied import Constants, supplied_error_bound, supplied_tau_min
from ._units import Units, in_own_units


@dataclasses.dataclass(frozen=True)
class Certificate:
    """The result of `certify`.

    Attributes:
        tau_min: Every period above it is proven stable. It is infinite if nothing is proven.
        statement: What is proven and how far it reaches, or which assumption fails.
        constants: The numbers behind the proof, by the names in docs/certificates.md.
        tau: The loop's own period.
    """

    tau_min: float
    statement: str
    constants: dict[str, Any]
    tau: float
    _bound: Callable[..., Any] | None = dataclasses.field(default=None, repr=False, compare=False)

    @property
    def covers_loop(self) -> bool:
        """Whether the loop's own period is proven stable."""
        return self.tau > self.tau_min

    def tracking_error(
        self, rate: float, *, tau: float | None = None, sample: Numbers = math.inf
    ) -> Any:
        """A bound on ‖y - y*‖ at the samples, under any disturbance with ‖w'‖ <= rate.

        It is infinite where nothing is proven: for τ <= `tau_min`, for a game with shared
        constraints, and for a loop with measurement noise or a dead time.

        Args:
            tau: The default is the loop's.
            sample: The number of a sample, or an array of them, for a bound that includes the
                transient from the loop's initial condition. The default is the limit.
        """
        tau, sample = self.tau if tau is None else float(tau), np.asarray(sample, float)
        if not (0 <= rate < math.inf and 0 < tau < math.inf and np.all(sample >= 0)):
            raise ValueError("rate and sample must not be negative, and tau must be positive.")
        if self._bound is None or tau <= self.tau_min:
            return np.full(sample.shape, np.inf)[()]
        return self._bound(tau, float(rate), sample)

    def __str__(self) -> str:
        return self.statement


@moment()
def certify(loop: ClosedLoop, constants: Constants | None = None) -> Certificate:
    """Prove that the loop, with its present gains, is stable for every τ above `tau_min`.

    The proof is automatic, and global, for a linear plant with a constant sensitivity under
    `ProximalGradient` or `JosephyNewton` on a strongly convex quadratic cost, or `ForwardBackward`
    on a strongly monotone affine game. It covers saturation, which `spectral_radius` does not. The
    plant may be static, or have feedthrough or dead times; `tau_min` is then above the longest of
    those. Any other loop needs `theory.Constants`, and the result then holds as far as those do.

    >>> certificate = fes.certify(fes.scenarios.siso(gamma=0.8))
    >>> 3.4198 < certificate.tau_min < 5.44, certificate.covers_loop
    (True, True)
    """
    check_loop(loop)
    loop = at_this_moment(loop)  # the proof and its later bounds are about the same functions
    try:
        certificate = _automatic(loop) if constants is None else _supplied(loop, constants)
    except Unprovable as failure:
        hint = "" if constants else " Constants of your own can be passed as theory.Constants."
        return Certificate(math.inf, f"Nothing is certified: {failure}.{hint}", {}, float(loop.tau))
    return certificate if loop.noise is None else dataclasses.replace(certificate, _bound=None)


def _supplied(loop: ClosedLoop, constants: Constants) -> Certificate:
    if (channels := channels_of(loop.plant, loop.delay)) and np.any(channels.delays):
        raise Unprovable("the loop has a dead time, which the supplied constants do not describe")

    def bound(tau: float, rate: float, sample: np.ndarray) -> Any:
        if loop.plant.has_feedthrough and constants.L_u is None:
            raise ValueError("With feedthrough, the tracking bound needs the constant L_u too.")
        return np.where(np.isinf(sample), supplied_error_bound(constants, tau, rate), np.inf)[()]

    tau_min = supplied_tau_min(constants)
    statement = (
        f"Exponentially stable for every tau > {tau_min:.6g}, wherever the supplied constants "
        "hold. "
        "They were not checked; if they are local or sampled, so is this."
    )
    return Certificate(tau_min, statement, dataclasses.asdict(constants), float(loop.tau), bound)


def _automatic(loop: ClosedLoop) -> Certificate:
    if float_type() != np.float64:
        raise Unprovable("the loop is in float32, whose rounding the proof does not allow for")
    given = as_affine_loop(loop)
    affine, units = in_own_units(given)
    proof = prove(affine)
    kind, tau_min = "exponentially stable", affine.dead_time + proof.settling
    if affine.coupled:
        kind, rest = "convergent", _first_rest(loop)
        if rest.status != Status.OK:
            raise Unprovable(
                "the game has no equilibrium; its constraints may contradict each other"
            )
        if independence(loop.controller.problem.at(0.0), rest).holds is False:  # type: ignore[attr-defined]
            raise Unprovable("the active constraints are dependent (condition C3)")
    statement = f"Globally {kind} for every tau > {tau_min:.6g}, under any constant disturbance."
    if affine.dead_time:
        statement += " The proof needs a period longer than the dead time."
    if affine.biased:
        statement += " The sensitivity is not the plant's, so y* means where the loop rests."
    constants = {
        "mu": float(np.linalg.eigvalsh(given.M + given.M.T)[0] / 2),
        "alpha": float(proof.storage.decay),
        "a_max": float(proof.factor),
        "c": float(proof.weight),
        "P": proof.storage.R.T @ proof.storage.R / units.x / units.x[:, None],
        "W": given.W,
    }
    bound = functools.partial(_error_bound, loop, affine, units, proof)
    tracks = not (affine.coupled or affine.dead_time)
    return Certificate(tau_min, statement, constants, float(loop.tau), bound if tracks else None)


def _error_bound(
    loop: ClosedLoop,
    affine: AffineLoop,
    units: Units,
    proof: Proof,
    tau: float,
    rate: float,
    sample: np.ndarray,
) -> Any:
    start = np.zeros(loop.plant.nu), np.zeros(loop.plant.nx)
    if np.isfinite(sample).any():
        rest, u0 = _first_rest(loop), loop.controller.input(loop.controller.init(loop.u0))
        error = np.asarray(u0 - rest.u) / units.u
        start = error, np.asarray(loop.x0 - rest.x) / units.x - affine.by_input @ error
    return error_bound(affine, proof, tau, rate, sample, start)


def _first_rest(loop: ClosedLoop) -> Equilibrium:
    return find(equilibrium_problem(loop, as_controlled=True), 0.0).point
