"""Checks on values. Each raises if the value is known, and gives a status if it is traced."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._compile.watching import Part
from .._numerics.structure import is_traced, namespace
from .status import Outcome, Status, fail_if, first_failure

Tree = TypeVar("Tree")


class Checked(Part):
    """A module that checks its numbers when built, and again after a sweep has replaced them."""

    def check_values(self) -> Outcome:
        """Raise a `ValueError` for a known bad number, and return the status of traced ones."""
        return Status.OK

    def __check_init__(self) -> None:
        self.check_values()


def require(
    holds: Any, message: Callable[[], str], status: Status = Status.INVALID_INPUT
) -> Outcome:
    if is_traced(holds):
        return fail_if(~holds.all(), status)
    if not np.all(holds):
        raise ValueError(message())
    return Status.OK


def require_each(name: str, value: Any, holds: Any, must: str) -> Outcome:
    def message() -> str:
        values = np.broadcast_to(value, np.shape(holds))
        index = tuple(int(i) for i in np.argwhere(~np.asarray(holds))[0])
        subject = f"{name}{list(index)} " if values.size > 1 else ""
        return f"{name} must {must}, but {subject}is {values[index]:g}."

    return require(holds, message)


def _require_all(must: str, test: Callable[[Any, Any], Any], values: dict[str, Any]) -> Outcome:
    # Optional arguments may be None, and signals and schedules check themselves.
    arrays = {name: value for name, value in values.items() if eqx.is_array_like(value)}
    return first_failure(
        *(require_each(name, v, test(namespace(v), v), must) for name, v in arrays.items())
    )


def finite(**values: Any) -> Outcome:
    return _require_all("be finite", lambda xp, v: xp.isfinite(v), values)


def not_nan(**values: Any) -> Outcome:
    return _require_all("be a number", lambda xp, v: ~xp.isnan(v), values)


def positive(**values: Any) -> Outcome:
    return _require_all(
        "be positive and finite", lambda xp, v: xp.isfinite(v) & xp.greater(v, 0), values
    )


def above_zero(**values: Any) -> Outcome:
    """Infinity passes."""
    return _require_all("be positive", lambda xp, v: xp.greater(v, 0), values)


def nonnegative(**values: Any) -> Outcome:
    return _require_all(
        "be finite and not negative", lambda xp, v: xp.isfinite(v) & xp.greater_equal(v, 0), values
    )


def at_most_one(**values: Any) -> Outcome:
    return _require_all("be at most 1", lambda xp, v: xp.less_equal(v, 1), values)


def ordered(lower: Any, upper: Any, names: tuple[str, str] = ("lower", "upper")) -> Outcome:
    """Bounds may be infinite, but must leave room for a finite number."""
    status = not_nan(**{names[0]: lower, names[1]: upper})
    if not (eqx.is_array_like(lower) and eqx.is_array_like(upper)):
        return status
    xp = namespace(lower, upper)
    lower, upper = xp.broadcast_arrays(lower, upper)
    return first_failure(
        status,
        require_each(names[0], lower, lower <= upper, f"not exceed {names[1]}"),
        require_each(names[0], lower, lower < np.inf, "be below infinity"),
        require_each(names[1], upper, upper > -np.inf, "be above minus infinity"),
    )


def modules_in(tree: Any) -> Iterator[eqx.Module]:
    """Every module in a pytree, children before their parent."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, eqx.Module)):
        if isinstance(node, eqx.Module):
            yield from modules_in(list(vars(node).values()))
            yield node


def map_parts(kind: type, change: Callable[[Any], object], tree: Tree) -> Tree:
    """The tree with each outermost part of that kind changed."""
    return jax.tree.map(
        lambda node: change(node) if isinstance(node, kind) else node,
        tree,
        is_leaf=lambda node: isinstance(node, kind),
    )


def differs(tree: Any, original: Any) -> bool:
    """Whether `tree` holds a leaf that is not the very same object in `original`."""
    known = {id(leaf) for leaf in jax.tree.leaves(original)}
    return any(id(leaf) not in known for leaf in jax.tree.leaves(tree))


def check_all(tree: Any, *, checked: Any = None) -> Outcome:
    """Check each module in `tree`, except those that are unchanged from `checked`."""
    modules = [module for module in modules_in(tree) if isinstance(module, Checked)]
    if checked is not None:
        modules = [module for module in modules if differs(module, checked)]
    return first_failure(*(module.check_values() for module in modules))
