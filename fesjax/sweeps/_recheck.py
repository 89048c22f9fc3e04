"""Computing stored points again, where no hash can vouch that they are of the same study."""

from collections.abc import Callable

import numpy as np

from .._arguments.status import Status, succeeded
from .._numerics.precision import by_precision
from ..analysis._levels import moving_signals
from ..analysis._linearisation import OF_LINEARISATION
from ..analysis.metrics._verdict import Verdict
from ._blocks import Block, BlockRunner, Values
from ._plan import Plan
from ._tiling import Region, Shape

METRICS_VERSION = 2  # it rises when a metric of the same name gets another meaning


def changed_meaning(plan: Plan) -> str | None:
    """What one of the metrics meant in a store without a `metrics_version`, if that differs."""
    for name, metric in plan.metrics.items():
        if name in plan.continuous_by_default:
            return (
                f"{name} saw only the samples. Name it as {{{name!r}: metrics.Sampled(...)}} to "
                "continue that."
            )
        if metric in OF_LINEARISATION and moving_signals(plan.loop):
            return (
                f"{name} was that of t = 0. To continue that, give it as a function of the loop "
                "that calls spectral_radius(loop, t=0)."
            )
    return None


def first_difference(
    plan: Plan, block: Shape, done: list[Region], read: Callable[[Region], Block], tells_all: bool
) -> str | None:
    """The name of a result that is not what is stored, at any point."""
    runner = plan.runner(block)
    for region in done:
        values = plan.values_in(region)
        if name := _difference(runner, values, read(region), plan.verdicts, tells_all):
            return name
    return None


def _difference(
    runner: BlockRunner, values: Values, stored: Block, verdicts: list[str], tells_all: bool
) -> str | None:
    """Every point must agree, unless rounding alone is seen to move it, as in a chaotic run."""
    computed = runner.launch(values)()
    for name in verdicts:  # an earlier release had no such verdict, and gave its best guess
        is_guess = (computed[name] == Verdict.UNDECIDED) & (stored[name] != Verdict.CONVERGED)
        computed[name] = np.where(is_guess, stored[name], computed[name])
    is_new = (computed["status"] == Status.OUTSIDE_LIMITS) & succeeded(stored["status"])  # likewise
    computed["status"] = np.where(is_new, stored["status"], computed["status"])
    if all(_agree(computed[name], stored[name], 0.0).all() for name in stored):
        return None
    # An error that has died out is known only to a share of what it was earlier in the run.
    earlier = [runner.shortened(share).launch(values)() for share in (1e-9, 1 / 8, 1 / 2)]
    nudged = [runner.launch(_nudged(values, direction))() for direction in (-1, 1)]
    for name, array in computed.items():
        size = np.max([np.nan_to_num(np.abs(run[name]), posinf=0) for run in earlier], axis=0)
        sides = [_agree(run[name], array, size) for run in nudged]
        # A look-up may change its entry at the very point, but only to one side.
        is_steady = np.all(sides, axis=0) if tells_all else np.any(sides, axis=0)
        if np.any(is_steady & ~_agree(array, stored[name], size)):
            return name
    return None


def _agree(one: np.ndarray, other: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    tolerance = by_precision(1e-7, 1e-3)
    return np.isclose(one, other, tolerance, tolerance * np.asarray(size, float), equal_nan=True)


def _nudged(values: Values, direction: int) -> Values:
    factor = 1 + direction * by_precision(1e-13, 1e-6)
    return [
        {name: v * v.dtype.type(factor) if v.dtype.kind == "f" else v for name, v in axis.items()}
        for axis in values
    ]
