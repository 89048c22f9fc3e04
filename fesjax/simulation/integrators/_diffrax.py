"""Any diffrax solver as an integrator."""

from typing import Any, NamedTuple, final

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._arguments.checks import modules_in
from ..._arguments.convert import as_count
from ..._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from ..._compile.watching import record_unknown
from ..._numerics.linalg import power_of_two
from ..._numerics.loops import select
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else
from ..._numerics.types import Flag, Scalar, State, StatusCode
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ._base import (
    AbstractAccurateIntegrator,
    Flow,
    Rate,
    across_jumps,
    as_tolerances,
)
from ._sizes import Sizes, longest_step


class _Solved(NamedTuple):
    x: State
    status: StatusCode
    sizes: State
    is_wanted: Flag  # another attempt, with these sizes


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

        sizes_of = Sizes(plant, disturbance, self._relative)

        def advance(x: State, rate: Rate, t0: Scalar, t1: Scalar) -> tuple[State, Outcome]:
            sizes = sizes_of(rate, x, t0, t1 - t0, (t1 - t0) * longest_step(rate, x, t0, t1 - t0))

            def attempt(carry: _Solved, _: None) -> tuple[_Solved, None]:
                """A state that wakes within the stretch had no size, so it is solved again."""
                solved = solve(x, rate, t0, t1, carry.sizes, carry.is_wanted)
                return select(carry.is_wanted, solved, carry), None

            first = _Solved(x, as_code(Status.OK), sizes, jnp.array(True))
            return lax.scan(attempt, first, length=2 if sizes_of.scale is None else 1)[0][:2]

        def solve(
            x: State, rate: Rate, t0: Scalar, t1: Scalar, sizes: State, is_wanted: Flag
        ) -> _Solved:
            # A member that is already NaN would use up max_steps, and the batch would wait for it.
            alive = jnp.isfinite(rate(t0, x)).all() & is_wanted
            length = jnp.where(alive, t1 - t0, 0.0)
            # It solves for each state in units of its size, which also suits its linear solves.
            units = power_of_two(or_else(sizes, 1.0))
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
            x1 = solution.ys[0] * units
            reached = or_else(sizes, jnp.abs(lax.stop_gradient(x1)))
            has_woken = solved & jnp.any(reached > sizes)
            x1 = jnp.where(solved | ~is_wanted, x1, jnp.nan)
            return _Solved(x1, as_code(status), reached, has_woken)

        return across_jumps(advance, plant, disturbance)


def _is_diffraxs_own(settings: object) -> bool:
    """Whether it holds no class or function of the user's."""
    nodes = [*modules_in(settings), *filter(callable, jax.tree.leaves(settings))]
    packages = {getattr(node, "__module__", "").partition(".")[0] for node in nodes}
    return packages <= {"diffrax", "equinox", "lineax", "optimistix"}
