"""Random functions give in the kernel what they give under the plain `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fesjax._kernel.call import choices, in_kernel

TABLE = np.linspace(-1, 1, 200)
MODES = None, "clip", "fill", "drop", "promise_in_bounds"
SMOOTH = "sin cos tanh arctan arcsinh exp exp2 expm1 cosh cbrt square negative sinc".split()
ROUGH = "abs sign floor ceil round trunc".split()
PAIRS = "add subtract multiply maximum minimum arctan2 hypot logaddexp copysign fmax".split()
SUMS = "sum prod max min mean var ptp argmax argmin count_nonzero".split()


def pick(rng, options):
    return options[rng.integers(len(options))]


def index(rng, b, mode):
    """Known or computed, of any shape, repeated, and out of range where that is defined."""
    reach = 4 if mode == "promise_in_bounds" else 7
    known = rng.integers(-reach, reach, pick(rng, [(), (1,), (2,), (3,)]))
    computed = (known + jnp.argmax(b) + reach) % (2 * reach) - reach
    chosen = pick(rng, [known, known, computed])
    return chosen.astype(pick(rng, [np.int16, np.int32, np.int64]))


def read(rng, a, b):
    mode = pick(rng, MODES)
    source = pick(rng, [a, a, jnp.outer(a, b), jnp.asarray(TABLE)])
    return source.at[index(rng, b, mode)].get(mode=mode, fill_value=0.5 if mode == "fill" else None)


def write(rng, a, b):
    mode, how = (
        pick(rng, MODES),
        pick(rng, "set set add add subtract multiply min max apply".split()),
    )
    where = pick(
        rng, [index(rng, b, mode), index(rng, b, mode), slice(1, None, 2), np.arange(4) < 2]
    )
    # Of two different values for one place, either may be the one that is set.
    return getattr(a.at[where], how)(jnp.tanh if how == "apply" else b[0], mode=mode)


def window(rng, a, b):
    row, column = (pick(rng, [rng.integers(-5, 6), jnp.argmin(v) - 1]) for v in (a, b))
    return pick(
        rng,
        [
            lambda: lax.dynamic_slice(jnp.outer(a, b), (row, column), (2, 3)),
            lambda: lax.dynamic_update_slice(a, b[:2], (row,)),
            lambda: lax.dynamic_update_slice(jnp.outer(a, b), b[None, :2], (row, column)).sum(0),
            lambda: jnp.take_along_axis(a, jnp.argmax(jnp.outer(a, b), 0), 0),
            lambda: jax.vmap(lambda v, i: v.at[i].set(0.5))(jnp.outer(a, b), np.arange(4)).sum(1),
        ],
    )()


def move(rng, a, b):
    both, mode = jnp.stack([a, b]), pick(rng, ["constant", "edge", "reflect", "wrap"])
    return pick(
        rng,
        [
            lambda: both.T[::-1],
            lambda: both.reshape(4, 2, order="F"),
            lambda: lax.reshape(both, (8,), (1, 0)),
            lambda: jnp.roll(a, rng.integers(-5, 5)),
            lambda: jnp.pad(a[:3], (2, 1), mode),
            lambda: lax.pad(a, b[0], [(-1, 1, 1)]),
            lambda: jnp.tile(a[1:], 2)[::-2],
            lambda: jnp.repeat(b, 2)[1:],
            lambda: jnp.concatenate(jnp.split(a, [1, 1])[::-1]),
            lambda: jnp.tril(jnp.outer(a, b)).sum(0) + jnp.diag(a)[1],
            lambda: jnp.diff(a, prepend=b[0]) + jnp.unstack(both)[1],
        ],
    )()


def arithmetic(rng, a, b):
    return pick(
        rng,
        [
            lambda: getattr(jnp, pick(rng, SMOOTH))(a),
            lambda: getattr(jnp, pick(rng, ROUGH))(3.1 * a),
            lambda: getattr(jnp, pick(rng, PAIRS))(a, pick(rng, [b, b[0], 0.7])),
            lambda: getattr(jax.nn, pick(rng, ["relu", "softplus", "sigmoid", "softmax"]))(a),
            lambda: jnp.where(a > b, a**3, jnp.abs(b) ** 1.5),
            lambda: lax.select_n(jnp.argmax(a[:3]), a, b, a * b),
            lambda: jnp.clip(a, -0.3, b**2) + a % 0.37,
            lambda: jnp.log2(2 + a**2) + jax.scipy.special.ndtri(jax.nn.sigmoid(b)),
            lambda: jax.random.normal(jax.random.key(3), (4,)) * jax.nn.gelu(a) + jnp.tan(b / 4),
            lambda: jnp.log1p(a**2) + jnp.log(1e-3 + b**2) + jnp.polyval(a, b),
        ],
    )()


def integers(rng, a, b):
    dtype = pick(rng, [jnp.int8, jnp.uint8, jnp.int32, jnp.int64])
    whole, known = (37.3 * jnp.abs(a)).astype(dtype), rng.integers(1, 100, 4).astype(dtype)
    how = pick(rng, "add multiply floor_divide mod bitwise_xor left_shift right_shift".split())
    return getattr(jnp, how)(pick(rng, [whole, known]), known[::-1]).astype(float) / 50


def product(rng, a, b):
    dtype, matrix = pick(rng, [float, float, jnp.int32]), rng.normal(size=(4, 4)).round()
    left, right = jnp.asarray(matrix, dtype), (3.1 * a).round().astype(dtype)
    return pick(
        rng,
        [
            lambda: left @ right,
            lambda: jnp.einsum("ij,ij->j", left, jnp.outer(a, b)),
            lambda: jnp.dot(left, right, preferred_element_type=float, precision="highest"),
            lambda: getattr(jnp, pick(rng, SUMS))(jnp.outer(a, b) + matrix, rng.integers(2)),
            lambda: pick(rng, [jnp.any, jnp.all])(jnp.outer(a, b) > 0.1, 0),
        ],
    )()


def control(rng, a, b):
    def halved(v):
        return lax.while_loop(lambda v: jnp.abs(v).max() > 0.05, lambda v: v / 2, v)

    def step(total, row):
        return jnp.sin(total + row), total[0]

    return pick(
        rng,
        [
            lambda: halved(a),
            lambda: jax.vmap(halved)(a),
            lambda: lax.fori_loop(0, jnp.argmax(b), lambda k, v: jnp.cos(v[::-1] + k), a),
            lambda: sum(lax.scan(step, a, b, reverse=bool(rng.integers(2)), unroll=2)),
            lambda: lax.cond(b[0] > 0, jnp.sin, lambda v: v * b, a),
            lambda: jax.vmap(lambda v, c: lax.cond(c > 0, jnp.sin, jnp.cos, v))(a, b),
            lambda: lax.switch(jnp.argmax(b) - 1, [jnp.sin, jnp.negative], a),
            lambda: jax.grad(lambda v: jax.checkpoint(jnp.tanh)(v[np.array([0, 0, 2])]) @ b[:3])(a),
        ],
    )()


def library(rng, a, b):
    def key():
        return jax.random.key(jnp.argmax(a) + 2**33)

    def noise(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.uniform(jax.random.fold_in(jax.random.key(1), jnp.argmax(a)), (4,))

    return pick(
        rng,
        [
            lambda: noise(True),
            lambda: noise(False),
            lambda: jnp.sort(a) + jnp.cumsum(b),
            lambda: jnp.interp(a, TABLE, TABLE**2),
            lambda: jnp.argsort(jnp.round(a), descending=True) + lax.cummax(b, reverse=True),
            lambda: jax.random.uniform(jax.random.split(key(), 3)[jnp.argmax(b[:3])], (4,)),
            lambda: jax.random.randint(key(), (4,), -3, 40) + jax.random.permutation(key(), a),
        ],
    )()


def algebra(rng, a, b):
    matrix = jnp.outer(a, b) / 4 + rng.normal(size=(4, 4))
    definite, choices = (
        matrix @ matrix.T + jnp.eye(4),
        rng.integers(2, size=4).astype(bool).tolist(),
    )
    sides = dict(zip(["left_side", "lower", "transpose_a", "unit_diagonal"], choices, strict=True))

    def root(matrix):  # which is the same for either sign of a vector
        values, vectors = jnp.linalg.eigh(matrix, "UL"[choices[0]], symmetrize_input=False)
        return (vectors[:, :1] * jnp.sqrt(jnp.abs(values))[:, None]) @ vectors.mT

    return pick(
        rng,
        [
            lambda: jnp.linalg.solve(matrix, b),
            lambda: jnp.linalg.slogdet(matrix)[1] + jnp.linalg.inv(definite)[0],
            lambda: lax.linalg.lu(matrix[: rng.integers(2, 5), : rng.integers(2, 5)])[0].sum(0),
            lambda: jnp.linalg.cholesky(definite).sum(1),
            lambda: lax.linalg.triangular_solve(definite, matrix, **sides)[1],
            lambda: root(jnp.stack([definite, matrix])).sum(0),
        ],
    )()


def long_arrays(rng, a, b):
    rows, line = rng.normal(size=(pick(rng, [70, 300]), 4)), jnp.linspace(-1, 1, 90)
    values, mixed = jnp.tanh(rows @ a), jnp.outer(line, b) + a
    return pick(
        rng,
        [
            lambda: values @ rows / len(rows),
            lambda: jnp.digitize(a, np.sort(rows[:, 0])) + values[::-1][3],
            lambda: getattr(jnp, pick(rng, SUMS))(mixed, 0),
            lambda: getattr(jnp, pick(rng, SUMS))(mixed.T.reshape(-1)[5::3] / 2),
            lambda: jnp.concatenate([values, a, line])[jnp.argmax(values) + np.arange(4) * 20],
            lambda: jnp.stack([line * a[0], line**2 * b[1]], 1).max(1).mean(),
            lambda: lax.dynamic_slice(values, (jnp.argmin(values),), (66,)).sum(),
            lambda: lax.scan(lambda total, x: (total / 2 + x, None), a, mixed, reverse=True)[0],
        ],
    )()


KINDS = (
    read,
    write,
    write,
    window,
    move,
    arithmetic,
    arithmetic,
    integers,
    product,
    control,
    library,
    algebra,
    long_arrays,
)


def random_function(seed):
    def fn(*values):
        rng, values = np.random.default_rng(seed), list(values)
        for _ in range(3):
            result = pick(rng, KINDS)(rng, values[-1], pick(rng, values[:2]))
            # Kept bounded and away from ties, where rounding alone would decide.
            values.append(jnp.tanh(jnp.resize(result.astype(float), 4) / 3 + values[-2]))
        return values[2:]

    return fn


def compare(seeds):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 4)), rng.normal(size=(53, 4))

    def batch(fn):
        return jax.jit(jax.vmap(jax.vmap(fn, (None, 0)), (0, None)))

    for seed in seeds:
        fn = random_function(seed)
        ours = batch(lambda a, b, fn=fn: in_kernel(lambda: fn(a, b))).trace(a, b)
        assert list(choices(ours.jaxpr.jaxpr)) == [None], f"seed {seed}"
        results = ours.lower().compile()(a, b), batch(fn)(a, b)
        np.testing.assert_allclose(*results, rtol=1e-10, atol=1e-12, err_msg=f"seed {seed}")


def test_some_random_functions():
    compare(range(30))


@pytest.mark.slow
def test_many_random_functions():
    compare(range(100, 300))
