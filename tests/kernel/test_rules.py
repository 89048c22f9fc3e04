"""Functions give in the kernel what JAX gives for them as they are, at the edges too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend import core

from fesjax._kernel import cpu
from fesjax._kernel.call import choices, in_kernel

TABLE = np.linspace(-1, 1, 200)


def moves(a, v):
    first, rest = jnp.split(v, [1])
    pieces = a.T[::-1], jnp.tile(v, 2)[1::2], jnp.pad(rest, (2, 1), constant_values=first[0])
    return pieces, jnp.stack(jnp.unstack(a, axis=1), 1), a.reshape(3, 2, order="F"), jnp.roll(v, 1)


def indexing(a, v):
    known = a[[1, 0], [2, 2]], v.at[np.array([2, 0])].set(a[0, :2]), a.at[1, ::2].add(v[:2])
    twice, outside = v.at[np.array([0, 0])].add(1.0)[0], v.at[np.array([1, 7])].get(fill_value=9)
    return known, outside, v[jnp.argmax(a[0])], jnp.asarray(TABLE)[(v[0] > 0) * 150], twice


def sums(a, v):
    products = a @ v, a.T @ a, jnp.einsum("ij,ij->j", a, a), v[:0] @ v[:0]
    return products, a.sum(0), a.prod(1), a.max(), v.min(), (a > 0).any(1), (a > 0).sum()


def functions(a, v):
    small = jnp.tanh(v)
    smooth = jnp.sin(v), jnp.expm1(v), jnp.arcsin(small), jax.nn.sigmoid(v), 2**v, v**3, v % 0.3
    return (
        smooth,
        jnp.clip(a, -0.5, v**2),
        jnp.round(5 * v).astype(int) // 2,
        jnp.log(v),
        1 / (0 * v),
    )


def loops(a, v):
    def halve(carry):
        return carry[0] + 1, carry[1] / 2

    def accumulate(total, row):
        return total * 0.5 + row, total[0]

    count, _ = lax.while_loop(lambda carry: jnp.abs(carry[1]).max() > 0.01, halve, (0, v))
    swapped = lax.fori_loop(0, count, lambda _, pair: (pair[1], pair[0] + 1), (v[0], v[1]))
    branch = lax.cond(v[0] > 0, lambda: a[0], lambda: -v)
    return count, swapped, lax.scan(accumulate, v, a, reverse=True), branch


def noise(a, v):
    key = jax.random.fold_in(jax.random.key(3), (10 * jnp.abs(v[0])).astype(jnp.int32))
    return a[0] + jax.random.normal(key, (3,))


def library(a, v):
    return jnp.sort(v), jnp.linalg.solve(a.T @ a + jnp.eye(3), v)


def keys(a, v):
    def draw(key, _):
        key, own = jax.random.split(key)
        return key, jax.random.bits(own, (2,), jnp.uint8)

    key, drawn = lax.scan(draw, jax.random.key(jnp.argmax(v)), length=3)
    return jax.random.key_data(key), drawn


def batch(fn):
    return jax.jit(jax.vmap(jax.vmap(fn, (None, 0)), (0, None)))


def both(fn, a, b):
    """The leaves of `fn` on each pair, from the kernel and from `vmap`."""
    ours = batch(lambda a, b: in_kernel(lambda: fn(a, b))).trace(a, b)
    assert list(choices(ours.jaxpr.jaxpr)) == [None]
    results = ours.lower().compile()(a, b), batch(fn)(a, b)
    pairs = list(zip(*map(jax.tree.leaves, results), strict=True))
    assert all((own.shape, own.dtype) == (plain.shape, plain.dtype) for own, plain in pairs)
    return pairs


def arguments():
    rng = np.random.default_rng(0)
    return rng.normal(size=(3, 2, 3)), rng.normal(size=(131, 3))


@pytest.mark.parametrize("fn", [moves, indexing, sums, functions, loops, noise, keys, library])
def test_a_batch_in_the_kernel_equals_the_plain_batch(fn):
    for own, plain in both(fn, *arguments()):
        np.testing.assert_allclose(own, plain, rtol=1e-12, atol=1e-14)


def test_the_width_changes_no_bit(monkeypatch):
    def everything(a, v):
        return in_kernel(lambda: (sums(a, v), functions(a, v), loops(a, v), library(a, v)))

    results = []
    for vectors in (1, 1), (2, 1), (4, 3), (8, 2):
        monkeypatch.setattr(cpu, "vectors_for", lambda grid, columns, own=vectors: own)
        results.append(jax.tree.leaves(batch(lambda a, v: everything(a, v))(*arguments())))
    for first, *others in zip(*results, strict=True):
        for other in others:
            np.testing.assert_array_equal(other, first)


UNARY = """abs acos acosh asin asinh atan atanh cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1
    floor is_finite log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"
EDGES = [0, 1e-30, 0.3, 0.5, 1, 2, 2.5, 3, 30.5, 1e12, 1e30, np.inf, np.nan]


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_floats_at_their_edges(dtype, rtol):
    whole = [jnp.int8, jnp.uint8, jnp.int32, jnp.uint32, jnp.int64, bool, jnp.float32]

    def whole_of(x):
        return lax.bitcast_convert_type(x, f"int{8 * x.itemsize}")

    def everything(a, b):
        pair = jnp.stack([a, b, -a])
        return (
            {name: getattr(lax, name)(b) for name in UNARY.split()}
            | {name: getattr(lax, name)(a, b) for name in BINARY.split()}
            | {f"to {kind}": b.astype(kind) for kind in whole}
            | {f"power {n}": b**n for n in (-2, 0, 5)}
            | {"even": jnp.round(b), "relu": 1 / jnp.maximum(b, 0), "clamp": lax.clamp(a, b, a + 1)}
            | {"next": (whole_of(lax.nextafter(a, b)) - whole_of(a)) * ~jnp.isnan(a * 0 + b * 0)}
            | {"places": (pair.argmax(), pair.argmin(), pair.argsort()), "max": pair.max()}
        )

    x = np.array([*EDGES, *(-np.array(EDGES))], dtype)
    names = [path for path, _ in jax.tree.leaves_with_path(jax.eval_shape(everything, x[0], x[0]))]
    for name, (own, plain) in zip(names, both(everything, x, x), strict=True):
        np.testing.assert_allclose(*np.array([own, plain], float), rtol, err_msg=str(name))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint64, np.int64])
def test_integers_at_their_edges(dtype):
    names = """add sub mul div rem max min lt ge shift_left shift_right_logical
        shift_right_arithmetic"""

    def everything(a, b):
        others = lax.sign(b), -b, ~b, jnp.abs(b), b**3, b.astype(float), b.astype(jnp.int16)
        return [getattr(lax, name)(a, b) for name in names.split()], others, jnp.arange(5.0)[b]

    info = np.iinfo(dtype)
    x = np.array([0, 1, 2, 7, 8, 33, 64, info.max, info.max - 1, info.min], dtype)
    for own, plain in both(everything, *[np.r_[x, ~x]] * 2):
        np.testing.assert_array_equal(own, plain)


def test_small_eigenvalues_beside_a_huge_one():
    def values(scale, seed):
        units, drawn = jnp.array([1, scale, 1e-3]), jax.random.uniform(jax.random.key(seed), (3, 3))
        matrix = (drawn @ drawn.T + jnp.eye(3)) * units * units[:, None]
        return in_kernel(lambda: jnp.linalg.eigvalsh(matrix)).prod(), jnp.linalg.det(matrix)

    np.testing.assert_allclose(*batch(values)(10.0 ** np.arange(0, 101, 10), np.arange(9)), 1e-12)


def test_factorisations_fail_as_lapacks_do():
    def factors(a, b):
        matrix = jnp.array([[a, 1.0], [1.0, b]])
        return jnp.linalg.cholesky(matrix), jnp.linalg.solve(matrix, jnp.array([1.0, 2.0]))

    x = np.array([-1.0, 0.0, 1.0, 4.0])
    for own, plain in both(factors, x, x):
        np.testing.assert_allclose(own, plain, 1e-14)
    assert np.isnan(in_kernel(lambda: jnp.linalg.eigvalsh(np.diag([1, np.nan])))).all()


@pytest.mark.parametrize("shape", [(), (1,), (5, 7), (2, 3, 41), (40, 1, 3)])
def test_any_batch_with_operands_along_any_axes(shape):
    def run(*along):
        return in_kernel(lambda: lax.fori_loop(0, sum(along, 2), lambda k, x: 2 * x + k, 1.0))

    for axis in reversed(range(len(shape))):
        run = jax.vmap(run, [0 if own == axis else None for own in range(len(shape))])
    trips = 2 + np.indices(shape).sum(axis=0)
    np.testing.assert_array_equal(
        jax.jit(run)(*map(np.arange, shape)), 2.0 ** (trips + 1) - trips - 1
    )


def test_an_idle_lane_keeps_no_loop_running():
    def halvings(x):
        def count():  # which would never end for the others
            return lax.while_loop(lambda c: c[0] != 1, lambda c: (c[0] // 2, c[1] + 1), (x, 0))[1]

        return in_kernel(lambda: lax.cond(x > 0, count, lambda: -1))

    assert jax.vmap(halvings)(np.array([8, 0, -3, 1, 5])).tolist() == [3, -1, -1, 0, 2]


def test_a_staircase_has_numpys_steps():
    t = np.arange(100) / 10
    steps = jax.vmap(lambda t: in_kernel(lambda: jnp.floor(t / 0.1)))(t)
    np.testing.assert_array_equal(steps, np.floor(t / 0.1))


def test_keys_pass_in_and_out():
    keys = jax.random.split(jax.random.key(0), 5)
    ours = jax.vmap(lambda key: in_kernel(lambda: jax.random.fold_in(key, 3)))(keys)
    assert (ours == jax.vmap(jax.random.fold_in, (0, None))(keys, 3)).all()


def by_callback(x):
    return jax.pure_callback(np.sin, jax.typeof(x), x, vmap_method="expand_dims")


@pytest.mark.parametrize(
    ("fn", "reason"),
    [
        (by_callback, "the operation pure_callback"),
        (lambda x: 1j * x, "type complex128"),
        (lambda x: x.astype(jnp.float16) + 1, "type float16"),
        (lambda x: jax.random.uniform(jax.random.key(0, impl="rbg")) + x, "type key<rbg>"),
        (lambda x: jnp.linalg.matrix_power(np.eye(32) + x, 5).sum(), "over 40,000 operations"),
        (lambda x: np.eye(40) @ (x + np.arange(40)), "where XLA is as fast"),
        (lambda x: jnp.cumsum(x * np.ones(9000))[-1], "shape (9000,)"),
        (lambda x: lax.exp(x, accuracy=lax.AccuracyMode.DEFAULT), "accuracy"),
    ],
)
def test_what_is_not_known_is_left_to_vmap_with_its_reason(fn, reason):
    ours, x = jax.jit(jax.vmap(lambda x: in_kernel(lambda: fn(x)))), np.arange(3.0)
    (given,) = choices(ours.trace(x).jaxpr.jaxpr)
    assert reason in given
    np.testing.assert_allclose(ours(x), jax.vmap(fn)(x), 1e-14)


def test_a_parameter_from_a_later_jax_is_not_ignored():
    later = core.Primitive("add")
    later.def_abstract_eval(lambda a, b, saturating: a)
    traced = jax.make_jaxpr(lambda x: in_kernel(lambda: later.bind(x, x, saturating=True)))(1.0)
    assert "unknown parameter saturating" in next(choices(traced.jaxpr))
