"""What reaches a terminal, a log, and a console that is not UTF-8."""

import io
import os
import sys

import pytest
from oracles import regulated

import fesjax as fes
from fesjax.cli import main
from fesjax.studies import _progress


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def screen(self):
        """What is left to see once each carriage return has had its effect."""
        lines = []
        for line in self.getvalue().split("\n"):
            shown = ""
            for piece in line.split("\r"):
                shown = piece + shown[len(piece) :]
            lines.append(shown.rstrip())
        return lines


def test_the_progress_line_says_when_it_compiles_and_leaves_nothing(monkeypatch):
    plant = fes.Plant(lambda x, u, w: 1.0625 * (u - x), lambda x, w: x, nx=1, nu=1)
    for compiles in (True, False):
        monkeypatch.setattr(sys, "stderr", terminal := Terminal())
        fes.sweep(regulated(plant, [[1]]), {"tau": [1, 2]}, 3, "cost")
        assert ("compiling" in terminal.getvalue()) == compiles and terminal.screen() == [""]


def test_a_summary_starts_on_a_clean_line(tmp_path, monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr(_progress, "_DELAY", 0)
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, terminal)
    assert main(["sweep", "siso", "tau=1,5", "--no-cache", "--out", str(tmp_path)]) == 0
    assert "0/2" in terminal.getvalue() and terminal.screen()[0] == "siso: 2 loops (2 tau)"


def test_a_log_gets_whole_lines_or_none(capsys, monkeypatch):
    for interval, expected in [(60, ""), (0, "fesjax: 2 of 4 done.\n")]:
        monkeypatch.setattr(_progress, "_LOG_INTERVAL", interval)
        fes.sweep(fes.scenarios.siso(), {"tau": [1, 2, 3, 4]}, 3, "cost", chunk_size=1)
        assert capsys.readouterr().err == expected


@pytest.mark.slow
def test_a_command_on_a_console_that_lacks_greek(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["certify", "siso", "--no-cache", "--out", str(tmp_path / "τ")]) == 0
    console.flush()
    assert b"u03c4" + os.sep.encode() + b"certify.json" in console.buffer.getvalue()
