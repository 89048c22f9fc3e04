"""A loop's plant as matrices, and its controller as a projected affine step."""

import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arguments.convert import as_scalar
from ..._compile.programs import executable
from ..._numerics.degrees import degree_of, is_affine
from ..._numerics.expm import is_hurwitz, is_schur
from ..._numerics.linalg import matmul
from ..._numerics.scaling import or_else
from ..._numerics.structure import namespace, placeholder
from ..._numerics.types import Flag, Gain, Input, Matrix, Numbers, Output, Scalar, Vector
from ...controllers._base import AbstractController
from ...controllers._forward_backward import ForwardBackward
from ...controllers._hessian import Named
from ...controllers._josephy_newton import JosephyNewton
from ...controllers._proximal_gradient import ProximalGradient
from ...controllers._sensitivity import sensitivity_model
from ...plants._base import AbstractPlant, rates_and_output
from ...plants._linear import feedthrough_of, in_rates
from ...problems._game import game_of, owners_of, shared_rows
from ...problems._nlp import cost_gradients, has_output_terms, program_of, reduced_gradient
from ...signals._base import at_time, signals_in
from ...simulation._delay import Channels, channels_of
from ._algebra import as_constants, inverse, is_definite, product, symmetric
from ._curvature import hidden_jump, keeps_range
from ._reading import Assumptions, Unprovable

Curvature = tuple[float, float]


class LinearModel(NamedTuple):
    """x' = A x + B v + Bw w and y = C x + D v + Dw w, where v[i] is u[sources[i]], delayed.

    With `dt`, x' stands for (x⁺ - x) / dt.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    Bw: Matrix
    Dw: Matrix
    sources: np.ndarray
    delays: Vector
    dt: Scalar | None


class ProjectedStep(NamedTuple):
    """u⁺ = proj_W(u - W⁻¹ (F_u u + F_y y + Sᵀq + a constant + the prices of shared limits)).

    q is what a cost that is not quadratic adds. Between two points ‖Δq‖ <= spread ‖Δy‖.
    """

    F_u: Matrix
    F_y: Matrix
    S: Gain
    W: Matrix
    spread: float
    shared: Matrix  # the rows of a game's shared limits
    gamma_c: Scalar
    is_separable: bool  # whether each input is projected by itself


def is_linear(plant: AbstractPlant) -> bool:
    """Behind any dead times, and by construction."""
    plant = dead.plant if (dead := plant.dead_times()) else plant
    both, size = functools.partial(rates_and_output, plant), plant.nx + plant.nu + plant.nw
    return bool(in_rates(plant)) or not plant.algebraic.any() and is_affine(both, size)


def read_plant(plant: AbstractPlant, delay: Array | None, assumed: Assumptions) -> LinearModel:
    """Also a plant whose functions are affine by construction. Offsets do not matter."""
    delay = as_scalar("delay", 0.0) if delay is None else delay
    plant, sources, delays = cast(Channels, channels_of(plant, delay))
    delays = namespace(delays).broadcast_to(delays, (plant.nu,))
    timing = sources, *as_constants((delays, dt := plant.sample_time()))
    if linear := in_rates(plant):
        matrices = linear.A, linear.B, linear.C, feedthrough_of(linear), linear.Bw, linear.Dw
        return LinearModel(*as_constants(matrices), *timing)
    nx, nu, size = plant.nx, plant.nu, plant.nx + plant.nu + plant.nw
    if not is_linear(plant):
        raise Unprovable("the plant is not linear")
    slopes = as_constants(jax.jacfwd(functools.partial(rates_and_output, plant))(jnp.zeros(size)))
    (A, B, Bw), (C, D, Dw) = (
        (rows[:, :nx], rows[:, nx : nx + nu], rows[:, nx + nu :])
        for rows in (slopes[:nx], slopes[nx:])
    )
    is_stable = not nx or (is_hurwitz(A) if dt is None else is_schur(np.eye(nx) + dt * A))
    assumed.require(is_stable, "the plant is not stable")
    return LinearModel(A, B, C, D, Bw, Dw, *timing)


@np.errstate(all="ignore")
def read_step(
    own: AbstractController,
    nu: int,
    ny: int,
    assumed: Assumptions,
    curvature: Curvature | None = None,
    rest: Output | None = None,
) -> ProjectedStep:
    """A range of `curvature` is tested about the output at `rest`."""
    if not all(signal.is_constant for signal in signals_in(own)):
        raise Unprovable("the controller's problem or gain varies in time")
    controller: Any = at_time(own, 0.0)
    _require_known_step(controller, nu, assumed)
    if curvature is None:
        if (slopes := _slopes(controller, np.zeros(nu), np.zeros(ny))) is None:
            raise Unprovable("the cost is not quadratic, or the sensitivity is not constant")
        (F_u, F_y, S), spread = as_constants(slopes), 0.0
    else:
        F_u, S = _read_split_cost(controller, nu, cast(Output, rest), curvature, assumed)
        F_y, spread = sum(curvature) / 2 * S.T, (curvature[1] - curvature[0]) / 2
    shared, gamma_c, is_separable = cast(Matrix, np.zeros((0, nu))), cast(Scalar, 0.0), False
    if isinstance(controller, JosephyNewton):
        hessian, damping = F_u + product(F_y, S), as_constants(controller.damping)
        W = hessian + np.eye(nu) * damping
        is_convex = is_definite(symmetric(hessian) + 1e-14 * np.eye(nu) * W)
        assumed.require(is_convex, "the cost is not convex under the controller's sensitivity")
    elif np.ndim(gamma := as_constants(controller.gamma)) == 2:
        units = or_else(namespace(gamma).diag(gamma), 1.0) ** -0.5
        W = inverse(symmetric(gamma) * units * units[:, None]) * units * units[:, None]
    else:
        if game := game_of(controller.problem):
            if game.outputs:
                raise Unprovable("the game has shared limits on the outputs")
            gamma = namespace(gamma).broadcast_to(gamma, (len(game.sizes),))[owners_of(game)]
            shared, gamma_c = as_constants((shared_rows(game), controller.gamma_c))
        assumed.require((gamma > 0).all() & (not len(shared) or gamma_c > 0), "a gain is zero")
        W = np.eye(nu) / gamma
        is_separable = set(game.sizes) == {1} if game else controller.problem.inputs.is_box
    return ProjectedStep(F_u, F_y, S, symmetric(W), spread, shared, gamma_c, is_separable)


def _require_known_step(controller: Any, nu: int, assumed: Assumptions) -> None:
    """The proof is about these very algorithms, so here their classes are what counts."""
    if isinstance(controller, JosephyNewton) and (program := program_of(controller.problem)):
        if has_output_terms(program):
            raise Unprovable("the problem has output constraints or a penalty")
        if not isinstance(controller.hessian, Named):
            raise Unprovable("the Hessian is not the cost's own")
    elif isinstance(controller, ProximalGradient):
        if callable(controller.gamma):
            raise Unprovable("the step size follows a schedule")
        if np.shape(controller.gamma) == (nu,) != (1,) and not controller.problem.inputs.is_box:
            raise Unprovable("the step sizes differ, but the inputs are not a Box")
    elif not (isinstance(controller, ForwardBackward) and game_of(controller.problem)):
        raise Unprovable(
            f"the step of this {type(controller).__name__} is not known to be a projection"
        )
    if not sensitivity_model(controller.sensitivity).is_memoryless(nu):
        raise Unprovable("the sensitivity has a state of its own")
    if (most := controller.max_step) is not None:
        assumed.require(
            ~namespace(most).isfinite(most).any(),
            "max_step makes the step depend on the last input, unlike a projection",
        )


def field_with(controller: Any, u: Input, y: Output, S: Gain) -> Input:
    """F(u, y): the direction in which the cost rises with u, if the plant's gain is S."""
    if game := game_of(controller.problem):
        return game.pseudo_gradient(u, y, S)
    return reduced_gradient(controller.problem.as_program(), y, u, S)


def _sensitivity(controller: Any, u: Input, y: Output) -> Gain:
    return sensitivity_model(controller.sensitivity).prepared()(u, y)


def _field(controller: Any, u: Input, y: Output) -> Vector:
    """F(u, y), and a product with the sensitivity that is affine only if that is constant."""
    S = _sensitivity(controller, u, y)
    return jnp.concatenate([field_with(controller, u, y, S), matmul(S, u)])


@executable()
def _slopes(controller: Any, u: Numbers, y: Numbers) -> tuple[Matrix, Matrix, Gain] | None:
    if not is_affine(lambda both: _field(controller, *jnp.split(both, [len(u)])), len(u) + len(y)):
        return None
    by_input, by_output = jax.jacfwd(_field, argnums=(1, 2))(controller, u, y)
    return by_input[: len(u)], by_output[: len(u)], by_input[len(u) :]


def _read_split_cost(
    controller: AbstractController,
    nu: int,
    rest: Output,
    curvature: Curvature,
    assumed: Assumptions,
) -> tuple[Matrix, Gain]:
    if not isinstance(controller, ProximalGradient):
        raise Unprovable("a range of curvature is covered under ProximalGradient only")
    if (read := _split_slopes(controller, np.zeros(nu), rest, np.array(curvature))) is None:
        raise Unprovable(
            "the cost is not a quadratic in u plus a function of y, or the sensitivity is not "
            "constant"
        )
    if isinstance(read, str):
        raise Unprovable(f"the cost may have a kink, at a '{read}' whose place cannot be found")
    F_u, S, is_plausible = as_constants(read)
    assumed.require(
        is_plausible, "the cost has a kink, or a curvature in y outside the stated range"
    )
    return F_u, S


@executable()
def _split_slopes(
    controller: ProximalGradient, u: Numbers, y: Numbers, curvature: Numbers
) -> tuple[Matrix, Gain, Flag] | str | None:
    program, point = controller.problem.as_program(), [placeholder(len(u)), placeholder(len(y))]

    def by_input(u: Input, y: Output) -> Input:
        return cost_gradients(program, y, u)[1]

    # Counting y twice leaves no room for it in an affine function.
    if (
        degree_of(by_input, point, [1, 2]) > 1
        or degree_of(lambda u, y: cost_gradients(program, y, u)[0], point, [1, 0]) > 0
        or degree_of(lambda u, y: _sensitivity(controller, u, y), point, [1, 1]) > 0
    ):
        return None

    def slope(y: Output) -> Output:
        return cost_gradients(program, y, u)[0]

    rest = jnp.where(jnp.isfinite(y), y, 0.0)
    if operation := hidden_jump(slope, rest):
        return operation
    is_plausible = keeps_range(slope, rest, curvature)
    return jax.jacfwd(by_input)(u, rest), _sensitivity(controller, u, rest), is_plausible
