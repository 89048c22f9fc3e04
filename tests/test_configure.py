import os
import subprocess
import sys
import zlib

import jax
import pytest

import fesjax as fes
from fesjax._compile.cache import tidy

RUN = """
import sys, jax, fesjax as fes
fes.configure(cores=3, cache=sys.argv[1])
misses = []
jax.monitoring.register_event_listener(lambda name, **_: misses.append("cache_misses" in name))
run = fes.simulate(fes.scenarios.siso(), 40)
print(sum(misses), jax.device_count(), run.y.dtype, round(run.y.tolist()[-1][0], 6))
"""


def python(program, *arguments):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_damaged_entries_are_replaced(tmp_path):
    def compiled():
        result = python(RUN, tmp_path)
        count, *rest = result.stdout.split()
        assert rest == ["3", "float64", "1.0"] and not result.stderr
        return int(count)

    assert (first := compiled()) > 0
    for file in (tmp_path / "fesjax-programs").iterdir():
        file.write_bytes(file.read_bytes()[:-9])
    assert compiled() == first
    assert compiled() == 0


def test_the_cache_keeps_its_newest_entries_within_the_limit_and_no_other_file_is_touched(tmp_path):
    entry = zlib.compress(os.urandom(1000))
    for age in range(5):
        (tmp_path / f"{age}-cache").write_bytes(entry)
        os.utime(tmp_path / f"{age}-cache", (1e9 - age, 1e9 - age))
    (tmp_path / "notes.txt").write_text("mine")
    tidy(tmp_path, 2 * len(entry))
    kept = {file.name for file in tmp_path.iterdir()}
    assert kept == {"0-cache", "1-cache", "notes.txt", "checked"}
    tidy(tmp_path / "notes.txt" / "below", 1)


def test_a_late_call_says_what_is_lost():
    late = "import jax, fesjax; jax.numpy.ones(1); fesjax.configure(cores=2, cache=False)"
    warning = python(late).stderr
    assert "too late" in warning and "1 of the 2 cores" in warning and "precision" in warning


@pytest.mark.parametrize("options", [{"cores": 0}, {"cores": 1.5}, {"cache": 3}, {"cache_size": 0}])
def test_bad_input(options):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))} must be"):
        fes.configure(**options)


OWN_SETTINGS = """
import os, sys
os.environ.update(setting.split("=") for setting in sys.argv[1:])
import jax, fesjax as fes
cached = lambda: {name: value for name, value in jax.config.values.items() if "cache" in name}
before = cached()
fes.configure()
print(*(name for name, value in cached().items() if value != before[name]))
jax.numpy.sin(jax.numpy.ones(3))
fes.LinearPlant([[-1]], [[1]], [[1]]).steady_output(1.0)
"""


@pytest.mark.parametrize(
    ("setting", "changed", "kept"),
    [
        ("NOTHING=", "jax_compilation_cache_dir", ["jit_at_rest"]),
        ("JAX_ENABLE_COMPILATION_CACHE=false", "jax_compilation_cache_dir", []),
        ("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=500", "jax_compilation_cache_dir", []),
        ("JAX_COMPILATION_CACHE_DIR={}/fesjax", "", []),
    ],
)
@pytest.mark.slow
def test_a_users_own_settings_and_files_are_left_alone(setting, changed, kept, tmp_path):
    mine = {"results-cache": "three days of work", "checked.json": "{}"}
    (tmp_path / "fesjax").mkdir()
    for name, text in mine.items():
        (tmp_path / "fesjax" / name).write_text(text)
    result = python(OWN_SETTINGS, f"XDG_CACHE_HOME={tmp_path}", setting.format(tmp_path))
    assert result.stdout.strip() == changed
    assert {name: (tmp_path / "fesjax" / name).read_text() for name in mine} == mine
    programs = tmp_path.glob("fesjax/fesjax-programs/*-cache")
    assert [file.name.partition("-")[0] for file in programs] == kept


EDITED = """
import sys, pathlib, jax, fesjax as fes
fes.configure(cores=2, cache=sys.argv[1])
level, slope = map(float, sys.argv[2:])

@jax.custom_jvp
def pump(u):
    return level * u
pump.defjvp(lambda primals, tangents: (pump(*primals), slope * tangents[0]))

plant = fes.StaticPlant(lambda u, w: pump(u), nu=1)
controller = fes.ProximalGradient(fes.NLP(lambda y, u: 0.5 * (y**2).sum()), [[1]], 0.1)
loop = fes.ClosedLoop(plant, controller, 1.0, u0=1.0)
print(fes.simulate(loop, 1).y[0, 0], fes.spectral_radius(loop))
"""


@pytest.mark.slow
def test_a_second_process_runs_the_edited_model_and_the_edited_derivative(tmp_path):
    for level, slope in (2, 2), (3, 2), (3, 3):
        results = map(float, python(EDITED, tmp_path, level, slope).stdout.split())
        assert list(results) == pytest.approx([level, 1 - 0.1 * slope])


UNCHOSEN = r"""
import pytest, fesjax as fes
with pytest.raises(ValueError, match=r"float32.*fesjax.configure\(\)"):
    fes.scenarios.siso()
fes.configure(x64=False, cache=False)

def run(start, gamma):
    problem = fes.NLP(lambda y, u: ((y - start - 2) ** 2).sum() / 2)
    plant = fes.StaticPlant(lambda u, w: u, nu=1)
    loop = fes.ClosedLoop(plant, fes.ProximalGradient(problem, [[1.0]], gamma), 1.0, u0=start)
    grid = fes.sweep(loop, {"tau": [1.0]}, 3000, "verdict")
    return fes.Status(fes.simulate(loop, 3000).status).name, fes.Status(grid.status[0]).name

print(*run(3e5, 5e-3), *run(3e3, 3e-3), *run(3e5, 0.5), *run(0.0, 5e-3))
"""


@pytest.mark.slow
def test_float32_must_be_asked_for_and_its_lost_steps_are_not_ok():
    assert python(UNCHOSEN).stdout.split() == ["LOST_IN_ROUNDING"] * 4 + ["OK"] * 4


@pytest.mark.parametrize(("before", "is_kept"), [(None, False), (0o755, True), (0o775, False)])
def test_the_cache_is_its_users_alone(before, is_kept, tmp_path):
    folder = tmp_path / "cache" / "fesjax-programs"
    if before:
        folder.mkdir(parents=True)
        (folder / "planted-cache").write_bytes(zlib.compress(b"code"))
        folder.chmod(before)
    fes.configure(cache=folder.parent)
    assert folder.stat().st_mode & 0o777 == 0o700
    assert (folder / "planted-cache").exists() == is_kept


def test_another_users_cache_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    with pytest.warns(UserWarning, match="belongs to another user"):
        fes.configure(cache=tmp_path)
    assert jax.config.values["jax_compilation_cache_dir"] is None
