"""The programs of a sweep, lowered for CUDA. Nothing runs, so this needs no GPU."""

import re

import numpy as np
import pytest
from controlled import LOOPS

import fesjax as fes
from fesjax._compile import programs
from fesjax._compile.devices import planning_for
from fesjax.scenarios import building, column, feeder, reactor, siso
from fesjax.sweeps._plan import Plan

SCENARIOS = [pytest.param(own, marks=pytest.mark.slow) for own in (building, feeder, reactor)]


@pytest.fixture
def lowered(monkeypatch):
    """The text of each program that a sweep would compile, with the branches for a GPU taken."""

    def lower(loop, metrics, points=300):
        texts, compiled = [], programs.Build.compiled

        def record(build, *args):
            if build.traced.fun_name == "find_at_times":  # whose result the plan waits for
                texts.append(build.traced.lower(lowering_platforms=("cuda",)).as_text())
            if build.traced.fun_name not in ("run_tiles", "tangents"):
                return compiled(build, *args)
            texts.append(build.traced.lower(lowering_platforms=("cuda",)).as_text())
            return None

        plan = Plan(loop, {"tau": loop.tau * np.linspace(1, 2, points)}, 10, None, metrics, 0, None)
        monkeypatch.setenv("FESJAX_PLAN_FOR", "gpu")
        monkeypatch.setattr(programs.Build, "compiled", record)
        with planning_for("gpu"):  # or later tests would get its traces
            plan.runner(plan.shape)
        return texts

    return lower


def check(texts):
    assert any("manual_computation" in text and "stablehlo.while" in text for text in texts)
    for text in texts:
        calls = set(re.findall(r"custom_call @(\w+)", text))
        assert all(call.startswith("cu") for call in calls), calls
        assert not re.search(r"stablehlo\.(outfeed|infeed|send|recv)|xla_cpu", text)
        # A GPU would round the others to ten bits in float32.
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert all("precision = [HIGHEST, HIGHEST]" in own for own in products)


def test_every_controller_is_here():
    kinds = {name: getattr(fes, name) for name in dir(fes)}
    controllers = {
        name
        for name, kind in kinds.items()
        if isinstance(kind, type) and issubclass(kind, fes.AbstractController)
    }
    assert controllers - set(LOOPS) == {"AbstractController"}


@pytest.mark.parametrize(
    "build",
    [
        pytest.param(build, id=name, marks=[pytest.mark.slow] * (name != "PrimalDual"))
        for name, build in (LOOPS | {"column": column}).items()
    ],
)
def test_the_sharded_sweep_lowers_without_callbacks_or_tf32(build, lowered):
    check(lowered(build(), ["cost", "verdict"]))


@pytest.mark.parametrize("build", SCENARIOS)
def test_so_do_the_large_scenarios(build, lowered):
    check(lowered(build(), ["cost"]))


def test_so_do_a_million_points_and_their_radii(lowered):
    check(lowered(siso(), ["spectral_radius", "tracking_error"], points=2**20))


def test_no_radius_calls_an_eigenvalue_routine(lowered):
    assert not any("geev" in text for text in lowered(siso(), ["spectral_radius"]))
