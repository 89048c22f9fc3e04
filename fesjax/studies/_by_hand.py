"""A traced function's loops, beside those that it builds from plain Python values."""

import functools
import warnings
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jaxtyping import Array

from .._arguments.checks import modules_in
from .._arguments.paths import numbers_in
from .._compile.functions import traces_in
from .._numerics.precision import by_precision
from .._numerics.structure import known_equal
from .._numerics.types import Numbers
from ..simulation._loop import ClosedLoop
from ._target import Point, Target, evaluated, trace_builder


def first_difference(
    builder: Callable[..., ClosedLoop],
    target: Target,
    first: Point,
    columns: Mapping[str, np.ndarray],
) -> str | None:
    """In words. Each keyword takes its lowest, its middle and its highest value."""
    ranked = {name: np.argsort(v.reshape(len(v), -1)[:, 0]) for name, v in columns.items()}
    picks = {
        tuple(order[round(share * (len(order) - 1))] for order in ranked.values())
        for share in (0, 0.5, 1)
    }
    for pick in sorted(picks):
        point = {name: columns[name][index] for name, index in zip(ranked, pick, strict=True)}
        plain = {
            name: value.copy() if value.ndim else value.item() for name, value in point.items()
        }
        try:
            with warnings.catch_warnings(action="ignore"):
                by_hand = trace_builder(functools.partial(builder, **plain), {}, []).target.member(
                    {}
                )
        except Exception:  # this point is refused by hand, and has a status in the sweep
            continue
        typed = {name: value.astype(first[name].dtype) for name, value in point.items()}
        if found := _compare(by_hand, target, typed):
            return f"at {', '.join(f'{name}={value}' for name, value in plain.items())}, {found}"
    return None


def moved_aside(value: np.ndarray) -> np.ndarray:
    """Another value of about the same size."""
    other = value + 1 if value.dtype.kind != "f" else np.where(value == 0, 0.37, 1.37 * value)
    return np.asarray(other, value.dtype)


def _compare(by_hand: ClosedLoop, target: Target, point: Point) -> str | None:
    """A part drops the zeros that it knows, so some arrays have no partner of their shape."""
    wanted, found = _numbers_of(by_hand, target.member(point))
    for name in (name for name in wanted if name in found):
        one, other = np.asarray(wanted[name]), np.asarray(found[name])
        if hasattr(wanted[name], "dtype") and one.dtype.kind in "iu" and other.dtype.kind == "f":
            return f"{name} is a whole number"
        if one.shape != other.shape or _agree(one, other, one):
            continue
        # A difference of large terms may be nothing but their rounding.
        aside = target.member({name: moved_aside(value) for name, value in point.items()})
        if not _agree(one, other, _numbers_of(by_hand, aside)[1].get(name, one)):
            return f"{name} is {other.tolist()!s:.60} instead of {one.tolist()!s:.60}"
    return None


def _agree(one: np.ndarray, other: np.ndarray, like: np.ndarray | Array) -> bool:
    tolerance, sizes = by_precision(1e-8, 1e-3), np.abs(np.asarray(like, float))
    floor = by_precision(1e-12, 1e-5) * sizes.max(where=np.isfinite(sizes), initial=0.0)
    return np.allclose(one, other, tolerance, floor, equal_nan=True)


def _numbers_of(*loops: ClosedLoop) -> list[dict[str, Numbers]]:
    """By path. A function that is not the same in both counts by its result at one point."""
    numbers: list[dict[str, Numbers]] = [
        {
            path: v
            for path, v in numbers_in(loop).items()
            if "._numbers" not in path and _is_plain(v)
        }
        for loop in loops
    ]
    functions = [list(filter(None, map(traces_in, modules_in(loop)))) for loop in loops]
    if len(functions[0]) != len(functions[1]):
        return numbers
    for index, pair in enumerate(zip(*functions, strict=True)):
        (trace, lifted), (other, others) = pair[0][0], pair[1][0]
        if trace.arguments == other.arguments and not (
            trace == other and known_equal(lifted, others)
        ):
            for found, ((trace, lifted), *_) in zip(numbers, pair, strict=True):
                arguments = [_probe(shape) for shape in trace.arguments.abstract()]
                results = jax.tree.leaves(evaluated(trace, lifted, arguments))
                found[f"the result of its function number {index + 1}"] = np.concatenate(
                    [np.ravel(r) for r in results], dtype=float
                )
    return numbers


def _probe(shape: jax.ShapeDtypeStruct) -> np.ndarray:
    """Positive and below 1, where most functions have a value."""
    values = 0.2 + 0.6 * (0.618 * np.arange(1, shape.size + 1) % 1)
    return values.reshape(shape.shape).astype(shape.dtype)


def _is_plain(leaf: Array) -> bool:
    return not jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.extended)
