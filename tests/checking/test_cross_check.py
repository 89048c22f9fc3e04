"""`cross_check` passes what is sound, and finds each planted fault in its own row."""

import jax
import jax.numpy as jnp
import pytest
from oracles import lag, regulated, spring_plant

import fesjax as fes
from fesjax.cli import main
from fesjax.scenarios._catalogue import CATALOGUE


def failures(report):
    return {check.name for check in report.checks if check.passed is False}


@jax.custom_jvp
def valve(u):
    return jnp.tanh(u)


valve.defjvp(lambda primals, tangents: (valve(*primals), tangents[0] * jnp.cos(primals[0]) / 2))


def test_a_wrong_derivative_rule_in_the_plant():
    plant = fes.Plant(lambda x, u, w: 2 * valve(u) - x, lambda x, w: x, nx=1, nu=1)
    report = fes.cross_check(regulated(plant, [[1]], 0.3))
    assert {"derivatives", "sensitivity"} <= failures(report) and report["run"].passed
    assert "the rate of x in u" in report["derivatives"].note and "FAILED" in str(report)
    assert not report


def test_a_wrong_derivative_rule_in_the_cost():
    problem = fes.NLP(lambda y, u: ((y - 1) ** 2 + 0.3 * valve(u)).sum())
    report = fes.cross_check(fes.ClosedLoop(lag(), fes.ProximalGradient(problem, [[1]], 0.2), 2.0))
    assert failures(report) == {"derivatives"} and "the cost in u" in report["derivatives"].note


@pytest.mark.slow
def test_a_missed_pulse():
    def pulse(t):
        # Within a loop, the trace does not show when it comes.
        return jax.lax.fori_loop(0, 1, lambda _, w: 50.0 * (jnp.abs(t - 4.713) < 0.002), 0.0)

    denied = fes.signals.Function(pulse, jumps=[0])
    report = fes.cross_check(regulated(spring_plant(), [[1]], 0.2, disturbance=denied), 4)
    assert failures(report) == {"run"} and "at t = 6. w may have a pulse" in report["run"].note
    declared = fes.signals.Function(pulse, jumps=[4.711, 4.715])
    assert fes.cross_check(regulated(spring_plant(), [[1]], 0.2, disturbance=declared), 4).passed


@pytest.mark.parametrize(("rtol", "cause"), [(None, "INACCURATE"), (10.0, "too coarse")])
@pytest.mark.slow
def test_too_few_fixed_steps(rtol, cause):
    coarse = fes.integrators.FixedStep(2, rtol=rtol)
    report = fes.cross_check(regulated(spring_plant(), [[1]], 0.2, integrator=coarse))
    assert not report["run"].passed and cause in report["run"].note


def test_a_run_that_does_not_do_what_the_radius_promises():
    plant = fes.StaticPlant(lambda u, w: 1 + u + 4 * (u - u.clip(-0.2, 0.2)), nu=1)
    report = fes.cross_check(regulated(plant, [[1]], 0.8, limit=2.0, u0=2.0))
    assert failures(report) == {"equilibrium"} and report["radius"].passed


@pytest.mark.slow
def test_a_radius_and_a_fast_path_that_are_off(monkeypatch):
    from fesjax.analysis import _linearisation, _measure

    modulus, kernel = _linearisation.largest_modulus, _measure.in_kernel

    def spoiled(fn):
        values, status = kernel(fn)
        return {name: 1.001 * value for name, value in values.items()}, status

    monkeypatch.setattr(_linearisation, "largest_modulus", lambda matrix: 0.99 * modulus(matrix))
    monkeypatch.setattr(_measure, "in_kernel", spoiled)
    fes._compile.programs.forget_programs()
    try:
        assert failures(fes.cross_check(regulated(lag(2), gamma=0.2))) == {"radius", "sweep"}
    finally:
        fes._compile.programs.forget_programs()


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "second"), [(1e-9, 1e6), (1e9, 1e-6)])
def test_a_delayed_noisy_unstable_loop_passes_in_any_units(unit, second):
    def rates(x, u, w):
        return jnp.array([x[1] * unit, u[0] + w[0] - jnp.sinh(x[0] / unit) - x[1]]) / second

    plant = fes.Plant(rates, lambda x, w: x[:1] / unit, nx=2, nu=1, nw=1)
    options = {"delay": 2.6 * second, "noise": fes.signals.Noise(0.01, second)}
    options["disturbance"] = fes.signals.Step(7.3 * second)
    for gamma, applied in (0.2, 7), (2.0, 6):
        report = fes.cross_check(regulated(plant, [[1]], gamma, 2 * second, **options))
        assert report.passed and sum(check.passed or 0 for check in report.checks) == applied, (
            report
        )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "siso")) for name in CATALOGUE]
)
def test_every_scenario_passes(name, tmp_path, capsys):
    assert main(["cross-check", name, "--out", str(tmp_path), "--no-cache"]) == 0, (
        capsys.readouterr().out
    )
    assert capsys.readouterr().out.count("passed") >= 5 and (tmp_path / "cross-check.json").exists()


@pytest.mark.slow
def test_single_precision_passes():
    with jax.enable_x64(False):
        assert (report := fes.cross_check(regulated(spring_plant(), [[1]], 0.3, 4.0))).passed, (
            report
        )
