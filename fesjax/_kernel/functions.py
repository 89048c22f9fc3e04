"""Elementary functions of doubles, in plain arithmetic, so that all lanes take them at once.

The errors are in units of the last place (ulp). `tests/kernel/test_functions.py` holds them to it.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from .scalars import BOOL, F64, Scalar, apply, constant, emit, like, maximum, minimum, select

_BITS = np.dtype(np.uint64)
_ROUNDER = 1.5 * 2.0**52  # a sum with this has a whole number in its last bits
# Each is the sum of its parts.
_LN2 = math.log(2), 2.3190468138462996e-17
_HALF_PI = math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33
_LARGEST_ANGLE = 2.0**30


def fma(a: Scalar, b: Scalar | float, c: Scalar | float) -> Scalar:
    """a b + c, rounded once."""
    return emit("fma", a.dtype, a, like(b, a), like(c, a))


def from_library(name: str, *args: Scalar) -> Scalar:
    """C's function, for one lane after the other."""
    return emit("library", F64, constant(True, BOOL), constant(0, F64), *args, detail=name)


def polynomial(x: Scalar, coefficients: Sequence[Scalar | float]) -> Scalar:
    """By Horner's rule, with the constant term first."""
    *lower, highest = coefficients
    return functools.reduce(lambda total, c: total * x + c, reversed(lower), like(highest, x))


def _series(x: Scalar, coefficients: Sequence[float]) -> Scalar:
    """As `polynomial`, in two halves that need not wait for each other."""
    return polynomial(x * x, coefficients[::2]) + x * polynomial(x * x, coefficients[1::2])


def with_sign_of(x: Scalar, magnitude: Scalar) -> Scalar:
    return (magnitude.view(_BITS) | x.view(_BITS) & 1 << 63).view(F64)


def _power_of_two(k: Scalar) -> Scalar:
    return ((k + (_ROUNDER + 1023)).view(_BITS) << 52).view(F64)


def _times_power_of_two(x: Scalar, k: Scalar) -> Scalar:
    """In two steps, which reach both ends of the range."""
    half = apply("floor", 0.5 * k)
    return x * _power_of_two(half) * _power_of_two(k - half)


def _near_zero(r: Scalar) -> Scalar:
    """e^r - 1, for |r| < 0.35."""
    return r + r * r * _series(r, [1 / math.factorial(n) for n in range(2, 14)])


def _reduced(x: Scalar, rest: Scalar | float = 0.0) -> tuple[Scalar, Scalar]:
    """k and e^r - 1, where x + rest = k ln 2 + r."""
    k = apply("roundeven", x * math.log2(math.e))
    return k, _near_zero(fma(k, -_LN2[0], x) + fma(k, -_LN2[1], rest))


def _within(x: Scalar, lower: float, upper: float) -> Scalar:
    return minimum(maximum(x, lower), upper)


def exp(x: Scalar, rest: Scalar | float = 0.0) -> Scalar:
    """Within 1.1 ulp. A `rest` is added to x without rounding."""
    k, change = _reduced(_within(x, -750, 750), rest)
    return _times_power_of_two(1 + change, k)


def exp2(x: Scalar) -> Scalar:
    """Within 1.2 ulp, and exact for whole numbers."""
    x = _within(x, -1100, 1100)
    k = apply("roundeven", x)
    return _times_power_of_two(1 + _near_zero((x - k) * _LN2[0]), k)


def expm1(x: Scalar) -> Scalar:
    """Within 2.5 ulp."""
    k, change = _reduced(_within(x, -40, 709.9))
    half = _power_of_two(k - 1)
    return select(abs(x) < 1e-20, x, 2 * fma(half, change, half - 0.5))


def tanh(x: Scalar) -> Scalar:
    """Within 3 ulp."""
    k, change = _reduced(minimum(2 * abs(x), 40))
    scale = _power_of_two(k)
    grown = fma(scale, change, scale - 1)
    return with_sign_of(x, grown / (grown + 2))


def _exponent_and_fraction(x: Scalar) -> tuple[Scalar, Scalar]:
    """e and f, where x = 2^e (1 + f) and 1 + f is between √½ and √2."""
    is_tiny, lowest = x < 2.0**-1022, int(np.float64(0.5**0.5).view(_BITS))
    bits = select(is_tiny, x * 2.0**54, x).view(_BITS) + ((1023 << 52) - lowest)
    biased = (bits >> 52 | int(np.float64(2.0**52).view(_BITS))).view(F64)
    exponent = biased - select(is_tiny, constant(2.0**52 + 1077, F64), 2.0**52 + 1023)
    return exponent, ((bits & (1 << 52) - 1) + lowest).view(F64) - 1


def _beyond_linear(s: Scalar) -> Scalar:
    """(2 artanh s - 2 s) / s, for |s| < 0.172."""
    return s * s * _series(s * s, [2 / n for n in range(3, 27, 2)])


def _unless_singular(x: Scalar, logarithm: Scalar) -> Scalar:
    special = select(x.eq(0), -math.inf, select(x < 0, math.nan, x))
    return select((x > 0) & (x < math.inf), logarithm, special)


def log(x: Scalar, rest: Scalar | float = 0.0) -> Scalar:
    """Within 1.5 ulp. A small `rest` is added before the last roundings."""
    exponent, f = _exponent_and_fraction(x)
    s = f / (2 + f)  # log(1 + f) = 2 artanh s, and 2 s = f - s f
    small = fma(s, _beyond_linear(s) - f, fma(exponent, _LN2[1], rest))
    return _unless_singular(x, fma(exponent, _LN2[0], f + small))


def log2(x: Scalar) -> Scalar:
    """Within 3 ulp, and exact for powers of two."""
    exponent, f = _exponent_and_fraction(x)
    return _unless_singular(x, fma(log(1 + f), math.log2(math.e), exponent))


def log1p(x: Scalar) -> Scalar:
    """Within 1.5 ulp."""
    rounded = 1 + x
    return select(abs(x) < 1e-20, x, log(rounded, (x - (rounded - 1)) / rounded))


def _log_in_two_parts(x: Scalar) -> tuple[Scalar, Scalar]:
    exponent, f = _exponent_and_fraction(x)
    below = 2 + f
    s = f / below
    lost = (fma(-s, below, f) - s * (f - (below - 2))) / below
    whole = exponent * _LN2[0]
    head = whole + 2 * s
    tail = (whole - head) + 2 * s + fma(exponent, _LN2[0], -whole) + exponent * _LN2[1]
    tail = fma(s, _beyond_linear(s), fma(lost, 2 + 2 * (s * s), tail))
    total = head + tail
    return _unless_singular(x, total), tail - (total - head)


def power(x: Scalar, y: Scalar) -> Scalar:
    """Within 1.5 + |y| / 40 ulp, with C's values at zeros, infinities and negative x."""
    head, tail = _log_in_two_parts(abs(x))
    product = y * head
    size = exp(product, select(abs(product) < 750, fma(y, tail, fma(y, head, -product)), 0))
    is_whole = apply("floor", y).eq(y)
    is_odd = is_whole & apply("floor", 0.5 * y).ne(0.5 * y)
    size = select(y.eq(0) | x.eq(1) | x.eq(-1) & is_whole, 1, size)
    signed = select(is_odd, with_sign_of(x, size), size)
    return select((x < 0) & (x > -math.inf) & ~is_whole, math.nan, signed)


def _wave(x: Scalar, quarters: int, name: str) -> Scalar:
    """sin(x + quarters · π/2). The rare lanes with a huge angle get C's function."""
    k = apply("roundeven", x * (2 / math.pi))
    r = functools.reduce(lambda r, part: fma(k, -part, r), _HALF_PI, x)
    terms = [(-1) ** (n // 2) / math.factorial(n) for n in range(18)]
    sine = r + r * (r * r) * _series(r * r, terms[3::2])
    cosine = 1 + r * r * fma(r * r, _series(r * r, terms[4::2]), -0.5)
    turn = (k + (_ROUNDER + quarters)).view(_BITS)
    unsigned = select((turn & 1).eq(0), sine, cosine)
    value = (unsigned.view(_BITS) ^ turn >> 1 << 63).view(F64)
    is_huge = (abs(x) > _LARGEST_ANGLE) & (abs(x) < math.inf)
    return emit("library", F64, is_huge, value, x, detail=name)


def sin(x: Scalar) -> Scalar:
    """Within 2 ulp."""
    return select(x.eq(0), x, _wave(x, 0, "sin"))


def cos(x: Scalar) -> Scalar:
    """Within 2 ulp."""
    return _wave(x, 1, "cos")


def erf_inv(x: Scalar) -> Scalar:
    """Within 4 ulp, by Halley's method from Winitzki's approximation."""
    size, logarithm = abs(x), log1p(-abs(x)) + log1p(abs(x))
    middle = 2 / (math.pi * 0.147) + 0.5 * logarithm
    root = apply("sqrt", apply("sqrt", middle * middle - logarithm * (1 / 0.147)) - middle)
    root = select(size < 0.01, size * (math.pi**0.5 / 2), root)
    for _ in range(3):
        in_tail = (1 - size) - from_library("erfc", root)
        excess = select(size < 0.5, from_library("erf", root) - size, in_tail)
        root = root - excess / (2 / math.pi**0.5 * exp(-root * root) + root * excess)
    return with_sign_of(x, select(size.eq(1), math.inf, root))
