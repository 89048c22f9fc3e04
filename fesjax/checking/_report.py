"""The result of `cross_check`."""

import dataclasses
import math
import textwrap
from typing import NamedTuple


class Check(NamedTuple):
    """One row of a `CrossCheck`.

    Attributes:
        name: What was compared.
        passed: None if the check did not apply.
        difference, tolerance: Relative to the sizes of what was compared, or NaN.
        note: The likely cause of a failure, why the check did not apply, or how far it reaches.
    """

    name: str
    passed: bool | None
    difference: float
    tolerance: float
    note: str


def judged(name: str, difference: float, tolerance: float, cause: str, reach: str = "") -> Check:
    passed = bool(difference <= tolerance)
    return Check(name, passed, float(difference), tolerance, reach if passed else cause)


def failed(name: str, cause: str) -> Check:
    return Check(name, False, math.nan, math.nan, cause)


def not_applied(name: str, reason: str) -> Check:
    return Check(name, None, math.nan, math.nan, reason)


@dataclasses.dataclass(frozen=True, repr=False)
class CrossCheck:
    """The `checks` that `cross_check` made. It prints as a table, and is indexed by their names."""

    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return all(check.passed is not False for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __getitem__(self, name: str) -> Check:
        return {check.name: check for check in self.checks}[name]

    def __repr__(self) -> str:
        words = {True: "passed", False: "FAILED", None: "not applied"}
        lines = [f"{'check':<13}{'result':<13}{'difference':<12}{'allowed':<9}note"]
        for name, passed, *numbers, note in self.checks:
            difference, tolerance = ("" if math.isnan(n) else f"{n:.0e}" for n in numbers)
            start = f"{name:<13}{words[passed]:<13}{difference:<12}{tolerance:<9}"
            row = textwrap.fill(note, 110, initial_indent=start, subsequent_indent=" " * len(start))
            lines.append(row or start.rstrip())
        return "\n".join(lines)
