"""The inverse of a fixed, sparse, complex matrix, as a few batched products.

Sparse triangular solves are sequential, which suits neither XLA nor a batch. So the graph is cut
into small groups of nodes, by taking out few others. The groups are eliminated all at once, with
dense inverses, and what remains is treated likewise. On a tree the work is linear in its size.

Complex vectors are held as real arrays of shape (2, n), on which XLA's loops vectorise.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from .linalg import at, matmul
from .precision import float_type
from .types import Matrix, Numbers

Phasors = Float[Array, "2 n"]

_DENSE = 96  # nodes, up to which one product is fastest
_GROUP, _BORDER = 12, 4  # the most nodes in a group, and the most that sharing may put around it


class _Level(NamedTuple):
    """Its indices point into vectors that hold all real parts, and then all imaginary ones."""

    members: Int[Array, "groups size"]
    cut: Int[Array, " cut"]
    inner: Float[Array, "groups size size"]  # the inverse within each group
    outward: Float[Array, "groups border size"]  # from there to the nodes on its border
    touching: Int[Array, "most cut"]  # for each cut node, its places among the borders
    borders: Int[Array, "groups border"]
    backward: Float[Array, "groups size border"]
    places: Int[Array, " n"]  # of each node among the members and the cut


class SparseInverse(NamedTuple):
    levels: tuple[_Level, ...]
    last: Matrix

    def __call__(self, rhs: Float[Array, "2 n *batch"]) -> Float[Array, "2 n *batch"]:
        return self._times(rhs.reshape(2 * rhs.shape[1], -1)).reshape(rhs.shape)

    def _times(self, rhs: Matrix) -> Matrix:
        if not self.levels:
            return matmul(self.last, rhs)
        level, rest = self.levels[0], SparseInverse(self.levels[1:], self.last)
        front, columns = at(rhs, level.members), rhs.shape[1]
        passed = at(matmul(level.outward, front).reshape(-1, columns), level.touching)
        on_cut = rest._times(at(rhs, level.cut) - sum(passed))
        inner = matmul(level.inner, front) - matmul(level.backward, at(on_cut, level.borders))
        return at(jnp.concatenate([inner.reshape(-1, columns), on_cut]), level.places)


def sparse_inverse(matrix: scipy.sparse.sparray) -> SparseInverse:
    """Raises `numpy.linalg.LinAlgError` if the matrix is singular."""
    levels, matrix = [], scipy.sparse.csr_array(matrix)
    while matrix.shape[0] > _DENSE:
        groups, cut = _dissect(matrix)
        if not 0 < len(cut) < 0.6 * matrix.shape[0]:
            break
        level, matrix = _eliminate(matrix, groups, cut)
        levels.append(level)
    return SparseInverse(tuple(levels), _as_real(np.linalg.inv(matrix.toarray())))


def _dissect(matrix: scipy.sparse.csr_array) -> tuple[list[list[int]], np.ndarray]:
    """Groups that touch each other only through the cut. They grow from the leaves inwards."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    links = scipy.sparse.csr_array(abs(matrix) + abs(matrix).T)
    group_of: dict[int, list[int]] = {}
    cut = []
    for node in reverse_cuthill_mckee(links, symmetric_mode=True).tolist():
        near = links.indices[links.indptr[node] : links.indptr[node + 1]].tolist()
        joined = [node, *{member for other in near for member in group_of.get(other, ())}]
        if len(joined) > _GROUP:
            cut.append(node)
        else:
            group_of.update(dict.fromkeys(joined, joined))
    bins: list[tuple[list[int], set[int]]] = []
    groups = {id(group): group for group in group_of.values()}.values()
    for group in sorted(groups, key=len, reverse=True):
        # Small groups share a place, since all are padded to one size.
        border = set(links[group].indices.tolist()) - set(group)
        roomy = (
            bin_
            for bin_ in reversed(bins)
            if len(bin_[0]) + len(group) <= _GROUP and len(bin_[1] | border) <= _BORDER
        )
        if (chosen := next(roomy, None)) is None:
            bins.append(chosen := ([], set()))
        chosen[0].extend(group)
        chosen[1].update(border)
    return [members for members, _ in bins], np.array(cut, int)


def _eliminate(
    matrix: scipy.sparse.csr_array, groups: list[list[int]], cut: np.ndarray
) -> tuple[_Level, scipy.sparse.csr_array]:
    """The level, and the Schur complement on the cut."""
    n, to_cut, from_cut = matrix.shape[0], matrix[:, cut], scipy.sparse.csr_array(matrix[cut].T)
    borders = [np.union1d(to_cut[group].indices, from_cut[group].indices) for group in groups]
    # One place stays empty, for the padding of `touching` to point at.
    width = max(max(map(len, borders)), len(borders[0]) + 1)
    inner = np.zeros((len(groups), _GROUP, _GROUP), complex)
    outward, backward = (
        np.zeros((len(groups), *size), complex) for size in ((width, _GROUP), (_GROUP, width))
    )
    remaining, touching = scipy.sparse.lil_array(to_cut[cut]), [list[int]() for _ in cut]
    places = np.zeros((2, n), int)
    for i, (group, border) in enumerate(zip(groups, borders, strict=True)):
        size, inverse = len(group), np.linalg.inv(matrix[group][:, group].toarray())
        inward, onward = to_cut[group][:, border].toarray(), from_cut[group][:, border].toarray().T
        inner[i, :size, :size] = inverse
        outward[i, : len(border), :size] = onward @ inverse
        backward[i, :size, : len(border)] = inverse @ inward
        block = np.ix_(border, border)
        remaining[block] = remaining[block].toarray() - onward @ inverse @ inward
        places[:, group] = 2 * i * _GROUP + np.arange(2 * _GROUP).reshape(2, -1)[:, :size]
        for place, node in enumerate(border):
            touching[node].append(2 * i * width + place)
    places[:, cut] = 2 * len(groups) * _GROUP + np.arange(2 * len(cut)).reshape(2, -1)
    level = _Level(
        _both_parts(_padded(groups, _GROUP), n),
        _both_parts(cut, n),
        _as_real(inner),
        _as_real(outward),
        _both_parts(_padded(touching, max(map(len, touching)), width - 1).T, width),
        _both_parts(_padded(borders, width), len(cut)),
        _as_real(backward),
        cast(Array, places.ravel().astype(np.int32)),
    )
    return level, scipy.sparse.csr_array(remaining)


def _padded(rows: Sequence[Sequence[int] | np.ndarray], width: int, filler: int = 0) -> np.ndarray:
    return np.array([[*row, *[filler] * (width - len(row))] for row in rows], int)


def _both_parts(indices: np.ndarray, offset: int) -> Numbers:
    return np.concatenate([indices, indices + offset], axis=-1).astype(np.int32)


def _as_real(matrices: np.ndarray) -> Numbers:
    real, imaginary = matrices.real, matrices.imag
    return np.block([[real, -imaginary], [imaginary, real]]).astype(float_type())
