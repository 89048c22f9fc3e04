"""Marching squares, on the cells of a lattice that a curve passes."""

import numpy as np

from ._refinement import Lattice, Nodes, Shares, crossings

_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])  # side k runs from corner k to the next


def contours(lattice: Lattice, cells: Nodes, tolerance: float) -> list[Shares]:
    """The curves between negative and positive values, the longest first.

    Each has the negative side on its left, and ends where the function fails.
    """
    corners = cells[:, None] + _CORNERS
    values, following = lattice.at(corners), np.roll(corners, -1, axis=1)
    is_inside = values < 0
    turns = np.roll(is_inside, -1, axis=1).astype(int) - is_inside
    cell, out = np.nonzero(turns < 0)
    # The curve that leaves by one side goes on at the next that comes back. In a saddle that
    # is outside, by bilinear interpolation, it takes the one before.
    onward = (out[:, None] + np.arange(1, 4)) % 4
    diagonals = np.abs(values * np.roll(values, 2, axis=1))
    is_joined = diagonals[cell, out] > diagonals[cell, onward[:, 0]]
    onward = np.where(is_joined[:, None], onward, onward[:, ::-1])
    back = onward[np.arange(len(cell)), np.argmax(turns[cell[:, None], onward] > 0, axis=1)]
    sides = np.sort(lattice.keys(np.stack([corners, following], axis=2)), axis=2)
    both = np.concatenate([sides[cell, out], sides[cell, back]])
    crossed, numbers = np.unique(both, axis=0, return_inverse=True)
    points = crossings(
        lattice, lattice.nodes(crossed[:, 0]), lattice.nodes(crossed[:, 1]), tolerance
    )
    links = numbers.reshape(2, -1).T
    links = links[np.isfinite(points[links]).all(axis=(1, 2))]
    return sorted((points[chain] for chain in _chains(dict(links.tolist()))), key=len, reverse=True)


def _chains(successors: dict[int, int]) -> list[list[int]]:
    """The open ones are begun at their starts. What is left are rings, which end as they begin."""
    chains = []
    for start in [*sorted(successors.keys() - successors.values()), *successors]:
        chain = [start]
        while chain[-1] in successors:
            chain.append(successors.pop(chain[-1]))
        if len(chain) > 1:
            chains.append(chain)
    return chains
