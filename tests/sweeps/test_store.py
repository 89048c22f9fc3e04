import contextlib
import errno
import hashlib
import itertools
import json
import os
import pickle
import re
import shutil
import signal
import stat
import subprocess
import sys
import time
import unicodedata
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
import zarr.core.codec_pipeline
from oracles import ROOT, lag, regulated, siso_radius, to_one

import fesjax as fes
from fesjax.scenarios import siso
from fesjax.sweeps import _blocks, _layout, _store

AXES = {"tau": np.linspace(1, 8, 7), "controller.gamma": np.linspace(0.1, 1.2, 5)}
SAMPLED_SETTLING = fes.metrics.Sampled("settling_time")
LAST_INPUT = {"u": fes.metrics.Final(lambda sample: sample.u)}
# A process in the background inherits a Ctrl-C that is ignored.
INTERRUPTIBLE = """
import signal, sys, fesjax.cli
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.exit(fesjax.cli.main())
"""


def small(store, loop=None, axes=AXES, steps=20, metrics=LAST_INPUT, chunk_size=3):
    return fes.sweep(loop or siso(), axes, steps, metrics, store=store, chunk_size=chunk_size)


def contents(folder):
    return {f: hashlib.md5(f.read_bytes()).digest() for f in folder.rglob("*") if f.is_file()}


@pytest.fixture
def launches(monkeypatch):
    calls, launch = [], _blocks.BlockRunner.launch
    monkeypatch.setattr(
        _blocks.BlockRunner, "launch", lambda *args: calls.append(1) or launch(*args)
    )
    return calls


def test_a_full_disk_loses_nothing_and_only_the_rest_is_computed(tmp_path, monkeypatch, launches):
    store, flush = tmp_path / "study.zarr", _store.flush

    def fill_up(path):
        if path.parts[-4:] == ("c", "3", "0", "0"):
            raise OSError(errno.ENOSPC, "No space left on device")
        flush(path)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left.*are kept"):
        patch.setattr(_store, "flush", fill_up)
        small(store)
    partial = xr.open_zarr(store)
    assert (partial.status[:3] == 0).all() and (partial.status[3:] == fes.Status.NOT_RUN).all()
    assert partial.u[4:].isnull().all()
    (store / "status/c/1/0").write_bytes(b"half")
    launches.clear()
    resumed = small(store)
    assert len(launches) == 5
    xr.testing.assert_equal(resumed, small(None))
    assert {"fesjax_format": 1, "precision": "float64"}.items() <= resumed.attrs.items()
    launches.clear()
    small(store, chunk_size=100)
    assert not launches


def with_cost(cost):
    return fes.ClosedLoop(lag(), fes.ProximalGradient(fes.NLP(cost), [[1]], 0.5), 1.0)


@pytest.mark.slow
def test_another_study_is_refused_and_the_store_left_alone(tmp_path, monkeypatch):
    store, target = tmp_path / "study.zarr", np.array([1.0])
    original = with_cost(lambda y, u: ((y - target) ** 2).sum())
    small(store, original)
    before = contents(store)
    others = {
        "axes": {"axes": AXES | {"tau": AXES["tau"] + 1e-9}},
        "horizon": {"steps": 21},
        "metrics": {"metrics": "cost"},
        "numbers": {"loop": original.replace({"x0": 1e-9})},
        "model code": {"loop": with_cost(lambda y, u: ((y + target) ** 2).sum())},
        "model code or constants": {
            "loop": with_cost(lambda y, u: ((y - np.array([1.5])) ** 2).sum())
        },
    }
    for difference, changes in others.items():
        with pytest.raises(ValueError, match=f"different study: it differs in its {difference}"):
            small(store, **{"loop": original} | changes)
    small(store, with_cost(lambda output, _: ((output - target) ** 2).sum()))
    monkeypatch.setattr(_store, "environment", lambda: {"build": "after an upgrade"})
    small(store, original)
    with pytest.raises(ValueError, match="differs in its results for u"):
        small(store, **others["model code"])
    assert contents(store) == before


def with_plant(h):
    return fes.ClosedLoop(
        fes.StaticPlant(h, nu=1), fes.ProximalGradient(fes.NLP(to_one), [[1]], 0.5), 1.0
    )


@pytest.mark.slow
def test_a_model_with_a_callback_must_give_the_stored_points_again(tmp_path):
    def outside(gain):
        def model(u):
            return gain * np.asarray(u)

        return with_plant(lambda u, w: jax.pure_callback(model, u, u, vmap_method="expand_dims"))

    xr.testing.assert_equal(small(tmp_path, outside(1.0)), small(tmp_path, outside(1.0)))
    with pytest.raises(ValueError, match="differs in its results for u"):
        small(tmp_path, outside(1.001))


@pytest.mark.parametrize("index", [np.rint, np.floor])
def test_one_changed_entry_of_a_callbacks_table_is_found(index, tmp_path):
    tariff = np.ones(9000)

    def look_up(u):
        return tariff[index(u).astype(int)]

    plant = fes.StaticPlant(
        lambda u, w: jax.pure_callback(look_up, u, u, vmap_method="expand_dims"), nu=1
    )
    loop = fes.ClosedLoop(plant, fes.ProximalGradient(fes.NLP(to_one), [[1]], 0.0), 1.0)
    arguments = loop, {"u0": np.arange(9000.0)}, 1, {"y": fes.metrics.Final(lambda s: s.y[0])}
    fes.sweep(*arguments, store=tmp_path)
    tariff[4321] = 50.0
    with pytest.raises(ValueError, match="differs in its results for y"):
        fes.sweep(*arguments, store=tmp_path)


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_after_an_upgrade_one_changed_point_among_many_is_found(unit, tmp_path, monkeypatch):
    def study(kink):
        plant = fes.StaticPlant(
            lambda u, w: unit * jnp.where(jnp.abs(u - 7.3) < 1e-4, kink, u), nu=1
        )
        loop = fes.ClosedLoop(plant, fes.ProximalGradient(fes.NLP(to_one), [[1]], 0.0), 1.0)
        last = {"y": fes.metrics.Final(lambda sample: sample.y[0])}
        return fes.sweep(loop, {"u0": np.arange(8000) / 1000}, 1, last, store=tmp_path)

    study(2.0)
    monkeypatch.setattr(_store, "environment", lambda: {"build": "after an upgrade"})
    study(2.0)
    with pytest.raises(ValueError, match="differs in its results for y"):
        study(3.0)


def test_after_an_upgrade_chaotic_runs_need_not_repeat(tmp_path, monkeypatch):
    def study(h):  # the logistic map, rounded in two ways
        loop = with_plant(h).replace({"u0": 0.3})
        return small(tmp_path, loop, {"controller.gamma": np.linspace(0.2, 1, 30)}, 300)

    stored = study(lambda u, w: 1 + u - 3.9 * u * (1 - u)).load()
    monkeypatch.setattr(_store, "environment", lambda: {"build": "after an upgrade"})
    xr.testing.assert_equal(study(lambda u, w: 1 + u - 3.9 * u + 3.9 * u * u), stored)


def cut_short(file):
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def altered(file):
    content = bytearray(file.read_bytes() or b"\0")
    content[len(content) * 3 // 5] ^= 4
    file.write_bytes(content)


@pytest.mark.parametrize("damage", [Path.unlink, cut_short, altered])
@pytest.mark.slow
def test_damage_to_any_file_gives_the_right_result_or_names_the_store(damage, tmp_path, launches):
    axes = {"tau": [1.0, 2.0], "x0": [[0.0, 1.0], [2.0, 3.0], [4.0, 5.0]]}
    right = small(tmp_path / "whole", axes=axes, chunk_size=2)
    files = [file.relative_to(tmp_path / "whole") for file in contents(tmp_path / "whole")]
    assert len(files) > 12
    for number, file in enumerate(files):
        store = Path(shutil.copytree(tmp_path / "whole", tmp_path / f"study-{number}"))
        damage(store / file)
        launches.clear()
        try:
            xr.testing.assert_equal(small(store, axes=axes, chunk_size=2), right)
        except ValueError as error:
            assert file.name == "zarr.json" and str(store) in str(error)
        else:
            assert len(launches) == (file.parts[:2] in (("u", "c"), ("status", "c")))
            xr.testing.assert_equal(xr.open_zarr(store), right)


@pytest.mark.slow
def test_a_creation_that_was_cut_off_anywhere_is_made_again_and_leaves_nothing(
    tmp_path, monkeypatch
):
    right, flush = small(None), _layout.flush
    for stop in itertools.count(0, 4):
        folder, calls = tmp_path / str(stop), itertools.count()

        def dying(path, stop=stop, calls=calls):
            if next(calls) == stop:
                raise KeyboardInterrupt
            flush(path)

        with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
            patch.setattr(_layout, "flush", dying)
            small(folder / "study")
            break
        xr.testing.assert_equal(small(folder / "study"), right)
        assert [path.name for path in folder.iterdir()] == ["study"]
        assert not [path for path in folder.rglob("*") if path.name.startswith((".", "being"))]
    assert stop > 12


def test_a_result_outlasts_its_store_and_its_axes(tmp_path):
    taus = np.array([1.0, 2.0])
    first = small(tmp_path / "s", axes={"tau": taus})
    right = small(None, axes={"tau": taus.copy()})
    shutil.rmtree(tmp_path / "s")
    taus += 1
    small(tmp_path / "s", axes={"tau": taus})
    xr.testing.assert_equal(first, right)


@pytest.fixture(
    params=[
        name for name in dir(zarr.core.codec_pipeline) if re.fullmatch(r"\w+CodecPipeline", name)
    ]
)
def each_pipeline(request):
    with zarr.config.set({"codec_pipeline.path": f"zarr.core.codec_pipeline.{request.param}"}):
        yield


def test_a_result_too_large_for_memory_is_lazy_and_notices_another_study(
    tmp_path, monkeypatch, each_pipeline
):
    monkeypatch.setattr(_store, "MAX_BYTES", 100)
    store, metrics = tmp_path / "s", {"kWh/day": LAST_INPUT["u"]}
    results = [small(store, metrics=metrics) for _ in range(3)]
    xr.testing.assert_equal(pickle.loads(pickle.dumps(results[0])), small(None, metrics=metrics))
    (store / "status/c/1/0").unlink()
    assert results[1].status[0, 1] == 0 and not results[1].status.isel(tau=[0, 5]).any()
    with pytest.raises(ValueError, match=f"{store} has lost status/c/1/0"):
        results[1].load()
    shutil.rmtree(store)
    small(store, steps=21, metrics=metrics)
    with pytest.raises(ValueError, match=f"{store} no longer holds the study"):
        results[2].load()


@pytest.mark.slow
@pytest.mark.parametrize("unit", ["hours", "hours since 2024-03-01", "s"])
def test_axes_and_units_come_back_as_they_went_in(unit, tmp_path):
    plant = fes.LinearPlant([[-1]], [[1]], [[1]], names={"t": f"time [{unit}]"})
    loop = regulated(plant, [[1]], noise=fes.signals.Noise(0.1, 1.0))
    axes = {
        "tau": np.float32([0.5, 1.25]),
        "noise.seed": np.uint8([0, 255]),
        "u0": [False, True],
        "x0": [0],
    }
    metrics = ["settling_time", {"age": fes.metrics.Final(lambda s: s.t, units=unit)}]
    right = fes.sweep(loop, axes, 9, metrics)
    assert right.tau.attrs.get("units_as_given", right.tau.units) == unit
    right.to_netcdf(tmp_path / "s.nc", engine="h5netcdf")
    stored = fes.sweep(loop, axes, 9, metrics, store=tmp_path / "s")
    for read in stored, xr.open_zarr(tmp_path / "s"), xr.load_dataset(tmp_path / "s.nc"):
        xr.testing.assert_equal(read, right)
        for name in *axes, "settling_time", "age":
            assert (read[name].dtype, read[name].attrs) == (right[name].dtype, right[name].attrs)


def test_the_lock_file_is_never_opened_again(tmp_path, monkeypatch):
    # On NFS, closing any descriptor of it would drop the lock.
    monkeypatch.setattr(_layout, "flush", (flushed := []).append)
    small(tmp_path)
    assert tmp_path / "zarr.json" in flushed and tmp_path / _layout.LOCK not in flushed


@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOTSUP, errno.EIO])
def test_a_disk_that_cannot_sync_a_folder_works_and_a_failing_one_does_not(
    code, tmp_path, monkeypatch
):
    def files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", files_only)
    with (
        pytest.raises(OSError, match="Input/output")
        if code == errno.EIO
        else contextlib.nullcontext()
    ):
        xr.testing.assert_equal(small(tmp_path), small(None))


def test_a_disk_that_cannot_lock_warns(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match="cannot be locked"):
        xr.testing.assert_equal(small(tmp_path), small(None))


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.slow
def test_folders_are_legal_and_distinct_on_macos_and_windows(
    is_lazy, tmp_path, monkeypatch, launches
):
    monkeypatch.setattr(_store, "MAX_BYTES", 10 if is_lazy else 2**30)
    names = [
        "max |u|",
        "a/b",
        "a%2Fb",
        "Status",
        "TAU",
        "nul",
        "COM1.x",
        "end.",
        "é",
        "e\u0301",
        "ü" * 200,
    ]
    metrics = {name: fes.metrics.Final(lambda s, i=i: s.u[0] + i) for i, name in enumerate(names)}

    def study(store, metrics):
        def build(K=1.0, k=0.1):
            return regulated(fes.LinearPlant([[-1.0]], [[K]], [[1.0]]), [[1.0]], gamma=k)

        return fes.sweep(build, {"K": [1.0, 2.0], "k": [0.1, 0.2, 0.3]}, 2, metrics, store)

    right, store = study(None, metrics), tmp_path / "study::v2.zarr"
    xr.testing.assert_equal(study(store, metrics), right)
    folders = [unicodedata.normalize("NFD", path.name).casefold() for path in store.iterdir()]
    assert len(set(folders)) == len(names) + 4 and not {"nul", "com1.x"} & set(folders)
    assert not re.search(r'[<>:"|?*]|[ .]/', "/".join([*folders, ""]))
    assert xr.open_zarr(zarr.storage.LocalStore(store)).status.dims == ("K", "k~2")
    launches.clear()
    xr.testing.assert_equal(study(store, dict(reversed(metrics.items()))), right)
    assert not launches


def test_paired_and_vector_coordinates_survive(tmp_path):
    axes = {("tau", "x0"): ([1.0, 2.0], [[0, 1], [2, 3]]), "plant.A[1, 1]": [-1.0, -2.0]}
    xr.testing.assert_equal(small(tmp_path, axes=axes), small(None, axes=axes))


def test_other_folders_and_unwritable_places(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="not a fesjax store"):
        small(tmp_path)
    with pytest.raises(OSError, match="cannot be written to"):
        small(tmp_path / "notes.txt" / "study.zarr")
    assert [file.name for file in tmp_path.iterdir()] == ["notes.txt"]


def test_a_store_of_format_1_opens_and_is_completed(tmp_path):
    zipfile.ZipFile(ROOT / "tests/sweeps/format-1.zarr.zip").extractall(tmp_path)
    assert (xr.open_zarr(tmp_path).status == fes.Status.NOT_RUN).sum() == 5
    grid = small(tmp_path, steps=None, metrics="spectral_radius")
    expected = [
        [siso_radius(tau, gamma) for gamma in AXES["controller.gamma"]] for tau in AXES["tau"]
    ]
    np.testing.assert_allclose(grid.spectral_radius, expected)
    description = json.loads((tmp_path / "zarr.json").read_text())
    description["attributes"]["fesjax_format"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(description))
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        small(tmp_path, steps=None, metrics="spectral_radius")


@pytest.mark.slow
@pytest.mark.parametrize("release", ["1eee5cd", "d02a060"])
def test_a_nonlinear_study_that_a_release_left_half_finished_resumes(release, tmp_path):
    def study(cubic, settling=SAMPLED_SETTLING, **options):
        def rates(x, u, w):
            return jnp.array([x[1], u[0] - x[0] - 0.5 * x[1] - cubic * x[0] ** 3])

        plant = fes.Plant(rates, lambda x, w: x[:1], nx=2, nu=1)
        problem = fes.NLP(to_one, fes.Box(-3, 3))
        controller = fes.JosephyNewton(problem, fes.ModelSensitivity(plant), damping=1.0)
        axes = {"tau": np.linspace(0.5, 8, 8), "controller.damping": np.linspace(0.1, 3, 8)}
        metrics = [
            "spectral_radius",
            "tracking_error",
            "final_error",
            "verdict",
            {"settling_time": settling},
        ]
        return fes.sweep(
            fes.ClosedLoop(plant, controller, 2.0), axes, 50, metrics, chunk_size=4, **options
        )

    zipfile.ZipFile(ROOT / f"tests/sweeps/half-finished-{release}.zarr.zip").extractall(tmp_path)
    before = xr.open_zarr(tmp_path).load()
    assert (before.status == fes.Status.NOT_RUN).sum() == 32
    with pytest.raises(ValueError, match="settling_time saw only the samples.*Sampled"):
        study(0.2, "settling_time", store=tmp_path)
    xr.testing.assert_identical(xr.open_zarr(tmp_path), before)
    with pytest.raises(ValueError, match="different study"):
        study(0.201, store=tmp_path)
    resumed = study(0.2, store=tmp_path)
    xr.testing.assert_equal(resumed.isel(tau=slice(4)), before.isel(tau=slice(4)))
    fresh = study(0.2)
    # Those releases never left a verdict undecided, and what they stored stays.
    was_guessed = (fresh.verdict == fes.Verdict.UNDECIDED) & (before.status != fes.Status.NOT_RUN)
    fresh["verdict"] = fresh.verdict.where(~was_guessed, before.verdict)
    xr.testing.assert_allclose(resumed, fresh, rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_a_radius_of_one_moment_is_never_continued_with_the_worst(tmp_path):
    loop, axes = fes.scenarios.siso(slope=0.01), {"tau": [2.0, 5.0]}
    fes.sweep(loop, axes, 20, "spectral_radius", store=tmp_path)
    description = json.loads((tmp_path / "zarr.json").read_text())
    del description["attributes"]["metrics_version"]
    (tmp_path / "zarr.json").write_text(json.dumps(description))
    with pytest.raises(ValueError, match="spectral_radius was that of t = 0"):
        fes.sweep(loop, axes, 20, "spectral_radius", store=tmp_path)


def noisy_study(**options):
    """Its results are single draws, so they show the last bits of the noise."""
    noise, gain = fes.signals.Noise(1.0, 1.0), [[1.0]]
    controller = fes.ProximalGradient(fes.NLP(lambda y, u: 0.5 * y @ y), gain, 1.0)
    loop = fes.ClosedLoop(fes.StaticPlant(lambda u, w: u, nu=1), controller, 1.0, noise=noise)
    return fes.sweep(loop, {"noise.seed": range(2000)}, 1, LAST_INPUT, chunk_size=50, **options)


@pytest.mark.slow
def test_a_noisy_study_resumes_from_the_release_before_the_kernel_and_with_either_engine(tmp_path):
    zipfile.ZipFile(ROOT / "tests/sweeps/half-finished-a9cf48a.zarr.zip").extractall(tmp_path / "a")
    before = xr.open_zarr(tmp_path / "a").load()
    assert (before.status == fes.Status.NOT_RUN).sum() == 1000
    resumed, fresh = noisy_study(store=tmp_path / "a"), noisy_study(store=tmp_path / "b")
    np.testing.assert_array_equal(resumed.u[:1000], before.u[:1000])
    xr.testing.assert_allclose(resumed, fresh, rtol=1e-6)
    xr.testing.assert_equal(noisy_study(store=tmp_path / "b", engine="vmap"), fresh)


@pytest.mark.slow
def test_a_sweep_that_is_killed_or_interrupted_resumes_to_the_same_result(tmp_path):
    def command(name):
        settings = (
            "siso tau=1:8:60 gamma=0.1:1.2:8 --steps 20000 --metrics cost --chunk-size 4 --quiet"
        )
        places = [
            "--store",
            tmp_path / f"{name}.zarr",
            "--out",
            tmp_path / name,
            "--cache",
            tmp_path / "cache",
        ]
        return [sys.executable, "-c", INTERRUPTIBLE, "sweep", *settings.split(), *places]

    def finished():
        return len(list((tmp_path / "broken.zarr/status/c").glob("*/0")))

    subprocess.run(command("whole"), check=True, capture_output=True)
    for chunks, stop in [(1, signal.SIGKILL), (15, signal.SIGINT), (30, signal.SIGKILL)]:
        process = subprocess.Popen(
            command("broken"),
            stderr=subprocess.PIPE,
        )
        while finished() < chunks and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(stop)
        error = process.communicate()[1]
        assert chunks <= finished() < 60 and b"Traceback" not in error
        assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    subprocess.run(command("broken"), check=True, capture_output=True)
    whole, broken = (xr.open_zarr(tmp_path / f"{name}.zarr") for name in ("whole", "broken"))
    xr.testing.assert_identical(whole, broken)
    assert (broken.status == 0).all()


def test_a_sweep_too_large_for_memory_points_to_the_store():
    with pytest.raises(ValueError, match="above the limit of 2 GiB.*store="):
        fes.sweep(siso(), {name: np.ones(10**4) for name in ("tau", "x0", "u0")}, 10)


@pytest.mark.parametrize("name", ["kWh/day", "../up", "zarr.json"])
def test_a_metrics_name_is_no_path(tmp_path, name):
    metrics = {name: LAST_INPUT["u"]}
    for _ in range(2):
        xr.testing.assert_equal(
            small(tmp_path / "s", metrics=metrics), small(None, metrics=metrics)
        )
    assert [own.name for own in tmp_path.iterdir()] == ["s"]
    assert len(xr.open_zarr(tmp_path / "s").data_vars) == 2


def test_a_store_of_format_1_gives_back_the_metric_that_it_hid(tmp_path, monkeypatch):
    metrics = {"kWh/day": LAST_INPUT["u"]}
    with monkeypatch.context() as patch:
        for module in _store, _layout:
            patch.setattr(
                module, "keys_of", lambda layout: {name: name for name in layout.variables}
            )
        small(tmp_path, metrics=metrics)
    (tmp_path / "status/c/1/0").unlink()
    assert (tmp_path / "kWh/day/zarr.json").exists()
    xr.testing.assert_equal(small(tmp_path, metrics=metrics), small(None, metrics=metrics))


def test_urls_and_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    for url in ("s3://bucket/study", Path("memory://study"), "simplecache::gs://bucket/study"):
        with pytest.raises(ValueError, match="is a URL"):
            small(url)
    assert not list(tmp_path.iterdir())
    small("~/one.zarr")
    small((tmp_path / "home/two words.zarr").as_uri())
    assert {own.name for own in tmp_path.glob("*/*")} == {"one.zarr", "two words.zarr"}


HOLD = """
import pathlib, sys, time
from fesjax.sweeps._layout import locked
with locked(pathlib.Path(sys.argv[1]), print):
    print(flush=True)
    time.sleep(600)
"""


@pytest.mark.slow
def test_a_second_writer_waits_until_the_first_is_killed(tmp_path, launches, monkeypatch):
    expected, files = small(tmp_path).load(), set(contents(tmp_path))
    (tmp_path / "status/c/1/0").unlink()
    launches.clear()
    command, told = [sys.executable, "-c", HOLD, tmp_path], []
    with subprocess.Popen(command, stdout=subprocess.PIPE) as first:
        try:
            first.stdout.readline()
            monkeypatch.setattr(_store, "tell", lambda text: (told.append(text), first.kill()))
            xr.testing.assert_equal(small(tmp_path), expected)
        finally:
            first.kill()
    assert "Waiting" in told[0] and len(launches) == 1 and set(contents(tmp_path)) == files


WRITER = """
import sys, time
import numpy as np
import fesjax as fes
fes.configure(cores=1, cache=False)
axes = {"tau": np.linspace(1, 8, 7), "controller.gamma": np.linspace(0.1, 1.2, 5)}
for line in sys.stdin:
    store, result, delay = line.rstrip("\\n").split("\\t")
    time.sleep(float(delay))
    grid = fes.sweep(fes.scenarios.siso(), axes, None, "spectral_radius", store, chunk_size=3)
    np.save(result, [grid.spectral_radius, grid.status])
    print(flush=True)
"""


@pytest.mark.slow
def test_twenty_staggered_starts_of_two_writers(tmp_path):
    expected = [[siso_radius(t, g) for g in AXES["controller.gamma"]] for t in AXES["tau"]]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE) | {"text": True}
    with (
        subprocess.Popen([sys.executable, "-c", WRITER], **pipes) as one,
        subprocess.Popen([sys.executable, "-c", WRITER], **pipes) as other,
    ):
        for turn, delay in enumerate([0, 0, *np.linspace(0, 0.4, 19)]):
            store = tmp_path / f"{turn}.zarr"
            for i, writer in enumerate((one, other)):
                print(store, tmp_path / str(i), i * delay, sep="\t", file=writer.stdin, flush=True)
            for i, writer in enumerate((one, other)):
                assert writer.stdout.readline(), writer.stderr.read()
                radius, status = np.load(tmp_path / f"{i}.npy")
                np.testing.assert_allclose(radius, expected)
                assert not status.any()
            np.testing.assert_allclose(xr.open_zarr(store).spectral_radius, expected)
        assert "Waiting" in one.communicate()[1] + other.communicate()[1]
