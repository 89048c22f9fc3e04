"""`fesjax cross-check`."""

import argparse

import fesjax as fes

from ._output import prepare_folder, write_json
from ._targets import find_target, fixing, only_fixed


def execute(options: argparse.Namespace) -> bool:
    loop = fixing(find_target(options.target, options.approximate), only_fixed(options), options)()
    prepare_folder(options.out)
    report = fes.cross_check(loop, options.steps)
    print(report)
    rows = {check.name: dict(list(check._asdict().items())[1:]) for check in report.checks}
    write_json(
        options.out / "cross-check.json", "cross-check", {"passed": report.passed, "checks": rows}
    )
    return report.passed
