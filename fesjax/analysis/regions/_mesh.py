"""exp(M θ) over one period, as chords between knots, with bounds on how far it is from them."""

from typing import NamedTuple

import numpy as np

from ..certificates._reading import Unprovable
from ._forms import EPS

_STIFFEST = 32_768  # τ ‖M‖
_GAP, _MOST_CELLS = 0.004, 96  # in the states' units. They decide how tight it is, and no more.


class Enclosure(NamedTuple):
    """Matrices that are known to within `radius`, entry by entry."""

    middle: np.ndarray
    radius: np.ndarray

    def __matmul__(self, other: "Enclosure") -> "Enclosure":
        rounding = (self.middle.shape[-1] + 2) * EPS / 4 * abs(other.middle)
        radius = abs(self.middle) @ (other.radius + rounding) + self.radius @ other.size
        return Enclosure(self.middle @ other.middle, radius * (1 + 1e-12))

    @property
    def size(self) -> np.ndarray:
        return abs(self.middle) + self.radius


class Mesh(NamedTuple):
    knots: Enclosure  # exp(M θ), from θ = 0 to τ
    lengths: np.ndarray  # of the cells between them
    gaps: np.ndarray  # from the chord of the knots' middles, in each cell


def mesh_for(M: np.ndarray, tau: float, units: np.ndarray) -> Mesh:
    """A cell is halved while its gap is large, so that fast modes get short cells at the start."""
    ratios = units / units[:, None]
    rate = tau * abs(M * ratios).sum(axis=1).max()
    if not rate <= _STIFFEST:
        raise Unprovable(f"the plant is too stiff, with rates of {rate:.3g} per period")
    depth = int(np.ceil(np.log2(max(32 * rate, 1))))
    steps, peaks = _doubled(M * (tau * 2.0**-depth), depth, ratios)
    exact = Enclosure(M, 0 * M)
    bend, levels = exact @ exact, np.zeros(1, int)
    knots = Enclosure(
        np.stack([np.eye(len(M)), steps.middle[0]]), np.stack([0 * M, steps.radius[0]])
    )
    while True:
        lengths, starts = tau * 2.0**-levels, Enclosure(knots.middle[:-1], knots.radius[:-1])
        gaps = lengths[:, None, None] ** 2 / 8 * (starts @ bend).size @ peaks[levels]
        worst = (gaps * ratios).max(axis=(1, 2)) * (levels < depth)
        # With too few cells to go round, the worst ones come first.
        halved = np.argsort(-worst)[: min(_MOST_CELLS - len(levels), len(levels) // 2 + 1)]
        if not len(halved := np.sort(halved[worst[halved] > max(_GAP, worst.max() / 4)])):
            return Mesh(knots, lengths, gaps + np.maximum(knots.radius[1:], knots.radius[:-1]))
        levels[halved] += 1
        halves = Enclosure(*(own[levels[halved]] for own in steps))
        middles = Enclosure(*(own[halved] for own in knots)) @ halves
        pairs = zip(knots, middles, strict=True)
        knots = Enclosure(*(np.insert(old, halved + 1, new, axis=0) for old, new in pairs))
        levels = np.insert(levels, halved, levels[halved])


def _doubled(step: np.ndarray, depth: int, ratios: np.ndarray) -> tuple[Enclosure, np.ndarray]:
    """For θ = τ, τ / 2 and so on: exp(M θ), and a bound on its entries up to θ."""
    identity = np.eye(len(step))
    series = np.stack([identity, identity])
    for k in range(12, 0, -1):
        series = identity + np.stack([step, abs(step)]) @ series / k
    # ‖step‖ <= 1 / 32, so the rest of the series is below 1e-28.
    radius = EPS * identity + 4 * (len(step) + 2) * EPS * abs(step) @ series[1] + 1e-28 / ratios
    steps, peaks = [Enclosure(series[0], radius)], [series[1] + radius]
    for _ in range(depth):
        peaks.append(np.maximum(peaks[-1], steps[-1].size @ peaks[-1]))
        steps.append(steps[-1] @ steps[-1])
    return Enclosure(*map(np.stack, zip(*steps[::-1], strict=True))), np.stack(peaks[::-1])
