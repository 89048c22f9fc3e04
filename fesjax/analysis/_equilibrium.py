"""Where the loop should come to rest."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.checks import finite
from .._arguments.convert import as_scalar, as_vector
from .._arguments.status import Outcome, Status, as_code, fail_if, first_failure
from .._numerics.expm import is_hurwitz
from .._numerics.linalg import all_finite
from .._numerics.loops import flatten_floats, isolating_failures, strongly_typed
from .._numerics.roots import implicit_root, newton
from .._numerics.types import Disturbance, Input, Numbers, Output, Scalar, State, StatusCode, Vector
from ..controllers._base import AbstractSeeker, problem_of
from ..controllers._sensitivity import evaluate, prepared
from ..signals._base import at_time
from ..simulation._loop import ClosedLoop, check_loop
from ..simulation._period import disturbance_at
from ._solving import solve


@final
class Equilibrium(eqx.Module):
    """A solution of the generalized equation. Its numbers are NaN if none was found.

    Attributes:
        u, y, x, w: The input, the steady output and state, and the disturbance.
        dual: For an `NLP`, the multiplier of y = h(u, w), shape (ny,). For a `Game`, those of the
            coupling constraints. Otherwise empty.
        z: The equation's own unknown.
        status: A `Status`.
    """

    u: Input
    y: Output
    x: State
    w: Disturbance
    dual: Vector
    z: Vector
    status: StatusCode


def equilibrium(loop: ClosedLoop, w: Numbers = None, *, t: Numbers = 0.0) -> Equilibrium:
    """Solve 0 ∈ G(z, h(q(z), w)) + A(z) on the true plant, whatever τ and the gains are.

    Of several solutions it finds the one on the branch of `loop.u0`. For a controller without a
    `problem` it finds the fixed point of z ↦ T(z, h(q(z), w)). The result is differentiable.

    Args:
        w: The disturbance, shape (nw,). The default is the loop's own at `t`.
        t: The time at which set-points, prices and bounds are taken.

    >>> fes.equilibrium(fes.scenarios.siso(), w=0.25).u.round(9).tolist()
    [0.75]
    """
    status, point = as_code(check_loop(loop)), as_point(loop, w, t)
    return isolating_failures(lambda: _equilibrium(loop, status, *point), _was_found)


def _was_found(found: Equilibrium) -> Any:
    return found.status == Status.OK


def reference(loop: ClosedLoop, times: Numbers) -> Equilibrium:
    """The equilibrium at each of the `times`, shape (n,), along the loop's disturbance.

    Each solution starts from the one before, and so stays on its branch. Every field of the result
    has n rows.

    >>> fes.reference(fes.scenarios.siso(slope=0.25), [0, 1, 2]).u.round(9).tolist()
    [[1.0], [0.75], [0.5]]
    """
    status, times = as_code(check_loop(loop)), as_vector("times", times)
    return _reference(loop, as_code(first_failure(status, finite(times=times))), times)


def as_point(loop: ClosedLoop, w: Numbers, t: Numbers) -> tuple[Disturbance | None, Scalar]:
    w, t = None if w is None else as_vector("w", w, loop.plant.nw), as_scalar("t", t)
    finite(w=w, t=t)
    return w, t


@eqx.filter_jit
def _equilibrium(loop: ClosedLoop, status: StatusCode, w: Any, t: Scalar) -> Equilibrium:
    finder = Finder(loop)
    found = finder(finder.start(), t, w)
    return with_status(
        found, first_failure(status, found.status, check_operating_point(loop, found))
    )


@eqx.filter_jit
def _reference(loop: ClosedLoop, status: StatusCode, times: Vector) -> Equilibrium:
    finder = Finder(loop)

    def step(z: Vector, t: Scalar) -> tuple[Vector, Equilibrium]:
        found = finder(z, t)
        z = jnp.where(found.status == Status.OK, found.z, z)
        return z, with_status(found, first_failure(status, found.status))

    return lax.scan(step, finder.start(), times)[1]


def with_status(found: Equilibrium, status: StatusCode) -> Equilibrium:
    return eqx.tree_at(lambda e: e.status, found, status)


def check_operating_point(loop: ClosedLoop, found: Equilibrium) -> Outcome:
    if loop.plant.is_linear:
        return Status.OK
    jacobian = jax.jacfwd(loop.plant.dynamics)(found.x, found.u, found.w)
    # A marginal mode may still be stable through its nonlinearity, as in x' = -x³.
    margin = 1e-6 * jnp.abs(jacobian).max() + jnp.finfo(jacobian.dtype).eps
    return fail_if(~is_hurwitz(jacobian - margin * jnp.eye(len(jacobian))), Status.UNSTABLE_PLANT)


class Finder:
    """Finds a loop's equilibria, with the work that they share done once.

    With `as_controlled`, it uses the controller's sensitivity instead of the plant's, and so finds
    where the loop really rests.
    """

    def __init__(self, loop: ClosedLoop, *, as_controlled: bool = False) -> None:
        self.loop, self.as_controlled = loop, as_controlled
        self.steady = loop.plant.steady_model()
        self.controller = prepared(loop.controller)
        self.problem = problem_of(self.controller)
        if as_controlled and not isinstance(self.controller, AbstractSeeker):
            self.problem = None

    def _initial_state(self) -> tuple[Vector, Any]:
        return flatten_floats(strongly_typed(self.controller.init(self.loop.u0)))

    def start(self) -> Vector:
        if self.problem is None:
            return self._initial_state()[0]
        y = self.loop.plant.output(self.loop.x0, disturbance_at(self.loop, jnp.zeros(())))
        return self.problem.at(0.0).start(self.loop.u0, y)

    def __call__(self, z: Vector, t: Scalar, w: Disturbance | None = None) -> Equilibrium:
        w = disturbance_at(self.loop, t) if w is None else w
        z, u, found = self._fixed_point(z, t, w) if self.problem is None else self._solve(z, t, w)
        x = self.steady.state(u, w, self.steady.settle(u, w))
        y = self.loop.plant.output(x, w)
        dual = jnp.zeros(0) if self.problem is None else self.problem.at(t).multipliers(z, y)
        status = first_failure(
            fail_if(all_finite(u) & ~all_finite(x), Status.NO_STEADY_STATE),
            fail_if(~(found & all_finite((u, y, dual))), Status.NO_EQUILIBRIUM),
        )
        u, y, x, dual, z = (
            jnp.where(status == Status.OK, own, jnp.nan) for own in (u, y, x, dual, z)
        )
        return Equilibrium(u, y, x, w, dual, z, status)

    def controller_state(self, found: Equilibrium) -> Any:
        if isinstance(self.controller, AbstractSeeker):
            return self.controller._resting_at(found.u, found.y, found.dual, found.z)
        return self._initial_state()[1](found.z)

    def _solve(self, z: Vector, t: Scalar, w: Disturbance) -> tuple[Vector, Input, Any]:
        assert self.problem is not None
        own = getattr(self.controller, "sensitivity", None) if self.as_controlled else None

        def model(u: Input) -> tuple[Output, Any]:
            if own is None:
                return self.steady.linearised(u, w, self.steady.settle(u, w))
            y = self.steady.output(u, w, self.steady.settle(u, w))
            return y, evaluate(at_time(own, t), u, y)

        problem, ny = self.problem.at(t), self.loop.plant.ny
        z, found = solve(problem, jax.jit(model), ny, z)
        return z, problem.input(z, ny), found

    def _fixed_point(self, z: Vector, t: Scalar, w: Disturbance) -> tuple[Vector, Input, Any]:
        rebuild = self._initial_state()[1]

        def input_of(z: Vector) -> Input:
            return jnp.atleast_1d(self.controller.input(rebuild(z)))

        def residual(z: Vector) -> Vector:
            y = self.steady.output(input_of(z), w, self.steady.settle(input_of(z), w))
            return z - flatten_floats(self.controller.step(rebuild(z), y, t))[0]

        z, found = implicit_root(residual, lax.stop_gradient(z), lambda z: newton(residual, z))
        return z, input_of(z), found
