"""The limits that a grid's source states, as sets."""

from collections.abc import Sequence

import numpy as np

from .._arguments.convert import as_choice
from .._numerics.types import Numbers
from ..problems._polyhedron import Polyhedron
from ..problems._sets import Box
from ._capability import Capability
from ._readings import KINDS, Quantity, reading
from ._tables import Device, Stepped, Tables, first_few, leave_out
from ._wiring import SetPoint


def limits_of(
    tables: Tables, inputs: Sequence[SetPoint | Stepped], outputs: Sequence[str]
) -> tuple[Box | Polyhedron, Box]:
    alive = np.flatnonzero(tables.buses.nodes >= 0)
    known = {q.name: q for kind in KINDS for q in reading(tables, kind, alive)[1]}
    if tables.unread_limits:
        unread = "; ".join(tables.unread_limits[:5])
        leave_out(f"The source also limits {unread}, which fesjax cannot.", tables.approximate)
    if (fused := tables.fused_switches) and any(name.startswith("loading") for name in outputs):
        leave_out(
            f"The in_ka of switch {first_few(fused)} cannot be kept to. "
            "A switch has a current of its own only if it is given a z_ohm.",
            tables.approximate,
        )

    def of_input(setting: SetPoint | Stepped) -> Quantity:
        if isinstance(setting, Stepped):
            return Quantity(setting.name, setting.low, setting.high)
        if setting.what != "vm":
            return setting.quantity
        low, high = (band[tables.buses.nodes == setting.device.node] for band in tables.bands())
        return Quantity("", low.max(initial=-np.inf), high.min(initial=np.inf))

    on_inputs = _box([of_input(setting) for setting in inputs])
    on_outputs = _box([known[as_choice("output", name, known)] for name in outputs])
    return _cut_by_curves(on_inputs, inputs, tables.approximate), on_outputs


def _box(quantities: list[Quantity]) -> Box:
    return Box([own.low for own in quantities], [own.high for own in quantities])


def _cut_by_curves(
    box: Box, inputs: Sequence[SetPoint | Stepped], approximate: bool
) -> Box | Polyhedron:
    rows, bounds = [], []
    devices = {own.device.label: own.device for own in inputs if isinstance(own, SetPoint)}.values()
    for device in (device for device in devices if device.curve and device.role == "injection"):
        picks = np.array([[s == SetPoint(device, what) for s in inputs] for what in "pq"], float)
        cuts = _cuts(device, approximate)
        fixed = np.where(picks.any(axis=1), 0.0, [device.p, device.q])
        rows.extend(cuts[:, :2] @ picks)
        bounds.extend(cuts[:, 2] - cuts[:, :2] @ fixed)
    return Polyhedron(rows, bounds, within=box) if rows else box


def _cuts(device: Device, approximate: bool) -> np.ndarray:
    cuts = device.curve.cuts() if device.curve else np.zeros((0, 3))
    if cuts is None:
        leave_out(
            f"The capability curve of {device.label} is not convex, so only its widest q is known.",
            approximate,
        )
    return np.zeros((0, 3)) if cuts is None else cuts


def capability_of(
    inputs: Sequence[SetPoint | Stepped], available: Numbers, approximate: bool
) -> Capability:
    devices = [
        own.device for own in inputs[: max(len(inputs) // 2, 1)] if isinstance(own, SetPoint)
    ]
    if list(inputs) != [SetPoint(device, what) for what in "pq" for device in devices]:
        raise ValueError("The plant's inputs must be p and then q of the same devices.")
    if unrated := [device.label for device in devices if not device.rating > 0]:
        raise ValueError(f"{unrated[0]} has no rating. Build a Capability with your own.")
    if available is None:
        available = [SetPoint(device, "available").value for device in devices]
    least_p = np.array([device.p_limits[0] for device in devices])
    least_p = np.where(np.isfinite(least_p), least_p, 0.0)
    least_q, reactive = np.transpose([device.q_limits for device in devices])
    cuts = [_cuts(device, approximate) for device in devices]
    width = max(map(len, cuts))
    padded = [np.vstack([rows, np.tile([0, 0, 1], (width - len(rows), 1))]) for rows in cuts]
    return Capability(
        [device.rating for device in devices],
        available,
        reactive,
        least_p=least_p if least_p.any() else None,
        least_q=least_q if np.any(least_q != -reactive) else None,
        cuts=padded if width else None,
    )


def beyond_reactive_limits(tables: Tables, voltages: np.ndarray) -> list[str]:
    """The generators that hold these voltages only by leaving their range of q."""
    power = tables.base * voltages * np.conj(tables.admittance() @ voltages) + tables.demand
    supplied = power.imag
    for device in tables.devices:
        supplied[device.node] += device.drawn.imag
    labels = []
    for node in np.setdiff1d(tables.nodes_with("voltage"), tables.nodes_with("slack")):
        generators, slack = tables.at_node(node, "voltage"), 1e-4 * tables.base
        low, high = np.sum([device.q_range for device in generators], axis=0)
        if supplied[node] < low - slack or supplied[node] > high + slack:
            labels += [device.label for device in generators]
    return labels
