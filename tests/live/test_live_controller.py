"""A live controller against `simulate`, and under the faults of a rig."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from controlled import LOOPS
from scipy.integrate import solve_ivp

import fesjax as fes
from fesjax import Status, live

HERE = Path(__file__).parent
LONG = (
    "Thermostat",
    "ForwardBackward",
    "DistributedForwardBackward",
    "BestResponse",
    "SafeGradient",
    "Governor",
    "JosephyNewton",
)
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in LOOPS]


class BySciPy:
    def __init__(self, loop):
        plant, self.loop, self.x = loop.plant, loop, np.array(loop.x0)
        self.w = lambda t: jnp.broadcast_to(loop.disturbance(t), plant.nw)
        self.rate = jax.jit(lambda t, x, u: plant.dynamics(x, u, self.w(t)))

    def __call__(self, u, t0, t1):
        options = {"args": (u,), "rtol": 1e-11, "atol": 1e-12}
        self.x = solve_ivp(self.rate, (t0, t1), self.x, "DOP853", **options).y[:, -1]
        return self.loop.plant.readout(self.x, u, self.w(t1))


def started(name):
    loop = LOOPS[name]()
    if name != "Thermostat" and not np.any(loop.u0):
        loop = loop.replace({"u0": 0.1, "x0": loop.plant.steady_state(0.1, loop.disturbance(0.0))})
    return loop


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("name", NAMES)
def test_a_run_against_scipy_is_the_simulated_one_across_a_save(name, tmp_path):
    loop, file = started(name), tmp_path / "state"
    tau, simulator, expected = float(loop.tau), BySciPy(loop), fes.simulate(loop, 10)
    controller = live.Controller(loop.controller, loop.u0, tau=tau)
    first = live.run(simulator, controller, tau, 4)
    controller.save(file)
    second = live.run(simulator, live.Controller.load(loop.controller, file), tau, 6)
    assert np.ptp(expected.u, axis=0).max() > 0 or name == "Thermostat"
    assert second.status == Status(expected.status) and second.t.tolist() == expected.t[4:].tolist()
    assert_close(np.r_[first.u, second.u[1:]], expected.u)
    assert_close(np.r_[first.y[1:], second.y[1:]], expected.y[1:])


def in_a_new_process(code):
    path = os.pathsep.join([str(HERE), str(HERE.parent)])
    start = "import fesjax as fes; fes.configure(cache=False); from test_live_controller import *\n"
    command, environment = [sys.executable, "-c", start + code], os.environ | {"PYTHONPATH": path}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def save_for_ever(folder):
    """Each controller goes on from its file, on the simulated measurements, and saves each step."""
    loops = {name: started(name) for name in LOOPS}
    measured = {name: fes.simulate(loop, 60).y for name, loop in loops.items()}
    loaded = {
        n: live.Controller.load(loop.controller, Path(folder, n)) for n, loop in loops.items()
    }
    for k in range(4, 10**6):
        for name, controller in loaded.items():
            if k <= 50:
                controller.step(measured[name][k])
            controller.save(Path(folder, name))
        print(k, flush=True)


@pytest.mark.slow
def test_every_controller_goes_on_in_a_new_process_that_is_killed_while_it_saves(tmp_path):
    loops = {name: started(name) for name in LOOPS}
    runs = {name: fes.simulate(loop, 60) for name, loop in loops.items()}
    for name, loop in loops.items():
        controller = live.Controller(loop.controller, loop.u0, tau=float(loop.tau))
        live.run(BySciPy(loop), controller, float(loop.tau), 3)
        controller.save(tmp_path / name)
    with in_a_new_process(f"save_for_ever({str(tmp_path)!r})") as process:
        assert [process.stdout.readline() for _ in range(3)][-1] == "6\n"
        while True:  # until it has been caught with a file half written
            process.send_signal(signal.SIGSTOP)
            time.sleep(0.01)
            if list(tmp_path.glob(".*.partial")):
                break
            process.send_signal(signal.SIGCONT)
            time.sleep(0.001)
        process.kill()
    for name, loop in loops.items():
        controller, run = live.Controller.load(loop.controller, tmp_path / name), runs[name]
        k = round(controller.t / float(loop.tau))
        assert k >= 6
        assert_close([controller.step(y) for y in run.y[k + 1 :]], run.u[k + 1 :])


def cost(y, u):
    return 0.5 * ((y - 2) ** 2).sum()


def limited(gamma=0.2, cost=cost):
    problem = fes.NLP(cost, fes.Box(0, 3), outputs=fes.Box(upper=1.0))
    return fes.PrimalDual(problem, [[1.0]], gamma, 0.3)


def settled(controller=None):
    rig = live.Controller(controller or limited(), [0.0])
    for _ in range(300):
        rig.step(rig.input)
    return rig


@pytest.mark.parametrize("missing", [None, [np.nan], np.inf, np.ma.array([0.5], mask=True)])
def test_a_missing_measurement_changes_nothing(missing):
    rigs = [live.Controller(limited(), [1.5]) for _ in range(2)]
    held = [rig.step([1.5]) for rig in rigs][0]
    assert rigs[0].step(missing) == held and rigs[0].status == Status.MISSED
    assert rigs[0].step([1.2]) == rigs[1].step([1.2]) and rigs[0].status == Status.OK
    assert jax.tree.all(jax.tree.map(np.array_equal, *(rig.state for rig in rigs)))


def test_an_override_winds_nothing_up():
    rig = settled()
    before = rig.state
    for _ in range(50):
        asked = rig.step([2.0], applied=[2.0])
    assert rig.status == Status.OVERRIDDEN and asked == pytest.approx(2 - 0.2 * (1 + 0.3))
    others = [jax.tree.leaves(rig.controller.with_input(s, [0.0])) for s in (before, rig.state)]
    assert all(map(np.array_equal, *others))
    inputs = [rig.step(rig.input, applied=np.float32(rig.input)) for _ in range(300)]
    assert rig.status == Status.OK and min(inputs) > 0.6 and inputs[-1] == pytest.approx(1)


def test_an_actuators_resolution_is_no_override():
    rig = live.Controller(limited(), [0.123], tolerance=0.006)
    rig.step([0.1], applied=[0.12])
    assert rig.status == Status.OK and rig.input == pytest.approx(0.123 + 0.2 * 1.9)


@pytest.mark.parametrize("tau", [None, 2.0])
@pytest.mark.slow
def test_a_governors_model_runs_on_through_gaps_and_overrides(tau):
    loop = fes.scenarios.siso(tau=2.0)
    governor = fes.Governor(loop.controller, loop.plant, fes.Box(upper=1.05), 0.01, max_rows=2000)
    rig, plant, statuses = live.Controller(governor, [0.0], tau=tau), BySciPy(loop), []
    for k in range(1, 14):
        applied = rig.input * (0.9 if k == 5 else 1)
        y = plant(applied, 2.0 * k - 2, 2.0 * k)
        rig.step(None if k in (2, 3) else y, 2.0 * k, applied)
        statuses.append(rig.status.name)
        np.testing.assert_allclose(rig.state.x, plant.x, atol=1e-9)
    assert statuses == ["OK", "MISSED", "MISSED", "OK", "OVERRIDDEN", *["OK"] * 8]


def test_a_failed_step_keeps_the_last_good_input():
    problem = fes.NLP(lambda y, u: (y * jnp.sqrt(y)).sum())
    rig = live.Controller(fes.ProximalGradient(problem, [[1.0]], 0.1), [1.0])
    assert rig.step([-1.0]) == 1 and rig.status == Status.NONFINITE
    assert rig.step([4.0]) == pytest.approx(0.7) and rig.status == Status.OK
    target = fes.signals.Samples([0.0, 2.0], [1.0, 3.0], after="error")
    problem = fes.NLP(fes.Parametric(lambda y, u, r: 0.5 * ((y - r) ** 2).sum(), r=target))
    rig = live.Controller(fes.ProximalGradient(problem, [[1.0]], 1.0), [0.0])
    assert rig.step([0.0], 2.0) == 3 and rig.step([0.0], 2.5) == 3
    assert rig.status == Status.PAST_DATA
    with pytest.raises(ValueError, match="depends on the time"):
        rig.step([0.0])


def test_a_bare_controller_says_that_its_input_is_lost():
    controller = limited()
    state = controller.init([0.5])
    assert controller.status(state) is Status.OK
    assert controller.status(controller.step(state, [np.nan])) is Status.NONFINITE


def test_steps_compile_nothing_and_keep_the_values_of_the_build(compiled):
    target = [2.0]
    rig = live.Controller(limited(cost=lambda y, u: 0.5 * ((y - target[0]) ** 2).sum()), [0.0])
    compiled.clear()
    target[0] = 5.0
    assert rig.step(np.zeros(1, np.float32)) == pytest.approx(0.4)
    assert rig.step(0, applied=0) == pytest.approx(0.4) and not compiled.traced


class Jumpy(fes.AbstractController):
    """Its input is computed, and its state holds a random key."""

    def init(self, u0):
        return {"log": jnp.log(u0), "key": jax.random.key(1)}

    def step(self, state, y, t=0.0):
        key, drawn = jax.random.split(state["key"])
        return {"log": state["log"] - 0.1 * y.sum() * jax.random.uniform(drawn), "key": key}

    def input(self, state):
        return jnp.exp(state["log"])


def test_a_controller_of_ones_own(tmp_path):
    rig = live.Controller(Jumpy(), [1.0])
    assert rig.step(None) == 1 and rig.status == Status.MISSED
    rig.step([1.0, 2.0])
    rig.save(tmp_path / "state")
    assert live.Controller.load(Jumpy(), tmp_path / "state").step([1, 1]) == rig.step([1, 1]) < 1
    with pytest.raises(TypeError, match="with_input"):
        rig.step([1, 1], applied=[0.5])
    with pytest.raises(ValueError, match=r"y must have shape \(2,\)"):
        rig.step([1.0])


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: fes.ProximalGradient(fes.NLP(cost), [[1.0]], 0.2), "of a PrimalDual, and not"),
        (lambda: limited(gamma=0.21), "gamma differs"),
        (lambda: limited(cost=lambda y, u: 0.5 * ((y - 2.1) ** 2).sum()), "other steps"),
        (lambda: fes.PrimalDual(limited().problem, [[1.0], [1.0]], 0.2, 0.3), "shape|size"),
    ],
)
def test_another_controllers_state_is_refused(other, cause, tmp_path):
    settled().save(file := tmp_path / "state.npz")
    with pytest.raises(ValueError, match=cause):
        live.Controller.load(other(), file)
    assert live.Controller.load(limited(0.21), file, retuned=True).input == pytest.approx(1)


class Capped(fes.AbstractController):
    """Its cap is no field, and no trial step comes near it."""

    cap = 1e6

    def init(self, u0):
        return u0

    def step(self, state, y, t=0.0):
        return jnp.minimum(state - 0.1 * y, Capped.cap)

    def input(self, state):
        return state


def test_a_difference_that_no_trial_step_shows_is_refused(tmp_path, monkeypatch):
    def heater(target):
        problem = fes.NLP(lambda y, u: ((y - target) ** 2).sum(), fes.Box(0, 5))
        return fes.ProximalGradient(problem, [[100.0]], 1e-3)

    rig, file = live.Controller(heater(500.0), [5.0]), tmp_path / "state"
    rig.step([20.0])
    rig.save(file)
    live.Controller(Capped(), [0.0], ny=1).save(own := tmp_path / "own")
    monkeypatch.setattr(Capped, "cap", 2e6)
    with pytest.raises(ValueError, match="computes something else"):
        live.Controller.load(Capped(), own)
    monkeypatch.setattr("fesjax.live._identity.environment", lambda: {"build": "a later one"})
    assert live.Controller.load(heater(500.0), file).input == 5
    with pytest.raises(ValueError, match="other values"):
        live.Controller.load(heater(501.0), file)


@pytest.mark.slow
def test_gains_that_were_defaults_may_be_written_out(tmp_path):
    game = fes.Game(lambda y, u, i: (u[0] - i) ** 2, coupling=fes.Polyhedron([1, 1], 1), players=2)
    chosen = fes.ForwardBackward(game, np.eye(2))
    live.Controller(chosen, [0.0, 0.0]).save(file := tmp_path / "state")
    written = fes.ForwardBackward(game, np.eye(2), chosen.gamma, chosen.gamma_c)
    assert live.Controller.load(written, file).step([0, 0]).any()


def test_the_state_of_players_on_another_graph_is_refused(tmp_path):
    def on(edges):
        limit = fes.Polyhedron(np.ones(3), 3.0)
        game = fes.Game(lambda y, u, i: (u[0] - 1 - i) ** 2, coupling=limit, players=3)
        return fes.DistributedForwardBackward(game, np.ones((1, 3)), edges, 0.1, 0.1, 0.1)

    rig = live.Controller(on([(0, 1), (1, 2)]), np.zeros(3))
    for _ in range(200):
        rig.step(rig.input.sum())
    rig.save(file := tmp_path / "state.npz")
    assert live.Controller.load(on([(2, 1), (1, 0)]), file).input.tolist() == rig.input.tolist()
    with pytest.raises(ValueError, match="other steps"):
        live.Controller.load(on([(0, 1), (0, 2)]), file)


def test_a_state_of_format_1_loads():
    rig = live.Controller.load(limited(), HERE / "format-1.npz")
    assert (rig.t, rig.tau, rig.status) == (150.0, 0.5, Status.OK)
    assert rig.step([1.0]) == pytest.approx(1)  # which needs the multiplier


def test_a_governors_state_of_format_1_loads():
    problem = fes.NLP(lambda y, u: ((y - 1) ** 2).sum(), fes.Box(-2, 2))
    plant, file = fes.LinearPlant([[-1.0]], [[1.0]], [[1.0]]), HERE / "governor-a9cf48a.npz"
    governor = fes.Governor(fes.ProximalGradient(problem, [[1.0]], 0.2), plant, fes.Box(-1, 0.8))
    y = 0.4 * (1 - np.exp(-1))
    assert live.Controller.load(governor, file).step([y]) == pytest.approx(0.4 + 0.4 * (1 - y))


def test_a_damaged_or_newer_file_is_refused_and_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    rig, file = settled(), tmp_path / "state"
    rig.save(file)
    good, arrays = file.read_bytes(), dict(np.load(file))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(os, "fsync", lambda descriptor: 1 / 0)
        live.Controller(limited(), [0.0]).save(file)
    assert file.read_bytes() == good and list(tmp_path.iterdir()) == [file]
    file.write_bytes(good[: len(good) // 2])
    with pytest.raises(ValueError, match="cannot be read"):
        live.Controller.load(limited(), file)
    header = json.loads(arrays["header"].item()) | {"fesjax_format": 2}
    for change, cause in ({"header": json.dumps(header)}, "newer"), ({"report": [{}]}, "pickle"):
        np.savez(tmp_path / "other.npz", **arrays | change)
        with pytest.raises(ValueError, match=cause):
            live.Controller.load(limited(), tmp_path / "other.npz")


@pytest.mark.parametrize("error", [RuntimeError("The rig has tripped."), KeyboardInterrupt()])
def test_a_run_that_ends_early_keeps_its_samples(error, tmp_path):
    def rig(u, t0, t1):
        if t1 > 4:
            raise error
        return None if t1 == 2 else u

    with pytest.warns(UserWarning, match="after t = 4"):
        record = live.run(rig, limited(), 1.0, 10, names={"y": "level [m]"})
    assert record.status == Status.INTERRUPTED and record.error is error
    assert record.statuses.tolist() == [0, 0, Status.MISSED, 0, 0]
    np.testing.assert_allclose(record.y[:, 0], [np.nan, 0, np.nan, 0.4, 0.72])
    assert record.plot().axes[0].get_ylabel() == "output [m]"
    record.to_xarray().to_netcdf(tmp_path / "run.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc").u, record.to_xarray().u)
    with pytest.raises(type(error)):
        live.run(rig, limited(), 5.0, 10)
