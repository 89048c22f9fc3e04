"""The dimensions of a sweep and their coordinates."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._arguments.checks import not_nan, positive
from .._arguments.convert import is_distribution, unmasked
from .._arguments.paths import locate, may_grow
from ..plants._names import UNKNOWN_UNIT, common_unit
from ..simulation._stamp import units_attributes
from ._family import Family, as_dtype

_MOST_VALUES = 2**28


class Axis(NamedTuple):
    """One dimension of the result, along which one or more parameters vary together."""

    dim: str
    values: dict[str, np.ndarray]

    @property
    def size(self) -> int:
        return len(next(iter(self.values.values())))


def as_axes(axes: Mapping[Any, Any], paired: bool) -> list[Axis]:
    if hasattr(axes, "columns") and hasattr(axes, "iloc"):  # a DataFrame, with a row per point
        axes, paired = dict(axes.items()), True
    if not isinstance(axes, Mapping) or not axes:
        raise ValueError(f"axes must be like {{'tau': [1, 2, 3]}}, but is {axes!r:.80}.")
    groups = [_as_group(key, values) for key, values in axes.items()]
    names = [name for group in groups for name in group]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]!r} stands in axes more than once.")
    if paired:
        groups = [{name: values for group in groups for name, values in group.items()}]
    result, points = [], 0
    for group in groups:
        if len({len(values) for values in group.values()}) > 1:
            lengths = ", ".join(f"{name} has {len(values)}" for name, values in group.items())
            raise ValueError(f"Paired axes must have equally many values, but {lengths}.")
        if len(group) == 1 and not paired:
            result.append(Axis(next(iter(group)), group))
        else:
            points += 1
            result.append(Axis("point" if points == 1 else f"point{points}", group))
    return result


def _as_group(key: Any, values: Any) -> dict[str, np.ndarray]:
    if isinstance(key, str):
        return {key: _as_values(key, values)}
    if not isinstance(key, tuple) or not key or not all(isinstance(name, str) for name in key):
        raise TypeError(f"An axis is named by a string or a tuple of strings, not by {key!r:.80}.")
    if len(values) != len(key):
        raise ValueError(f"The axis {key} needs {len(key)} lists of values, but has {len(values)}.")
    return {name: _as_values(name, column) for name, column in zip(key, values, strict=True)}


def _as_values(name: str, values: Any) -> np.ndarray:
    if isinstance(values, range | list | tuple) and len(values) > _MOST_VALUES:
        raise ValueError(f"The axis {name!r} has {len(values):,} values, above {_MOST_VALUES:,}.")
    if is_distribution(values):
        raise TypeError(f"The axis {name!r} is a distribution. Draw from it with fesjax.sample.")
    try:
        array = np.array(unmasked(values))  # a copy, which the result will hold
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or array.ndim == 0 or len(array) == 0:
        raise ValueError(f"The axis {name!r} must be a list of numbers, but is {values!r:.80}.")
    not_nan(**{name: array})
    if name == "tau":
        positive(tau=array)
    return array


def columns_of(axes: Iterable[Axis]) -> dict[str, np.ndarray]:
    return {name: values for axis in axes for name, values in axis.values.items()}


def some_points(axes: Sequence[Mapping[str, np.ndarray]]) -> list[dict[str, np.ndarray]]:
    """The middle of the grid, and corners in which each axis has each of its ends."""
    count = len(axes)
    shares = [
        (0.5,) * count,
        *itertools.islice(itertools.product((0, 1), repeat=count), 7),
        (1,) * count,
    ]
    return [
        {
            n: v[round(share * (len(v) - 1))]
            for axis, share in zip(axes, own, strict=True)
            for n, v in axis.items()
        }
        for own in dict.fromkeys(shares)
    ]


def some_periods(family: Family, axes: Sequence[Mapping[str, np.ndarray]]) -> np.ndarray:
    """Those of the loops at `some_points`, where keywords set the period."""
    typed = [{n: v.astype(family.dtypes[n]) for n, v in axis.items()} for axis in axes]
    return np.array([family.target.member(point).tau for point in some_points(typed)])


def device_values(axis: Axis, family: Family) -> dict[str, np.ndarray]:
    """The axis's values in the types that the loop needs."""
    for name, values in axis.values.items():
        place = None if name in family.target.keywords else locate(family.member, name)
        if place and values.shape[1:] not in ((), place.shape) and not may_grow(name, place):
            raise ValueError(
                f"{name} has shape {place.shape}, so each value on its axis must be one number or "
                f"have that shape, but the axis has shape {values.shape}."
            )
    return {name: as_dtype(name, v, family.dtypes[name]) for name, v in axis.values.items()}


def coordinates(axes: list[Axis], time_label: str) -> dict[str, Any]:
    """An axis of vectors is numbered, and its values stand in `<name>_values`."""
    coords: dict[str, Any] = {}
    for axis in axes:
        for name, values in axis.values.items():
            if values.ndim == 1:
                coords[name] = axis.dim, values, _described(name, time_label)
            else:
                inner = (f"{name}_{i}" for i in range(values.ndim - 1))
                coords[f"{name}_values"] = (axis.dim, *inner), values
        coords.setdefault(axis.dim, np.arange(axis.size))
    return coords


def _described(name: str, time_label: str) -> dict[str, str]:
    times = {"tau": "sampling period τ", "delay": "dead time"}
    if name not in times:
        return {}
    return {"long_name": times[name], **units_attributes(common_unit([time_label]) or UNKNOWN_UNIT)}
