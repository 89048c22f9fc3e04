"""The peak gains of the linear loop, from its start and from each remainder to each argument.

A probe is one entry of z at one knot of the period. Ranges are as in `_remainders.py`.
"""

import numpy as np

from ..certificates._reading import Unprovable
from ._cut import Cut
from ._forms import SLACK
from ._mesh import Mesh, mesh_for

_TAIL = 1e-3  # what is left of an error after the periods that are followed. Nothing rests on it.
_MOST_PERIODS, _MOST_RESPONSES, _MOST_PRODUCTS = 2**15, 2**25, 2**31
_CHUNK = 2**16  # entries
# The first periods of the blocks. All periods of a block get the gains of its last one.
_BLOCKS = np.unique(np.concatenate([np.arange(6), 6 * 1.3 ** np.arange(34)]).astype(int))


def _by_sign(gains: np.ndarray) -> np.ndarray:
    return np.concatenate([np.maximum(gains, 0), np.maximum(-gains, 0)], axis=-1)


def _both_ways(sizes: np.ndarray) -> np.ndarray:
    """What `_by_sign` multiplies, for a bound upwards and for one downwards."""
    return np.concatenate([sizes, sizes[::-1]], axis=1)


class Gains:
    def __init__(self, cut: Cut, tau: float, units: np.ndarray) -> None:
        self.cut, mesh = cut, mesh_for(cut.flow.on_state, tau, units)
        (C, D, _), cells = cut.arguments, len(mesh.lengths)
        counts = np.where(np.arange(len(C)) < cut.flowing, cells + 1, 1)
        self._row, self._firsts = np.repeat(np.arange(len(C)), counts), np.cumsum(counts) - counts
        self._knot = cells + 1 + np.arange(counts.sum()) - (self._firsts + counts)[self._row]
        self._pad, self._per_period = self._errors(mesh)
        pushes, owners = self._pushes(mesh)
        first = np.einsum("pn,pnm->pm", C[self._row], mesh.knots.middle[self._knot])
        period = cut.jump.on_state @ mesh.knots.middle[-1]
        self._responses = X = _responses(first, period, units, pushes.shape[1])
        self._sizes = abs(X)
        self._blocks = np.append(_BLOCKS[len(X) - 1 > _BLOCKS], len(X) - 1)

        # By block and probe, the gains from q upwards, q downwards, and the errors of a period.
        gains = np.hstack([self._within_period(mesh) + _by_sign(D[self._row]), 0 * first])
        table, done, size = [], 0, max(_CHUNK // (len(first) * pushes.shape[1] + 1), 1)
        for end in [*(self._blocks[1:] - 1), len(X) - 1]:
            for start in range(done, end, size):
                responses = X[start : min(start + size, end)]
                moved = (responses.reshape(-1, len(period)) @ pushes).reshape(
                    *responses.shape[:2], -1
                )
                up, down = np.maximum(moved, 0).sum(axis=0), -np.minimum(moved, 0).sum(axis=0)
                gains = gains + np.hstack([up @ owners, down @ owners, abs(responses).sum(axis=0)])
            table.append(gains.T)
            done = end
        self._table = np.stack(table, axis=1)
        memory = X[..., len(period) - len(cut.resets) :]
        self._from_resets = np.maximum.reduceat(_by_sign(memory), self._blocks).transpose(2, 0, 1)

    def _errors(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """Of the chords and of all rounding: at each probe, and in ξ after each period."""
        (_, E, flow_error), (J, H, jump_error), (C, _, row_error) = self.cut[1:4]
        (Phi, radius), lengths, gaps = mesh

        def gains(state: np.ndarray, q: np.ndarray) -> np.ndarray:
            """From the sizes of (1, ξ, v, q)."""
            whole = np.zeros((*state.shape[:-1], flow_error.shape[1]))
            whole[..., 1 : 1 + len(E)], whole[..., whole.shape[-1] - E.shape[1] :] = state, q
            return whole

        largest = np.maximum(abs(Phi[1:]), abs(Phi[:-1])) + gaps
        gaps = gaps + SLACK * largest
        in_cell = gains(0 * gaps, gaps @ abs(E)) + largest @ flow_error
        so_far = np.cumsum(lengths[:, None, None] * in_cell, axis=0)
        at_end = so_far[-1] + gains(radius[-1] + SLACK * abs(Phi[-1]), 0 * E)
        # A knot stands for the cells on both of its sides.
        near = np.concatenate([so_far, so_far[-1:]]) + gains(_of_neighbours(gaps), 0 * E)
        flowing = (abs(C[: self.cut.flowing]) @ near).swapaxes(0, 1).reshape(-1, near.shape[-1])
        pad = np.vstack([flowing, abs(C[self.cut.flowing :]) @ at_end]) + row_error[self._row]
        return pad, abs(J) @ at_end + jump_error + gains(0 * J, SLACK * abs(H))

    def _within_period(self, mesh: Mesh) -> np.ndarray:
        """The trapezoid rule lies above the integral of a chord's positive part."""
        impulses = _by_sign(
            self.cut.arguments.on_state @ mesh.knots.middle @ self.cut.flow.on_remainders
        )
        lengths, before, after = mesh.lengths[:, None, None], impulses[:-1], impulses[1:]
        sums = np.cumsum(np.concatenate([0 * before[:1], lengths * (before + after) / 2]), axis=0)
        # Where the impulse response falls, its integral arches above its own chord.
        arch = _of_neighbours(lengths / 8 * np.maximum(before - after, 0))
        arch[:, self.cut.flowing :] = 0
        return (sums + arch)[self._knot, self._row]

    def _pushes(self, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """How q at each knot moves ξ after the sample, and the entry of q for each column."""
        (J, H, _), E = self.cut.jump, self.cut.flow.on_remainders
        weights = (np.append(mesh.lengths, 0) + np.append(0, mesh.lengths)) / 2
        pushes = np.hstack([*(weights[:, None, None] * J @ mesh.knots.middle @ E), H])
        used = np.flatnonzero(pushes.any(axis=0))
        return pushes[:, used], np.eye(E.shape[1])[used % max(E.shape[1], 1)]

    def free_response(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The range of each probe in each block, from a box of ξ."""
        X = self._responses
        centre = X.reshape(-1, len(lower)) @ ((upper + lower) / 2)
        half = (upper - lower) / 2 + SLACK * (abs(lower) + abs(upper))
        spread = self._sizes.reshape(-1, len(lower)) @ half
        ends = np.stack([spread + centre, spread - centre]).reshape(2, *X.shape[:2])
        return np.maximum.reduceat(np.maximum(ends, 0), self._blocks, axis=1)

    def image(
        self, z: np.ndarray, q: np.ndarray, free: np.ndarray | None = None, *, one: float = 1.0
    ) -> np.ndarray:
        """The range of z now, if z and q have kept their ranges so far.

        Without a `free` response, they need to have kept them only for the periods that are
        followed. `one` is zero for the difference of two runs, from which constants drop out.
        """
        size, n = z.max(axis=0), len(self._per_period)
        sizes = np.concatenate([[one], size[:n], size[self.cut.unknowns], q.max(axis=0)])
        errors, pad = self._per_period @ sizes, self._pad @ sizes
        drive = np.concatenate([q, q[::-1], [errors, errors]], axis=1)
        table = self._table[:, -1:] if free is None else self._table
        early = (drive @ table.reshape(len(table), -1)).reshape(2, *table.shape[1:])
        bound = early[:, -1] + self._sizes[-1] @ size[:n]
        if free is not None:
            early += free
            if self.cut.resets:
                probes = np.append(self._firsts[1:], len(pad))[self.cut.resets] - 1  # at the sample
                early += np.tensordot(
                    _both_ways(early[:, 0, probes] + pad[probes]), self._from_resets, 1
                )
            bound = np.maximum(bound, early.max(axis=1))
        # All terms are positive, so that one factor covers their rounding.
        return np.maximum.reduceat(bound + pad, self._firsts, axis=1) * (1 + 1e-9) + 1e-150


def _of_neighbours(by_cell: np.ndarray) -> np.ndarray:
    """For each knot, the larger of the two cells' values."""
    padded = np.concatenate([by_cell[:1], by_cell, by_cell[-1:]])
    return np.maximum(padded[1:], padded[:-1])


def _responses(first: np.ndarray, period: np.ndarray, units: np.ndarray, pushes: int) -> np.ndarray:
    """How each probe answers ξ as it was 0, 1, 2 and more periods ago, until little is left."""
    scaled = period * units / units[:, None]
    if not np.isfinite(scaled).all():
        raise Unprovable("the linearised loop overflows within one period")
    if not (radius := abs(np.linalg.eigvals(scaled)).max()) < 1 - 1e-12:
        raise Unprovable(f"the spectral radius at rest is {radius:.5g}")
    by_size = min(_MOST_RESPONSES // first.size, _MOST_PRODUCTS // (len(first) * pushes + 1))
    most = min(_MOST_PERIODS, by_size)
    if radius**most > 0.1:
        raise Unprovable(
            f"the spectral radius at rest is {radius:.7g}, and a loop of this size can be followed "
            f"for {most:,} periods only"
        )
    responses, power = [first], scaled
    while len(responses) <= most:
        responses.append(responses[-1] @ period)
        if abs(power).sum(axis=1).max() < _TAIL:
            break
        power = power @ scaled
    return np.stack(responses)
