"""The exact integral of a quadratic function along the motion of a linear plant.

Its mean over a stretch is its value at the mean point, plus a term in the variance of the motion.
Both are written in v = (I - hJ)⁻¹ h z', the rate at the start with its fast modes filtered out. In
the plain rate a stiff plant would lose digits, and in the state one with a large offset would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arguments.status import Outcome, Status
from ..._numerics.expm import BOTTOM
from ..._numerics.linalg import matmul, matvec, total
from ..._numerics.solve import solve
from ..._numerics.types import Matrix, Scalar, State, Vector
from ...plants._base import LinearPart
from ...signals._base import AbstractSignal, formula_at
from ...simulation.integrators._exponential import is_wide, joint_matrix, joint_state
from ._stretch import Quadrature, Stretch, Totals

Forms = Float[Array, "terms size size"]


class _Moments(NamedTuple):
    """Over a stretch, where the joint state moves by K(t) v."""

    filtered: Matrix  # from the joint state to v
    mean: Matrix  # of K
    end: Matrix  # K at the end
    variance: Forms  # half of that of the motion, weighted by each function's Hessian


def has_few_moving_channels(part: LinearPart, disturbance: AbstractSignal) -> bool:
    """Each channel of w that moves within a stretch enlarges `Quadratic`'s matrices."""
    if not is_wide(part.Bw):
        return True
    piece = formula_at(disturbance, jnp.zeros(()))
    return piece.slope is None and not piece.waves


class Quadratic(Quadrature):
    def __init__(self, part: LinearPart, disturbance: AbstractSignal, hessians: Forms) -> None:
        """The `hessians` are in x and w."""
        self.part, self.disturbance, (nx, self.nw) = part, disturbance, part.Bw.shape
        piece = formula_at(disturbance, jnp.zeros(()))
        self.joint, start = joint_matrix(part.A, part.B, part.Bw, piece), piece.generator()[1]
        varying = self.nw * len(start) if len(start) > 1 else 0
        self.rows = np.r_[:nx, len(self.joint) - varying : len(self.joint)]
        to_w = jnp.kron(jnp.eye(self.nw), start[None])[:, :varying]
        self.seen = jax.scipy.linalg.block_diag(jnp.eye(nx), to_w)  # from the rows to x and w
        self.hessians = matmul(self.seen.T, matmul(hessians, self.seen))
        self.moves_w = varying > 0

    def prepare(self, length: Scalar) -> _Moments:
        whole = length * self.joint[self.rows]
        J, H, identity = whole[:, self.rows], self.hessians, jnp.eye(len(self.rows))

        def doubled(carry: tuple[Matrix, Matrix, Matrix, Forms], _: None) -> tuple[tuple, None]:
            """From exp(Jt) - I, K, and the means of K and KᵀHK, to those at twice the time."""
            change, end, mean, square = carry
            later, later_mean = identity + change, mean + matmul(mean, change)
            cross = matmul(end.T, matmul(H, end / 2 + later_mean))
            square = square + cross + cross.swapaxes(1, 2) + matmul(later.T, matmul(square, later))
            change, twice = 2 * change + matmul(change, change), 2 * end + matmul(end, change)
            return (change, twice, (mean + end + later_mean) / 2, square / 2), None

        first = 2.0**-BOTTOM * (identity - J)
        start = 2.0**-BOTTOM * J, first, first / 2, jnp.zeros_like(H)
        _, end, mean, square = lax.scan(doubled, start, length=BOTTOM)[0]
        variance = (square - matmul(mean.T, matmul(H, mean))) / 2
        mean, end = (matmul(self.seen, K) for K in (mean, end))
        return _Moments(solve(identity - J, whole), mean, end, variance)

    def add(
        self, moments: _Moments, totals: Totals, memory: None, stretch: Stretch
    ) -> tuple[Totals, None, State, Outcome]:
        t, x, w = stretch.start, stretch.x, stretch.w(stretch.start)
        piece = formula_at(self.disturbance, t)
        v = matvec(moments.filtered, joint_state(self.part, x, stretch.inlet, piece, self.nw))

        def moved(by: Matrix) -> tuple[State, Vector]:
            return x + matvec(by[: len(x)], v), w + matvec(by[len(x) :], v) if self.moves_w else w

        middle = stretch.terms(stretch.instant(t, *moved(moments.mean))).summed
        spread = jax.vmap(lambda form: total(v * matvec(form, v)))(moments.variance)
        end = moved(moments.end)
        last = stretch.terms(stretch.instant(t + stretch.length, *end)).last
        totals = totals.after(stretch.length * (middle + spread), last, stretch.lasts)
        return totals, None, end[0], Status.OK
