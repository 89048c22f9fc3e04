"""A grid, and the plants and limits that it gives."""

from collections.abc import Iterable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.checks import finite, nonnegative
from .._arguments.convert import as_array, as_choice, as_count, as_scalar_or_vector, as_vector
from .._arguments.status import Status
from .._compile.programs import executable
from .._compile.signatures import to_host
from .._numerics.types import Input, Numbers, Output, State
from .._warn import warn
from ..plants._base import AbstractPlant
from ..plants._connect import series
from ..problems._polyhedron import Polyhedron
from ..problems._sets import Box
from ._capability import Capability
from ._limits import beyond_reactive_limits, capability_of, limits_of
from ._plant import GridPlant, Lags
from ._readings import KINDS
from ._solvers import solver_for
from ._steps import stepped_inputs
from ._tables import Device, Stepped, Tables, energised, first_few, leave_out
from ._wiring import Choice, SetPoint, disturbance_settings, input_settings, listed


class PowerFlow(NamedTuple):
    """The result of `Grid.power_flow`. Its numbers are NaN if there is no solution.

    Attributes:
        vm, va: The voltage of each bus in p.u. and in degrees, in the source's order. They are NaN
            for a bus that is out of service, or that no slack reaches.
        losses: In all branches, in MW.
        status: `Status.OK` or `Status.NO_SOLUTION`.
    """

    vm: np.ndarray
    va: np.ndarray
    losses: float
    status: Status


class Limits(NamedTuple):
    """A plant's limits as the source gives them, in the order in which `NLP` takes them."""

    inputs: Box | Polyhedron
    outputs: Box


@final
class Grid:
    """A balanced AC grid, from `io.read_grid` or `from_pandapower`. It is never changed.

    Buses go by their numbers in the source. Devices go by labels such as `"sgen 3"`: pandapower's
    table and index. For MATPOWER they are `"gen"` with the row, from 1, and `"load"` with the bus.

    >>> grid = fes.scenarios.baran_wu()
    >>> flow = grid.power_flow()
    >>> round(flow.losses, 7), round(float(flow.vm.min()), 7), int(grid.buses[flow.vm.argmin()])
    (0.2026771, 0.9130905, 18)
    """

    def __init__(self, tables: Tables) -> None:
        self._tables = energised(tables)

    def __repr__(self) -> str:
        branches, devices = len(self._tables.branches.labels), len(self.devices)
        return f"Grid({len(self.buses)} buses, {branches} branches, {devices} devices)"

    @property
    def buses(self) -> np.ndarray:
        """The number of each bus, in the source's order."""
        return self._tables.buses.labels.copy()

    @property
    def devices(self) -> tuple[str, ...]:
        """The labels of the loads and generators that are in service."""
        return tuple(device.label for device in self._tables.devices)

    @property
    def ratings(self) -> dict[str, float]:
        """The apparent power in MVA of each device for which the source states one."""
        stated = (own for own in self._tables.devices if not own.label.startswith("inverter "))
        return {own.label: float(own.rating) for own in stated if 0 < own.rating < np.inf}

    def with_inverters(self, buses: Iterable[int], *, p_max: Numbers, q_max: Numbers) -> "Grid":
        """A copy with a controllable `"inverter <bus>"` at each of the buses, at zero power.

        Each has 0 <= p <= `p_max` in MW and |q| <= `q_max` in Mvar; a number, or one per inverter.
        """
        tables, rows = self._tables, self._rows(buses)
        p_max = np.asarray(as_vector("p_max", p_max, len(rows)))
        q_max = np.asarray(as_vector("q_max", q_max, len(rows)))
        nonnegative(p_max=p_max, q_max=q_max)
        added = [
            Device(
                f"inverter {tables.buses.labels[row]}", int(tables.buses.nodes[row]), 0.0, 0.0,
                "injection", p_limits=(0.0, p), q_limits=(-q, q), rating=max(p, q),
                controllable=True,
            )
            for row, p, q in zip(rows, p_max.tolist(), q_max.tolist(), strict=True)
        ]  # fmt: skip
        devices = (*tables.devices, *added)
        if len({device.label for device in devices}) < len(devices):
            raise ValueError("A bus can have only one inverter. Give that one their sum.")
        return Grid(tables._replace(devices=devices))

    def with_loads(self, factor: float) -> "Grid":
        """A copy in which p and q of every load are multiplied by `factor`."""
        finite(factor=(factor := float(factor)))
        devices = tuple(
            device._replace(p=factor * device.p, q=factor * device.q)
            if device.role == "load"
            else device
            for device in self._tables.devices
        )
        return Grid(self._tables._replace(devices=devices))

    def power_flow(self, *, reactive_limits: bool = False, method: str | None = None) -> PowerFlow:
        """Solve the case as it is given. The arguments are those of `plant`."""
        tables = self._tables
        x, y = _solved(tables, method, reactive_limits)
        if not reactive_limits:
            _warn_of_reactive_limits(tables, x)
        voltages = np.append(np.dot([1, 1j], x.reshape(2, -1)), np.nan)[tables.buses.nodes]
        status = Status.OK if np.isfinite(x).all() else Status.NO_SOLUTION
        return PowerFlow(np.abs(voltages), np.angle(voltages, deg=True), float(y[0]), status)

    def plant(
        self,
        *,
        p: Choice = None,
        q: Choice = None,
        voltages: Choice = (),
        outputs: Choice = "vm",
        buses: Iterable[int] | None = None,
        disturbances: Choice = (),
        lag: Numbers = None,
        reactive_limits: bool = False,
        method: str | None = None,
        taps: bool | str | Iterable[str] = False,
        shunts: bool | str | Iterable[str] = False,
    ) -> AbstractPlant:
        """The power flow as an algebraic plant. `plant.names` tells what each entry is.

        u holds the chosen p in MW, then the q in Mvar, the voltages in p.u., the taps' positions
        and the shunts' steps. They replace the source's values. Devices are chosen by label, or by
        their kind alone, as in `p="sgen"`.

        Args:
            p, q: The default is the controllable generators; for q, those that hold no voltage.
            voltages: The slacks and generators whose set-points are inputs.
            outputs: In order, any of `"vm"`; `"loading"` of each rated branch, in per cent;
                `"losses"` in MW; and `"slack"`, which is p and then q of each slack.
            buses: Those whose `"vm"` is measured. The default is all that are alive.
            disturbances: In order, any of: devices, such as `"load"`, for their p and then their q;
                `"load scale"`, one factor on all other loads; and `"available"`, the power that
                caps each input p. Where no w is given, it has the source's values.
            lag: The time constant with which the devices follow u, in seconds: one, or one per
                input. The grid is then the `second` part of a `series`, after `"plant.first.lag"`.
            reactive_limits: Let a generator's voltage go when its q reaches a limit. Without
                this, a warning names any generator that is beyond its limits in the source's case.
            method: `"newton"`, for up to 2,000 buses, or the far faster `"fixed-point"`, for up to
                10,000. The default is the second, unless generators hold their voltage.
            taps, shunts: The transformers and the shunts of a pandapower net whose `tap_pos` or
                `step` is an input: labels such as `"trafo 0"`, or True for all that have a range.
                Between whole numbers the admittances are interpolated, which gives a sensitivity.
        """
        tables = self._tables
        stepped = stepped_inputs(tables, "tap", taps) + stepped_inputs(tables, "step", shunts)
        if not (inputs := input_settings(tables, p, q, voltages)) and not stepped:
            raise ValueError(
                "The grid has no controllable generator. Choose devices with p=, q= or voltages=, "
                "or add some by with_inverters."
            )
        if not listed(outputs):
            raise ValueError(f"outputs must name at least one of {', '.join(KINDS)}.")
        rows = np.flatnonzero(tables.buses.nodes >= 0) if buses is None else self._rows(buses)
        solver = solver_for(tables, method, reactive_limits)
        varied = disturbance_settings(tables, disturbances, inputs)
        plant = GridPlant(tables, solver, inputs, varied, listed(outputs), rows, stepped)
        if plant.ny == 0:
            raise ValueError(
                "The plant would have no output: no bus is chosen, or no branch is rated."
            )
        _check_simplifications(tables, inputs, listed(outputs), reactive_limits)
        if lag is None:
            return plant
        lag, labels = as_scalar_or_vector("lag", lag), plant.names.u
        if lag.shape not in ((), (plant.nu,)):
            raise ValueError(
                f"lag must be a number or have shape ({plant.nu},), but has {lag.shape}."
            )
        names = plant.names._replace(x=labels, y=labels, w=())
        return series(Lags(lag=lag, start=self.set_points(plant), names=names), plant)

    def set_points(self, plant: AbstractPlant) -> Input:
        """The values that the inputs of one of this grid's plants have in the source."""
        return as_array("", [setting.value for setting in self._inputs(plant)])

    def limits(self, plant: AbstractPlant) -> Limits:
        """The source's limits on u and y of one of this grid's plants; infinite where it has none.

        A voltage that is an input has the limits of its bus, and of the generators there. The
        inputs are a `Polyhedron` if a capability curve cuts their box. A limit of the source that
        cannot be kept is refused, unless the grid was read with `approximate=True`.
        """
        return Limits(*limits_of(self._tables, self._inputs(plant), plant.names.y))

    def capability(self, plant: AbstractPlant, available: Any = None) -> Capability:
        """The `Capability` of the devices whose p and then q are the plant's inputs.

        It has their ratings, their ranges of p and q, and their capability curves. Without a limit
        in the source, the least p is zero.

        Args:
            available: In MW, as numbers or a signal. The default is the source's limit on p.
        """
        return capability_of(self._inputs(plant), available, self._tables.approximate)

    def distances(self) -> tuple[np.ndarray, np.ndarray]:
        """For each bus, the impedance to the nearest slack in p.u., and the row of the bus before.

        Those are NaN and -1 where there is none. `plot.voltages` draws the feeder by them.
        """
        from scipy.sparse.csgraph import dijkstra

        nodes = self._tables.buses.nodes
        lengths, before, _ = dijkstra(
            self._tables.links(), False, self._tables.nodes_with("slack"), True, min_only=True
        )
        rows = {node: row for row, node in enumerate(nodes)}

        def upstream(node: int) -> int:
            while node >= 0 and (node := before[node]) not in rows:  # a winding's star is no bus
                pass
            return rows[node] if node >= 0 else -1

        return np.append(lengths, np.nan)[nodes], np.array([upstream(node) for node in nodes])

    def bus_of(self, device: str) -> int:
        """The number of the bus that a device is connected to."""
        index = self.devices.index(as_choice("device", device, self.devices))
        node = self._tables.devices[index].node
        return int(self.buses[np.argmax(self._tables.buses.nodes == node)])

    def _rows(self, buses: Iterable[int]) -> np.ndarray:
        labels, nodes, *_ = self._tables.buses
        alive = {label: row for row, label in enumerate(labels.tolist()) if nodes[row] >= 0}
        wanted = [as_count("A bus's number", bus, 0) for bus in buses]
        if missing := [bus for bus in wanted if bus not in alive]:
            raise ValueError(f"The grid has no bus {missing[0]} that is alive.")
        return np.array([alive[bus] for bus in wanted], int)

    def _inputs(self, plant: AbstractPlant) -> list[SetPoint | Stepped]:
        settings = (
            SetPoint(device, what) for device in self._tables.devices for what in ("p", "q", "vm")
        )
        known: dict[str, SetPoint | Stepped] = {own.quantity.name: own for own in settings}
        known |= {own.name: own for own in self._tables.stepped}
        return [known[as_choice("input", name, known)] for name in plant.names.u]


def _solved(tables: Tables, method: str | None, reactive_limits: bool) -> tuple[State, Output]:
    solver = solver_for(tables, method, reactive_limits)
    with jax.core.eval_context():  # also within a function that a sweep traces
        return to_host(_base_case(GridPlant(tables, solver, [], [], ["losses"], np.zeros(0, int))))


@executable(optimised=True)
def _base_case(plant: GridPlant) -> tuple[State, Output]:
    nothing = jnp.zeros(0)
    x = plant.solved(plant.guess, nothing, nothing, follow=False)
    return x, plant.readout(x, nothing, nothing)


def _check_simplifications(
    tables: Tables, inputs: list[SetPoint], outputs: list[str], reactive_limits: bool
) -> None:
    generators = [device for device in tables.devices if device.role == "voltage"]
    if not reactive_limits and any(np.isfinite(device.q_range).any() for device in generators):
        _warn_of_reactive_limits(tables, _solved(tables, None, False)[0])
    for device in generators:
        if "slack" in outputs and (slacks := tables.at_node(device.node, "slack")):
            leave_out(
                f"The q of {slacks[0].label} cannot be told from that of {device.label}.",
                tables.approximate,
            )
        if reactive_limits and device.curve and SetPoint(device, "p") in inputs:
            leave_out(
                f"The capability curve of {device.label} cannot follow its p, which is an input.",
                tables.approximate,
            )


def _warn_of_reactive_limits(tables: Tables, x: State) -> None:
    if labels := beyond_reactive_limits(tables, np.dot([1, 1j], np.reshape(x, (2, -1)))):
        warn(
            f"To hold its voltage, {first_few(labels)} goes beyond its limits on reactive power, "
            "as by default in MATPOWER and pandapower. Pass reactive_limits=True to keep to them."
        )
