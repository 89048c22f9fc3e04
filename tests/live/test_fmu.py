"""Real FMUs of both versions, built from Python. Each is used in a process of its own."""

import contextlib
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest

import fesjax as fes

SOURCE = """
import math
from {package} import Fmi{v}Causality as Causality, Fmi{v}Slave, Fmi{v}Variability as Variability
from {package} import {real} as Real


class Heater(Fmi{v}Slave):
    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.time = self.power = self.core = self.skin = self.calls = self.first = 0.0
        self.gain, self.trip = 2.0, 1e9
        if {v} == 3:
            self.register_variable(Real("time", causality=Causality.independent))
        self.register_variable(Real("power", causality=Causality.input))
        for name in "skin", "calls", "first":
            self.register_variable(Real(name, causality=Causality.output))
        for name in "gain", "trip":
            kind = dict(causality=Causality.parameter, variability=Variability.tunable)
            self.register_variable(Real(name, **kind))

    def exit_initialization_mode(self):
        self.first = self.power

    def do_step(self, t, h):
        rest, slow, fast = self.gain * self.power, math.exp(-h / 5), math.exp(-h)
        core, skin = self.core - rest, self.skin - rest
        self.core, self.skin = rest + slow * core, rest + fast * skin + 1.25 * (slow - fast) * core
        self.calls += 1
        return t + h <= self.trip
"""

ARRAYS = """
import numpy as np
from pythonfmu3 import Dimension, Float64, Fmi3Causality, Fmi3Slave, Fmi3Variability


class Heater(Fmi3Slave):
    def __init__(self, **keywords):
        super().__init__(**keywords)
        self.time = self.bias = 0.0
        self.power, self.skin, self.gain = np.zeros(3), np.zeros(2), np.zeros((2, 3))
        self.add("time", Fmi3Causality.independent)
        self.add("power", Fmi3Causality.input)
        self.add("bias", Fmi3Causality.input)
        self.add("skin", Fmi3Causality.output)
        self.add("gain", Fmi3Causality.parameter, variability=Fmi3Variability.tunable)

    def add(self, name, causality, **more):
        sizes = [Dimension(start=str(size)) for size in np.shape(getattr(self, name))]
        more["setter"] = lambda values: setattr(self, name, np.array(values))  # its own is broken
        self.register_variable(Float64(name, causality=causality, dimensions=sizes, **more))

    def do_step(self, t, h):
        self.skin = np.reshape(self.gain, (2, 3)) @ self.power + self.bias
        return True
"""


def built(version, folder, source=SOURCE, **attributes):
    package, real = {2: ("pythonfmu", "Real"), 3: ("pythonfmu3", "Float64")}[version]
    (folder / "heater.py").write_text(source.format(package=package, v=version, real=real))
    command = [sys.executable, "-m", package, "build", "-f", "heater.py"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return edited(folder / "Heater.fmu", "edited.fmu", **attributes)


def edited(file, name, without="\0", **attributes):
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(file.with_name(name), "w") as new:
        for member in (member for member in old.namelist() if without not in member):
            content = old.read(member)
            for key, value in attributes.items() if member == "modelDescription.xml" else ():
                text = re.sub(f' {key}="[^"]*"', "", content.decode())
                content = text.replace("<CoSimulation", f'<CoSimulation {key}="{value}"').encode()
            new.writestr(member, content)
    return file.with_name(name)


def apart(check, file):
    """A crash in native code then fails one test, and not all."""
    start = (
        f"import fesjax; fesjax.configure(cache=False); from test_fmu import *; {check.__name__}"
    )
    command = [sys.executable, "-W", "error::UserWarning", "-c", f"{start}(Path({str(file)!r}))"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def skin(t, power=1.0, gain=2.0):
    return gain * power * (1 - 1.25 * np.exp(-t / 5) + 0.25 * np.exp(-t))


def check_steps_and_faults(file):
    folder = Path.cwd()
    with fes.live.FMU(file, parameters={"gain": 3.0, "trip": 4.2}) as fmu:
        assert fmu.names.u == ("power",) and fmu.names.y == ("skin", "calls", "first")
        for _ in range(2):  # the second time afresh
            assert fmu([0.5], 0.0, 1.0) == pytest.approx([skin(1, 0.5, 3), 1, 0.5])
            assert fmu([0.5], 1.0, 3.5) == pytest.approx([skin(3.5, 0.5, 3), 2, 0.5])
        with pytest.raises(ValueError, match="stands at t = 3.5"):
            fmu([0.5], 2.0, 3.0)
        controller = fes.ProximalGradient(fes.NLP(lambda y, u: y[0]), [[1.0], [0], [0]], 0.1)
        with pytest.warns(UserWarning, match="after t = 4.*FMU"):
            assert len(fes.live.run(fmu, controller, 1.0, 9).t) == 5
        with pytest.raises(ValueError, match="has failed"):
            fmu([0.5], 4.0, 5.0)
    with pytest.raises(ValueError, match="closed"):
        fmu([0.5], 0.0, 1.0)
    assert Path.cwd() == folder


def check_flags(file):
    flags = {"canHandleVariableCommunicationStepSize": "false"}
    rigid = edited(file, "rigid.fmu", canBeInstantiatedOnlyOncePerProcess="true", **flags)
    with fes.live.FMU(rigid, "power", ["skin", "calls"]) as fmu, fes.live.FMU(rigid) as other:
        fmu([1.0], 0.0, 0.1)
        assert fmu([1.0], 0.1, 0.4) == pytest.approx([skin(0.4), 4])
        with pytest.raises(ValueError, match="steps of 0.1, of which 0.15"):
            fmu([1.0], 0.4, 0.55)
        assert fmu([1.0], 0.4, 0.5)[1] == 5
        with pytest.raises(ValueError, match="one instance per process"):
            other([1.0], 0.0, 1.0)
    with fes.live.FMU(file, outputs="calls", step=0.25) as fmu:
        assert fmu([1.0], 7.0, 8.0) == 4


def check_the_whole_way(file):
    with fes.live.FMU(file, ["power"], ["skin"]) as fmu:
        fit = fes.live.step_test(fmu, [1.0], [0.5], dt=0.5, steps=160)
        assert fit.plant.nx == 2 and fit.error < 1e-4
        problem = fes.NLP(lambda y, u: 0.5 * ((y - 3) ** 2).sum() + 0.5 * u @ u, fes.Box(0, 2))
        controller = fes.ProximalGradient(problem, fit.plant.sensitivity(0.0), 0.05)
        loop = fes.ClosedLoop(fit.plant, controller, 4.0, fit.offset)
        axes = {"tau": 0.5 * np.arange(1, 13), "controller.gamma": np.linspace(0.02, 1, 12)}
        stable = fes.sweep(loop, axes, metrics="spectral_radius").spectral_radius < 1
        assert stable.any() and not stable.all()
        best = fes.tune(loop, {"controller.gamma": (0.02, 0.3)}, steps=30).loop
        assert fes.certify(best, gain_error=max(fit.error, 0.1)).covers_loop
        record = fes.live.run(fmu, best.controller, 4.0, 40, u0=[0.0])
    assert record.status == fes.Status.OK and record.u[-1] == pytest.approx(6 / 5, rel=1e-4)
    np.testing.assert_allclose(record.y[1:], fes.simulate(best, 40).y[1:], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("check", [check_steps_and_faults, check_flags, check_the_whole_way])
@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_that_runs(check, version, tmp_path):
    apart(check, built(version, tmp_path))


def check_arrays(file):
    with fes.live.FMU(file, parameters={"gain": [[1, 2, 3], [4, 5, 6]]}) as fmu:
        assert fmu.names.u == ("power[0]", "power[1]", "power[2]", "bias")
        assert fmu.names.y == ("skin[0]", "skin[1]")
        assert fmu([1.0, 10.0, 100.0, 0.5], 0.0, 1.0).tolist() == [321.5, 654.5]


@pytest.mark.slow
def test_the_arrays_of_fmi_3_are_taken_entry_by_entry(tmp_path):
    apart(check_arrays, built(3, tmp_path, ARRAYS))


def test_what_cannot_run_is_refused_before_any_code_is_loaded(tmp_path):
    file = built(3, tmp_path)
    (text := tmp_path / "text.fmu").write_text("no archive")
    for arguments, options, cause in [
        ([text], {}, "cannot be read as an FMU"),
        ([edited(file, "bare.fmu", without="binaries")], {}, "no binary for"),
        ([file, "pwoer"], {}, "power"),
        ([file, "skin"], {}, "input"),
        ([file], {"outputs": ["skin", "skin"]}, "each once"),
        ([file], {"parameters": {"gain": [1, 2]}}, "gain takes 1"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fes.live.FMU(*arguments, **options)
    with pytest.raises(ValueError, match="steps of 0.4"):
        fes.live.FMU(edited(file, "fixed.fmu", fixedInternalStepSize=0.4))([0.0], 0.0, 1.0)


class Recorder:
    """Stands for an instance, and fails with a status where it is told to."""

    def __init__(self, failing=None, status=None):
        self.calls, self.failing, self.status = [], failing, status

    def __getattr__(self, name):
        def call(*arguments, **keywords):
            self.calls.append((name, keywords) if keywords else name)
            if name == self.failing:
                raise fmpy.fmi1.FMICallException(name, self.status)
            return (False, False, False, 0.0) if name == "doStep" else [0.0]

        return call


@pytest.fixture(scope="module", params=[2, pytest.param(3, marks=pytest.mark.slow)])
def described(request, tmp_path_factory):
    version = request.param
    whole = {2: "Integer", 3: "Int32"}[version]
    more = f"""
        from {{package}} import {whole}
        self.seed = 1
        fixed = dict(causality=Causality.parameter, variability=Variability.fixed)
        self.register_variable({whole}("seed", **fixed))
        for name in "gain", "trip":"""
    source = SOURCE.replace('\n        for name in "gain", "trip":', more)
    return version, built(version, tmp_path_factory.mktemp("fmu"), source)


def test_the_calls_come_in_the_standards_order(described, monkeypatch):
    (version, file), instance = described, Recorder()
    monkeypatch.setattr(fmpy, "instantiate_fmu", lambda *_: instance)
    options = {"parameters": {"seed": 2**31 - 1, "power": 1.0}, "stop_time": 3, "tolerance": 1e-7}
    with fes.live.FMU(file, "gain", "skin", **options) as fmu:
        fmu([1.0], 1.0, 3.0)
        with pytest.raises(ValueError, match="beyond the FMU's stop_time of 3"):
            fmu([1.0], 3.0, 4.0)
    told, real = {"startTime": 1.0, "stopTime": 3.0, "tolerance": 1e-7}, "Real"
    start = [("setupExperiment", told), "setInteger", "enterInitializationMode"]
    if version == 3:
        start, real = ["setInt32", ("enterInitializationMode", told)], "Float64"
    assert instance.calls == [
        *(*start, f"set{real}", f"set{real}", "exitInitializationMode"),
        *(f"set{real}", "doStep", f"get{real}", "terminate", "freeInstance"),
    ]
    with pytest.raises(ValueError, match="seed is of the type Int.*given 2,147,483,648"):
        fes.live.FMU(file, parameters={"seed": 2**31})
    with pytest.raises(ValueError, match="fixed parameter"):
        fes.live.FMU(file, "seed")


@pytest.mark.parametrize(
    ("failing", "status", "afterwards"),
    [
        ("doStep", 2, ["terminate", "freeInstance"]),
        ("doStep", 3, ["freeInstance"]),
        ("exitInitializationMode", 2, ["freeInstance"]),
        ("doStep", 4, []),
    ],
)
def test_what_is_called_after_a_failure(described, failing, status, afterwards, monkeypatch):
    instances = [instance := Recorder(failing, status), Recorder()]
    monkeypatch.setattr(fmpy, "instantiate_fmu", lambda *_: instances.pop(0))
    with fes.live.FMU(described[1], outputs="skin") as fmu:
        with pytest.raises(RuntimeError, match="The FMU failed"):
            fmu([1.0], 0.0, 1.0)
        with contextlib.nullcontext() if afterwards else pytest.raises(RuntimeError, match="fatal"):
            fmu([1.0], 0.0, 1.0)
    assert instance.calls[instance.calls.index(failing) + 1 :] == afterwards
    assert len(instances) == (not afterwards)
