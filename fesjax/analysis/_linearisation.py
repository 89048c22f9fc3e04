"""The one-period map near the loop's fixed point."""

import warnings
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax

from .._arguments.status import Status, as_code, fail_if, first_failure
from .._numerics.linalg import all_finite, matvec, value_and_jacobian
from .._numerics.loops import batched_like, flatten_floats, isolating_failures, strongly_typed
from .._numerics.solve import one_by_one
from .._numerics.structure import is_traced
from .._numerics.types import Disturbance, Matrix, Numbers, Scalar, StatusCode, Vector
from ..plants._linear import LinearPlant
from ..signals._base import Constant
from ..simulation._loop import ClosedLoop, check_loop
from ..simulation._period import LoopState, PeriodMap
from ..simulation.integrators._exponential import Exponential
from ._equilibrium import Equilibrium, Finder, as_point, check_operating_point


def spectral_radius(loop: ClosedLoop, w: Numbers = None, *, t: Numbers = 0.0) -> Scalar:
    """ρ, the largest modulus of an eigenvalue of the one-period map's Jacobian at its fixed point.

    Below 1 the loop is locally exponentially stable, and errors shrink by ρ per sample. The fixed
    point is the `equilibrium`, unless a wrong sensitivity moves it. A step-size schedule counts
    with its first value. The result is differentiable once. It is NaN, with a warning outside
    transformations, if there is no fixed point.

    Args:
        w, t: The disturbance and the time at which the loop is frozen, as in `equilibrium`.

    >>> round(float(fes.spectral_radius(fes.scenarios.siso(tau=5.0, gamma=0.8))), 8)
    0.44792451
    """
    checked, point = as_code(check_loop(loop)), as_point(loop, w, t)
    radius, status = isolating_failures(lambda: radius_at(loop, checked, *point), _has_radius)
    if not is_traced(status) and status != Status.OK:
        warnings.warn(f"The spectral radius is NaN. {Status(int(status)).message}", stacklevel=2)
    return radius


def _has_radius(result: tuple[Scalar, StatusCode]) -> Any:
    return result[1] == Status.OK


@eqx.filter_jit
def radius_at(
    loop: ClosedLoop, status: StatusCode, w: Disturbance | None, t: Scalar
) -> tuple[Scalar, StatusCode]:
    jacobian, linearised = linearise(loop, w, t)
    status = first_failure(status, linearised)
    radius = _radius(jnp.where(status == Status.OK, jacobian, 0.0))
    return jnp.where(status == Status.OK, radius, jnp.nan), status


def linearise(loop: ClosedLoop, w: Disturbance | None, t: Scalar) -> tuple[Matrix, StatusCode]:
    """The Jacobian in (x, the controller's state)."""
    finder = Finder(loop, as_controlled=True)
    rest = finder(finder.start(), t, w)
    period = PeriodMap(_tangent_loop(loop, rest))
    state = jnp.zeros(loop.plant.nx), strongly_typed(finder.controller_state(rest))
    point, rebuild = flatten_floats(state)

    def once(point: Vector) -> Vector:
        x, z, _ = period(LoopState(*rebuild(point), as_code(Status.OK)), t - loop.tau, t)
        return flatten_floats((x, z))[0]

    jacobian = value_and_jacobian(once, point)[1]
    finite = fail_if(~all_finite(jacobian), Status.NONFINITE)
    return jacobian, first_failure(rest.status, check_operating_point(loop, rest), finite)


@eqx.filter_jit
def algorithm_radius(loop: ClosedLoop) -> Scalar:
    """The spectral radius of z ↦ T(z, h(q(z), w)) at its fixed point: that of an instant plant."""
    finder, t = Finder(loop, as_controlled=True), jnp.zeros(())
    rest = finder(finder.start(), t)
    point, rebuild = flatten_floats(strongly_typed(finder.controller_state(rest)))

    def once(point: Vector) -> Vector:
        u = finder.controller.input(rebuild(point))
        y = finder.steady.output(u, rest.w, finder.steady.settle(u, rest.w))
        return flatten_floats(finder.controller.step(rebuild(point), y, t))[0]

    jacobian, fine = value_and_jacobian(once, point)[1], rest.status == Status.OK
    return jnp.where(fine, _radius(jnp.where(fine, jacobian, 0.0)), jnp.nan)


def _tangent_loop(loop: ClosedLoop, rest: Equilibrium) -> ClosedLoop:
    """The loop with its plant replaced by the tangent at rest, in the deviation of x.

    At rest the two flows have the same derivative, and this one is exact whatever the integrator.
    """
    A, B = jax.jacfwd(loop.plant.dynamics, argnums=(0, 1))(rest.x, rest.u, rest.w)
    C = jax.jacfwd(loop.plant.output)(rest.x, rest.w)
    plant = LinearPlant(A, B, C, Bw=-matvec(B, rest.u)[:, None], Dw=rest.y[:, None])
    return eqx.tree_at(
        lambda loop: (loop.plant, loop.disturbance, loop.integrator, loop.noise),
        loop,
        (plant, Constant(1.0), Exponential(), None),
        is_leaf=lambda node: node is None,
    )


@jax.custom_jvp
def _radius(matrix: Matrix) -> Scalar:
    return batched_like(matrix, jnp.max(jnp.abs(one_by_one(jnp.linalg.eigvals)(matrix))))


@_radius.defjvp
def _radius_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    matrix = eqxi.nondifferentiable(primals[0], msg="spectral_radius has no second derivative.")
    # JAX's own rule inverts the matrix of all eigenvectors, which saturated inputs make singular.
    values, left, right = one_by_one(lax.linalg.eig)(matrix)
    top = jnp.argmax(jnp.abs(values))
    value, left, right = values[top], left[:, top].conj(), right[:, top]
    gradient = jnp.real(jnp.outer(left, right) * value.conj() / (jnp.abs(value) * (left @ right)))
    gradient = jnp.where(jnp.abs(value) > 0, gradient, 0.0)
    return batched_like(primals, jnp.abs(value)), jnp.sum(gradient * tangents[0])
