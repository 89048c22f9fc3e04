"""A program's output set and penalty as rows, each with two bounds and a cap on its multipliers."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._arguments.checks import require
from .._arguments.convert import as_scalar_or_vector
from .._compile.programs import executable
from .._compile.signatures import to_host
from .._numerics.linalg import largest, matmul, matvec, root
from .._numerics.precision import by_precision
from .._numerics.scaling import or_else
from .._numerics.structure import namespace
from .._numerics.types import Matrix, Numbers, Output, Scalar, Vector
from ..problems._nlp import NLP, reduced_gradient, smooth_cost
from ..problems._sets import Rows, widths
from ..signals._base import at_time
from ._game_constants import spectral_norm
from ._sensitivity import Sensitivity, sensitivity_model


class OutputLimits(NamedTuple):
    """lower <= C y <= upper. A box's C is never formed, since it may have thousands of rows."""

    matrix: Matrix | None
    chosen: tuple[slice | np.ndarray, ...]  # the outputs that are rows themselves, after the matrix
    lower: Vector
    upper: Vector
    cap: Vector

    @classmethod
    def of(cls, problem: NLP, ny: int) -> "OutputLimits":
        matrix, parts = None, [_filled(0, 0, 0, 0)]
        chosen: list[slice | np.ndarray] = []
        if problem.outputs and problem.outputs.is_box:
            chosen.append(slice(None))
            parts.append(_filled(ny, *cast(tuple, problem.outputs.entry_bounds()), np.inf))
        elif problem.outputs:
            matrix, lower, upper = cast(Rows, problem.outputs.as_rows(ny))
            parts.append(_filled(len(matrix), lower, upper, np.inf))
        if penalty := problem.penalty:
            chosen.append(slice(None) if penalty.indices is None else np.array(penalty.indices))
            parts.append(_filled(len(penalty.indices or range(ny)), *penalty.intervals()))
        lower, upper, cap = (jnp.concatenate(column) for column in zip(*parts, strict=True))
        return cls(matrix, tuple(chosen), lower, upper, cap)

    def values(self, y: Array) -> Array:
        """C y, for a vector or a matrix."""
        first = y[:0] if self.matrix is None else matmul(self.matrix, y)
        return jnp.concatenate([first, *(y[rows] for rows in self.chosen)])

    def force(self, multipliers: Vector, y: Output) -> Output:
        """Cᵀ multipliers."""
        return jax.linear_transpose(self.values, y)(multipliers)[0]

    def touched(self, y: Output, sizes: Output) -> Bool[Array, " rows"]:
        """The rows that rest on a bound, given the size of the terms in each output."""
        magnitudes = self if self.matrix is None else self._replace(matrix=jnp.abs(self.matrix))
        gap = jnp.minimum(*(jnp.abs(self.values(y) - bound) for bound in (self.lower, self.upper)))
        # Under a wrong sensitivity the search nears a bound only linearly, and stops short of it.
        return (gap <= by_precision(1e-7, 1e-4) * magnitudes.values(sizes)) & (self.cap > 0)


def _filled(size: int, *values: Numbers) -> tuple[Vector, ...]:
    return tuple(jnp.full(size, value, float) for value in values)


class Gains(NamedTuple):
    gamma: Numbers
    gamma_c: Numbers
    reaches: Vector | None  # of the rows; see `row_scales`


def default_gains(
    problem: NLP, sensitivity: Sensitivity, gamma: Numbers, gamma_c: Numbers, scaled: bool = False
) -> Gains:
    """Those given, or else 1 / 2L and 1 / (2γ ‖C S‖²), in the middle of the inputs at t = 0."""
    nu = problem.inputs.size or sensitivity_model(sensitivity).count_inputs()
    if nu is None:
        raise ValueError(
            "Default gains need the number of inputs. Give the gains, or sized inputs."
        )
    problem.check_sizes(nu, sensitivity_model(sensitivity).count_outputs(nu))
    gamma = None if gamma is None else as_scalar_or_vector("gamma", gamma)
    shares = gamma if scaled and gamma is not None and gamma.shape == (nu,) else None
    curvature, coupling, reaches = to_host(_constants(problem, sensitivity, nu, scaled, shares))
    if gamma is None:
        require(curvature > 0, lambda: "The cost has no curvature to size a step by. Give gamma.")
        gamma = 1 / (2 * curvature)
    if gamma_c is None:
        gamma_c = 1 / or_else(2 * namespace(gamma).asarray(gamma).max() * coupling**2, np.inf)
    return Gains(gamma, gamma_c, reaches)


def row_scales(reaches: Vector, rows: Matrix | None = None, gamma: Array | None = None) -> Vector:
    """The factors that make each row of C S as long as the longest was, when it had `reaches`.

    One of the present `rows` that has grown since gets less, so that no step becomes too long.
    """
    now = reaches if rows is None else jnp.maximum(reaches, _lengths(_weighted(rows, gamma)))
    return reaches.max(initial=0.0) / or_else(now, 1.0)


def _weighted(rows: Matrix, gamma: Array | None) -> Matrix:
    return rows if gamma is None else rows * root(gamma / or_else(gamma.max(), 1.0))


def _lengths(rows: Matrix) -> Vector:
    return root(jnp.sum(rows**2, axis=1))


@executable()
def _constants(
    problem: NLP, sensitivity: Sensitivity, nu: int, scaled: bool, gamma: Array | None
) -> tuple[Scalar, Scalar, Vector | None]:
    """L, which is the cost's largest curvature in u; ‖C S‖; and if `scaled`, its rows' lengths."""
    problem, model = at_time((problem, sensitivity_model(sensitivity)), 0.0)
    middle = jnp.broadcast_to(sum(problem.inputs.entry_bounds() or (0.0,)) / 2, nu)
    u = problem.inputs.project(jnp.where(jnp.isfinite(middle), middle, 0.0))
    model = model.prepared()
    y = model.steady_output(u)
    S, limits = model(u, y), OutputLimits.of(problem, len(y))
    hessian = jax.hessian(lambda d: smooth_cost(problem, y + matvec(S, d), u + d))(0 * u)
    bounded = jnp.isfinite(limits.lower) | jnp.isfinite(limits.upper)
    curvature, rows = spectral_norm(hessian), bounded[:, None] * limits.values(S)
    if not scaled:
        return curvature, spectral_norm(rows), None
    # A row that only rounding moves would be blown up, and then drive u if its limit is broken.
    pull = largest(reduced_gradient(problem, y, u, S)) / or_else(curvature, np.inf)
    span = largest(jnp.concatenate([u, or_else(widths(problem.inputs, nu), 0.0), pull[None]]))
    level = jnp.minimum(jnp.abs(limits.lower), jnp.abs(limits.upper))
    is_moved = _lengths(rows) * or_else(span, np.inf) > by_precision(1e-9, 1e-5) * level
    rows = _weighted(rows, gamma)
    reaches = jnp.where(is_moved, _lengths(rows), _lengths(rows).max(initial=0.0))
    return curvature, spectral_norm(row_scales(reaches)[:, None] * rows), reaches
