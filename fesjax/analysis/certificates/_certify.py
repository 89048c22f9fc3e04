"""Certificates."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from ..._arguments.convert import as_choice
from ..._arguments.status import Status
from ..._compile.functions import freshly_traced
from ..._compile.scopes import call_scope
from ..._numerics.scaling import balanced_inverse
from ..._numerics.types import Numbers
from ...plants._base import AbstractPlant
from ...problems._sets import Box
from ...signals._base import at_time
from ...simulation._delay import channels_of
from ...simulation._loop import ClosedLoop, check_loop
from .._equilibrium import find
from .._equilibrium_problem import equilibrium_problem
from .._linearisation import has_radius, spectral_radius
from .._regularity import independence
from ..regions._region import prove_region
from ._affine_loop import AffineLoop, Units, as_affine_loop, in_own_units
from ._certified import Certified, errors_of, first_rest, read_family
from ._parts import Curvature, field_with, is_linear, read_plant, read_step
from ._reading import Assumptions, Unprovable, require_float64, require_no_integers
from ._search import PeriodProof, fastest_proof, largest_error
from ._storage import Proof, error_bound, prove
from ._supplied import Constants, supplied_error_bound, supplied_tau_min


@dataclasses.dataclass(frozen=True)
class Certificate:
    """The result of `certify`.

    Attributes:
        tau_min: Every period above it is proven stable. It is infinite if nothing is proven.
        statement: What is proven and how far it reaches, or which assumption fails.
        constants: The numbers behind the proof, by the names in docs/proofs.md.
        tau: The loop's own period.
        rate: At that period, errors are proven to shrink by this factor per sample, in the long
            run. It is infinite if the test at that period has failed.
        proof: The matrices that show it, or None.
        gain_error: The relative error in the plant's gains that this proof allows for.
        starts: For a proof from a box, that `Box` over (x, u). Otherwise None, as are the next two.
        always: A `Box` that (x, u) never leaves from those starts, between the samples either.
        eventually: A `Box` that it stays in after some time.
        size, scale: The largest box is the point of rest ± size · scale, within the inputs' limits.
            The size is 0 if no box is proven, and NaN if one was given.
        disturbance_bound: How far w may be from the loop's own.
    """

    tau_min: float
    statement: str
    constants: dict[str, Any]
    tau: float
    _bound: Callable[..., Any] | None = dataclasses.field(default=None, repr=False, compare=False)
    rate: float = math.inf
    proof: PeriodProof | None = dataclasses.field(default=None, repr=False, compare=False)
    gain_error: Numbers = 0.0
    _distance: Callable[[], float] | None = dataclasses.field(
        default=None, repr=False, compare=False
    )
    starts: Box | None = None
    always: Box | None = None
    eventually: Box | None = None
    size: float = 0.0
    scale: np.ndarray | None = None
    disturbance_bound: Numbers = 0.0
    _holds_start: bool = dataclasses.field(default=False, repr=False)

    @property
    def covers_loop(self) -> bool:
        """Whether the loop's own period is proven stable.

        For a given box, whether that is proven. For the largest, whether it holds the loop's start.
        """
        return self.tau > self.tau_min or self.proof is not None or self._holds_start

    def distance_from_optimum(self) -> float:
        """A bound on ‖u° - u*‖ at t = 0, where the loop rests at u° with its own plant.

        It is ‖(K - S)ᵀ∇ᵧφ(y*)‖ / μ for the plant's gain K and the controller's sensitivity S,
        if the controller's gradient at rest is μ-strongly monotone in u. Otherwise it is infinite.
        """
        return self._distance() if self._distance else math.inf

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


@call_scope()
def certify(
    loop: ClosedLoop,
    constants: Constants | None = None,
    *,
    plants: Sequence[AbstractPlant] = (),
    gain_error: Numbers | Literal["largest"] = 0.0,
    curvature: tuple[float, float] | None = None,
    starts: Box | Literal["largest"] | None = None,
    disturbance_bound: Numbers | Literal["largest"] = 0.0,
    scale: Numbers = None,
) -> Certificate:
    """Prove that the loop is stable: globally on a linear plant, and else from a box of starts.

    A proof from a box reads the plant's and the controller's own code. It bounds (x, u) at all
    times and in the end, and shows that it converges to the point of rest while w is constant. It
    covers `ProximalGradient`, `ForwardBackward`, `PrimalDual` and `JosephyNewton`, with a matrix,
    a function or a `ModelSensitivity`. Any of the last three arguments asks for it on any plant.

    A global proof holds at the loop's own τ, and for every τ above `tau_min`. It needs a constant
    sensitivity under `ProximalGradient` or `JosephyNewton` on a quadratic cost, or
    `ForwardBackward` on an affine game. It covers saturation, which `spectral_radius` does not. The
    plant may be static, or have feedthrough or dead times. For any other loop it needs
    `theory.Constants`, and holds as far as those do. With `plants`, `gain_error` or `curvature`,
    only the loop's own τ is tested.

    Args:
        plants: Prove it for every mixture of the transfer matrices of these and the loop's plant.
        gain_error: Prove it for any constant relative error up to this in each entry of the
            transfer matrix: a number, a matrix (ny, nu), or `"largest"` to find the number.
        curvature: `(m, L)`, for a cost that is a quadratic in u plus a function of y whose Hessian
            has its eigenvalues in that range everywhere. The result holds as far as that does.
        starts: A `Box` of nx + nu entries, over x and then u. The default is the largest one
            around the point of rest.
        disturbance_bound: Prove it for any w(t) within this distance of the loop's, however fast it
            moves: a number, one per entry of w, or `"largest"` to find the number. That is for the
            given `starts`, or else from rest.
        scale: The shape of the largest box, (nx + nu,). The default has the plant's `scale`, or
            else the sizes at rest and the states' response to the inputs.

    >>> certificate = fes.certify(fes.scenarios.siso(gamma=0.8, tau=5.0))
    >>> 3.4198 < certificate.tau_min < 5.44, certificate.covers_loop, round(certificate.rate, 3)
    (True, True, 0.448)
    >>> swing = lambda x, u, w: jnp.array([x[1], u[0] + w[0] - x[1] - jnp.sin(x[0])])
    >>> plant = fes.Plant(swing, lambda x, w: x[0], nx=2, nu=1, nw=1)
    >>> controller = fes.ProximalGradient(fes.NLP(lambda y, u: (y**2).sum()), [[1.0]], gamma=0.1)
    >>> loop = fes.ClosedLoop(plant, controller, tau=5.0)
    >>> certificate = fes.certify(loop, starts=fes.Box(-0.2, 0.2), disturbance_bound=0.01)
    >>> certificate.covers_loop, bool(certificate.eventually.upper[0] < 0.04)
    (True, True)
    """
    check_loop(loop)
    is_open = isinstance(gain_error, str) and bool(as_choice("gain_error", gain_error, ["largest"]))
    claim = Certified(plants=plants, gain_error=0.0 if is_open else gain_error, curvature=curvature)
    # The proof and its later bounds are about the same functions.
    loop, claim = freshly_traced((loop, claim))
    is_family = bool(claim.plants or is_open or errors_of(claim, loop).any() or claim.curvature)
    if constants is not None and is_family:
        raise ValueError("constants cannot be combined with plants, gain_error or curvature.")
    is_global = constants is not None or is_family
    from_box = starts is not None or scale is not None or np.any(np.asarray(disturbance_bound) != 0)
    if from_box and is_global:
        raise ValueError(
            "starts, disturbance_bound and scale cannot be combined with constants, plants, "
            "gain_error or curvature."
        )
    try:
        require_no_integers(loop)
    except Unprovable as failure:
        return Certificate(math.inf, f"Nothing is certified: {failure}.", {}, float(loop.tau))
    if from_box or not (is_global or is_linear(loop.plant)):
        region = prove_region(loop, starts, disturbance_bound, scale)
        return Certificate(math.inf, constants={}, tau=float(loop.tau), **region)
    return _globally(loop, constants, claim, is_family, is_open)


def _globally(
    loop: ClosedLoop, constants: Constants | None, claim: Certified, is_family: bool, is_open: bool
) -> Certificate:
    certificate, reasons = Certificate(math.inf, "", {}, float(loop.tau)), []
    try:
        if not is_family:
            certificate = _automatic(loop) if constants is None else _supplied(loop, constants)
    except Unprovable as failure:
        reasons.append(str(failure))
    try:
        if constants is None:
            certificate = _at_own_period(certificate, loop, claim, is_open)
    except Unprovable as failure:
        reasons.append(str(failure))
    if refutation := _refuted(certificate, loop, constants is not None):
        certificate, reasons = Certificate(math.inf, "", {}, float(loop.tau)), [refutation]
    hint = (
        ""
        if constants or is_family
        else " Try starts='largest' for a proof from a box, or pass theory.Constants of your own."
    )
    statement = certificate.statement
    if not statement:
        statement = f"Nothing is certified: {', and '.join(dict.fromkeys(reasons))}.{hint}"
    elif reasons and not certificate.covers_loop:
        statement += f" Its own tau = {certificate.tau:g} is not proven: {reasons[-1]}."
    elif reasons and certificate.proof:
        statement += f" Other periods are not proven: {reasons[0]}."
    certificate = dataclasses.replace(certificate, statement=statement)
    if constants is None and (certificate.covers_loop or certificate.tau_min < math.inf):
        distance = functools.partial(_distance_from_optimum, loop, claim.curvature)
        certificate = dataclasses.replace(certificate, _distance=distance)
    return certificate if loop.noise is None else dataclasses.replace(certificate, _bound=None)


def _refuted(certificate: Certificate, loop: ClosedLoop, is_supplied: bool) -> str | None:
    """Why a proof cannot stand against the loop's own radius."""
    if not (has_radius(loop) and (certificate.covers_loop or certificate.tau_min < math.inf)):
        return None
    if not certificate.covers_loop:
        if not is_supplied:
            return None
        loop = loop.replace({"tau": 1.01 * certificate.tau_min})
    with warnings.catch_warnings(action="ignore"):
        radius = float(spectral_radius(loop))
    if not radius >= 1:
        return None
    return f"the spectral radius at tau = {float(loop.tau):g} is {radius:.4g}"


def _at_own_period(
    so_far: Certificate, loop: ClosedLoop, claim: Certified, is_open: bool
) -> Certificate:
    errors = errors_of(claim, loop)
    with np.errstate(all="ignore"):
        copies, step = read_family(claim, loop, is_open or bool(errors.any()), Assumptions())
    error = largest_error(copies, step) if is_open else np.array(claim.gain_error)[()]
    proof = fastest_proof(copies, step, np.broadcast_to(error, errors.shape))
    rate = math.ceil(1e6 * proof.rate) / 1e6
    pace = f", with a rate of {rate:g} per sample" if rate < 1 else ""
    statement = f"Globally exponentially stable at tau = {so_far.tau:g}{pace}."
    if claim.plants:
        statement += " This holds for every mixture of the plants."
    if np.any(error):
        most = "the given ones" if np.ndim(error) else f"{math.floor(1e5 * error + 1e-6) / 1e3:g} %"
        statement += f" This holds for gain errors up to {most}."
    if claim.curvature:
        statement += " The range of curvature is yours, and has passed tests that cannot prove it."
    statement = f"{statement} {so_far}".strip()
    return dataclasses.replace(
        so_far, statement=statement, rate=proof.rate, proof=proof, gain_error=error
    )


@call_scope()
def proven_period(loop: ClosedLoop) -> float:
    """`certify(loop).tau_min`, without the test at the loop's own period."""
    check_loop(loop)
    try:
        return _automatic(freshly_traced(loop)).tau_min
    except Unprovable:
        return math.inf


def _supplied(loop: ClosedLoop, constants: Constants) -> Certificate:
    if (channels := channels_of(loop.plant, loop.delay)) and np.any(channels.delays):
        raise Unprovable("the loop has a dead time, which the supplied constants do not describe")

    if loop.plant.sample_time() is not None:
        raise Unprovable("the plant is discrete, and the supplied constants describe a flow")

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
    require_float64()
    given = as_affine_loop(loop)
    affine, units = in_own_units(given)
    proof = prove(affine)
    kind, tau_min = "exponentially stable", affine.dead_time + proof.settling
    if affine.coupled:
        kind, rest = "convergent", first_rest(loop)
        if rest.status != Status.OK:
            raise Unprovable(
                "the game has no equilibrium; its constraints may contradict each other"
            )
        if independence(loop.controller.problem.at(0.0), rest).holds is False:  # type: ignore[attr-defined]
            raise Unprovable("the active constraints are dependent (condition C3)")
    ticks = f" that is a multiple of dt = {affine.dt:g}" if affine.dt else ""
    statement = (
        f"Globally {kind} for every tau > {tau_min:.6g}{ticks}, under any constant disturbance."
    )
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
        rest, u0 = first_rest(loop), loop.controller.input(loop.controller.init(loop.u0))
        error = np.asarray(u0 - rest.u) / units.u
        start = error, np.asarray(loop.x0 - rest.x) / units.x - affine.by_input @ error
    return error_bound(affine, proof, tau, rate, sample, start)


def _distance_from_optimum(loop: ClosedLoop, curvature: Curvature | None) -> float:
    """How far from it a loop rests when its sensitivity is wrong.

    The two fields differ by so much at the optimum, and the loop's is μ-strongly monotone.
    """
    model, nu = read_plant(loop.plant, loop.delay, Assumptions()), loop.plant.nu
    step = read_step(loop.controller, nu, loop.plant.ny, Assumptions(), curvature)
    gain = (model.D - model.C @ balanced_inverse(np.asarray(model.A)) @ model.B) @ np.eye(nu)[
        model.sources
    ]
    M = step.F_u + step.F_y @ gain
    mu = np.linalg.eigvalsh(M + M.T)[0] / 2 - 1e-14 * np.abs(M).sum()
    mu -= step.spread * np.linalg.norm(step.S, 2) * np.linalg.norm(gain, 2)
    if not mu > 0:
        return math.inf
    best = find(equilibrium_problem(loop, as_controlled=False), 0.0).point
    controller = at_time(loop.controller, 0.0)
    used, true = (field_with(controller, best.u, best.y, S) for S in (step.S, gain))
    return float(np.linalg.norm(used - true) / mu) if best.status == Status.OK else math.inf
