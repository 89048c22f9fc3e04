"""The inputs of a grid, with each inverter within its apparent power."""

from typing import cast

import numpy as np

import fesjax as fes

_SIDE = np.radians(10)  # of the polygon, which then gives up 0.4 % of the rating at most


def within_ratings(
    inputs: fes.Box | fes.Polyhedron, labels: tuple[str, ...], grid: fes.grids.Grid, *, curved: bool
) -> fes.AbstractSet:
    """Cut by the disc of each rating, or by a polygon in it unless the set may be `curved`."""
    lower, upper = map(np.asarray, cast(tuple, inputs.entry_bounds()))
    place, reach = {label: i for i, label in enumerate(labels)}, np.maximum(-lower, upper)
    pairs = {
        device: [place[f"p {device} [MW]"], place[f"q {device} [Mvar]"]]
        for device in grid.devices
        if {f"p {device} [MW]", f"q {device} [Mvar]"} <= place.keys()
    }
    corners, stated = (
        {device: np.hypot(*reach[pair]) for device, pair in pairs.items()},
        grid.ratings,
    )
    cut = {
        device: stated[device] for device in pairs if stated.get(device, np.inf) < corners[device]
    }
    if not cut:
        return inputs
    for device, rating in cut.items():
        if np.hypot(*np.clip(0, lower, upper)[pairs[device]]) > rating * (1 + 1e-6):
            raise ValueError(f"The limits of {device} leave no power within its {rating:g} MVA.")
    ratings = np.array([cut.get(device, 2 * corners[device]) for device in pairs])
    is_plain = isinstance(inputs, fes.Box) and 2 * len(pairs) == len(labels)
    if curved and is_plain and np.all((ratings > 0) & (ratings < np.inf)):
        (least_p, least_q), (most_p, most_q) = lower.reshape(2, -1), upper.reshape(2, -1)
        return fes.grids.Capability(ratings, most_p, most_q, least_p=least_p, least_q=least_q)
    parts = [] if isinstance(inputs, fes.Box) else [(np.asarray(inputs.A), np.asarray(inputs.b))]
    for device, rating in cut.items():
        normals, bounds = _sides(rating, lower[pairs[device]], upper[pairs[device]])
        parts.append((normals @ np.eye(len(labels))[pairs[device]], bounds))
    A, b = map(np.concatenate, zip(*parts, strict=True))
    return fes.Polyhedron(A, b, within=fes.Box(lower, upper))


def _sides(rating: float, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that cut the box. The corners lie on the circle, with one on each axis."""
    angles = np.arange(_SIDE / 2, 2 * np.pi, _SIDE)
    normals, distance = np.c_[np.cos(angles), np.sin(angles)], rating * np.cos(_SIDE / 2)
    furthest = np.where(normals > 0, upper.clip(max=rating), lower.clip(min=-rating))
    # Where a bound is beyond the rating, the sides that meet on that axis take its place.
    cuts = (normals * furthest).sum(axis=1) > distance * (1 + 1e-12)
    cuts |= ((normals > 0.99) & (upper > rating) | (normals < -0.99) & (lower < -rating)).any(
        axis=1
    )
    return normals[cuts], np.full(cuts.sum(), distance)
