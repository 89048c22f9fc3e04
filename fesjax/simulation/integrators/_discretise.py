"""Exact discretisation by one matrix exponential."""

import jax.numpy as jnp
from jaxtyping import Array

from ..._numerics.expm import expm
from ..._numerics.types import Scalar
from ...signals._piece import Piece


def discretise(
    A: Array, B: Array, Bw: Array, piece: Piece, h: Scalar
) -> tuple[Array, Array, Array]:
    """exp(Ah), and the responses after `h` to each held input and to each term of each channel."""
    generator, start = piece.generator()
    n, nu, nw = A.shape[-1], B.shape[-1], Bw.shape[-1]
    shaped = (Bw[..., None] * start).reshape(*Bw.shape[:-1], nw * len(start))
    inlets = jnp.concatenate([B, shaped], axis=-1)
    size = n + inlets.shape[-1]
    joint = jnp.zeros((*A.shape[:-2], size, size)).at[..., :n, :n].set(A)
    joint = joint.at[..., :n, n:].set(inlets)
    joint = joint.at[..., n + nu :, n + nu :].add(jnp.kron(jnp.eye(nw), generator))
    top = expm(joint * h)[..., :n, :]
    return top[..., :n], top[..., n : n + nu], top[..., n + nu :]
