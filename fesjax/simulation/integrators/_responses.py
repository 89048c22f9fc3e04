"""How the state of a bilinear plant responds, over a stretch of time, to all that drives it.

The columns of each matrix stand for x, u, the terms of w, and the derivatives of the products ρ
with respect to the fraction of the stretch. The rows are x[rows] at each node, then x at the end.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._numerics.expm import expm
from ..._numerics.linalg import matmul
from ..._numerics.scaling import balancing
from ..._numerics.types import Matrix, Scalar
from ...plants._base import LinearPart
from ...signals._piece import Piece

NODES = 8
_TERMS, _REACH = 18, 2.0  # the series of exp(2) is left with 4e-11 after so many terms


def _joint(part: LinearPart, rows: np.ndarray, piece: Piece, length: Scalar, orders: int) -> Matrix:
    """The ODE of the columns, with `orders` derivatives of ρ, in units of `length`."""
    (nx, nu), nw = part.B.shape, part.Bw.shape[1]
    generator, start = piece.generator()
    inlets: list = [
        part.B,
        jnp.kron(part.Bw, start[None]),
        np.kron(np.eye(1, orders), np.eye(nx)[:, rows]),
    ]
    signals = jax.scipy.linalg.block_diag(
        jnp.zeros((nu, nu)),
        jnp.kron(jnp.eye(nw), generator) * length,
        jnp.kron(np.eye(orders, k=1), jnp.eye(len(rows))),
    )
    top = jnp.hstack([part.A, *inlets]) * length
    return jnp.vstack([top, jnp.pad(signals, ((0, 0), (nx, 0)))])


def over_period(part: LinearPart, rows: np.ndarray, piece: Piece, period: Scalar) -> Matrix:
    joint = _joint(part, rows, piece, period, NODES)
    stride = expm(joint / (NODES - 1))
    whole, at_nodes = lax.scan(
        lambda reached, _: (matmul(reached, stride), reached[rows]),
        jnp.eye(len(part.A), len(joint)),
        length=NODES - 1,
    )
    return jnp.concatenate([at_nodes.reshape(-1, len(joint)), whole[rows], whole])


def over_any_stretch(
    part: LinearPart, rows: np.ndarray, piece: Piece, period: Scalar
) -> tuple[Callable[[Scalar], Matrix], Scalar]:
    """The responses as a power series in the stretch's length, and the longest that it serves."""
    A, frequencies = lax.stop_gradient((part.A, [wave.frequency for wave in piece.waves]))
    units = balancing(A)
    rates = jnp.stack([(matmul(jnp.abs(A), units) / units).max(), *map(jnp.abs, frequencies)])
    longest = lax.stop_gradient(jnp.minimum(period, _REACH / rates.max()))
    joint, orders = _joint(part, rows, piece, longest, 1), np.arange(_TERMS)

    def next_term(term: Matrix, order: Scalar) -> tuple[Matrix, Matrix]:
        return matmul(term, joint) / (order + 1), term

    terms = lax.scan(next_term, jnp.eye(len(A), len(joint)), jnp.asarray(orders, float))[1]
    known, by_products = jnp.split(terms, [len(joint) - len(rows)], axis=2)
    # Each derivative of ρ is integrated once more than the one before.
    later = [[math.factorial(j) / math.factorial(j + d) for d in range(NODES)] for j in orders]
    by_derivatives = jnp.asarray(later)[:, None, :, None] * by_products[:, :, None, :]
    terms = jnp.concatenate([known, by_derivatives.reshape(_TERMS, len(A), -1)], axis=2)
    derivative = np.r_[np.zeros(known.shape[2]), np.repeat(np.arange(NODES), len(rows))]
    powers = np.linspace(0, 1, NODES)[:, None, None] ** (orders[:, None] + derivative)
    at_nodes = jnp.asarray(powers, float)[:, :, None] * terms[:, rows]
    at_nodes = at_nodes.swapaxes(0, 1).reshape(_TERMS, NODES * len(rows), -1)
    series = jnp.concatenate([at_nodes, terms], axis=1)

    def responses(length: Scalar) -> Matrix:
        weights = jnp.stack([(length / longest) ** order for order in range(_TERMS)])
        return matmul(weights, series.reshape(_TERMS, -1)).reshape(series.shape[1:])

    return responses, longest
