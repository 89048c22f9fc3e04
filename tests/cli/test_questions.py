import json

import numpy as np
import pytest
from oracles import siso_radius
from scipy import optimize, stats

from fesjax.cli import main


@pytest.mark.slow
def test_the_boundary_is_written_as_a_table(tmp_path, capsys):
    words = ["boundary", "siso", "tau=0.5:8", "gamma=0.05:1.5:log", "--points=17", "--spacing=0.02"]
    assert main([*words, "--out", str(tmp_path)]) == 0
    assert "may have been missed" in capsys.readouterr().out
    table = np.loadtxt(tmp_path / "boundary.csv", delimiter=",", skiprows=1, encoding="utf-8-sig")
    np.testing.assert_allclose([siso_radius(*row[1:]) for row in table], 1, atol=1e-6)
    curves = json.loads((tmp_path / "boundary.json").read_text())["curves"]
    np.testing.assert_allclose(np.concatenate(curves), table[:, 1:])


@pytest.mark.slow
def test_the_risk_of_a_named_distribution(tmp_path):
    assert main(["risk", "siso", "gamma=lognorm(0.5, scale=1)", "--out", str(tmp_path)]) == 0
    edge = optimize.brentq(lambda gamma: siso_radius(5, gamma) - 1, 0.8, 5)
    lower, upper = json.loads((tmp_path / "risk.json").read_text())["interval"]
    assert lower < stats.lognorm(0.5).sf(edge) < upper < lower + 0.03


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["boundary", "siso", "tau=1:8"], "two ranges"),
        (["risk", "siso", "tau=1,2"], "a range or a distribution"),
        (["risk", "siso", "tau=normal(5, 1)"], "Did you mean 'norm'"),
        (["risk", "siso", "tau=norm(print(1))"], "must have the numbers"),
    ],
)
def test_bad_settings(words, message, tmp_path, capsys):
    assert main([*words, "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
