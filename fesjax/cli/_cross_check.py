"""`fesjax cross-check`."""

import argparse

import fesjax as fes

from ._output import Results
from ._targets import find_target, fixing, only_fixed


def execute(options: argparse.Namespace, results: Results) -> bool:
    loop = fixing(find_target(options.target, options.approximate), only_fixed(options), options)()
    results.prepare()
    report = fes.cross_check(loop, options.steps)
    print(report)
    rows = {check.name: dict(list(check._asdict().items())[1:]) for check in report.checks}
    results.summary("cross-check", "cross-check", {"passed": report.passed, "checks": rows})
    return report.passed
