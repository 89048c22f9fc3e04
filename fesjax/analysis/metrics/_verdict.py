"""What a run did in the end, judged from its motion alone."""

from typing import NamedTuple, final

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arguments.status import Code, Status, succeeded
from ..._numerics.linalg import largest, total
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.types import Scalar, State, StatusCode, Vector
from ...signals._base import signals_in
from ._base import AbstractMetric, Sample


class Verdict(Code):
    """The values of the metric `"verdict"`; `metrics.Convergence` defines them."""

    # Files hold these numbers, so they never change.
    CONVERGED = 0
    SETTLING = 1
    OSCILLATING = 2
    DIVERGED = 3
    FAILED = 4
    NOT_RUN = -1


class _Motion(NamedTuple):
    """The run's course so far. `signals` are y and u; the windows are its last three quarters."""

    x: State
    signals: Vector
    low: Vector
    high: Vector
    state_energy: Float[Array, "3"]
    third_path: Vector
    last_path: Vector
    last_shift: Vector
    first_move: Scalar
    peak_move: Scalar


@final
class Convergence(AbstractMetric):
    """The `Verdict` on a run. It uses no linearisation, so it checks the spectral radius.

    The run, from its last `Step` on, is cut into quarters.

    - Converged: in the last quarter each entry of y and u stood still, or travelled under 0.1 % of
      its range and under half as far as in the quarter before.
    - Diverged: the state's motion grew by over 20 % per quarter, twice, or overflowed.
    - Settling: the motion shrank by over 10 %, or goes one way, as under a ramp.
    - Oscillating: it did neither. A limit cycle gets this, and so does a forced oscillation.
    - Failed: the run's status is a failure.

    >>> fes.Verdict(fes.measure(fes.scenarios.siso(tau=1.0), "verdict", steps=400)).name
    'OSCILLATING'
    """

    def init(self, sample: Sample) -> _Motion:
        signals, zero = jnp.concatenate([sample.y, sample.u]), jnp.zeros(())
        still = jnp.zeros_like(signals)
        return _Motion(
            sample.x, signals, signals, signals, jnp.zeros(3), still, still, still, zero, zero
        )

    def update(self, accumulator: _Motion, sample: Sample) -> _Motion:
        motion, signals = accumulator, jnp.concatenate([sample.y, sample.u])
        back = (sample.steps - sample.k) // jnp.maximum(_quarter(sample), 1)
        shift, energy = signals - motion.signals, total((sample.x - motion.x) ** 2)
        return _Motion(
            sample.x,
            signals,
            jnp.minimum(motion.low, signals),
            jnp.maximum(motion.high, signals),
            motion.state_energy + jnp.where(back == jnp.arange(2, -1, -1), energy, 0.0),
            motion.third_path + jnp.where(back == 1, jnp.abs(shift), 0.0),
            motion.last_path + jnp.where(back == 0, jnp.abs(shift), 0.0),
            motion.last_shift + jnp.where(back == 0, shift, 0.0),
            jnp.where(motion.first_move > 0, motion.first_move, energy),
            jnp.fmax(motion.peak_move, energy),
        )

    def result(self, accumulator: _Motion, last: Sample, status: StatusCode) -> Array:
        motion, quarter = accumulator, _quarter(last)
        size = jnp.maximum(jnp.abs(motion.low), jnp.abs(motion.high))
        noise = by_precision(1e-9, 2e-6) * size + epsilon() * largest(size)
        still = motion.last_path <= quarter * noise
        small = motion.last_path <= 1e-3 * (motion.high - motion.low)
        dying = small & (motion.last_path <= 0.5 * motion.third_path)
        drifting = jnp.abs(motion.last_shift) >= 0.9 * motion.last_path
        second, third, fourth = jnp.sqrt(motion.state_energy)
        exploded = motion.peak_move > 1e16 * motion.first_move
        rules = [
            ((status == Status.NONFINITE) & exploded, Verdict.DIVERGED),
            (~succeeded(status), Verdict.FAILED),
            (quarter < 2, Verdict.SETTLING),
            (jnp.all(still | dying), Verdict.CONVERGED),
            (~jnp.isfinite(fourth), Verdict.DIVERGED),
            ((fourth > 1.2 * third) & (third > 1.2 * second) & (second > 0), Verdict.DIVERGED),
            ((fourth < 0.9 * third) | jnp.all(still | dying | drifting), Verdict.SETTLING),
        ]
        verdict = jnp.int8(Verdict.OSCILLATING)
        for applies, outcome in reversed(rules):
            verdict = jnp.where(applies, jnp.int8(outcome), verdict)
        return verdict


def _quarter(sample: Sample) -> Array:
    """The samples in a quarter of the run that follows the last step of any signal."""
    loop, first = sample.loop, jnp.zeros(())
    for signal in signals_in(loop):
        for time in signal.step_times:
            at = jnp.ceil(time / loop.tau)
            first = jnp.where(at <= sample.steps, jnp.maximum(first, at), first)
    return (sample.steps - first.astype(sample.steps.dtype)) // 4
