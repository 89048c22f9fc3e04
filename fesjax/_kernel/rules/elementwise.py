"""Operations that take one entry at a time, with XLA's meaning at the edges."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from .. import functions
from ..arrays import Lazy, Value, choose, each, entry_of, stays_lazy, whole
from ..scalars import (
    F32,
    F64,
    Scalar,
    Unsupported,
    apply,
    in_formula,
    like,
    maximum,
    minimum,
    select,
)
from .table import Equation, result_of, rule

# M. Giles, "Approximating the erfinv function", GPU Computing Gems, 2011. XLA uses them too.
_CENTRAL = (
    *(1.50140941, 0.246640727, -0.00417768164, -0.00125372503, 0.00021858087),
    *(-4.39150654e-06, -3.5233877e-06, 3.43273939e-07, 2.81022636e-08),
)
_TAIL = (
    *(2.83297682, 1.00167406, 0.00943887047, -0.0076224613, 0.00573950773),
    *(-0.00367342844, 0.00134934322, 0.000100950558, -0.000200214257),
)


def mapped(fn: Callable[..., Scalar], equation: Equation, *operands: Value) -> Value:
    if stays_lazy(*operands):
        shape = result_of(equation)[0]
        return Lazy(shape, lambda index: fn(*(entry_of(x, index) for x in operands)))
    return each(fn, *map(whole, operands))


def _in_double(fn: Callable[..., Scalar]) -> Callable[..., Scalar]:
    return lambda *args: fn(*(x.to(F64) for x in args)).to(args[0].dtype)


def _same_bits(x: Scalar, kind: str) -> Scalar:
    return x.view(np.dtype(f"{kind}{x.dtype.itemsize}"))


def _divide(a: Scalar, b: Scalar) -> Scalar:
    if a.dtype.kind == "f":
        return a * (1 / b) if b.is_known and b.detail in (2, 4, 8, 16) else a / b
    # A CPU would trap on these two, even in an idle lane.
    by_zero, by_minus_one = b.eq(0), b.eq(-1 if b.dtype.kind == "i" else 0)
    quotient = a.quotient(select(by_zero | by_minus_one, 1, b))
    return select(by_zero, ~like(0, a), select(by_minus_one, -a, quotient))


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    if a.dtype.kind == "f":
        return _in_double(functools.partial(functions.from_library, "fmod"))(a, b)
    return a - b * _divide(a, b)


def _shift(kind: str, how: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Scalar]:
    def shifted(a: Scalar, count: Scalar) -> Scalar:
        last = 8 * a.dtype.itemsize - 1
        fits = _same_bits(count, "u") <= last
        moved = how(_same_bits(a, kind), _same_bits(select(fits, count, last), kind))
        return (moved if kind == "i" else select(fits, moved, 0)).view(a.dtype)

    return shifted


def _sign(x: Scalar) -> Scalar:
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def in_total_order(x: Scalar) -> Scalar:
    """A number that sorts as XLA's total order does, from -NaN over -0 and 0 to NaN."""
    if x.dtype.kind != "f" or in_formula():  # which is about real numbers
        return x
    bits = _same_bits(x, "i")
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _totally(compare: Callable[[Scalar, Scalar], Scalar]) -> Callable[..., Scalar]:
    return lambda a, b: compare(in_total_order(a), in_total_order(b))


def _next_after(x: Scalar, towards: Scalar) -> Scalar:
    bits, goal, sign = _same_bits(x, "i"), _same_bits(towards, "i"), _same_bits(like(-0.0, x), "i")
    shrinks = ((bits ^ goal) < 0) | ((bits & ~sign) > (goal & ~sign))
    moved = select((bits & ~sign).eq(0), goal & sign | 1, select(shrinks, bits - 1, bits + 1))
    is_there = bits.eq(goal) | ((bits | goal) & ~sign).eq(0)
    return select(x.is_nan | towards.is_nan, math.nan, select(is_there, goal, moved).view(x.dtype))


def _erf_inv(x: Scalar) -> Scalar:
    """In single precision step by step as XLA has it, so that noise has the same numbers."""
    if x.dtype != F32:
        return functions.erf_inv(x)
    is_exact = jax.config.values.get("jax_accurate_erf_inv")  # from JAX 0.12 on
    own = x.to(F64) if is_exact else x
    w = -functions.log1p((own * -own).to(F64)).to(F32)
    central = functions.polynomial(w - 2.5, _CENTRAL)
    slope = select(w < 5, central, functions.polynomial(apply("sqrt", w) - 3, _TAIL))
    return x * select(abs(x).eq(1), math.inf, slope)


_OF_DOUBLES: dict[str, Callable[..., Scalar]] = {
    "exp": functions.exp,
    "exp2": functions.exp2,
    "expm1": functions.expm1,
    "log": functions.log,
    "log1p": functions.log1p,
    "log2": functions.log2,
    "tanh": functions.tanh,
    "sin": functions.sin,
    "cos": functions.cos,
    "tan": lambda x: functions.sin(x) / functions.cos(x),
    "pow": functions.power,
    "logistic": lambda x: 1 / (1 + functions.exp(-x)),
}
_OF_DOUBLES |= {
    name: functools.partial(functions.from_library, name)
    for name in "acos acosh asin asinh atan atan2 atanh cbrt cosh erf erfc sinh".split()
}
ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    "add": operator.add,
    "add_any": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": _divide,
    "rem": _remainder,
    "neg": operator.neg,
    "abs": abs,
    "sign": _sign,
    "max": maximum,
    "min": minimum,
    "clamp": lambda lower, x, upper: minimum(maximum(x, lower), upper),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "fma": functions.fma,
    "fmuladd": functions.fma,
    "polynomial": lambda x, *coefficients: functions.polynomial(x, coefficients),
    "sqrt": functools.partial(apply, "sqrt"),
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "floor": functools.partial(apply, "floor"),
    "ceil": functools.partial(apply, "ceil"),
    "is_finite": lambda x: abs(x) < math.inf,
    "nextafter": _next_after,
    "erf_inv": _erf_inv,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": _shift("u", operator.lshift),
    "shift_right_logical": _shift("u", operator.rshift),
    "shift_right_arithmetic": _shift("i", operator.rshift),
    "eq": Scalar.eq,
    "ne": Scalar.ne,
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq_to": _totally(Scalar.eq),
    "lt_to": _totally(operator.lt),
    "le_to": _totally(operator.le),
    "select_n": lambda which, *options: choose(which, options),
}
ELEMENTWISE |= {name: _in_double(fn) for name, fn in _OF_DOUBLES.items()}
_NAMED = frozenset([*_OF_DOUBLES, "rem", "nextafter", "erf_inv"])


def _by_name(name: str) -> Callable[..., Scalar]:
    return lambda first, *others: apply(name, first, *(x.to(first.dtype) for x in others))


@rule(*ELEMENTWISE, ignoring="unroll", lazy=True)
def _elementwise(
    equation: Equation, *operands: Value, accuracy: Any = None, out_dtype: Any = None
) -> Value:
    name = equation.primitive.name
    if accuracy is not None or out_dtype is not None:
        raise Unsupported(f"its operation {name} asks for an accuracy or a type of its own")
    is_named = in_formula() and name in _NAMED and result_of(equation)[1].kind == "f"
    return mapped(_by_name(name) if is_named else ELEMENTWISE[name], equation, *operands)


@rule("integer_pow", lazy=True)
def _integer_power(equation: Equation, x: Value, *, y: int) -> Value:
    def raised(x: Scalar, n: int) -> Scalar:
        if n <= 0:
            return 1 / raised(x, -n) if n else like(1, x)
        return x * raised(x * x, n // 2) if n % 2 else raised(x * x, n // 2)

    if in_formula() and result_of(equation)[1].kind == "f":
        return mapped(lambda x: apply("pow", x, like(y, x)), equation, x)
    return mapped(lambda x: raised(x, y), equation, x)


@rule("round", lazy=True)
def _round(equation: Equation, x: Value, *, rounding_method: lax.RoundingMethod) -> Value:
    def away_from_zero(x: Scalar) -> Scalar:
        even = apply("roundeven", x)
        return select(abs(x - even).eq(0.5), x + 0.5 * _sign(x), even)

    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return mapped(functools.partial(apply, "roundeven"), equation, x)
    return mapped(away_from_zero, equation, x)


@rule("convert_element_type", ignoring="new_dtype weak_type", lazy=True)
def _convert(equation: Equation, x: Value) -> Value:
    dtype = result_of(equation)[1]
    return mapped(lambda x: x.to(dtype), equation, x)


@rule("bitcast_convert_type", ignoring="new_dtype", lazy=True)
def _bitcast(equation: Equation, x: Value) -> Value:
    shape, dtype = result_of(equation)
    if shape != x.shape:
        raise Unsupported("it views numbers as ones of another size")
    return mapped(lambda x: x.view(dtype), equation, x)
