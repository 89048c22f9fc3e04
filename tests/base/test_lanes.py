"""Functions written out in scalars give what JAX gives for them as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from fesjax._compile import devices, kernels, programs
from fesjax._compile.lanes.known import ELEMENTWISE
from fesjax._compile.lanes.rows import in_lanes

TABLE = np.linspace(-1, 1, 200)


def moves(a, v):
    first, rest = jnp.split(v, [1])
    pieces = a.T[::-1], jnp.tile(v, 2)[1::2], jnp.pad(rest, (2, 1), constant_values=first[0])
    return pieces, jnp.stack(jnp.unstack(a, axis=1), 1), a.reshape(3, 2, order="F"), jnp.roll(v, 1)


def indexing(a, v):
    known = a[[1, 0], [2, 2]], v.at[np.array([2, 0])].set(a[0, :2]), a.at[1, ::2].add(v[:2])
    twice, outside = v.at[np.array([0, 0])].add(1.0)[0], v.at[np.array([1, 7])].get(fill_value=9)
    return known, outside, v[jnp.argmax(a[0])], jnp.asarray(TABLE)[(v[0] > 0) * 150], twice * 0


def indexing_in_range(a, v):
    known, _, *rest = indexing(a, v)
    return known, rest[:2]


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


@pytest.mark.parametrize(
    ("fn", "written_out"),
    [
        (moves, True),
        (indexing_in_range, True),
        (indexing, None),
        (sums, True),
        (functions, True),
        (loops, True),
        (noise, True),
        (library, False),
    ],
)
def test_a_batch_in_lanes_equals_the_plain_batch(fn, written_out):
    rng = np.random.default_rng(0)
    a, v = rng.normal(size=(3, 2, 3)), rng.normal(size=(131, 3))

    def batch(fn):
        return jax.jit(jax.vmap(jax.vmap(fn, (None, 0)), (0, None)))

    ours = batch(lambda a, v: in_lanes(lambda: fn(a, v)))
    assert written_out in (None, "lanes[" in str(ours.trace(a, v).jaxpr))
    for own, plain in zip(*map(jax.tree.leaves, (ours(a, v), batch(fn)(a, v))), strict=True):
        assert (own.shape, own.dtype) == (plain.shape, plain.dtype)
        np.testing.assert_allclose(own, plain, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("trips", [0, 1, 2, 7])
@pytest.mark.parametrize("shape", [(), (1,), (5, 7), (2, 3, 50)])
def test_a_short_loop_takes_each_trip_once_in_any_batch(trips, shape):
    def run(x, trips):
        return in_lanes(lambda: lax.fori_loop(0, trips, lambda k, x: 2 * x + k, x))

    for _ in shape:
        run = jax.vmap(run, (0, None))
    x = np.arange(np.prod(shape), dtype=float).reshape(shape)
    np.testing.assert_array_equal(jax.jit(run)(x, trips), 2**trips * (x + 1) - trips - 1)


def test_the_names_of_the_operations_are_jaxs():
    known = {own.name for own in vars(lax).values() if type(own) is type(lax.add_p)}
    assert ELEMENTWISE - known <= {"add_any"}


def test_an_option_that_xla_does_not_know_is_dropped():
    lowered = jax.jit(lambda x: x + 1).lower(1.0)
    assert programs._compile(lowered, {"xla_cpu_no_such_option": 1})(1.0) == 2


def test_this_version_of_xla_is_listed():
    # If not, large sweeps are several times slower. Run the tests and benchmarks with it listed.
    assert devices.device_plan().takes_hints


def test_an_untested_version_gets_no_hints(monkeypatch):
    monkeypatch.setattr(devices, "VERSIONS_THAT_TAKE_HINTS", ())
    run = jax.jit(lambda x: kernels.as_one_kernel(jnp.sin, in_lanes(lambda: x + 1)))
    assert "xla_cpu" not in run.lower(1.0).as_text() and run(1.0) == pytest.approx(np.sin(2))
    assert not devices.device_plan().compiler_options(devices.Effort.FULL)


def test_a_kernel_takes_constant_repeated_and_unused_arguments():
    def doubled(x, count, same, unused):
        return lax.fori_loop(0, count, lambda _, x: x + x + 0 * same, x)

    def twice(x):
        def step(_, x):
            return kernels.as_one_kernel(doubled, x, jnp.int32(3), x, jnp.ones(2))

        return lax.fori_loop(0, 2, step, x)

    assert jax.jit(twice)(np.ones(3)).tolist() == [64] * 3
