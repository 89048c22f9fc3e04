"""JAX's default generator, bit for bit. All but the hash itself is JAX's own code."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.extend import random

from ..._compile.jax_internals import type_of
from ..arrays import Shape, Value, each, entries, known, whole
from ..scalars import Scalar, Unsupported
from .table import KEY, Equation, expanded, rule

_WORD = np.dtype(np.uint32)
_GENERATOR = random.threefry_prng_impl  # the table refuses the keys of any other
# Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3", SC 2011.
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA


def _hashed(k0: Scalar, k1: Scalar, a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    keys = k0, k1, k0 ^ k1 ^ _PARITY
    a, b = a + k0, b + k1
    for turn in range(5):
        for bits in _ROTATIONS[turn % 2]:
            a = a + b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + keys[(turn + 1) % 3], b + (keys[(turn + 2) % 3] + (turn + 1))
    return a, b


@rule("threefry2x32")
def _threefry(equation: Equation, *operands: np.ndarray) -> Sequence[Value]:
    words = np.broadcast_arrays(*operands)
    pairs = list(map(_hashed, *(x.flat for x in words)))
    return [entries((pair[i] for pair in pairs), words[0].shape) for i in range(2)]


@rule("iota_2x32_shape")
def _counters(equation: Equation, *, shape: Shape) -> Sequence[Value]:
    """The high and the low word of each entry's number."""
    numbers = np.arange(math.prod(shape), dtype=_WORD).reshape(shape)
    return known(0 * numbers), known(numbers)


@rule("random_wrap", ignoring="impl")
def _wrap(equation: Equation, words: Value) -> Value:
    words = whole(words)
    return each(lambda high, low: high.to(KEY) << 32 | low.to(KEY), words[..., 0], words[..., 1])


@rule("random_unwrap")
def _unwrap(equation: Equation, keys: np.ndarray) -> Value:
    words = (word.to(_WORD) for key in keys.flat for word in (key >> 32, key))
    return entries(words, (*keys.shape, 2))


def _by_jax(equation: Equation, fn: Callable[..., jax.Array], *operands: np.ndarray) -> Value:
    """`fn` is for one key, which it takes as two words."""
    operands = np.broadcast_arrays(*operands)
    for _ in operands[0].shape:
        fn = jax.vmap(fn)
    args, types = [], []
    for x, variable in zip(operands, equation.invars, strict=True):
        dtype = type_of(variable).dtype
        is_key = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
        args.append(_unwrap(equation, x) if is_key else x)
        types.append(jax.ShapeDtypeStruct(args[-1].shape, _WORD if is_key else dtype))
    with equation.ctx.manager:  # which holds the settings of the random numbers
        return expanded(fn, types, args)[0]


@rule("random_seed", ignoring="impl")
def _seed(equation: Equation, seeds: np.ndarray) -> Value:
    return _wrap(equation, _by_jax(equation, _GENERATOR.seed, seeds))


@rule("random_fold_in")
def _fold_in(equation: Equation, keys: np.ndarray, data: np.ndarray) -> Value:
    return _wrap(equation, _by_jax(equation, _GENERATOR.fold_in, keys, data))


@rule("random_split")
def _split(equation: Equation, keys: np.ndarray, *, shape: Shape) -> Value:
    return _wrap(equation, _by_jax(equation, lambda key: _GENERATOR.split(key, shape), keys))


@rule("random_bits")
def _bits(
    equation: Equation,
    keys: np.ndarray,
    *,
    bit_width: int,
    shape: Shape,
    num_streams: int = 1,
    order: object = None,
) -> Value:
    if num_streams != 1 or order is not None:
        raise Unsupported("it draws random numbers in several streams, or in an order of its own")
    return _by_jax(equation, lambda key: _GENERATOR.random_bits(key, bit_width, shape), keys)
