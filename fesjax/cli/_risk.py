"""`fesjax risk`."""

import argparse
import ast
import re
from typing import Any

import scipy.stats

import fesjax as fes

from .._arguments.convert import as_choice
from ..studies._axes import as_axes, columns_of
from ._arguments import parse_settings
from ._output import Results
from ._targets import connect, criterion_keywords, find_target, fixing, ranges_among


def execute(options: argparse.Namespace, results: Results) -> bool:
    fixed, varied = parse_settings(options.settings)
    laws = ranges_among(varied)
    is_all_ranges = len(laws) == len(varied)
    for name in [n for n, text in fixed.items() if re.fullmatch(r"[\w.]+\(.*\)", str(text))]:
        laws[name] = _distribution(name, fixed.pop(name))
    if not (laws and is_all_ranges):
        raise ValueError(
            "Give a range or a distribution for each parameter that varies, such as "
            'tau=3:5 "damping=norm(0.5, 0.1)".'
        )
    target = find_target(options.target, options.approximate)
    builder = fixing(target, fixed, options)
    draws = fes.sample(laws, options.samples, seed=options.seed, independent=True)
    keywords = criterion_keywords(options, target, builder, columns_of(as_axes(draws, False)))
    keywords |= {"below": options.below or None, "seed": options.seed}
    results.prepare()
    with connect(options.scheduler) as client:
        risk = fes.probability(builder, laws, options.samples, client=client, **keywords)
    print(f"{options.target}: the chance of {risk.event} is {risk.value:.4g}")
    print("  at 95 %: {:.4g} to {:.4g}, from {:,} draws".format(*risk.interval, risk.count))
    for name, share in list(risk.drivers.items())[: 6 * (0 < risk.value < 1)]:
        print(f"  {name} explains {share:.0%}")
    kept = "event", "value", "interval", "count", "failed", "drivers"
    results.summary("risk", "risk", {name: getattr(risk, name) for name in kept})
    results.dataset("risk", risk.grid.drop_encoding())
    results.figure("risk", risk.plot())
    return risk.failed < risk.count


def _distribution(name: str, text: str) -> Any:
    """The text is read, and never run."""
    kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    known = [own for own, value in vars(scipy.stats).items() if isinstance(value, kinds)]
    kind = as_choice("distribution", text.partition("(")[0], [*known, "multivariate_normal"])
    try:
        call: Any = ast.parse(text, mode="eval").body
        keywords = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
        return getattr(scipy.stats, kind)(*map(ast.literal_eval, call.args), **keywords)
    except (AttributeError, SyntaxError, TypeError, ValueError):
        raise ValueError(
            f"{name}={text} must have the numbers that scipy.stats.{kind} takes."
        ) from None
