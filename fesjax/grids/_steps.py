"""Tap changers and switched shunts, as changes of the admittances that the source's case has."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arguments.convert import as_array, as_choice
from .._numerics.linalg import at
from .._numerics.types import Vector
from ._solvers import Change, as_phasors
from ._tables import Stepped, Tables, energised


def stepped_inputs(tables: Tables, what: str, choice: bool | str | Iterable[str]) -> list[Stepped]:
    """All that have a `"tap"`, or a shunt's `"step"`, if `choice` is True; or those it names."""
    known = {own.label: own for own in tables.stepped if own.what == what}
    noun = "tap changer" if what == "tap" else "shunt with steps"
    if choice is False:
        return []
    if not known:
        raise ValueError(f"The grid has no {noun} in service. Only a pandapower net states those.")
    labels = known if choice is True else [choice] if isinstance(choice, str) else choice
    return [known[as_choice(noun, label, known)] for label in dict.fromkeys(labels)]


class _Changes(NamedTuple):
    """One device's two-ports at each of its levels, less those in the source's case."""

    ends: np.ndarray
    admittance: np.ndarray  # (levels, ports, 2, 2)
    is_branch: np.ndarray
    rated: np.ndarray  # (ratings, ports)


def _changes_of(tables: Tables, device: Stepped) -> _Changes:
    """The source's own tool works out each level, so that every kind of tap means the same."""
    cases = [energised(device.at_level(k), False) for k in range(device.low, device.high + 1)]
    branches = np.array([case.branches.admittance - tables.branches.admittance for case in cases])
    ratings = np.array([case.ratings.admittance - tables.ratings.admittance for case in cases])
    shunts = np.array([case.shunts - tables.shunts for case in cases])
    rows, nodes = np.flatnonzero(branches.any(axis=(0, 2, 3))), np.flatnonzero(shunts.any(axis=0))
    if not len(rows) + len(nodes):
        raise ValueError(
            f"The {device.what} of {device.label} has no effect in pandapower's power flow. "
            + "Set its tap_changer_type, such as 'Ratio', and its step." * (device.what == "tap")
        )
    ends = np.r_[tables.branches.ends[rows], np.c_[nodes, nodes]]
    ports = np.hstack([branches[:, rows], shunts[:, nodes, None, None] * np.diag([1, 0])])
    joins = np.equal(tables.ratings.ends[:, None], ends).all(axis=2)
    rated = joins & np.reshape(ratings.any(axis=(0, 2, 3)), (-1, 1))
    return _Changes(ends, ports, np.arange(len(ends)) < len(rows), rated)


def _cubics(values: np.ndarray) -> np.ndarray:
    """For each gap between two levels, the coefficients of a curve with a continuous slope."""
    slopes = np.gradient(values, axis=0, edge_order=2 if len(values) > 2 else 1)
    rises = np.diff(values, axis=0)
    first, second = slopes[:-1], slopes[1:]
    return np.stack(
        [values[:-1], first, 3 * rises - 2 * first - second, first + second - 2 * rises]
    )


class Steps(eqx.Module):
    """From the levels to a `Change`. It is exact at whole numbers, and smooth between them."""

    cubics: tuple[Float[Array, "gaps 2 4 ports 2 2"], ...]
    lowest: Vector
    layout: Change

    def __init__(self, tables: Tables, devices: Sequence[Stepped]) -> None:
        ends, values, is_branch, rated = zip(
            *(_changes_of(tables, d) for d in devices), strict=True
        )
        self.cubics = tuple(
            as_array("", np.moveaxis(np.asarray(as_phasors(_cubics(own))), 2, 0)) for own in values
        )
        self.lowest = as_array("", [device.low for device in devices])
        self.layout = Change(
            as_array("", np.concatenate(ends), int),
            as_array("", np.zeros(0)),
            as_array("", np.concatenate(is_branch).astype(float)),
            as_array("", np.hstack(rated).astype(float)),
        )

    def __call__(self, levels: Vector) -> Change:
        ports = []
        for cubics, height in zip(self.cubics, levels - self.lowest, strict=True):
            gap = jnp.clip(jnp.floor(height).astype(jnp.int32), 0, len(cubics) - 1)
            (a, b, c, d), share = jnp.moveaxis(at(jnp.asarray(cubics), gap), 1, 0), height - gap
            ports.append(a + share * (b + share * (c + share * d)))
        return self.layout._replace(admittance=jnp.concatenate(ports, axis=1))
