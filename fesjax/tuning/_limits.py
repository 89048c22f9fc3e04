"""The bounds that `subject_to` sets on metrics."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..analysis._measure import Proof
from ..analysis._ranking import NEAR_LIMITS, VERDICTS, ExcessAtEnd, ranked
from ..analysis.metrics._base import AbstractMetric
from ..analysis.metrics._verdict import Convergence, Verdict
from ..simulation._ending import limits_of
from ..simulation._loop import ClosedLoop
from ..studies._study import as_metrics


class Limit(NamedTuple):
    """sign · (metric - bound) <= 0, for every entry of the metric and every member of a batch."""

    name: str
    sign: int
    bound: float

    @property
    def key(self) -> str:
        """The metric's name in a study, which is no parameter's and not the loss's."""
        return f"limit on {self.name}"


OWN_LIMITS = Limit("the last excess over the problem's limits", 1, NEAR_LIMITS)


def as_limits(
    subject_to: Mapping[str, Any] | Iterable[tuple] | None,
) -> tuple[tuple[Limit, ...], dict[str, Any]]:
    """One for each side that is bounded, and their metrics by key."""
    entries = list(subject_to or ())
    if isinstance(subject_to, Mapping):
        entries = [
            (n, *ends) if isinstance(ends, tuple | list) else (n, ends)
            for n, ends in subject_to.items()
        ]
    limits = []
    metrics: dict[str, object] = {}
    for number, entry in enumerate(entries):
        if not (isinstance(entry, tuple | list) and len(entry) in (2, 3)):
            raise ValueError(
                "Each entry of subject_to must be (metric, most) or (metric, least, most), but one "
                f"is {entry!r:.80}."
            )
        ((name, metric),) = as_metrics([entry[0]]).items()
        if isinstance(metric, Proof) and len(entry) == 2:  # nobody wants at most a proof
            entry = metric, entry[1], None
        name = f"{name} {number}" if Limit(name, 1, 0).key in metrics else name
        least, most = (
            _as_bound(name, end, absent)
            for end, absent in zip((None, *entry[1:])[-2:], (-math.inf, math.inf), strict=True)
        )
        if isinstance(metric, Convergence):
            metric, least, most = ranked(metric), *map(_rank_of, (least, most))
        if not least <= most or least == math.inf or most == -math.inf:
            raise ValueError(f"No {name} can be at least {least:g} and at most {most:g}.")
        sides = [
            Limit(name, sign, end) for sign, end in ((-1, least), (1, most)) if math.isfinite(end)
        ]
        limits += sides
        metrics |= {side.key: metric for side in sides}
    return tuple(limits), metrics


def _rank_of(code: float) -> float:
    return VERDICTS.index(Verdict(int(code))) if math.isfinite(code) else code


def with_own_limits(
    limits: tuple[Limit, ...], metrics: dict[str, Any], loop: ClosedLoop
) -> tuple[tuple[Limit, ...], dict[str, Any]]:
    """A run must end within its problem's limits, unless the user bounds that violation."""
    has_run = any(isinstance(metric, AbstractMetric) for metric in metrics.values())
    is_said = any(limit.name == "final_violation" for limit in limits)
    if is_said or not has_run or limits_of(loop) is None:
        return limits, metrics
    return (*limits, OWN_LIMITS), metrics | {OWN_LIMITS.key: ExcessAtEnd()}


def _as_bound(name: str, value: object, absent: float) -> float:
    if value is None:
        return absent
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":  # type: ignore[arg-type]
        raise ValueError(f"A bound on {name} must be one number, but is {value!r:.80}.")
    return float(value)  # type: ignore[arg-type]
