"""Integrals and peaks of any function, on panels that shrink until they resolve it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..._arguments.status import Outcome, Status, as_code, first_failure
from ..._numerics import lobatto
from ..._numerics.lobatto import NODES, AtNodes
from ..._numerics.loops import rows_of, select, undifferentiated, while_loop
from ..._numerics.precision import by_precision, epsilon
from ..._numerics.scaling import uneven
from ..._numerics.switches import Kind, Switches
from ..._numerics.types import Count, Flag, Scalar, State, StatusCode, Vector
from ...simulation.integrators._panels import Panel, Panels, deepest
from ...simulation.integrators._steps import next_size, unfinished
from ..metrics._continuous import Terms
from ._excursions import Excursions
from ._stretch import Instant, Quadrature, Stretch, Totals

_MIDDLE = len(NODES) // 2


class _Scales(NamedTuple):
    """What errors are judged against. They come from all of the run so far, and have no units."""

    mass: Vector  # the integral of each summed term's size
    floor: Vector  # the least of each peaked term
    low: Vector  # and the range of what is watched
    high: Vector


class _Walk(NamedTuple):
    done: Scalar  # as a fraction of the stretch
    size: Scalar
    x: State
    memory: PyTree
    totals: Totals
    scales: _Scales
    status: StatusCode


class ByPanels(Quadrature):
    """The rule for any plant and any function.

    One that is not known to be `smooth` may hide a bump where it is flat at all nodes, as the
    excess over a limit does. The motion itself must then be nearly straight between them.
    """

    def __init__(self, panels: Panels, smooth: bool, replaces_flow: bool) -> None:
        self.panels, self.smooth, self.replaces_flow = panels, smooth, replaces_flow

    def prepare(self, length: Scalar) -> PyTree:
        return self.panels.prepare(length)

    def first_memory(self, like: Terms, stretch: Stretch) -> _Scales:
        watched = self._watched(stretch, stretch.start[None], stretch.x[None])[0]
        floor = jnp.full_like(like.peaked, jnp.inf)
        return _Scales(jnp.zeros_like(like.summed), floor, *lax.stop_gradient((watched, watched)))

    def _watched(self, stretch: Stretch, times: Vector, nodes: Array) -> Array:
        signals = jax.vmap(stretch.signals)(times)
        return signals if self.panels.are_steps else jnp.hstack([signals, nodes])

    def add(
        self, prepared: PyTree, totals: Totals, scales: _Scales, stretch: Stretch
    ) -> tuple[Totals, _Scales, State, Outcome]:
        course = self.panels.course(
            prepared, stretch.x, stretch.inlet, stretch.start, stretch.length
        )
        resolution = 4 * epsilon() * (stretch.start + stretch.length) / jnp.abs(stretch.length)
        shortest = lax.stop_gradient(jnp.clip(jnp.nan_to_num(resolution), 2.0 ** -deepest(), 1.0))

        def attempt(walk: _Walk) -> _Walk:
            # In a batch this also runs once the walk has ended.
            start = jnp.where(walk.done < 1, walk.done, 0.0)
            size = course.fitted(jnp.minimum(walk.size, 1 - start))
            end = jnp.where(size < 1 - start, start + size, 1.0)
            panel = course.panel(start, end, walk.x, walk.memory)
            times = stretch.start + stretch.length * (
                start + (end - start) * NODES.astype(size.dtype)
            )
            terms, noise, switches = _terms_and_noise(stretch, times, panel)
            # A window or a band may lie between two nodes.
            hidden = jnp.where(switches & (size > by_precision(1e-9, 1e-4)), jnp.inf, 0.0)
            h, is_true = (end - start) * stretch.length, jnp.asarray(panel.squared_error <= 1)
            scales, bent = self._motion(walk.scales, stretch, times, panel)
            rough, mass = self._integrals(
                walk.scales.mass, stretch.k, h, terms.summed, noise.summed
            )
            missed, peak, floor = _peaks(walk.totals.peak, scales.floor, terms.peaked, noise.peaked)
            unsure, excursions = _excursions(
                walk.totals.excursions, stretch.bands, terms.settling, noise.settling, times[0], h
            )
            doubts = bent, rough, missed, unsure, hidden
            unresolved = jnp.where(size > shortest, functools.reduce(jnp.fmax, doubts), 0.0)
            accepted = is_true & ~(unresolved > 1)

            # A panel that is too long for its sum still tells of the sizes, and holds true values.
            seen = jnp.where(bent <= 1, jnp.maximum(scales.mass, mass), scales.mass)
            scales = scales._replace(
                mass=jnp.where(accepted, scales.mass + mass, seen), floor=floor
            )
            totals = walk.totals._replace(
                peak=select(is_true & stretch.lasts, peak, walk.totals.peak)
            )
            added = totals.after(h * lobatto.mean(terms.summed), terms.last[-1], stretch.lasts)
            added = added._replace(excursions=select(stretch.lasts, excursions, totals.excursions))
            done, x, memory, totals = select(
                accepted,
                (end, panel.nodes[-1], panel.memory, added),
                (start, walk.x, walk.memory, totals),
            )
            # Only the integrator's own error may take the step below the shortest.
            size = jnp.minimum(
                size * next_size(jnp.asarray(panel.squared_error)),
                jnp.maximum(size * next_size(unresolved**2), shortest),
            )
            size = jnp.minimum(size, course.longest(memory))
            status = first_failure(walk.status, panel.status)
            scales = select(is_true, scales, walk.scales)
            return _Walk(done, size, x, memory, totals, scales, as_code(status))

        def goes_on(walk: _Walk) -> Flag:
            return (walk.done < 1) & (walk.size > epsilon()) & (walk.status == Status.OK)

        zero = jnp.zeros_like(stretch.start)
        start = _Walk(
            zero, zero + course.first, stretch.x, course.memory, totals, scales, as_code(Status.OK)
        )
        walk = while_loop(goes_on, attempt, start, self.panels.max_steps, many_trips=True)
        status = first_failure(walk.status, unfinished(walk.done, walk.size, self.panels.exhausted))
        return walk.totals, walk.scales, jnp.where(walk.done < 1, jnp.nan, walk.x), status

    def _motion(
        self, scales: _Scales, stretch: Stretch, times: Vector, panel: Panel
    ) -> tuple[_Scales, Scalar]:
        """How far the states and signals are from being resolved, where 1 is just enough."""
        watched = lax.stop_gradient(self._watched(stretch, times, panel.nodes))
        low = functools.reduce(jnp.minimum, watched, scales.low)
        high = functools.reduce(jnp.maximum, watched, scales.high)
        rounding = 16 * epsilon() * jnp.maximum(jnp.abs(low), jnp.abs(high))
        if not self.panels.are_steps:
            rounding += jnp.pad(
                lax.stop_gradient(panel.rounding), (len(low) - len(panel.rounding), 0)
            )
        bend = lobatto.roughness(watched, {5: 1, 6: 1} if self.smooth else {2: 1, 3: 3, 5: 6, 6: 6})
        return scales._replace(low=low, high=high), _ratio(
            bend, 1e-3 * (high - low) + 16 * rounding
        )

    def _integrals(
        self, mass: Vector, k: Count, h: Scalar, values: AtNodes, noise: Vector
    ) -> tuple[Scalar, Vector]:
        """A kink costs about a third of the last two terms, and a smooth function far less."""
        h, values = lax.stop_gradient((jnp.abs(h), values))
        weight, own = 0.003 if self.smooth else 0.3, h * lobatto.mean(jnp.abs(values))
        error = h * lobatto.roughness(values, {5: weight, 6: weight})
        allowed = by_precision(1e-7, 1e-4) * (own + 0.1 * mass / (k + 1)) + 4 * h * noise
        return _ratio(error, allowed), own


def _peaks(
    record: Vector, floor: Vector, values: AtNodes, noise: Vector
) -> tuple[Scalar, Vector, Vector]:
    """Only a panel that may hold a new record has to be resolved."""
    top, on_nodes = lobatto.peak(values), functools.reduce(jnp.maximum, values)
    known, highest, estimate = lax.stop_gradient((values, jnp.maximum(record, on_nodes), top))
    floor = functools.reduce(jnp.minimum, known, floor)
    error = lobatto.roughness(known, {3: 0.25, 4: 1, 5: 1, 6: 1})
    rounding = noise + 4 * epsilon() * jnp.abs(highest)  # a constant has no noise, but is rounded
    allowed = by_precision(2e-5, 2e-4) * (highest - floor) + 16 * rounding
    peak = jnp.maximum(record, jnp.where(error <= allowed, top, on_nodes))
    return _ratio(jnp.minimum(error, estimate + error - highest), allowed), peak, floor


def _excursions(
    before: Excursions, bands: np.ndarray, values: AtNodes, noise: Vector, start: Scalar, h: Scalar
) -> tuple[Scalar, Excursions]:
    """A panel has to be resolved if the error may be outside its band, but ends within it."""
    if not len(bands):
        return jnp.zeros(()), before
    missed, peak, _ = _peaks(before.peak, jnp.zeros_like(before.peak), values, noise)
    known, level = lax.stop_gradient((values, bands * peak))
    top, on_nodes = lobatto.peak(known), functools.reduce(jnp.maximum, known)
    # Where the nodes show the excursion, only the curve through them must be right.
    bent, rough = (
        lobatto.roughness(known, terms) for terms in ({3: 0.25, 4: 1.0}, {5: 1.0, 6: 1.0})
    )
    error = rough + jnp.where(on_nodes > level, 0.0, bent)
    error = jnp.where(known[-1] > level, 0.0, jnp.minimum(error, top + error - level))
    unsure = _ratio(error, by_precision(1e-3, 1e-2) * level + 16 * noise)
    return jnp.fmax(missed, unsure), before._replace(peak=peak).after(top > level, values, start, h)


def _ratio(errors: Vector, allowed: Vector) -> Scalar:
    """The largest. An entry that is not finite cannot be resolved, and does not count."""
    ratios = jnp.where(errors > 0, errors / allowed, 0.0)
    return jnp.where(ratios > 0, ratios, 0.0).max() if len(ratios) else jnp.zeros(())


def _terms_and_noise(stretch: Stretch, times: Vector, panel: Panel) -> tuple[Terms, Terms, Flag]:
    """The terms at the nodes, how far rounding can move them, and whether they may jump.

    An error that has died out is nothing but rounding, which no panel resolves.
    """
    instants = jax.vmap(lambda t, x: stretch.instant(t, x, stretch.w(t)))(times, panel.nodes)
    middle = rows_of(instants, _MIDDLE)

    def shaken(values: Vector) -> Vector:
        return values * (1 + 16 * epsilon() * uneven(len(values)))

    t = middle.t * (1 - 4 * epsilon())
    x = middle.x + stretch.placed(panel.rounding * uneven(len(panel.rounding)))
    w = shaken(stretch.w(t))
    aside = middle._replace(t=t, x=x, y=shaken(stretch.output(x, w)), w=w)
    both = jax.tree.map(lambda rows, row: jnp.concatenate([rows, row[None]]), instants, aside)
    terms = jax.vmap(stretch.terms)(both)
    noise = jax.tree.map(lambda rows: jnp.abs(rows[-1] - rows[_MIDDLE]), lax.stop_gradient(terms))
    return rows_of(terms, np.s_[:-1]), noise, _switches_within(stretch, lax.stop_gradient(both))


def _switches_within(stretch: Stretch, instants: Instant) -> Flag:
    """Whether terms that can jump change a branch between the nodes. The last row is shaken."""
    middle = rows_of(instants, _MIDDLE)
    vector, instant_of = ravel_pytree(middle._replace(reference=None))

    def terms(vector: Vector) -> Terms:
        at = instant_of(vector)._replace(reference=middle.reference)
        return stretch.terms(at)._replace(last=jnp.zeros(0))

    def changes() -> Flag:
        vectors = jax.vmap(lambda at: ravel_pytree(at)[0])(instants._replace(reference=None))
        branches, margins = jax.vmap(lambda v: switches.of_kinds(tuple(Kind), v))(vectors)
        noise = jnp.abs(margins[-1] - margins[_MIDDLE])
        moves = jnp.abs(margins[:-1] - margins[0]) > 16 * noise
        return jnp.any((branches[:-1] != branches[0]).any(axis=0) & moves.any(axis=0))

    switches = Switches(terms, vector)
    return undifferentiated(changes) if switches.has(Kind.JUMP) else jnp.array(False)
