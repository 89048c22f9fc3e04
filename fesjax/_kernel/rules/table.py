"""The table of rules, and the walk through a jaxpr that applies them.

A rule is a function of the equation and its operands. It names each parameter that it heeds as a
keyword, and `ignoring` lists those that cannot change a value. Any other one is refused:

    @rule("tile")
    def _tile(equation, x, *, reps):
        return np.tile(x, reps)
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend import core, random

from ..._compile.jax_internals import Operations, opened, type_of
from ..._compile.rewriting import needed_equations
from ..arrays import Lazy, Shape, Value, known, whole
from ..scalars import F32, F64, Unsupported, spend

Equation = core.JaxprEqn
Function = TypeVar("Function", bound=Callable[..., Any])

KEY = np.dtype(np.uint64)  # the two words of a random key, so that it moves like any number
_PLACEMENT = "sharding", "out_sharding"


class Rule(NamedTuple):
    apply: Callable[..., Value | Sequence[Value]]
    heeded: frozenset[str]
    ignored: frozenset[str]
    takes_lazy: bool  # or else its operands are written out for it


RULES: dict[str, Rule] = {}


def rule(*names: str, ignoring: str = "", lazy: bool = False) -> Callable[[Function], Function]:
    def add(fn: Function) -> Function:
        heeded = frozenset(inspect.getfullargspec(fn).kwonlyargs)
        ignored = frozenset([*ignoring.split(), *_PLACEMENT])
        RULES.update(dict.fromkeys(names, Rule(fn, heeded, ignored, lazy)))
        return fn

    return add


def scalar_type(variable: Any) -> np.dtype:
    dtype = type_of(variable).dtype
    if isinstance(dtype, np.dtype) and (dtype.kind in "biu" or dtype in (F32, F64)):
        return dtype
    if str(dtype) == f"key<{random.threefry_prng_impl.tag}>":
        return KEY
    raise Unsupported(f"it has numbers of the type {dtype}")


def result_of(equation: Equation) -> tuple[Shape, np.dtype]:
    return type_of(equation.outvars[0]).shape, scalar_type(equation.outvars[0])


def run(operations: Operations, args: Sequence[Value]) -> list[Value]:
    jaxpr, constants = opened(operations)
    values: dict[Any, Value] = dict(zip(jaxpr.invars, args, strict=True))
    given = dict(zip(jaxpr.constvars, constants, strict=True))

    def read(variable: Any) -> Value:
        if isinstance(variable, core.Literal):
            return _constant(variable.val, variable)
        if variable not in values:
            values[variable] = _constant(given[variable], variable)
        return values[variable]

    for equation in needed_equations(jaxpr):
        own = _rule_for(equation)
        operands = [read(v) if own.takes_lazy else whole(read(v)) for v in equation.invars]
        params = {name: value for name, value in equation.params.items() if name in own.heeded}
        results = own.apply(equation, *operands, **params)
        results = [results] if isinstance(results, np.ndarray | Lazy) else results
        values.update(zip(equation.outvars, results, strict=True))
        spend(1)
    return list(map(read, jaxpr.outvars))


def expanded(fn: Callable[..., Any], types: Sequence[Any], args: Sequence[Value]) -> list[Value]:
    """For a rule that is written in JAX. The `types` have a shape and a dtype."""
    return run(jax.make_jaxpr(fn)(*(jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types)), args)


def _constant(value: Any, variable: Any) -> Value:
    dtype = scalar_type(variable)
    if isinstance(value, jax.core.Tracer):
        raise Unsupported("an inner function holds a traced constant")
    if dtype != type_of(variable).dtype:
        words = np.asarray(jax.random.key_data(value), KEY)
        value = words[..., 0] << 32 | words[..., 1]
    return known(np.asarray(value, dtype))


def _rule_for(equation: Equation) -> Rule:
    name = equation.primitive.name
    for variable in (*equation.invars, *equation.outvars):
        scalar_type(variable)
    if (own := RULES.get(name)) is None:
        raise Unsupported(f"it uses the operation {name}")
    for parameter in equation.params:
        if parameter not in own.heeded and parameter not in own.ignored:
            raise Unsupported(f"its operation {name} has the unknown parameter {parameter}")
    return own
