"""What is swept or tuned: a loop with its paths, or a function with its keywords."""

import inspect
import itertools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arguments.convert import unknown_name
from .._arguments.functions import traceable
from .._arguments.parametric import keywords_of
from .._arguments.paths import filled, locate, with_values
from .._arguments.status import Outcome
from .._compile.moments import moment
from .._compile.watching import record_unknown
from .._numerics.structure import inputs_in_use
from .._numerics.types import Numbers
from ..simulation._history import with_history
from ..simulation._loop import ClosedLoop, check_loop

# A value for each name that varies.
Point: TypeAlias = Mapping[str, Numbers]


class Target(eqx.Module):
    """Builds a loop from named values.

    For a function, a name that is not one of its keywords is a path into the loop that it returns.
    """

    loop: ClosedLoop | None
    builder: Callable[..., ClosedLoop] | None = eqx.field(static=True)
    keywords: tuple[str, ...] = eqx.field(static=True)
    flow_keywords: tuple[str, ...] = eqx.field(static=True, default=())  # that reach τ or the plant
    history: int = eqx.field(static=True, default=0)  # the past inputs that every point keeps

    def __call__(self, values: Point) -> tuple[ClosedLoop, Outcome]:
        """The loop, and the status of its numbers."""
        loop = self.build(values)
        return loop, check_loop(loop, checked=self.loop)

    def build(self, values: Point) -> ClosedLoop:
        paths = {name: value for name, value in values.items() if name not in self.keywords}
        loop = with_values(self.base(values), paths)
        return with_history(loop, self.history) if self.history else loop

    def base(self, values: Point) -> ClosedLoop:
        if self.builder is None:
            assert self.loop is not None
            return self.loop
        name = getattr(self.builder, "__name__", "target")
        record_unknown()
        with (
            moment() as now,
            now.user_code(),
            traceable(f"With {', '.join(self.keywords)} varied, the function {name}"),
        ):
            loop = self.builder(**{key: values[key] for key in self.keywords})
        if not isinstance(loop, ClosedLoop):
            raise TypeError(f"{name} must return a ClosedLoop, but returns {loop!r:.80}.")
        return loop

    def moves_flow(self, name: str) -> bool:
        """Whether the plant must be discretised anew for each value of `name`."""
        if name in self.keywords:
            return name in self.flow_keywords
        return name.startswith(("tau", "delay", "plant."))


def as_target(target: Any, example: Point) -> tuple[Target, ClosedLoop]:
    """The target, and a loop of the same shapes as its members, given a value for each name."""
    if isinstance(target, ClosedLoop):
        check_loop(target)
        target = filled(target, example)
        return Target(target, None, ()), target
    if not callable(target):
        raise TypeError(
            f"target must be a ClosedLoop or a function that returns one, but is {target!r:.80}."
        )
    known = keywords_of(target)
    keywords = tuple(n for n in example if (n.isidentifier() if known is None else n in known))
    bare = Target(None, target, keywords)
    shapes = []

    def build(values: Point) -> Any:
        arrays, rest = eqx.partition(bare.base(values), eqx.is_array)
        abstract = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arrays)
        shapes.append(eqx.combine(abstract, rest))
        return (arrays.tau, arrays.delay, arrays.plant), arrays

    try:
        traced = jax.make_jaxpr(build)(
            {name: as_argument(target, name, example[name]) for name in keywords}
        )
    except TypeError:
        _refuse_unknown(example, keywords, known, None)
        raise
    _refuse_unknown(example, keywords, known, shapes[0])
    of_flow = len(
        jax.tree.leaves(eqx.filter((shapes[0].tau, shapes[0].delay, shapes[0].plant), _is_shape))
    )
    used = inputs_in_use(traced.jaxpr, traced.jaxpr.outvars[:of_flow])
    moving = tuple(itertools.compress(sorted(keywords), used))
    return Target(None, target, keywords, moving), shapes[0]


def _is_shape(leaf: object) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def as_argument(builder: Any, name: str, values: Any) -> np.ndarray:
    """Values of a builder's keyword. Whole numbers stay whole, unless its default is a float."""
    values = np.asarray(values)
    parameter = inspect.signature(builder).parameters.get(name)
    whole = values.dtype.kind in "iu" and not (parameter and isinstance(parameter.default, float))
    return values.astype(jnp.result_type(int if whole else float))


def _refuse_unknown(names: Any, keywords: Any, known: list[str] | None, loop: Any) -> None:
    for name in names:
        if name not in keywords and name.isidentifier():
            try:
                locate(loop, name)
            except ValueError:
                raise unknown_name("parameter", name, known or ()) from None
