"""The kernel's elementary functions keep their stated errors, against extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from fesjax._kernel.call import in_kernel

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="no extended precision")

COUNT = 200_000


def spread(lowest, highest, seed=0):
    """Of both signs, with exponents of ten between these."""
    rng = np.random.default_rng(seed)
    return rng.choice([-1, 1], COUNT) * 10 ** rng.uniform(lowest, highest, COUNT)


def errors(fn, exact, *args):
    """In units of the last place, where the result is a normal number."""
    ours = np.asarray(jax.jit(jax.vmap(lambda *x: in_kernel(lambda: fn(*x))))(*args))
    with np.errstate(all="ignore"):
        true = exact(*(np.longdouble(x) for x in args))
        rounded, info = true.astype(ours.dtype), np.finfo(ours.dtype)
        is_normal = (np.abs(rounded) >= info.tiny) & (np.abs(rounded) < info.max)
        assert is_normal.mean() > 0.5 and np.all(np.isinf(ours) == np.isinf(rounded))
        return np.where(is_normal, np.abs((ours - true) / np.spacing(rounded)), 0)


SMALL = np.r_[spread(-3, 0.5), spread(-300, 2.9)]
POSITIVE = np.abs(np.r_[spread(-0.4, 0.4), spread(-307, 308), 1 + spread(-16, -1)])
ANGLES = np.r_[SMALL, spread(0, 12), spread(9, 300), np.arange(COUNT) * (np.pi / 2)]


@pytest.mark.parametrize(
    ("name", "x", "ulps"),
    [
        ("exp", np.r_[SMALL, np.linspace(-708, 710, COUNT)], 1.1),
        ("exp2", np.r_[SMALL, np.linspace(-1022, 1025, COUNT)], 1.2),
        ("expm1", np.r_[SMALL, np.linspace(-50, 710, COUNT)], 2.5),
        ("log", POSITIVE, 1.5),
        ("log1p", np.r_[POSITIVE, SMALL[SMALL > -1]], 1.5),
        ("log2", POSITIVE, 3),
        ("tanh", SMALL, 3),
        ("sin", ANGLES, 2),
        ("cos", ANGLES, 2),
        ("tan", ANGLES, 4),
    ],
    ids=lambda own: own if isinstance(own, str) else "",
)
def test_a_function_of_one_number(name, x, ulps):
    fn, exact = getattr(jnp, name), getattr(np, name)
    assert errors(fn, exact, x).max() <= ulps
    single = x[(np.abs(x) > 1e-37) & (np.abs(x) < 1e38)].astype(np.float32)
    assert errors(fn, exact, single).max() <= (2 if name == "log2" else 0.501)


def test_powers():
    x, y = POSITIVE, np.r_[spread(-2, 3.3, 1), spread(-3, 0, 2), spread(0, 16, 3)]
    assert np.all(errors(lax.pow, np.power, x, y) <= 1.5 + np.minimum(np.abs(y), 2100) / 40)
    exact = in_kernel(lambda: jnp.array([2.0, 10.0, -3.0, 9.0]) ** jnp.array([10.0, 3.0, 3.0, 0.5]))
    assert exact.tolist() == [1024, 1000, -27, 3]


def test_the_inverse_of_the_error_function():
    x = np.r_[np.linspace(-1, 1, COUNT)[1:-1], spread(-300, -0.1), 1 - np.abs(spread(-15.9, -1))]
    # SciPy's own is in double precision, and has an error of some ulp too.
    assert errors(lax.erf_inv, lambda x: scipy.special.erfinv(np.float64(x)), x).max() <= 8


def test_noise_has_the_same_numbers_up_to_their_last_bits():
    def draw(index):
        key = jax.random.fold_in(jax.random.key(7), index)
        return jax.random.uniform(key, (3,), jnp.float32), jax.random.normal(key, (3,), jnp.float32)

    indices = np.arange(30_000)
    ours = jax.jit(jax.vmap(lambda index: in_kernel(lambda: draw(index))))(indices)
    plain = jax.jit(jax.vmap(draw))(indices)
    np.testing.assert_array_equal(ours[0], plain[0])
    np.testing.assert_array_max_ulp(*np.array([ours[1], plain[1]]), 8)
