"""The GPU's kernel, as far as that can be checked without one."""

import ctypes
import re
import subprocess
import types
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_int64, c_uint, c_void_p

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from oracles import regulated, spring_plant, to_one

import fesjax as fes
from fesjax._compile import programs
from fesjax._kernel import cpu, ffi, gpu
from fesjax._kernel.call import in_kernel
from fesjax._kernel.grid import Prepared
from fesjax.sweeps._plan import Plan

STREAM, CONTEXT = 0x7F00_0000_1234, 0x7F00_0000_5678
MESSAGE = ctypes.create_string_buffer(b"too many resources requested for launch")
AXES = {"tau": np.linspace(0.5, 5, 7), "controller.gamma": np.r_[np.linspace(0.1, 2, 22), -1]}


@pytest.fixture
def driver(monkeypatch):
    """NVIDIA's functions as cuda.h declares them, with each thread run on the CPU in its turn."""
    state = types.SimpleNamespace(contexts=[], threads=0, error=0)
    handle = POINTER(c_void_p)

    def giving(place, value):
        place[0] = value
        return 0

    def load(module, code):
        assert state.contexts[-1] == CONTEXT
        return giving(module, int(code))

    def launch(function, blocks, *arguments):
        (*ones, threads, y, z, shared), (stream, parameters, extra) = arguments[:6], arguments[6:]
        assert (*ones, y, z, shared, stream, extra) == (1, 1, 1, 1, 0, STREAM, None)
        for number in range(blocks * threads):
            CFUNCTYPE(None, c_int64, c_void_p)(function)(number, parameters[0])
        state.threads += blocks * threads
        return state.error

    def describe(code, text):
        return giving(ctypes.cast(text, handle), ctypes.addressof(MESSAGE))

    declared = {
        "cuStreamGetCtx": ([c_void_p, handle], lambda stream, context: giving(context, CONTEXT)),
        "cuCtxPushCurrent_v2": ([c_void_p], lambda context: state.contexts.append(context) or 0),
        "cuCtxPopCurrent_v2": ([handle], lambda context: giving(context, state.contexts.pop())),
        "cuModuleLoadData": ([handle, c_char_p], load),
        "cuModuleGetFunction": ([handle, c_void_p, c_char_p], lambda f, own, _: giving(f, own)),
        "cuLaunchKernel": ([c_void_p, *[c_uint] * 7, c_void_p, handle, c_void_p], launch),
        "cuGetErrorString": ([c_int, c_void_p], describe),
    }
    functions = {name: CFUNCTYPE(c_int, *kinds)(fn) for name, (kinds, fn) in declared.items()}

    def prepare(grid, columns, is_hot):
        name, address = cpu.loaded(gpu.thread_text(grid, "").replace("@thread", "@ENTRY"), 0)
        launcher = gpu.launcher(b"%d" % address())
        return Prepared(name, lambda: ffi.register(name, lambda: launcher, "cpu"))

    monkeypatch.setattr(gpu, "_driver", lambda: types.SimpleNamespace(**functions))
    monkeypatch.setattr(gpu, "_stream", lambda frame: c_void_p(STREAM))
    monkeypatch.setattr(cpu, "prepare", prepare)
    monkeypatch.setattr(cpu, "lanes_for", gpu.lanes_for)
    monkeypatch.setenv("FESJAX_PLAN_FOR", "gpu")
    yield state
    programs.forget_programs()


@pytest.mark.slow
def test_a_sweep_with_a_thread_per_point(driver, monkeypatch):
    loop = regulated(spring_plant(), [[1]])
    ours = fes.sweep(loop, AXES, 20, engine="kernel")
    assert driver.threads >= 2 * ours.status.size and not driver.contexts
    monkeypatch.delenv("FESJAX_PLAN_FOR")
    xr.testing.assert_allclose(ours, fes.sweep(loop, AXES, 20, engine="vmap"), rtol=1e-9)


def test_it_must_be_asked_for(driver):
    grid = fes.sweep(fes.scenarios.siso(), {"tau": [1.0, 2.0]}, 3, "cost")
    assert (grid.engine, driver.threads) == ("vmap", 0) and "GPU" in grid.engine_reason


def test_an_error_of_the_driver_is_raised(driver, monkeypatch):
    monkeypatch.setenv("FESJAX_ENGINE", "kernel")
    driver.error = 701
    with pytest.raises(Exception, match="cuLaunchKernel failed with code 701: too many resources"):
        np.asarray(jax.vmap(lambda x: in_kernel(lambda: x + 1))(np.arange(3.0)))


def under_newton_steps():
    plant = fes.Plant(lambda x, u, w: jnp.arctan(u) - jnp.sin(x), lambda x, w: x, nx=1, nu=1)
    problem = fes.NLP(to_one, fes.Box(-1, 1), fes.Box(upper=0.8))
    controller = fes.JosephyNewton(problem, fes.ModelSensitivity(plant))
    return fes.ClosedLoop(plant, controller, 1.0, noise=fes.signals.Noise(0.01, 1.0))


@pytest.mark.parametrize(
    "build", [fes.scenarios.siso, pytest.param(under_newton_steps, marks=pytest.mark.slow)]
)
def test_a_run_is_one_call_whose_code_nvidias_assembler_takes(build, monkeypatch, tmp_path):
    pathfinder = pytest.importorskip("cuda.pathfinder")
    texts, codes, compiled = [], [], programs.Build.compiled

    def for_cuda(build, *args):
        if build.traced.fun_name != "run_tiles":
            return compiled(build, *args)
        return texts.append(build.traced.lower(lowering_platforms=("cuda",)).as_text())

    monkeypatch.setenv("FESJAX_PLAN_FOR", "gpu")
    monkeypatch.setenv("FESJAX_ENGINE", "kernel")
    monkeypatch.setattr(programs.Build, "compiled", for_cuda)
    monkeypatch.setattr(gpu, "launcher", lambda code: codes.append(code) or ffi.Handler(id))
    monkeypatch.setattr(ffi, "_handlers", {})
    metrics = ["tracking_error", "spectral_radius"]
    plan = Plan(build(), {"x0[0]": np.linspace(0, 1, 300)}, 100, None, metrics, False, None)
    plan.runner(plan.shape)
    assert [len(re.findall(r"custom_call @fesjax_", text)) for text in texts] == [1, 1, 1]
    assert len(codes) == 3  # for the equilibria, the runs and the radii
    for code in codes:
        (tmp_path / "kernel.ptx").write_bytes(code)
        command = pathfinder.find_nvidia_binary_utility("ptxas"), "-arch=sm_90", "-v", "kernel.ptx"
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and "entry function 'kernel'" in done.stderr, done.stderr
