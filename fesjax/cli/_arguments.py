"""The commands and their flags."""

import argparse
import json
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from .. import __version__

_SYNTAX = """\
TARGET is siso, building, supply_chain, column, feeder, reactor, file.py:function, a plant's .mat
or .npz file, or a grid's .m, .mat or .json file.
A setting names a keyword of the target or a path into its loop:
  name=0.5  name=[1,0]       a fixed value
  name=1:8:64                64 values from 1 to 8; add :log to space them geometrically
  name=1,2,5                 these values; tune takes the mean loss over them
  name=0.1:2                 a range, for tune, worst-case, boundary, risk and sweep --samples
  "name=norm(0.5, 0.1)"      a distribution of scipy.stats, for risk

examples:
  fesjax run siso tau=1
  fesjax sweep siso tau=0.25:8:128 gamma=0.05:1.5:128 --out maps
  fesjax sweep study.py:loop plant.f.damping=0.1:1:32 tau=0.1:10:32:log
  fesjax sweep case.m inverters=[18,33] p_max=2
  fesjax tune siso tau=1:8 gamma=0.05:1.5
  fesjax boundary siso tau=0.25:8 gamma=0.05:1.5
  fesjax risk siso "damping=lognorm(0.4, scale=0.5)" tau=3:5
  fesjax certify siso gamma=0.1:1.5:15
  fesjax certify study.py:loop x0[0]=-2:2:64 x0[1]=-2:2:64 --steps 200"""


class Span(NamedTuple):
    """start:stop, start:stop:count or start:stop:count:log."""

    start: float
    stop: float
    count: int | None = None  # type: ignore[assignment]
    log: bool = False


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        as_written = argparse.RawDescriptionHelpFormatter
        super().__init__(formatter_class=as_written, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"fesjax: error: {message}. See '{self.prog} --help'.\n")


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="fesjax",
        description="Find the sampling periods and gains for which a feedback loop is stable.",
        epilog=_SYNTAX,
    )
    parser.add_argument("--version", action="version", version=f"fesjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, has_target: bool = True) -> argparse.ArgumentParser:
        epilog = _SYNTAX if has_target else None
        sub = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
        _add_common(sub)
        if has_target:
            _add_target(sub)
        if name in ("run", "sweep"):
            sub.add_argument("--csv", action="store_true", help=f"write {name}.csv too")
        if name in ("run", "sweep", "tune", "worst-case", "boundary", "risk", "certify"):
            horizon = sub.add_mutually_exclusive_group()
            horizon.add_argument("--steps", type=int, help="periods per run")
            horizon.add_argument("--duration", type=float, help="time per run, in the plant's unit")
        return sub

    run = command("run", "simulate one loop; write run.png and run.nc")
    run.add_argument("--substeps", type=int, help="points per period")
    _add_sweep(command("sweep", "map metrics over a grid; write sweep.png and sweep.nc"))
    _add_tune(command("tune", "find the best values; write tune.json, tune.png and tune.nc"))
    worst = command("worst-case", "search ranges for the worst value; write worst-case.json")
    worst.add_argument("--metric", default="spectral_radius", help="default: spectral_radius")
    edge = command("boundary", "trace where stability ends; write boundary.png, .json and .csv")
    _add_criterion(edge)
    edge.add_argument("--points", type=int, default=129, help="of the first sweep; default: 129")
    edge.add_argument("--spacing", type=float, default=1 / 2048, help="as a share of each range")
    edge.add_argument("--tolerance", type=float, help="of each point, as a share of each range")
    risk = command("risk", "find the chance of instability; write risk.png, .json and .nc")
    _add_criterion(risk)
    risk.add_argument("--below", action="store_true", help="values below the level are bad")
    risk.add_argument("--samples", type=int, default=4096, metavar="N", help="default: 4096")
    risk.add_argument("--seed", type=int, default=0, help="of the draws; default: 0")
    certify = command("certify", "prove stability; write certify.json and certify.png")
    certify.add_argument("--rate", type=float, help="bound the tracking error for |w'| <= RATE")
    certify.add_argument(
        "--distance", action="store_true", help="bound how far a wrong sensitivity moves the rest"
    )
    certify.add_argument(
        "--starts", metavar="[LOWER,UPPER]", help="a box over (x, u), as two lists; or largest"
    )
    certify.add_argument(
        "--disturbance-bound", metavar="BOUND", help="on how far w is from the loop's; or largest"
    )
    _add_family(certify)
    check = command(
        "cross-check", "compute the answers again by other means; write cross-check.json"
    )
    check.add_argument("--steps", type=int, default=20, help="periods to check; default: 20")
    command("reproduce", "redraw the paper's figures; write them and comparison.md", False)
    command("doctor", "describe this installation, and check its device against the CPU", False)

    # argparse leaves over the settings that follow a flag.
    options, rest = parser.parse_known_args(argv)
    if unknown := [word for word in rest if word.startswith("-") or "settings" not in options]:
        parser.error(f"unknown argument {unknown[0]}")
    options.settings = getattr(options, "settings", []) + rest
    return options


def _add_common(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--out", type=Path, default=Path("out"), metavar="DIR", help="default: out")
    sub.add_argument(
        "--overwrite", action="store_true", help="do not move an earlier result to DIR/earlier"
    )
    sub.add_argument("--float32", action="store_true", help="compute in single precision")
    sub.add_argument("--quiet", action="store_true", help="show no progress bar")
    sub.add_argument("--traceback", action="store_true", help="show where an error arose")
    cache = sub.add_mutually_exclusive_group()
    cache.add_argument("--cache", metavar="DIR", help="of compiled code; default: ~/.cache/fesjax")
    cache.add_argument("--no-cache", action="store_true", help="neither read nor write that cache")


def _add_target(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("target", metavar="TARGET")
    sub.add_argument("settings", nargs="*", metavar="name=value", default=[])
    sub.add_argument(
        "--approximate", action="store_true", help="accept a grid of which a part is left out"
    )
    sub.add_argument("--disturbance", metavar="FILE", help="measured w, as CSV, TSV or xlsx")
    sub.add_argument(
        "--read",
        action="append",
        default=[],
        metavar="OPTION=VALUE",
        help="an option of fesjax.io.read_signal for that file, such as after=repeat",
    )


def _add_sweep(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--metrics",
        type=lambda text: text.split(","),
        help="names, with commas between; continuous_cost is the cost between the samples too",
    )
    sub.add_argument("--paired", action="store_true", help="vary the axes together")
    sub.add_argument(
        "--samples", type=int, metavar="N", help="quasi-random points in each name=lower:upper"
    )
    _add_places(sub)
    sub.add_argument("--chunk-size", type=int, metavar="N", help="points per device at once")
    sub.add_argument(
        "--engine", choices=["kernel", "vmap"], help="default: on a CPU, the kernel where it can"
    )
    _add_family(sub)


def _add_places(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--store", metavar="DIR", help="a Zarr store to write to, and to resume from")
    sub.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster to compute on")


def _add_criterion(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--metric", default="spectral_radius", help="default: spectral_radius")
    sub.add_argument("--level", type=float, help="that the metric should not pass; for a radius 1")
    _add_places(sub)


def _add_family(sub: argparse.ArgumentParser) -> None:
    group = sub.add_argument_group("what a proof is to cover")
    group.add_argument(
        "--gain-error",
        type=lambda text: text if text == "largest" else float(text),
        metavar="SHARE",
        help="in each of the plant's gains, such as 0.1; for certify also the word largest",
    )
    group.add_argument(
        "--plant",
        action="append",
        metavar="TARGET",
        help="also this target's plant, and every mixture; may be repeated",
    )
    group.add_argument(
        "--curvature",
        type=float,
        nargs=2,
        metavar=("LEAST", "MOST"),
        help="of a cost in y that is not quadratic",
    )


def _add_tune(sub: argparse.ArgumentParser) -> None:
    sub.add_argument(
        "--loss",
        metavar="METRIC",
        help="default: the scenario's, or spectral_radius, or decay_rate if tau is tuned",
    )
    sub.add_argument("--worst", action="store_true", help="of the listed values, not their mean")
    sub.add_argument("--margin", type=float, help="require a spectral radius below 1 - MARGIN")
    sub.add_argument(
        "--subject-to",
        action="append",
        default=[],
        metavar="METRIC=MOST",
        help="a limit on another metric, or METRIC=LEAST:MOST, where either may be left out",
    )
    sub.add_argument(
        "--method",
        choices=["gradient", "search"],
        help="default: gradient, where the loss has a slope",
    )
    sub.add_argument("--starts", type=int, default=8, help="default: 8")
    sub.add_argument("--iterations", type=int, default=150, help="the most; default: 150")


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
            return json.loads(text if '"' in text else text.replace("'", '"'))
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
