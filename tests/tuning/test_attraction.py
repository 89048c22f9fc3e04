import json

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from oracles import scipy_loop
from regions import pendulum, tracking

import fesjax as fes
from fesjax.cli import main

AXES = {"x0[0]": np.linspace(-2, 2, 6), "x0[1]": np.linspace(-2, 2, 5)}


def two_wells(unit=1.0, **options):
    def rates(x, u, w):
        return jnp.array(
            [x[1] * unit**2, (x[0] / unit - (x[0] / unit) ** 3 + u[0] + w[0]) / unit - 0.5 * x[1]]
        )

    plant = fes.Plant(rates, lambda x, w: x[:1] / unit, nx=2, nu=1, nw=1)
    return tracking(
        plant, 1.05, [[0.4]], 0.8, 2.0, fes.Box(-0.2, 0.2), x0=[unit, 0], u0=0.1, **options
    )


def by_scipy(start):
    x, _ = scipy_loop(
        lambda x, u, w: [x[1], x[0] - x[0] ** 3 + u[0] - 0.5 * x[1]],
        lambda x, w: x[:1],
        lambda u, y, t: np.clip(u - 0.32 * (y - 1.05), -0.2, 0.2),
        *(start, [0.1], 2.0, 20),
    )
    assert abs(x[-1, 0]) > 0.8
    return x[-1, 0] > 0


def test_two_wells_agree_with_scipy_start_by_start():
    grid = fes.region_of_attraction(two_wells(), AXES, steps=120)
    expected = np.array([[by_scipy([a, b]) for b in AXES["x0[1]"]] for a in AXES["x0[0]"]])
    np.testing.assert_array_equal(grid.returns, expected)
    assert 0.2 < expected.mean() < 0.8 and grid.attrs["x"] == pytest.approx([1.05, 0])

    (left, right), (low, high) = (grid[name].proven for name in AXES)
    assert left < 0.95 and high > 0.1 and by_scipy([left, low]) and by_scipy([right, high])
    legend = fes.plot.region_of_attraction(grid).axes[0].get_legend()
    assert [own.get_text() for own in legend.get_texts()] == [
        "does not return",
        "returns",
        "proven",
        "point of rest",
    ]
    plt.close("all")

    for steps in 4, 12, 24, 48:  # a short run may not know, but is never wrong
        short = fes.region_of_attraction(two_wells(), AXES, steps=steps, prove=False).returns.values
        assert np.all(np.isnan(short) | (short == expected)) and (
            steps > 12 or np.isnan(short).all()
        )


@pytest.mark.slow
def test_units_and_moving_signals_change_nothing():
    plain = fes.region_of_attraction(two_wells(), AXES, duration=240).returns.values
    axes = {"x0[0]": AXES["x0[0]"] * 1e6, "x0[1]": AXES["x0[1]"] / 1e6}
    np.testing.assert_array_equal(
        fes.region_of_attraction(two_wells(1e6), axes, 120).returns, plain
    )
    waves = two_wells(disturbance=fes.signals.Sine(1e-3, 7.0), noise=fes.signals.Noise(1e-3, 2.0))
    grid = fes.region_of_attraction(waves, AXES, 120)
    np.testing.assert_array_equal(grid.returns, plain)
    assert "no bound on the noise" in grid.unproven


@pytest.mark.slow
def test_overflows_cycles_and_slipping_poles_do_not_return():
    def returns(f, starts, nx=1):
        plant = fes.Plant(f, lambda x, w: x[:1], nx=nx, nu=1)
        loop = fes.ClosedLoop(
            plant, fes.ProximalGradient(fes.NLP(lambda y, u: u @ u), [[1]], 0.25), 0.7
        )
        return fes.region_of_attraction(
            loop, {"x0[0]": starts}, 400, prove=False
        ).returns.values.tolist()

    def rings(x, u, w):  # stable at the radii 0 and 2, and unstable at 1
        return jnp.array([x[1], -x[0]]) - 0.1 * (x @ x - 1) * (x @ x - 4) * x + u

    assert returns(lambda x, u, w: x**2 - x + u, [-3, 0, 0.99, 1, 1.01]) == [1, 1, 1, 0, 0]
    assert returns(rings, [0.5, 0.99, 1.01, 3], nx=2) == [1, 1, 0, 0]
    slipping = fes.region_of_attraction(pendulum(damping=0.15, tau=9.0), {"x0[1]": [0.0, 6.0]}, 400)
    assert slipping.returns.values.tolist() == [1, 0]


@pytest.mark.slow
def test_neither_windup_nor_a_biased_sensor_is_another_point_of_rest():
    plant = fes.Plant(lambda x, u, w: u - x - 0.1 * x**3, lambda x, w: x, nx=1, nu=1)
    problem = fes.NLP(lambda y, u: ((u - 0.5) ** 2).sum(), fes.Box(0, 1), fes.Box(upper=0.05))
    loop = fes.ClosedLoop(plant, fes.PrimalDual(problem, [[1.0]], 0.2, 0.5), 0.5)
    found = [
        fes.region_of_attraction(loop, {"x0": [10, 30]}, n, prove=False).returns.values
        for n in (60, 80, 100, 2000)
    ]
    assert not np.any(np.equal(found, 0)) and found[-1].tolist() == [1, 1]
    biased = fes.region_of_attraction(pendulum(noise=0.1), {"x0[0]": [0.3, 0.5]}, 100)
    assert biased.returns.values.tolist() == [1, 1]


def test_only_starts_may_vary():
    with pytest.raises(ValueError, match="must be starts.*'tau'"):
        fes.region_of_attraction(pendulum(), {"tau": [1, 2]}, 10)
    with pytest.raises(ValueError, match="steps or duration"):
        fes.region_of_attraction(pendulum(), {"u0": [0, 1]})


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    (tmp_path / "study.py").write_text(
        "import regions\n\ndef loop():\n    return regions.pendulum()\n"
    )
    command = ["certify", f"{tmp_path}/study.py:loop", "--out", str(tmp_path), "--overwrite"]
    assert (
        main(
            [
                *command,
                "tau=3,5",
                "--starts",
                "[[0.4, 0, 0.45], [0.6, 0, 0.5]]",
                "--disturbance-bound",
                "0.02",
            ]
        )
        == 0
    )
    summary = json.loads((tmp_path / "certify.json").read_text())
    own = fes.certify(
        pendulum(), starts=fes.Box([0.4, 0, 0.45], [0.6, 0, 0.5]), disturbance_bound=0.02
    )
    assert summary["covers_loop"] and summary["always"]["upper"] == own.always.upper.tolist()
    assert (
        xr.load_dataset(tmp_path / "certify.nc").proven_size[1]
        == fes.certify(pendulum(), disturbance_bound=0.02).size
    )

    assert main([*command, "x0[1]=0,3", "u0=0.4,0.5", "x0[0]=0.5", "--steps", "100"]) == 0
    assert "of 4 starts, 2 return, 2 do not" in capsys.readouterr().out
    assert (tmp_path / "certify.png").read_bytes().startswith(b"\x89PNG")
    assert (
        main([*command, "--starts", "[-3, 3]"]) == 1 and main([*command, "--starts", "wide"]) == 2
    )
