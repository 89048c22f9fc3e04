"""Exact discretisation by one matrix exponential."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.expm import expm
from ..._numerics.types import Input, Scalar, State
from ...plants._base import LinearPart
from ...signals._piece import Piece


def joint_matrix(A: Array, B: Array, Bw: Array, piece: Piece) -> Array:
    """Of the linear ODE of x, the held input, and the terms of each channel of w together."""
    generator, start = piece.generator()
    n, nu, nw = A.shape[-1], B.shape[-1], Bw.shape[-1]
    shaped = (Bw[..., None] * start).reshape(*Bw.shape[:-1], nw * len(start))
    inlets = jnp.concatenate([B, shaped], axis=-1)
    size = n + inlets.shape[-1]
    joint = jnp.zeros((*A.shape[:-2], size, size)).at[..., :n, :n].set(A)
    joint = joint.at[..., :n, n:].set(inlets)
    return joint.at[..., n + nu :, n + nu :].add(jnp.kron(jnp.eye(nw), generator))


def joint_state(part: LinearPart, x: State, u: Input, piece: Piece, nw: int) -> Array:
    terms = part.by_block(piece.coefficients(nw).ravel())
    return jnp.concatenate([part.by_block(x), part.drive(u), terms], axis=-1)


def discretise(
    A: Array, B: Array, Bw: Array, piece: Piece, h: Scalar
) -> tuple[Array, Array, Array]:
    """exp(Ah), and the responses after `h` to each held input and to each term of each channel."""
    n, nu = A.shape[-1], B.shape[-1]
    top = expm(joint_matrix(A, B, Bw, piece) * h)[..., :n, :]
    return top[..., :n], top[..., n : n + nu], top[..., n + nu :]
