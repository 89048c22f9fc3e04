"""A period of the loop in NumPy and SciPy.

It calls the plant's equations, the signals and the controller's step. The integration, the dead
times and the order of events are written again here, and share nothing with `simulation`.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from scipy.integrate import solve_ivp

from .._numerics.precision import by_precision, epsilon
from .._numerics.types import Disturbance, Input, Output, Scalar, State
from ..controllers._predicting import at_period
from ..simulation._capacity import sized
from ..simulation._loop import ClosedLoop

_MOST_CALLS = 300_000  # of the plant's equations, in one stretch


class Unfinished(Exception):
    """SciPy could not integrate the plant."""


class Replay:
    def __init__(self, loop: ClosedLoop) -> None:
        dead, self.tau, self.loop = loop.plant.dead_times(), float(loop.tau), loop
        self.plant = plant = dead.plant if dead else loop.plant
        self.sources = np.array(dead.sources) if dead else np.arange(plant.nu)
        added = np.broadcast_to(0.0 if loop.delay is None else loop.delay, loop.plant.nu)
        self.delays = added[self.sources] + (np.asarray(dead.delays) if dead else 0.0)
        self.moves = not plant.algebraic.all()

        def w(t: Scalar) -> Disturbance:
            return jnp.broadcast_to(loop.disturbance(t), plant.nw)

        def ending(t: Scalar, x: State, v: Input) -> tuple[State, Output]:
            x = plant.solved(x, v, w(t))
            return x, plant.readout(x, v, w(t))

        def step(state: PyTree, y: Output, t: Scalar) -> tuple[PyTree, Input]:
            state = at_period(loop.controller, loop.tau, sized(loop).rows).step(state, y, t)
            return state, jnp.atleast_1d(loop.controller.input(state))

        self.rate = jax.jit(lambda t, x, v: plant.dynamics(x, v, w(t)))
        self.dt = None if (dt := plant.sample_time()) is None else float(dt)
        self.tick = jax.jit(lambda t, x, v: plant.successor(x, v, w(t)))
        self.ending, self.step = jax.jit(ending), jax.jit(step)
        self._next_jump = jax.jit(lambda t: loop.disturbance.next_jump(t))

    @property
    def memory(self) -> int:
        """How many inputs, the present one included, can be on their way."""
        return int(np.ceil(self.delays.max() / self.tau - 1e-9)) + 1

    def arriving(self, inputs: np.ndarray, offset: float) -> np.ndarray:
        """At this time after the last of the `inputs` was set. Before the first, that held."""
        rows = len(inputs) - 1 + np.floor((offset - self.delays) / self.tau).astype(int)
        return inputs[np.maximum(rows, 0), self.sources]

    def period(
        self, x: np.ndarray, inputs: np.ndarray, t0: float, sizes: np.ndarray, parts: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """x and y a period after t0, by steps of at most τ / `parts`."""
        t1, jumps = t0 + self.tau, [t0]
        if self.dt and self.moves:
            for tick in range(round(self.tau / self.dt)):
                v = self.arriving(inputs, (tick + 0.5) * self.dt)
                x = self.tick((round(t0 / self.dt) + tick) * self.dt, x, v)
            return self._measured(t1, x, v)
        while self.moves and (jump := float(self._next_jump(jumps[-1]))) < t1:
            jumps.append(jump)
        edges = np.unique([*jumps, *t0 + self.delays % self.tau, t1])
        blur = 64 * epsilon() * (t1 + self.delays.max())
        for start, end in itertools.pairwise(edges):
            if end - start > 4 * blur:
                v = self.arriving(inputs, (start + end) / 2 - t0)
                x = self._flow(x, v, (start, end), blur, sizes, parts) if self.moves else x
        return self._measured(t1, x, v)

    def _measured(self, t: float, x: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.ending(t, x, v)
        return np.asarray(x, float), np.asarray(y, float)

    def _flow(
        self,
        x: np.ndarray,
        v: np.ndarray,
        span: tuple[float, float],
        blur: float,
        sizes: np.ndarray,
        parts: int,
    ) -> np.ndarray:
        (start, end), calls, tolerance = span, itertools.count(), by_precision(1e-12, 1e-6)

        def rate(s: float, z: np.ndarray) -> np.ndarray:
            if next(calls) > _MOST_CALLS:
                raise Unfinished("it needs too many steps, as a plant that chatters does")
            t = min(max(start + s * self.tau, start + blur), end - blur)
            return np.asarray(self.rate(t, z * sizes, v)) * self.tau / sizes

        options = {"rtol": tolerance, "atol": tolerance, "max_step": 1 / parts}
        solution = solve_ivp(rate, (0, (end - start) / self.tau), x / sizes, "LSODA", **options)
        if not solution.success or not np.isfinite(solution.y[:, -1]).all():
            raise Unfinished("the state overflowed, or left the domain of f")
        return solution.y[:, -1] * sizes

    def state_sizes(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """From the rows of a run. A state that is only the others' rounding is sized by those."""
        sizes = np.abs(x).max(axis=0)
        if self.moves:
            v = u[-1, self.sources]
            steps, now = np.diag(1e-4 * sizes), np.asarray(self.rate(0.0, x[-1], v))
            pulls = 1e4 * np.abs([self.rate(0.0, x[-1] + step, v) - now for step in steps]).T
            with np.errstate(all="ignore"):
                memory = np.fmin(self.tau, sizes / np.diag(pulls))
                sizes = np.fmax(sizes, np.nan_to_num(1e-4 * memory * pulls.sum(axis=1), posinf=0))
        return np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)
