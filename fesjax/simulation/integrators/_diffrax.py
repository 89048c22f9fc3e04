"""A diffrax solver for one `ODETerm` as an integrator."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, final, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ..._arguments.checks import modules_in
from ..._arguments.convert import as_count
from ..._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from ..._compile.watching import record_unknown
from ..._numerics.linalg import power_of_two
from ..._numerics.loops import batched_like, select
from ..._numerics.precision import by_precision
from ..._numerics.scaling import or_else, uneven
from ..._numerics.types import Flag, Input, Scalar, State, StatusCode, Vector
from ...plants._base import AbstractPlant
from ...signals._base import AbstractSignal
from ._base import (
    AbstractAccurateIntegrator,
    Flow,
    Rate,
    across_jumps,
    as_tolerances,
    rates_under,
)
from ._jumps import Jumps
from ._sizes import Sizes, longest_step


class _Solved(NamedTuple):
    x: State
    status: StatusCode
    sizes: State
    is_wanted: Flag  # another attempt, with these sizes


@final
class Diffrax(AbstractAccurateIntegrator):
    """`diffrax.diffeqsolve` of `plant.term`, with error control, restarted at each sample and jump.

    `ClosedLoop` wraps a bare solver in this. Use an implicit one for a stiff nonlinear plant. A
    solver without an error estimate gets one by step doubling (`diffrax.HalfSolver`). Solvers
    for several terms, for noise or for undamped motion are refused, and so are `BacksolveAdjoint`
    and `ImplicitAdjoint`.

    Args:
        rtol, atol, max_steps: As in `Adaptive`.
        adjoint: How diffrax differentiates. Its default serves reverse mode only; pass
            `diffrax.ForwardMode()` for `jax.jacfwd`, or `diffrax.DirectAdjoint()` for both.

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
        _check_solver(solver)
        _check_adjoint(adjoint)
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
            z1, result = _solved(
                eqx.filter_closure_convert(
                    lambda s, z: length * rate(t0 + s * length, z * units) / units, t0, x
                ),
                x / units,
                alive.astype(t0.dtype),
                method=self,
            )
            solved = alive & (result == Status.OK)
            status, x1 = first_failure(result, fail_if(~solved, Status.NONFINITE)), z1 * units
            reached = or_else(sizes, jnp.abs(lax.stop_gradient(x1)))
            has_woken = solved & jnp.any(reached > sizes)
            x1 = jnp.where(solved | ~is_wanted, x1, jnp.nan)
            return _Solved(x1, as_code(status), reached, has_woken)

        # A plant of the user's may leave some of its states to `solved`, and so has no term.
        return across_jumps(
            advance, plant, disturbance, rates_under if plant.algebraic.any() else _of_term
        )


def _check_solver(solver: diffrax.AbstractSolver) -> None:
    while isinstance(solver, diffrax.AbstractWrappedSolver):
        solver = solver.solver
    name, wanted = type(solver).__name__, get_origin(solver.term_structure) or solver.term_structure
    if not (isinstance(wanted, type) and issubclass(diffrax.ODETerm, wanted)):
        raise ValueError(
            f"{name} needs several terms, or a stochastic one, but a plant is one ODETerm. Take "
            "diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff plant."
        )
    if isinstance(solver, diffrax.LeapfrogMidpoint | diffrax.ReversibleHeun):
        raise ValueError(
            f"{name} is unstable on any motion that decays, as a plant's does. Take "
            "diffrax.Tsit5()."
        )


def _check_adjoint(adjoint: diffrax.AbstractAdjoint | None) -> None:
    if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
        raise TypeError(f"adjoint must be like diffrax.ForwardMode(), but is {adjoint!r:.80}.")
    causes = {
        diffrax.BacksolveAdjoint: "integrates backwards, in which direction a plant is unstable",
        diffrax.ImplicitAdjoint: "gives the slope of a steady state, and not that of one period",
    }
    for kind, cause in causes.items():
        if isinstance(adjoint, kind):
            raise ValueError(
                f"{kind.__name__} {cause}. Leave adjoint out, or take diffrax.ForwardMode() or "
                "diffrax.DirectAdjoint()."
            )


def _of_term(
    plant: AbstractPlant, u: Input, disturbance: AbstractSignal
) -> Callable[[Scalar], Rate]:
    return lambda start: functools.partial(plant.term.vf, args=(u, disturbance.piece(start)))


def _solve(
    rate: Rate, z: State, end: Scalar, method: Diffrax, with_probe: bool
) -> tuple[State, StatusCode]:
    """From time 0 to `end`. A probe follows the linearised motion, so that the steps resolve it."""
    n, jumps = len(z), Jumps(rate, end, z)

    def rates(s: Any, both: Vector, _: None) -> Vector:
        if not with_probe:
            return rate(s, both)
        point, probe = lax.stop_gradient(both[:n]), both[n:]
        slope = jax.jvp(lambda z: rate(lax.stop_gradient(s), z), (point,), (probe,))[1]
        return jnp.concatenate([rate(s, both[:n]), jnp.where(jnp.isfinite(slope), slope, 0.0)])

    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        _across(method.solver, jumps, n) if jumps else method.solver,
        t0=jnp.zeros_like(end),
        t1=end,
        dt0=None,
        y0=jnp.concatenate([z, jnp.asarray(uneven(n), z.dtype)]) if with_probe else z,
        stepsize_controller=diffrax.PIDController(rtol=method.rtol, atol=method.atol),
        adjoint=method.adjoint,
        max_steps=method.max_steps,
        throw=False,
    )
    status = first_failure(
        fail_if(solution.result == diffrax.RESULTS.max_steps_reached, Status.MAX_STEPS),
        fail_if(solution.result != diffrax.RESULTS.successful, Status.NONFINITE),
    )
    return batched_like((rate, z, end), (solution.ys[0, :n], as_code(status)))


@eqx.filter_custom_jvp
def _solved(rate: Rate, z: State, end: Scalar, *, method: Diffrax) -> tuple[State, StatusCode]:
    return _solve(rate, z, end, method, False)


@_solved.def_jvp
def _solved_with_slope(primals: PyTree, tangents: PyTree, *, method: Diffrax) -> PyTree:
    """At rest the error estimate is zero for any step, and a long one has a wrong derivative."""
    return eqx.filter_jvp(
        functools.partial(_solve, method=method, with_probe=True), primals, tangents
    )


def _across(solver: diffrax.AbstractSolver, jumps: Jumps, n: int) -> diffrax.AbstractSolver:
    """The solver, with `Jumps.across` after each step. diffrax tells solvers by their classes."""

    class AcrossJumps(type(solver)):  # type: ignore[misc]
        def step(self, terms: PyTree, t0: Scalar, t1: Scalar, y0: Vector, *rest: Any) -> Any:
            y1, error, *others = super().step(terms, t0, t1, y0, *rest)
            end, missed = jumps.across(t0, t1 - t0, y0[:n], y1[:n])
            error = jnp.maximum(jnp.abs(error), jnp.pad(missed, (0, len(y1) - n)))
            return y1.at[:n].set(end), error, *others

    copy: Any = object.__new__(AcrossJumps)
    vars(copy).update(vars(solver))
    return copy


def _is_diffraxs_own(settings: object) -> bool:
    """Whether it holds no class or function of the user's."""
    nodes = [*modules_in(settings), *filter(callable, jax.tree.leaves(settings))]
    packages = {getattr(node, "__module__", "").partition(".")[0] for node in nodes}
    return packages <= {"diffrax", "equinox", "lineax", "optimistix"}
