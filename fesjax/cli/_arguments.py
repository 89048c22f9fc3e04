"""The commands and their flags."""

import argparse
import json
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from .. import __version__

_SYNTAX = """\
TARGET is siso, building, supply_chain, file.py:function, or a plant's .mat or .npz file.
A setting names a keyword of the target or a path into its loop:
  name=0.5  name=[1,0]       a fixed value
  name=1:8:64                64 values from 1 to 8; add :log to space them geometrically
  name=1,2,5                 these values

examples:
  fesjax run siso tau=1
  fesjax sweep siso tau=0.25:8:128 gamma=0.05:1.5:128 --out maps
  fesjax sweep study.py:loop plant.f.damping=0.1:1:32 tau=0.1:10:32:log"""


class Span(NamedTuple):
    """start:stop, start:stop:count or start:stop:count:log."""

    start: float
    stop: float
    count: int | None = None  # type: ignore[assignment]
    log: bool = False


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fesjax: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="fesjax",
        description="Find the sampling periods and gains for which a feedback loop is stable.",
        epilog=_SYNTAX,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"fesjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=_SYNTAX,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.add_argument("target", metavar="TARGET")
        sub.add_argument("settings", nargs="*", metavar="name=value", default=[])
        sub.add_argument(
            "--out", type=Path, default=Path("out"), metavar="DIR", help="default: out"
        )
        sub.add_argument("--float32", action="store_true", help="compute in single precision")
        sub.add_argument("--traceback", action="store_true", help="show where an error arose")
        horizon = sub.add_mutually_exclusive_group()
        horizon.add_argument("--steps", type=int, help="periods per run")
        horizon.add_argument("--duration", type=float, help="time per run, in the plant's unit")
        return sub

    run = command("run", "simulate one loop; write run.png and run.nc")
    run.add_argument("--substeps", type=int, help="points per period")
    sweep = command("sweep", "map metrics over a grid; write sweep.png and sweep.nc")
    sweep.add_argument(
        "--metrics", type=lambda text: text.split(","), help="names, separated by commas"
    )
    sweep.add_argument("--paired", action="store_true", help="vary the axes together")
    sweep.add_argument("--quiet", action="store_true", help="show no progress bar")

    # argparse leaves over the settings that follow a flag.
    options, rest = parser.parse_known_args(argv)
    if unknown := [word for word in rest if word.startswith("-") or "settings" not in options]:
        parser.error(f"unknown argument {unknown[0]}")
    options.settings = getattr(options, "settings", []) + rest
    return options


def parse_settings(words: list[str]) -> tuple[dict[str, Any], dict[str, Span | list[float]]]:
    """The fixed values and the varied ones."""
    fixed: dict[str, Any] = {}
    varied: dict[str, Span | list[float]] = {}
    for word in words:
        name, equals, text = word.partition("=")
        if not (name and equals and text):
            raise ValueError(f"A setting is name=value or name=start:stop:count, not {word!r}.")
        if name in fixed or name in varied:
            raise ValueError(f"{name} is set twice.")
        if ":" in text and _number(text.split(":")[0]) is not None:
            varied[name] = _span(name, text)
        elif "," in text and None not in (numbers := [_number(part) for part in text.split(",")]):
            varied[name] = numbers
        else:
            fixed[name] = _value(name, text)
    return fixed, varied


def _number(text: str) -> Any:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return None


def _value(name: str, text: str) -> Any:
    if text.startswith("["):
        try:
            return json.loads(text)
        except ValueError:
            raise ValueError(f"{name} must be a list like [1, 0.5], but is {text!r}.") from None
    number = _number(text)
    return {"true": True, "false": False}.get(text.lower(), text) if number is None else number


def _span(name: str, text: str) -> Span:
    log = text.endswith(":log")
    numbers = [_number(part) for part in text.removesuffix(":log").split(":")]
    counted = len(numbers) == 3 and isinstance(numbers[2], int) and 1 <= numbers[2] <= 10**8
    if None in numbers or not (len(numbers) == 2 or counted):
        raise ValueError(
            f"{name} must be start:stop:count, with a count from 1 to 1e8, not {text!r}."
        )
    if log and min(numbers[:2]) <= 0:
        raise ValueError(f"{name} must start and stop above zero to be spaced with :log.")
    return Span(numbers[0], numbers[1], numbers[2] if counted else None, log)
