"""Walks through a traced function, and one of fesjax's derivative rules taken out of it."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax.extend import core
from jaxtyping import PyTree

from .jax_internals import Operations, name_of_rule, opened

Result = TypeVar("Result")

# Those through which JAX differentiates what they hold.
_CALLS = frozenset({"jit", "closed_call", "remat2", "scan", "while", "cond"})


def all_equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """With those of its inner functions."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from all_equations(inner)


def needed_equations(jaxpr: core.Jaxpr) -> list[core.JaxprEqn]:
    """Those that a result needs, or that have an effect. Inner functions stay as they are."""
    live, needed = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            needed.append(equation)
    return needed[::-1]


def without_rule(name: str, fn: Callable[..., Result], *examples: PyTree) -> Callable[..., Result]:
    """`fn` of arrays, in which each `custom_jvp` function of that name is a plain one.

    The values are the same. A call that is missed keeps its rule, and so only costs time.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*examples)
    done: dict[int, Operations] = {}  # so that what is called twice stays one function

    def rewritten(value: object) -> object:
        if isinstance(value, tuple) and not hasattr(value, "_fields"):
            return tuple(map(rewritten, value))
        if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            return value
        if id(value) not in done:
            jaxpr = opened(value)[0]
            plain = jaxpr.replace(eqns=list(map(equation_without, jaxpr.eqns)))
            done[id(value)] = plain if value is jaxpr else value.replace(jaxpr=plain)
        return done[id(value)]

    def equation_without(equation: core.JaxprEqn) -> core.JaxprEqn:
        if equation.primitive.name in _CALLS:
            return equation.replace(
                params={key: rewritten(v) for key, v in equation.params.items()}
            )
        if name_of_rule(equation) != name:
            return equation
        body = rewritten(equation.params["call_jaxpr"])
        return equation.replace(
            primitive=core.primitives.closed_call_p, params={"call_jaxpr": body}
        )

    plain = core.jaxpr_as_fun(rewritten(traced))
    return lambda *args: jax.tree.unflatten(
        jax.tree.structure(shapes), plain(*jax.tree.leaves(args))
    )
