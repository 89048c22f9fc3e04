"""A plant from a diffrax term, whose state may be any PyTree."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arguments.convert import as_count, unknown_name
from .._arguments.functions import traceable
from .._arguments.layout import Layout, joined
from .._arguments.parametric import Parametric, as_function
from .._arguments.paths import entries_at
from .._compile.watching import is_library
from .._numerics.degrees import degree_of
from .._numerics.structure import placeholder
from .._numerics.types import Disturbance, Input, Numbers, Output, Scalar, State
from ._base import AbstractPlant
from ._names import Names
from ._nonlinear import Plant


class TermField(Parametric):
    """f of a plant whose user sees the state as a tree."""

    layout: Layout = eqx.field(static=True, repr=False)

    def __init__(self, fn: Callable[..., State], layout: Layout, numbers: dict[str, Any]) -> None:
        super().__init__(fn, **numbers)
        self.layout = layout


def layout_of(plant: AbstractPlant) -> Layout | None:
    """That of the term whose state is the plant's whole state, unless it is a plain vector."""
    if not is_library(type(plant)):
        return None

    def within(part: PyTree) -> Layout | None:
        if isinstance(part, TermField):
            return part.layout if part.layout.size == plant.nx else None
        if isinstance(part, Parametric) or not is_library(type(part)):
            return None
        modules = (child for child in vars(part).values() if isinstance(child, eqx.Module))
        return next(filter(None, map(within, modules)), None)

    layout = within(plant)
    return None if layout is None or layout.is_vector else layout


def from_term(
    term: Any,
    *,
    state: PyTree,
    args: Callable[[Input, Disturbance], PyTree],
    output: Callable[..., Numbers],
    nu: int,
    nw: int = 0,
    guess: PyTree = 0.0,
    scale: PyTree = None,
    names: Mapping[str, Any] | Names | None = None,
    feedthrough: bool = False,
    periodic: Mapping[int | str, Numbers] | None = None,
) -> Plant:
    import diffrax

    layout = Layout.of("state", state)
    nu, nw = as_count("nu", nu), as_count("nw", nw, least=0)
    is_plain = type(term).vf is diffrax.ODETerm.vf
    field = _Code("vector_field", term.vector_field if is_plain else term.vf)
    arguments, readout = _Code("args", args), _Code("output", output)

    def f(x: State, u: Input, w: Disturbance, **numbers: PyTree) -> State:
        def rates(t: Scalar) -> PyTree:
            ode: Any = diffrax.ODETerm(field.with_numbers(numbers))
            return ode.vf(t, layout.tree(jnp.asarray(x)), arguments.with_numbers(numbers)(u, w))

        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(without_time(rates))])

    def g(x: State, *others: Any, **numbers: PyTree) -> Output:
        return readout.with_numbers(numbers)(layout.tree(jnp.asarray(x)), *others)

    flat = TermField(f, layout, field.numbers | arguments.numbers)
    with traceable("The term's vector field, or args,"):
        jax.eval_shape(lambda *point: flat(*point), *map(placeholder, (layout.size, nu, nw)))
    labels = names._asdict() if isinstance(names, Names) else dict(names or {})
    return Plant(
        flat,
        Parametric(g, **readout.numbers),
        nx=layout.size,
        nu=nu,
        nw=nw,
        guess=layout.as_vector("guess", guess),
        scale=None if scale is None else layout.as_vector("scale", scale),
        names=labels if layout.is_vector else {"x": layout.labels()} | labels,
        feedthrough=feedthrough,
        periodic=None if periodic is None else by_index(periodic, layout.positions()),
    )


def without_time(fn: Callable[[Scalar], PyTree]) -> PyTree:
    """`fn(t)`, which must not depend on t. Each trace asks again, as the code may be edited."""
    if degree_of(lambda t: fn(t), [placeholder()], [math.inf]) > 0:
        raise ValueError(
            "The model reads t, but a plant changes in time only through its disturbance w. Let "
            "it take that quantity, or t itself, from an entry of w: as_plant(term, nw=1, "
            "args=lambda u, w: (u, w[0]), ...), or a further input in disturbances= for "
            "python-control. Then give ClosedLoop(..., disturbance=lambda t: ...)."
        )
    return fn(jnp.zeros(()))


def by_index(
    periodic: Mapping[int | str, Numbers], positions: Mapping[str, np.ndarray]
) -> dict[Any, Numbers]:
    """A key may be the path of a leaf, or of some of its entries."""
    if not isinstance(periodic, Mapping):
        raise TypeError(f"periodic must be like {{'angle': 2 * np.pi}}, but is {periodic!r:.80}.")
    named = {joined("x", path): own for path, own in positions.items()} | dict(positions)
    periods: dict[Any, Numbers] = {}
    for key, period in periodic.items():
        entries = entries_at(named, key) if isinstance(key, str) else np.array(key)
        if entries is None:
            raise unknown_name("state in periodic", str(key), positions)
        periods |= dict.fromkeys(entries.ravel().tolist(), period)
    return periods


def require_ode(term: Any) -> None:
    import diffrax

    kind, plain = type(term), diffrax.ODETerm
    if not isinstance(term, plain) or (kind.contr, kind.prod) != (plain.contr, plain.prod):
        raise TypeError(
            f"A plant is an ODE, so the term must be a diffrax.ODETerm, but is a {kind.__name__}. "
            "Add up several vector fields in one ODETerm, and let noise or a control path enter "
            "as the disturbance w."
        )


class _Code:
    """A user's function apart from its numbers, so that several can be traced as one."""

    def __init__(self, name: str, fn: Any) -> None:
        as_function(name, fn)
        self.name, self.fn, self.numbers = name, fn, {}
        if isinstance(fn, Parametric):
            self.numbers = {name: fn.values}
        elif any(map(eqx.is_array_like, jax.tree.leaves(fn))):
            self.numbers = {name: fn}

    def with_numbers(self, numbers: Mapping[str, PyTree]) -> Callable[..., Any]:
        if isinstance(self.fn, Parametric):
            return lambda *args: self.fn.fn(*args, **numbers[self.name])
        return numbers.get(self.name, self.fn)
