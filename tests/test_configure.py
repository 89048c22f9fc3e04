import os
import subprocess
import sys
import zlib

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
    for file in tmp_path.iterdir():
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
    assert kept == {"0-cache", "1-cache", "notes.txt", "checked.json"}
    tidy(tmp_path / "notes.txt" / "below", 1)


def test_a_late_call_says_what_is_lost():
    late = "import jax, fesjax; jax.numpy.ones(1); fesjax.configure(cores=2, cache=False)"
    warning = python(late).stderr
    assert "too late" in warning and "1 of the 2 cores" in warning and "precision" in warning


@pytest.mark.parametrize("options", [{"cores": 0}, {"cores": 1.5}, {"cache": 3}, {"cache_size": 0}])
def test_bad_input(options):
    with pytest.raises((ValueError, TypeError), match=f"{next(iter(options))} must be"):
        fes.configure(**options)


EDITED = """
import sys, pathlib, jax, fesjax as fes
fes.configure(cores=2, cache=sys.argv[1])
traced = []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda name, _, fun_name="", **__: traced.append(fun_name.startswith(("advance", "run_t"))))

def cost(y, u):  # reads a file, which no look at the function can see
    return 0.5 * ((y - float(pathlib.Path(sys.argv[2]).read_text())) ** 2).sum()

plant = fes.LinearPlant([[-50]], [[50]], [[1]])
loop = fes.ClosedLoop(plant, fes.ProximalGradient(fes.NLP(cost), [[1]], 1.0), 1.0)
grid = fes.sweep(loop, {"tau": [1, 2]}, 1, ["cost", "spectral_radius"], progress=False)
print(fes.simulate(loop, 1).u.tolist()[1][0], grid.cost.item(1), any(traced))
"""


@pytest.mark.slow
def test_a_second_process_traces_no_loop_unless_the_model_has_changed(tmp_path):
    def run(level):
        (tmp_path / "level").write_text(str(level))
        return python(EDITED, tmp_path / "cache", tmp_path / "level").stdout.split()

    assert run(1) == ["1.0", "0.5", "True"]
    assert run(1) == ["1.0", "0.5", "False"]
    assert run(2) == ["2.0", "2.0", "True"]
    for file in (tmp_path / "cache").glob("fesjax-*"):
        file.write_bytes(zlib.compress(b"whole, but no program"))
    assert run(2) == ["2.0", "2.0", "True"]
    assert run(2) == ["2.0", "2.0", "False"]
