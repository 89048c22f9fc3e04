"""Jacobians that some order of the states makes banded, as a discretised PDE's are.

They are held as block-tridiagonal matrices, and solved by cyclic reduction: each level eliminates
every second block at once, which suits XLA where a sweep along the band does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from .linalg import TINY, at, matmul
from .solve import inverse_and_sign
from .types import Matrix, Vector

Blocks = Float[Array, "blocks width columns"]


class Band(NamedTuple):
    """In this `order` of the states, none acts on one that is more than `width` away."""

    order: tuple[int, ...]
    width: int

    @classmethod
    def of(cls, pattern: "scipy.sparse.sparray") -> "Band":
        """The given order, unless that of Cuthill and McKee is narrower."""
        links = scipy.sparse.csr_matrix(pattern + pattern.T)
        rows, columns = links.nonzero()

        def in_order(order: np.ndarray) -> Band:
            places = np.argsort(order)
            return cls(
                tuple(order.tolist()), int(abs(places[rows] - places[columns]).max(initial=1))
            )

        orders = np.arange(links.shape[0]), scipy.sparse.csgraph.reverse_cuthill_mckee(links, True)
        return min(map(in_order, orders), key=lambda band: band.width)

    def into_blocks(self, columns: Matrix) -> Blocks:
        ordered = columns if self._is_given_order else at(columns, jnp.array(self.order))
        padded = jnp.pad(ordered, ((0, -len(columns) % self.width), (0, 0)))
        return padded.reshape(-1, self.width, columns.shape[1])

    def from_blocks(self, blocks: Blocks) -> Matrix:
        ordered = blocks.reshape(-1, blocks.shape[2])[: len(self.order)]
        return ordered if self._is_given_order else at(ordered, jnp.array(np.argsort(self.order)))

    @property
    def _is_given_order(self) -> bool:
        return self.order == tuple(range(len(self.order)))

    def matrix(self, linear: Callable[[Vector], Vector], like: Vector) -> "Tridiagonal":
        """From 3 · width products. Blocks that are three apart share no row, and so one product."""
        colours = np.argsort(self.order) % (3 * self.width)
        seeds = (colours == np.arange(3 * self.width)[:, None]).astype(like.dtype)
        images = self.into_blocks(jax.vmap(linear, out_axes=1)(seeds))
        thirds, numbers = jnp.split(images, 3, axis=2), np.arange(len(images))[:, None, None]

        def beside(offset: int) -> Blocks:
            is_there = (numbers + offset >= 0) & (numbers + offset < len(images))
            return jnp.select([is_there & ((numbers + offset) % 3 == i) for i in range(3)], thirds)

        return Tridiagonal(beside(-1), beside(0), beside(1))


def _product(a: Blocks, b: Blocks) -> Blocks:
    """Small blocks are written out, so that they fuse."""
    if a.shape[2] > TINY:
        return matmul(a, b)
    return sum((a[:, :, [j]] * b[:, [j]] for j in range(1, a.shape[2])), a[:, :, :1] * b[:, :1])


def _shifted(blocks: Blocks, by: int, count: int) -> Blocks:
    """`count` of them, where number i is blocks[i - by], or else zero."""
    widths = (by, count - len(blocks) - by, 0), (0, 0, 0), (0, 0, 0)
    return jax.lax.pad(blocks, jnp.zeros((), blocks.dtype), widths)


class Tridiagonal(NamedTuple):
    lower: Blocks
    diagonal: Blocks
    upper: Blocks

    def times(self, x: Blocks) -> Blocks:
        before, after = (_shifted(x, by, len(x)) for by in (1, -1))
        return (
            _product(self.lower, before) + _product(self.diagonal, x) + _product(self.upper, after)
        )

    def factorised(self) -> Callable[[Blocks], Blocks]:
        """A function that solves with it. Rows are exchanged only within a block."""
        if len(self.diagonal) == 1:
            whole = inverse_and_sign(self.diagonal[0])[0][None]
            return lambda rhs: _product(whole, rhs)
        even, odd = (Tridiagonal(*(own[first::2] for own in self)) for first in (0, 1))
        count, inverse = (
            len(even.lower),
            jax.vmap(lambda own: inverse_and_sign(own)[0])(odd.diagonal),
        )
        left, right = _product(inverse, odd.lower), _product(inverse, odd.upper)

        def from_odd(before: Blocks, after: Blocks) -> tuple[Blocks, Blocks]:
            """What each even row takes from its two neighbours."""
            return _product(even.lower, _shifted(before, 1, count)), _product(
                even.upper, _shifted(after, 0, count)
            )

        (lower, upper), inner = from_odd(left, right), from_odd(right, left)
        solve_even = Tridiagonal(-lower, even.diagonal - inner[0] - inner[1], -upper).factorised()

        def solve(rhs: Blocks) -> Blocks:
            own = _product(inverse, rhs[1::2])
            kept = solve_even(rhs[::2] - sum(from_odd(own, own)))
            own -= _product(left, kept[: len(own)]) + _product(right, _shifted(kept, -1, len(own)))
            both = jnp.stack([kept, _shifted(own, 0, count)], axis=1)
            return both.reshape(-1, *rhs.shape[1:])[: len(rhs)]

        return solve
