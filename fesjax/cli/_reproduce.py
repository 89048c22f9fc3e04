"""`fesjax reproduce`: the paper's numerical figures, and its numbers beside ours."""

import argparse

from ..scenarios._catalogue import CATALOGUE
from ..scenarios._scenario import Comparison
from ._output import prepare_folder, write, write_dataset, write_figure


def execute(options: argparse.Namespace) -> bool:
    prepare_folder(options.out)
    rows = [Comparison("Quantity", "Paper", "fesjax"), Comparison("---", "---", "---")]
    for scenario in CATALOGUE.values():
        for finding in scenario.findings(not options.quiet):
            if isinstance(finding, Comparison):
                rows.append(finding)
            elif finding.figure:
                write_figure(options.out / f"{finding.name}.png", finding.figure)
            else:
                write_dataset(options.out / f"{finding.name}.nc", finding.dataset)
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    print(table, end="")
    write(options.out / "comparison.md", lambda path: path.write_text(table, encoding="utf-8"))
    return True
