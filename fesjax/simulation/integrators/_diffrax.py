"""Any diffrax solver as an integrator."""

from typing import Any, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from ..._arguments.checks import modules_in
from ..._arguments.convert import as_count
from ..._arguments.status import Outcome, Status, fail_if, first_failure
from ..._compile.watching import record_unknown
from ..._numerics.linalg import power_of_two
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else
from ..._numerics.types import Scalar, State
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ._base import (
    AbstractAccurateIntegrator,
    Flow,
    Rate,
    across_jumps,
    as_tolerances,
)
from ._sizes import longest_step, sizes_for


@final
class Diffrax(AbstractAccurateIntegrator):
    """`diffrax.diffeqsolve` with error control, restarted at each sample and each jump.

    `ClosedLoop` wraps a bare solver in this. Use an implicit one for a stiff nonlinear plant. A
    solver without an error estimate gets one by step doubling (`diffrax.HalfSolver`).

    Args:
        rtol, atol, max_steps: As in `Adaptive`.
        adjoint: How diffrax differentiates. Its default serves reverse mode only; pass
            `diffrax.ForwardMode()` for `jax.jacfwd`.

    >>> import diffrax
    >>> fes.integrators.Diffrax(diffrax.Kvaerno5(), rtol=1e-9).rtol
    1e-09
    """

    solver: diffrax.AbstractSolver = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    adjoint: diffrax.AbstractAdjoint = eqx.field(static=True)
    _relative: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        solver: diffrax.AbstractSolver,
        *,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 65536,
        adjoint: diffrax.AbstractAdjoint | None = None,
    ) -> None:
        if not isinstance(solver, diffrax.AbstractSolver):
            raise TypeError(f"solver must be like diffrax.Kvaerno5(), but is {solver!r:.80}.")
        adaptive = isinstance(solver, diffrax.AbstractAdaptiveSolver)
        self.solver = solver if adaptive else diffrax.HalfSolver(solver)
        defaults = by_precision(1e-8, 1e-5), by_precision(1e-10, 1e-6)
        self.rtol, self.atol = as_tolerances(rtol, atol, defaults)
        self.max_steps, self._relative = as_count("max_steps", max_steps), atol is None
        self.adjoint = adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=32)

    def flow(self, plant: AbstractPlant, disturbance: AbstractSignal, period: Scalar) -> Flow:
        if not _is_diffraxs_own((self.solver, self.adjoint)):
            record_unknown()

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            # A member that is already NaN would use up max_steps, and the batch would wait for it.
            alive = jnp.isfinite(rate(t0, x)).all()
            length = jnp.where(alive, t1 - t0, 0.0)
            # It solves for each state in units of its size, which also suits its linear solves.
            step = length * longest_step(rate, x, t0, length)
            units = power_of_two(or_else(sizes_for(plant, self._relative, rate, x, t0, step), 1.0))
            term = diffrax.ODETerm(
                lambda s, z, _: length * rate(t0 + s * length, z * units) / units
            )
            solution: Any = diffrax.diffeqsolve(
                term,
                self.solver,
                t0=jnp.zeros_like(t0),
                t1=alive.astype(t0.dtype),
                dt0=None,
                y0=x / units,
                stepsize_controller=diffrax.PIDController(rtol=self.rtol, atol=self.atol),
                adjoint=self.adjoint,
                max_steps=self.max_steps,
                throw=False,
            )
            solved = alive & (solution.result == diffrax.RESULTS.successful)
            status = first_failure(
                fail_if(solution.result == diffrax.RESULTS.max_steps_reached, Status.MAX_STEPS),
                fail_if(~solved, Status.NONFINITE),
            )
            return jnp.where(solved, solution.ys[0] * units, jnp.nan), status

        return across_jumps(advance, plant, disturbance)


def _is_diffraxs_own(settings: object) -> bool:
    """Whether it holds no class or function of the user's."""
    nodes = [*modules_in(settings), *filter(callable, jax.tree.leaves(settings))]
    packages = {getattr(node, "__module__", "").partition(".")[0] for node in nodes}
    return packages <= {"diffrax", "equinox", "lineax", "optimistix"}
