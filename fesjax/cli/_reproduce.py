"""`fesjax reproduce`: the paper's numerical figures, and its numbers beside ours."""

import argparse

from ..scenarios._catalogue import CATALOGUE
from ..scenarios._scenario import Comparison
from ._output import Results


def execute(options: argparse.Namespace, results: Results) -> bool:
    results.prepare()
    rows = [Comparison("Quantity", "Paper", "fesjax"), Comparison("---", "---", "---")]
    for scenario in CATALOGUE.values():
        for finding in scenario.findings(not options.quiet):
            if isinstance(finding, Comparison):
                rows.append(finding)
            elif finding.figure:
                results.figure(finding.name, finding.figure)
            elif finding.dataset is not None:
                results.dataset(finding.name, finding.dataset)
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    print(table, end="")
    results.write("comparison.md", lambda path: path.write_text(table, encoding="utf-8"))
    return True
