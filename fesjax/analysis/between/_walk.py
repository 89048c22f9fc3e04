"""A period, cut into stretches at each switch of a dead time, each jump, and the end of the run."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._arguments.status import Status, as_code, fail_if, first_failure
from ..._numerics.degrees import degree_of
from ..._numerics.loops import rows_of, while_loop
from ..._numerics.precision import just_after
from ..._numerics.switches import Kind, Switches
from ..._numerics.types import Count, Flag, Input, Scalar, State, StatusCode, Vector
from ...controllers._base import problem_of
from ...plants._base import LinearPart
from ...plants._linear import linear_of
from ...signals._base import is_stepwise, signals_in
from ...simulation._motion import solution_at
from ...simulation._period import LoopState, PeriodMap, Signals
from ...simulation.integrators._panels import Panels, panels_of
from .._finder import Equilibrium
from ..metrics._base import Sample
from ..metrics._continuous import Reduction, Terms, squared_bands, terms_at
from ._adaptive import ByPanels
from ._held import ByTicks, Held
from ._on_mesh import OnMesh
from ._quadratic import Quadratic, has_few_moving_channels
from ._stretch import Instant, Quadrature, Stretch, Totals

_MOST_CUTS, _MOST_ON_MESH = 4096, 12
_MOST_DENSE, _MOST_ENTRIES = 64, 2**18  # states in blocks, and entries of all Hessians

# The equilibrium at a time of the present period, if a metric reads it.
Reference = Callable[[Scalar], Equilibrium | None]
SampleOf = Callable[[Count, Signals, PyTree, Equilibrium | None], Sample]


class Progress(NamedTuple):
    totals: Totals
    memory: PyTree
    status: StatusCode


class _Period(NamedTuple):
    """What stays the same from one sample to the next."""

    k: Count
    state: LoopState
    u: Input
    reference: Reference


class Walk:
    """Adds up the reductions over a loop's periods. `end` is the run's, if that is no sample."""

    def __init__(
        self,
        period: PeriodMap,
        reductions: Mapping[str, Reduction],
        sample_of: SampleOf,
        first: Equilibrium | None,
        reference_moves: bool,
        end: Scalar | None,
        differentiable: bool,
    ) -> None:
        self.period, self.motion, self.loop = period, period.motion, period.loop
        self.reductions, self.sample_of, self.first, self.end = reductions, sample_of, first, end
        self.signals = signals_in((self.loop.disturbance, self.loop.controller))
        self.varying = [signal for signal in self.signals if not is_stepwise(signal)]
        self.jumps = sum(signal.jump_count for signal in self.signals)
        may_read_time = problem_of(self.loop.controller) is None
        self.reference_slides = reference_moves and bool(self.varying or may_read_time)
        self.bands = squared_bands(reductions)
        self.rule = self._rule(reference_moves, differentiable)
        switches = self.motion.line.switches if self.motion.line else jnp.zeros(0)
        self.edges = jnp.concatenate([jnp.zeros(1), switches, self.loop.tau[None]])
        self.prepared = (
            jax.vmap(self.rule.prepare)(jnp.diff(self.edges))
            if self.motion.line
            else self.rule.prepare(self.loop.tau)
        )

    def _example(self, state: LoopState) -> tuple[_Period, Input, Input]:
        u = self.period.input(state.z)
        arriving = self.motion.arriving(u, state.past)
        inputs = arriving, self.motion.inlet(state.x, arriving, jnp.zeros(()))
        period = _Period(jnp.int32(0), state, u, lambda _: self.first)
        return period, *(rows_of(inputs, 0) if self.motion.line else inputs)

    def _moving(self, x: State) -> State:
        return x[self.motion.moving.rows] if self.motion.moving else x[:0]

    def _rule(self, reference_moves: bool, differentiable: bool) -> Quadrature:
        """The quickest that the traces show to apply."""
        motion = self.motion
        if motion.moving and (dt := motion.plant.sample_time()) is not None:
            return ByTicks(motion.moving.plant, motion.disturbance, dt)
        period, arriving, inlet = self._example(self.period.start())
        zero, x, w = jnp.zeros(()), self._moving(period.state.x), jnp.zeros(motion.plant.nw)

        def terms(xw: Vector, inputs: PyTree, reference: PyTree, others: PyTree) -> Terms:
            (u, arriving), (t, k, z) = inputs, others
            now = _Period(k, period.state._replace(z=z), u, lambda _: reference)
            stretch = self._stretch(now, arriving, inlet, x, t, zero, True)
            return stretch.terms(stretch.instant(t, *jnp.split(xw, [len(x)])))

        inputs, others = (period.u, arriving), (zero, period.k, period.state.z)
        point = jnp.concatenate([x, w]), inputs, self.first, others
        sizes = jax.eval_shape(terms, *point)
        count, part = sizes.summed.size, self._linear_part()
        if (
            part
            and has_few_moving_channels(part, self.loop.disturbance)
            and not (sizes.peaked.size or sizes.settling.size or self.reference_slides)
            and count * len(point[0]) ** 2 <= _MOST_ENTRIES
            and degree_of(lambda *p: terms(*p).summed, point, [1, 1, reference_moves, math.inf])
            <= 2
        ):
            hessians = jax.jacfwd(jax.jacfwd(lambda xw: terms(xw, *point[1:]).summed))(point[0])
            return Quadratic(part, self.loop.disturbance, hessians)

        def along(xw: Vector, t: Scalar, reference: PyTree) -> PyTree:
            return terms(xw, inputs, reference, (t, *others[1:]))

        degrees = 1, 1, math.inf if self.reference_slides else 0
        example = point[0], zero, self.first
        smooth = degree_of(lambda *p: along(*p)._replace(last=None), example, degrees) <= 4
        if not motion.moving:
            moves = self.varying or degree_of(along, example, (0, 1, degrees[2]))
            return ByPanels(Panels(), smooth, False) if moves else Held()
        if part and len(x) <= _MOST_ON_MESH and not (differentiable or self.varying):
            timeless = 1, math.inf, degrees[2]
            degree = degree_of(
                lambda *p: along(*p)._replace(last=None), example, timeless, piecewise=True
            )
            jumps = Switches(lambda xw: along(xw, *example[1:]), point[0]).has(Kind.JUMP)
            if degree <= 2 and not (self.reference_slides or jumps):
                return OnMesh(part, 0.16 if degree == 1 else 0.1)
        plant = motion.moving.plant
        panels = panels_of(self.loop.integrator, plant, motion.disturbance)
        # A linear plant keeps its exact flow, and so its samples, whatever follows it in between.
        return ByPanels(panels, smooth, panels.are_steps and plant.linear_part() is None)

    def _linear_part(self) -> LinearPart | None:
        plant, integrator = self.motion.plant, self.loop.integrator
        is_exact = plant.is_linear and integrator.is_accurate and self.loop.disturbance.has_formula
        part = plant.linear_part() if is_exact and self.motion.moving else None
        if part and part.A.ndim > 2:
            dense = linear_of(plant) if plant.nx <= _MOST_DENSE else None
            return dense.linear_part() if dense else None
        return part

    def start(self, state: LoopState, is_long: bool) -> Progress:
        zero, x = jnp.zeros(()), self._moving(state.x)
        stretch = self._stretch(*self._example(state), x, zero, zero, True)
        like = stretch.terms(stretch.instant(zero, x, stretch.w(zero)))
        memory = self.rule.first_memory(like, stretch)
        return Progress(Totals.none(like, is_long), memory, as_code(Status.OK))

    def over_period(
        self,
        progress: Progress,
        state: LoopState,
        k: Count,
        reference: Reference,
        is_last: Flag | bool,
    ) -> tuple[Progress, LoopState]:
        """With the state at the next sample, which means nothing if the run ends before that."""
        t0, t1, u = self.period.time(k), self.period.time(k + 1), self.period.input(state.z)
        period, arriving = _Period(k, state, u, reference), self.motion.arriving(u, state.past)
        inputs = arriving, self.motion.inlet(state.x, arriving, t0)
        stop = None if self.end is None else jnp.where(is_last, self.end, jnp.inf)
        carry = progress._replace(status=as_code(Status.OK)), self._moving(state.x)

        def hold(carry: tuple[Progress, State], row: PyTree) -> tuple[tuple[Progress, State], None]:
            return self._while_held(period, stop, *carry, *row), None

        if self.motion.line:
            starts, ends = t0 + self.edges[:-1], (t0 + self.edges[1:]).at[-1].set(t1)
            rows = inputs, starts, ends, jnp.diff(self.edges), self.prepared
            (after, moved), _ = lax.scan(hold, carry, rows)
        else:
            (after, moved), _ = hold(carry, (inputs, t0, t1, self.loop.tau, self.prepared))
        progress = after._replace(status=as_code(first_failure(progress.status, after.status)))
        if not self.rule.replaces_flow:
            return progress, self.period.advance(state, k)
        x, y, solvable = self.motion.ending(
            self.motion.with_moved(state.x, moved), u, state.past, t1
        )
        return progress, self.period.sampled(state, x, y, first_failure(after.status, solvable), t1)

    def _while_held(
        self,
        period: _Period,
        stop: Scalar | None,
        progress: Progress,
        x: State,
        inputs: tuple[Input, Input],
        start: Scalar,
        end: Scalar,
        length: Scalar,
        prepared: PyTree,
    ) -> tuple[Progress, State]:
        """Over a time in which the plant's input stands still, or up to `stop`."""

        def add(
            progress: Progress, x: State, start: Scalar, length: Scalar, prepared: PyTree
        ) -> tuple[Progress, State]:
            may_be_empty = self.motion.line is not None or stop is not None
            lasts = just_after(start) < start + length if may_be_empty else True
            stretch = self._stretch(period, *inputs, x, start, length, lasts)
            totals, memory, x, status = self.rule.add(prepared, *progress[:2], stretch)
            return Progress(totals, memory, as_code(first_failure(progress.status, status))), x

        if stop is None and not self.jumps:
            return add(progress, x, start, length, prepared)

        def up_to_cut(carry: tuple[Progress, State, Scalar, Flag]) -> PyTree:
            progress, x, now, _ = carry
            jumps = [signal.next_jump(now) for signal in self.signals if signal.jump_count]
            jump = functools.reduce(jnp.minimum, jumps, jnp.full_like(now, jnp.inf))
            stops = jnp.array(False) if stop is None else just_after(stop) < end
            last = end if stop is None else jnp.where(stops, stop, end)
            goes_on = just_after(jump) < last
            cut, is_whole = jnp.where(goes_on, jump, last), (now == start) & ~goes_on & ~stops
            left = jnp.where(is_whole, length, jnp.where(now <= just_after(cut), cut - now, 0.0))
            ready = prepared
            if prepared is not None:
                ready = lax.cond(
                    eqxi.unvmap_any(~is_whole), self.rule.prepare, lambda _: prepared, left
                )
            return *add(progress, x, now, left, ready), cut, goes_on

        carry = progress, x, start, jnp.array(True)
        if not self.jumps:
            return up_to_cut(carry)[:2]
        most = int(min(self.jumps, _MOST_CUTS)) + 1
        progress, x, _, is_left = while_loop(lambda carry: carry[3], up_to_cut, carry, most)
        status = first_failure(progress.status, fail_if(is_left, Status.MAX_STEPS))
        return progress._replace(status=as_code(status)), x

    def _stretch(
        self,
        period: _Period,
        arriving: Input,
        inlet: Input,
        x: State,
        start: Scalar,
        length: Scalar,
        lasts: Flag | bool,
    ) -> Stretch:
        motion, plant, piece = self.motion, self.motion.plant, self.loop.disturbance.piece(start)
        pieces = [signal.piece(start) for signal in self.varying]
        held = None if self.reference_slides else period.reference(start)
        # A signal that jumps at the end must still be read as it was before.
        end = start + length
        inside = lax.stop_gradient(jnp.maximum(end - 3 * (just_after(end) - end), start))

        def instant(t: Scalar, moved: State, w: Vector) -> Instant:
            t = t - lax.stop_gradient(jnp.maximum(t - inside, 0.0)) if self.jumps else t
            x = solution_at(
                plant, motion.with_moved(period.state.x, moved), arriving, w, follow=True
            )[0]
            reference = period.reference(t) if self.reference_slides else held
            return Instant(t, x, plant.readout(x, arriving, w), w, reference)

        def terms(at: Instant) -> Terms:
            signals = Signals(at.t, at.x, at.y, period.u, at.w)
            return terms_at(
                self.reductions, self.sample_of(period.k, signals, period.state.z, at.reference)
            )

        def signals(t: Scalar) -> Array:
            return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(piece(t)) for piece in pieces)])

        return Stretch(
            *(period.k, start, length, lasts, x, inlet),
            w=lambda t: jnp.broadcast_to(piece(t), (plant.nw,)),
            signals=signals,
            instant=instant,
            output=lambda x, w: plant.readout(x, arriving, w),
            placed=lambda moved: motion.with_moved(jnp.zeros(plant.nx), moved),
            terms=terms,
            bands=self.bands,
        )
