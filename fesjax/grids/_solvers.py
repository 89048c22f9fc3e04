"""The two ways to solve a power flow. Voltages and powers are per unit, in one column per node."""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from .._arguments.convert import as_array, as_choice
from .._numerics.batching import batch_last
from .._numerics.linalg import all_finite, clip, largest, matmul, value_and_jacobian
from .._numerics.loops import select, trips_per_wait
from .._numerics.precision import by_precision
from .._numerics.roots import implicit_root
from .._numerics.scaling import or_else
from .._numerics.solve import solve_and_sign
from .._numerics.sparse import Phasors, SparseInverse, sparse_inverse
from .._numerics.types import Count, Flag, Numbers, Scalar, Vector
from ._tables import Tables

MOST_NODES = {"fixed-point": 10_000, "newton": 2_000}
_MAX_STEPS, _MAX_NEWTON_STEPS = 3000, 40


class Change(NamedTuple):
    """Two-ports that are added to the grid's own. A shunt has both its ends at one node."""

    ends: Int[Array, "ports 2"]
    admittance: Float[Array, "2 ports 2 2 *batch"]
    is_branch: Float[Array, " ports"]
    rated: Float[Array, "ratings ports"]  # 1 where a rating is that of the port's branch


class Given(NamedTuple):
    power: Phasors  # that is fed in
    setpoints: Vector  # of the voltages that are held, in the order of `Tables.held`
    change: Change | None = None  # by taps and switched shunts


class AbstractSolver(eqx.Module):
    @abc.abstractmethod
    def search(self, given: Given, start: Phasors, follow: bool) -> Phasors:
        """The voltages, or NaN. With `follow`, `start` is the solution of a similar case."""

    @abc.abstractmethod
    def attach(self, given: Given, voltages: Phasors) -> Phasors:
        """The solution, with derivatives of all orders in what is given."""

    @property
    @abc.abstractmethod
    def dense_size(self) -> int: ...


def as_phasors(values: np.ndarray) -> Phasors:
    return as_array("", np.stack([values.real, values.imag]))


def times(first: Phasors, second: Phasors) -> Phasors:
    (a, b), (c, d) = first, second
    return jnp.stack([a * c - b * d, a * d + b * c])


def conjugate(values: Phasors) -> Phasors:
    return jnp.stack([values[0], -values[1]])


def _drawn(ends: Array, admittance: Array, v: Phasors) -> Phasors:
    """The current that a change takes from each node. Any further axes are a batch."""
    return jnp.zeros_like(v).at[:, ends].add(times(admittance, v[:, ends][:, :, None]).sum(axis=3))


class FixedPoint(AbstractSolver):
    """V ← V₀ + Z conj(S / V), where no generator holds its voltage. Z is never formed.

    Its error shrinks by about the grid's voltage drop per step, and it finds only high voltages.
    The current that a `Change` draws is taken from conj(S / V), so that Z stays as it is.
    """

    impedance: SparseInverse  # of the other nodes, with the identity for each slack
    by_slack: Float[Array, "2 n slacks"]
    free: Vector

    @classmethod
    def of(cls, tables: Tables) -> "FixedPoint":
        from scipy.sparse.linalg import splu

        admittance, slacks = tables.admittance(), tables.nodes_with("slack")
        free = np.isin(np.arange(len(tables.shunts)), slacks, invert=True).astype(float)
        keep, fix = scipy.sparse.diags_array(free), scipy.sparse.diags_array(1 - free)
        angles = np.exp(1j * np.angle(tables.stored[slacks]))
        try:
            idle = splu(scipy.sparse.csc_array(keep @ admittance + fix)).solve(
                fix.tocsc()[:, slacks].toarray() * angles
            )
            impedance = sparse_inverse(keep @ admittance @ keep + fix)
        except (RuntimeError, np.linalg.LinAlgError):
            raise ValueError("The admittance matrix is singular. Try method='newton'.") from None
        return cls(impedance=impedance, by_slack=as_phasors(idle), free=as_array("", free))

    def _terms(self, given: Given) -> tuple[tuple[SparseInverse, Array | None], list[Array]]:
        """The arguments of `_step`: what a batch shares, and what it does not."""
        own = [matmul(self.by_slack, given.setpoints), conjugate(given.power) * self.free]
        if given.change is None:
            return (self.impedance, None), own
        ends, admittance, *_ = given.change
        return (self.impedance, ends), [*own, admittance * self.free[ends][..., None]]

    def search(self, given: Given, start: Phasors, follow: bool) -> Phasors:
        # In a loop, what is left of the error is taken up by the next sample.
        tolerance = by_precision(1e-9 if follow else 1e-13, 2e-6)

        def solve(shared: tuple, *arrays: Array) -> Array:
            return _iterate(functools.partial(_step, shared, arrays[:-1]), arrays[-1], tolerance)

        shared, own = self._terms(given)
        return batch_last(solve)(shared, *own, start)

    def attach(self, given: Given, voltages: Phasors) -> Phasors:
        step = functools.partial(_step, *self._terms(given))
        return implicit_root(lambda v: v - step(v), voltages, Partial(_by_iteration))

    @property
    def dense_size(self) -> int:
        return 0


def _by_iteration(linear: Callable[[Phasors], Phasors], rhs: Phasors) -> Phasors:
    def solve(linear: Callable[[Phasors], Phasors], rhs: Phasors) -> Phasors:
        return _iterate(lambda x: x + rhs - linear(x), rhs, by_precision(1e-12, 1e-5) * _size(rhs))

    return lax.custom_linear_solve(linear, rhs, solve, solve)


def _step(shared: tuple[SparseInverse, Array | None], own: Sequence[Array], v: Phasors) -> Phasors:
    (impedance, ends), (idle, power, *added) = shared, own
    current = times(power, v) * (1 / (v[0] ** 2 + v[1] ** 2))
    return idle + impedance(current if ends is None else current - _drawn(ends, added[0], v))


def _iterate(step: Callable[[Phasors], Phasors], start: Phasors, tolerance: Numbers) -> Phasors:
    """The fixed point of a contraction, or NaN as soon as its steps clearly grow.

    Any further axes are a batch, in which each member stops by itself. A further step does no harm,
    so a GPU takes several before it looks.
    """
    trips = trips_per_wait()

    def running(carry: tuple[Phasors, Array]) -> Array:
        count, last, least = carry[1]
        return (last > tolerance) & (last <= 8 * least) & (count < _MAX_STEPS)

    def advance(carry: tuple[Phasors, Array]) -> tuple[Phasors, Array]:
        x, (count, last, least) = carry
        for _ in range(trips - 1):
            x = step(x)
        moved, least = step(x), jnp.where(count > 8, jnp.minimum(last, least), least)
        progress = jnp.stack([count + trips, _size(moved - x), least])
        return select(running(carry), (moved, progress), carry)

    first = jnp.stack([jnp.full(start.shape[2:], v, start.dtype) for v in (0, jnp.inf, jnp.inf)])
    x, (_, last, _) = lax.while_loop(lambda carry: running(carry).any(), advance, (start, first))
    return jnp.where(last <= tolerance, x, jnp.nan)


def _size(values: Phasors) -> Scalar:
    """About the largest. Written out, since XLA hands a plain `max` to a library that is slower."""

    def larger(a: Scalar, b: Scalar) -> Scalar:
        return jnp.where((a > b) | jnp.isnan(a), a, b)

    return lax.reduce(jnp.abs(values[0]) + jnp.abs(values[1]), 0.0, larger, (0,))


class _Newton(NamedTuple):
    steps: Count
    polar: Vector
    limited: Flag
    first_sign: Scalar
    sign: Scalar
    done: Flag


class Newton(AbstractSolver):
    """Newton's method in polar form, with a dense Jacobian.

    With reactive limits, a generator's equation is the median of its voltage's error and its
    distances from the two limits. So it holds its voltage, or else rests on a limit.
    """

    places: Int[Array, "2 entries"]
    admittance: Phasors
    angles: Vector  # of the slacks
    reactive: Float[Array, "2 generators"] | None
    held: tuple[int, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, tables: Tables, reactive_limits: bool) -> "Newton":
        entries, slacks = tables.admittance().tocoo(), tables.nodes_with("slack")
        others, limits = list(tables.held()[len(slacks) :]), np.zeros((len(tables.shunts), 2))
        for device in tables.devices:
            limits[device.node] += device.q_range if device.role == "voltage" else 0
        return cls(
            places=np.stack([entries.row, entries.col]).astype(np.int32),  # type: ignore[arg-type]
            admittance=as_phasors(entries.data),
            angles=as_array("", np.angle(tables.stored[slacks])),
            reactive=as_array("", limits[others].T / tables.base) if reactive_limits else None,
            held=tables.held(),
            size=len(tables.shunts),
        )

    def _mismatch(self, given: Given, polar: Vector, limited: Flag | bool) -> Vector:
        (magnitude, angle), v = polar.reshape(2, -1), _rectangular(polar)
        flows = times(self.admittance, v[:, self.places[1]])
        currents = jnp.zeros_like(v).at[:, self.places[0]].add(flows)
        if given.change is not None:
            currents += _drawn(given.change.ends, given.change.admittance, v)
        p, q = times(v, conjugate(currents)) - given.power
        held, count = np.array(self.held), len(self.angles)
        errors = magnitude[held] - given.setpoints
        if self.reactive is not None:
            above, below = q[held[count:]] - self.reactive
            errors = errors.at[count:].set(
                jnp.where(limited, clip(errors[count:], below, above), errors[count:])
            )
        q, slacks = q.at[held].set(errors), held[:count]
        p = p.at[slacks].set(jnp.sin(angle[slacks] - self.angles))
        return jnp.concatenate([q, p])

    def search(self, given: Given, start: Phasors, follow: bool) -> Phasors:
        def advance(state: _Newton) -> _Newton:
            value, jacobian = value_and_jacobian(
                lambda z: self._mismatch(given, z, state.limited), state.polar
            )
            step, sign = solve_and_sign(jacobian, -value)
            length = largest(step)
            close = length <= by_precision(1e-8, 1e-4)  # the error after it is about its square
            # From a rough start, limits would be decided on reactive powers that mean nothing.
            return _Newton(
                state.steps + 1,
                state.polar + step * jnp.minimum(1.0, 0.5 / length),
                state.limited | close,
                jnp.where(state.steps == 0, sign, state.first_sign),
                sign,
                close & state.limited,
            )

        limited, one = jnp.array(follow or self.reactive is None), jnp.ones(())
        last = lax.while_loop(
            lambda state: ~state.done & (state.steps < _MAX_NEWTON_STEPS) & all_finite(state.polar),
            advance,
            _Newton(jnp.int32(0), _polar(start), limited, one, one, jnp.array(False)),
        )
        # The determinant's sign tells the low voltages beyond the nose from the high ones.
        is_high = (last.sign == last.first_sign) | (not follow)
        found = last.done & is_high & jnp.all(last.polar[: self.size] > 0)
        return jnp.where(found, _rectangular(last.polar), jnp.nan)

    def attach(self, given: Given, voltages: Phasors) -> Phasors:
        return _rectangular(
            implicit_root(lambda z: self._mismatch(given, z, True), _polar(voltages))
        )

    @property
    def dense_size(self) -> int:
        return 2 * self.size


def _polar(v: Phasors) -> Vector:
    return jnp.concatenate([jnp.hypot(*v), jnp.arctan2(v[1], v[0])])


def _rectangular(polar: Vector) -> Phasors:
    magnitude, angle = polar.reshape(2, -1)
    return magnitude * jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def solver_for(tables: Tables, method: str | None, reactive_limits: bool) -> AbstractSolver:
    holds = len(tables.held()) > len(tables.nodes_with("slack"))
    method = as_choice("method", method or ("newton" if holds else "fixed-point"), MOST_NODES)
    if holds and method != "newton":
        raise ValueError("A grid whose generators hold their voltage needs method='newton'.")
    if (size := len(tables.shunts)) > MOST_NODES[method]:
        kind = "whose generators hold their voltage" if holds else f"with method={method!r}"
        raise ValueError(f"A grid {kind} may have {MOST_NODES[method]:,} buses, but has {size:,}.")
    return Newton.of(tables, reactive_limits) if method == "newton" else FixedPoint.of(tables)


def first_voltages(tables: Tables) -> np.ndarray:
    """Those in the source if it holds a solution. Else a DC power flow, which sees phase shifts."""
    angles, slacks = np.angle(tables.stored), tables.nodes_with("slack")
    free = np.setdiff1d(np.arange(len(angles)), slacks)
    if len(free) and np.ptp(angles[free]) == 0:
        angles[free] = _dc_angles(tables, free, slacks)
    return or_else(tables.setpoints(), np.abs(tables.stored)) * np.exp(1j * angles)


def _dc_angles(tables: Tables, free: np.ndarray, slacks: np.ndarray) -> np.ndarray:
    from scipy.sparse.linalg import spsolve

    power, branches = -tables.demand.real / tables.base - tables.shunts.real, tables.branches
    for device in tables.devices:
        power[device.node] += (-device.p if device.role == "load" else device.p) / tables.base
    through = branches.admittance[:, 0, 1] * np.exp(-1j * branches.shift)
    stiffness = np.abs(through) * np.where(through.imag < -1e-9 * np.abs(through), -1, 1)
    nodes = scipy.sparse.eye_array(len(power), format="csr")
    incidence = nodes[branches.ends[:, 0]] - nodes[branches.ends[:, 1]]
    coupling = scipy.sparse.csr_array(incidence.T @ scipy.sparse.diags_array(stiffness) @ incidence)
    power += incidence.T @ (stiffness * branches.shift)
    power -= coupling[:, slacks] @ np.angle(tables.stored[slacks])
    return spsolve(coupling[free][:, free], power[free])
