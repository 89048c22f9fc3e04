"""The degree of a function as a polynomial, read from its operations.

Only the operations that are listed here are read. Any other, and any derivative rule of the
function's own, makes what depends on it no polynomial.
"""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from .._compile.jax_internals import opened
from .structure import placeholder
from .switches import AT_ZERO
from .types import Vector

# Linear in all their floating-point operands together. Their indices and conditions must be fixed.
_LINEAR = frozenset(
    """add add_any sub neg broadcast_in_dim concatenate convert_element_type copy cumsum
    dynamic_slice dynamic_update_slice gather pad reduce_sum reshape rev scatter-add select_n slice
    split squeeze stack tile transpose unstack""".split()
)
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}


def degree_of(
    fn: Callable[..., PyTree],
    args: Sequence[PyTree],
    degrees: Sequence[float],
    *,
    piecewise: bool = False,
) -> float:
    """A bound on the degree of `fn(*args)`, given that of each argument. It may be infinite.

    What `fn` closes over has degree zero. An argument that must not be used has an infinite one.
    If `piecewise`, it is the degree between kinks and comparisons, provided that those are affine.
    """
    traced = jax.make_jaxpr(fn)(*args)
    pairs = zip(args, degrees, strict=True)
    by_leaf = [degree for arg, degree in pairs for _ in jax.tree.leaves(arg)]
    return max(_through(traced.jaxpr, by_leaf, piecewise), default=0)


def is_affine(fn: Callable[[Vector], PyTree], size: int) -> bool:
    """Whether `fn` is affine by construction. It may miss one, but invents none."""
    return degree_of(fn, [placeholder(size)], [1]) <= 1


def _through(jaxpr: core.Jaxpr, inputs: Sequence[float], piecewise: bool) -> list[float]:
    known = {id(variable): degree for variable, degree in zip(jaxpr.invars, inputs, strict=True)}
    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [known.get(id(v), 0) for v in equation.invars]
        if not any(operands):
            continue
        if name in _CALLS or piecewise and name == "custom_jvp_call":
            inner = opened(equation.params[_CALLS.get(name, "call_jaxpr")])[0]
            results = _through(inner, operands, piecewise)
        elif piecewise and name in AT_ZERO and max(operands) <= 1:
            results = [1 if name in ("abs", "max", "min", "clamp") else 0]
        else:
            results = [_of_result(equation, operands)] * len(equation.outvars)
        for variable, degree in zip(equation.outvars, results, strict=True):
            known[id(variable)] = degree if getattr(variable.aval, "size", 1) else 0
    return [known.get(id(variable), 0) for variable in jaxpr.outvars]


def _of_result(equation: core.JaxprEqn, operands: list[float]) -> float:
    name, varying = equation.primitive.name, zip(equation.invars, operands, strict=True)
    # Whole numbers and shorter floats are rounded.
    involved = [*(variable for variable, degree in varying if degree), *equation.outvars]
    if any(getattr(v.aval, "dtype", None) != placeholder().dtype for v in involved):
        return math.inf
    if name in _LINEAR or name == "scatter" and equation.params["update_jaxpr"] is None:
        return max(operands)
    if name in ("mul", "dot_general"):
        return sum(operands)
    if name == "div" and not operands[1]:
        return operands[0]
    power = _exponent(equation)
    return power * operands[0] if power >= 1 and power % 1 == 0 else math.inf


def _exponent(equation: core.JaxprEqn) -> float:
    """NaN unless this is a power with a known one."""
    name, last = equation.primitive.name, equation.invars[-1]
    if name == "pow" and isinstance(last, core.Literal) and np.ndim(last.val) == 0:
        return float(last.val)
    return {"square": 2, "integer_pow": equation.params.get("y")}.get(name) or math.nan
