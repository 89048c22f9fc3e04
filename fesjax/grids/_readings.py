"""What can be measured in a grid, from the voltages of its nodes."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arguments.convert import as_array, as_choice
from .._numerics.linalg import at, matmul, root
from .._numerics.precision import by_precision
from .._numerics.sparse import Phasors
from .._numerics.types import Numbers, Vector
from ._solvers import Change, Given, as_phasors, conjugate, times
from ._tables import Branches, Ratings, Tables


class Quantity(NamedTuple):
    """One input or output: its name with its unit, and its limits in the source."""

    name: str
    low: float = -np.inf
    high: float = np.inf


class AbstractReading(eqx.Module):
    @abc.abstractmethod
    def __call__(self, voltages: Phasors, given: Given) -> Vector:
        """The outputs, given the solution and what it was solved for."""


class _Magnitudes(AbstractReading):
    nodes: Int[Array, " buses"]
    holders: Int[Array, " buses"]  # the place of its set-point, or -1

    def __call__(self, voltages: Phasors, given: Given) -> Vector:
        vm = at(jnp.sqrt(voltages[0] ** 2 + voltages[1] ** 2), self.nodes)
        # A set-point often lies on a limit, where rounding would make it an impossible constraint.
        setpoints = at(given.setpoints, jnp.maximum(self.holders, 0))
        holds = (self.holders >= 0) & (jnp.abs(vm - setpoints) <= by_precision(1e-12, 1e-6))
        return jnp.where(holds, setpoints, vm)


class _Ports(eqx.Module):
    ends: Int[Array, "branches 2"]
    admittance: Float[Array, "2 branches 2 2"]

    @classmethod
    def of(cls, branches: Branches | Ratings, chosen: Numbers) -> "_Ports":
        return cls(
            as_array("", branches.ends[chosen], int), as_phasors(branches.admittance[chosen])
        )

    def currents(self, voltages: Phasors) -> Float[Array, "2 branches 2"]:
        return times(self.admittance, voltages[:, self.ends][:, :, None]).sum(axis=-1)

    def powers(self, voltages: Phasors) -> Float[Array, "2 branches 2"]:
        """Into each branch, at each end."""
        return times(voltages[:, self.ends], conjugate(self.currents(voltages)))


def _added(change: Change) -> _Ports:
    """Currents and powers are linear in the admittance, so those of a change are simply added."""
    return _Ports(change.ends, change.admittance)


class _Loadings(AbstractReading):
    ports: _Ports
    rating: Float[Array, "branches 2"]
    by_current: Bool[Array, "branches 1"]

    def __call__(self, voltages: Phasors, given: Given) -> Vector:
        currents, ends = self.ports.currents(voltages), voltages[:, self.ports.ends]
        if change := given.change:
            currents += matmul(change.rated, _added(change).currents(voltages))
        factors = jnp.where(self.by_current, 1.0, ends[0] ** 2 + ends[1] ** 2)
        first, second = (root(factors * (currents[0] ** 2 + currents[1] ** 2)) / self.rating).T
        return 100 * jnp.where(first >= second, first, second)


class _Losses(AbstractReading):
    ports: _Ports
    base: float = eqx.field(static=True)

    def __call__(self, voltages: Phasors, given: Given) -> Vector:
        lost = self.ports.powers(voltages)[0].sum()[None]
        if change := given.change:
            lost += (change.is_branch[:, None] * _added(change).powers(voltages)[0]).sum()
        return self.base * lost


class _SlackPower(AbstractReading):
    ports: _Ports
    slacks: Int[Array, " slacks"]
    shunts: Phasors
    base: float = eqx.field(static=True)

    def __call__(self, voltages: Phasors, given: Given) -> Vector:
        def into(ports: _Ports) -> Phasors:
            at_slack = ports.ends[..., None] == self.slacks
            return (ports.powers(voltages)[..., None] * at_slack).sum(axis=(1, 2))

        sent = into(self.ports) + into(_added(given.change)) if given.change else into(self.ports)
        shunted = conjugate(self.shunts) * (voltages[:, self.slacks] ** 2).sum(axis=0)
        return self.base * (sent + shunted - given.power[:, self.slacks]).ravel()


KINDS = "vm", "loading", "losses", "slack"


def reading(tables: Tables, kind: str, buses: np.ndarray) -> tuple[AbstractReading, list[Quantity]]:
    """`buses` are the rows of the table whose voltage is measured."""
    branches, slacks = tables.branches, tables.nodes_with("slack")
    if as_choice("output", kind, KINDS) == "vm":
        labels, nodes = tables.buses.labels[buses], tables.buses.nodes[buses]
        low, high = (band[buses] for band in tables.bands())
        # No input can bring a voltage that is held within its limits.
        held = tables.setpoints()[nodes]
        low, high = np.fmin(low, held), np.fmax(high, held)
        quantities = map(Quantity, map(voltage_name, labels), low, high)
        places = {node: place for place, node in enumerate(tables.held())}
        holders = np.array([places.get(node, -1) for node in nodes], int)
        return _Magnitudes(as_array("", nodes, int), as_array("", holders, int)), list(quantities)
    if kind == "loading":
        ratings = tables.ratings
        limits = zip(ratings.labels, ratings.most_loading, strict=True)
        ports, rating = _Ports.of(ratings, slice(None)), as_array("", ratings.rating)
        names = [Quantity(f"loading {label} [%]", high=most) for label, most in limits]
        return _Loadings(ports, rating, as_array("", ratings.by_current[:, None], bool)), names
    if kind == "losses":
        return _Losses(_Ports.of(branches, slice(None)), tables.base), [Quantity("losses [MW]")]
    sources = [tables.at_node(node, "slack") for node in slacks]
    names = [
        Quantity(f"p {group[0].label} [MW]", *np.sum([d.p_limits for d in group], axis=0))
        for group in sources
    ]
    for group in sources:  # nothing says how it shares q with a generator at its bus
        ranges = [d.q_range for d in (*group, *tables.at_node(group[0].node, "voltage"))]
        names.append(Quantity(f"q {group[0].label} [Mvar]", *np.sum(ranges, axis=0)))
    ports = _Ports.of(branches, np.isin(branches.ends, slacks).any(axis=1))
    shunts = as_phasors(tables.shunts[slacks])
    return _SlackPower(ports, as_array("", slacks, int), shunts, tables.base), names


def voltage_name(bus: object) -> str:
    return f"vm {bus} [p.u.]"
