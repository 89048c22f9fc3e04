import jax
import numpy as np
import pytest

from fesjax.cli import _doctor, main


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "gpu"])
def test_the_doctor_compares_with_another_process(plan, monkeypatch, capsys):
    monkeypatch.setenv("FESJAX_PLAN_FOR", plan)
    assert main(["doctor", "--no-cache"]) == 0
    text = capsys.readouterr().out
    assert text.count("samples per second") == 3
    for part in (jax.__version__, "float64", f"FESJAX_PLAN_FOR={plan}", "agrees with the CPU"):
        assert part in text


@pytest.mark.parametrize("spoiled", ["vmap", "kernel"])
@pytest.mark.parametrize(
    ("name", "value"), [("tracking_error", 1.001), ("spectral_radius", np.nan), ("status", 3)]
)
def test_one_wrong_cell_fails_the_doctor(name, value, spoiled, monkeypatch, capsys):
    right = dict.fromkeys(["spectral_radius", "tracking_error"], np.ones(4))
    right |= {"status": np.zeros(4, int), "first": 1.0, "warm": 1.0}
    wrong = right | {name: np.append(right[name][1:], value)}
    monkeypatch.setattr(
        _doctor, "_short_sweep", lambda engine: wrong if engine == spoiled else right
    )
    monkeypatch.setattr(_doctor, "_on_the_cpu", lambda: right)
    assert main(["doctor", "--no-cache"]) == 1
    assert "does NOT agree" in capsys.readouterr().out


def test_only_known_settings_with_plain_values_are_shown(monkeypatch):
    secret = "made-up-0123456789"
    for name in "FESJAX_DEPLOY_TOKEN", "JAX_PLATFORMS", f"JAX_{secret}", "JAX_COORDINATOR_ADDRESS":
        monkeypatch.setenv(name, secret)
    monkeypatch.setenv("XLA_FLAGS", f"--xla_dump_to=/{secret} --xla_backend_optimization_level=1")
    monkeypatch.setenv("FESJAX_ENGINE", "vmap")
    text = " ".join(_doctor._installation().values())
    assert secret not in text and jax.config.values["jax_compilation_cache_dir"] not in text
    assert "FESJAX_ENGINE=vmap" in text and "optimization_level=1" in text and "not shown" in text
