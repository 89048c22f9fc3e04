import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fesjax import signals as s

TIMES = np.linspace(-1, 9, 41)
KNOTS, VALUES = [0, 1, 3], [2.0, 4.0, 1.0]


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (s.Step(2, 1, 3), np.where(TIMES < 2, 1, 3)),
        (s.Ramp(2, start=1, offset=5), 5 + 2 * np.maximum(TIMES - 1, 0)),
        (s.Sine(2, 3, 0.5, 1), 1 + 2 * np.sin(2 * np.pi * TIMES / 3 + 0.5)),
        (s.Samples(KNOTS, VALUES), np.select([TIMES < 1, TIMES < 3], [2, 4], 1)),
        (s.Samples(KNOTS, VALUES, interpolation="linear"), np.interp(TIMES, KNOTS, VALUES)),
        (
            s.Samples(KNOTS, VALUES, interpolation="linear", after="repeat"),
            np.interp(np.maximum(TIMES, 0), KNOTS, VALUES, period=5),
        ),
        (1 - 2 * s.Step(2) + jnp.cos, 1 - 2 * (TIMES >= 2) + np.cos(TIMES)),
        (s.Stack(s.Step(2), [3, 4]), np.c_[TIMES >= 2, 3 + 0 * TIMES, 4 + 0 * TIMES]),
        (s.Sine(period=[2, 5]), np.sin(2 * np.pi * TIMES[:, None] / [2, 5])),
    ],
)
def test_values(signal, expected):
    np.testing.assert_allclose(jax.jit(jax.vmap(signal))(TIMES), expected, atol=1e-13)


@jax.jit
def walk(signal):
    return jax.lax.scan(lambda t, _: (signal.next_jump(t),) * 2, 0.0, length=60)[1]


@given(st.floats(1e-3, 1e3))
def test_each_jump_is_met_once_whatever_the_rounding(period):
    repeated = s.Samples(period * np.arange(3), [0, 1, 2], after="repeat")
    for signal in (s.Noise(1.0, period), repeated):
        np.testing.assert_allclose(walk(signal), period * np.arange(1, 61), rtol=1e-13)


def test_noise_has_its_moments_and_follows_its_seed():
    draw = jax.jit(lambda noise: jax.vmap(noise)(jnp.arange(20000.0)))
    first, again, other = (draw(s.Noise([1, 3], 1, seed=seed, mean=5)) for seed in (1, 1, 2))
    np.testing.assert_allclose([first.mean(0), first.std(0)], [[5, 5], [1, 3]], atol=0.06)
    np.testing.assert_array_equal(first, again)
    assert np.abs(np.corrcoef(np.c_[first, other].T) - np.eye(4)).max() < 0.03


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: s.Samples([0, 2, 2], [1, 2, 3]), r"times must increase, but times\[2\] is 2"),
        (lambda: s.Samples([0, 1], [1, 2, 3]), "one row for each of the 2 times"),
        (lambda: s.Samples([0, 1], [1, np.nan]), r"values\[1\] is nan"),
        (lambda: s.Samples([0], [1], interpolation="liner"), "Did you mean 'linear'"),
        (lambda: s.Sine(period=0), "period must be positive"),
        (lambda: s.Step(1, [1, 2], [1, 2, 3]), r"before has shape \(2,\)"),
        (lambda: s.Noise(1, 1, seed=0.5), "seed must be a whole number"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
