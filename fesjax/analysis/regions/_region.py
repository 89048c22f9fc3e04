"""The proof for one known loop, and the words for it."""

import contextlib
import textwrap
from typing import Any, Literal, Self

import numpy as np

from ..._arguments.convert import as_choice, as_vector
from ..._numerics.types import Numbers
from ...controllers._josephy_newton import JosephyNewton
from ...problems._sets import Box
from ...signals._base import at_time, signals_in
from ...simulation._loop import ClosedLoop
from ..certificates._reading import Assumptions, Unprovable
from ._loop import read_loop
from ._model_search import searching_model, trusted_share
from ._proof import Claim, Prover, cut_at
from ._size import ProvenSize, sized_for

_OTHER_ROOT = "from its guess, the search of the controller's model may find another steady state"
_MOST_ROWS = 16  # that are printed


class LoopProver(Prover):
    """It also checks the first search of the controller's model."""

    def __init__(self, loop: ClosedLoop, at_start: bool) -> None:
        formula, numbers = read_loop(loop, Assumptions(), at_start=at_start)
        numbers = numbers._replace(operands=list(map(np.asarray, numbers.operands)))
        own = cut_at(formula, numbers)
        super().__init__(
            own, numbers._replace(root=own.rest[len(numbers.rest) :][: len(numbers.root)])
        )
        self.plant, self.model = loop.plant, searching_model(at_time(loop.controller, 0.0))

    @classmethod
    def of(cls, loop: ClosedLoop) -> Self:
        """Newton's point of rest serves if the start provably reaches it. That compiles little."""
        with contextlib.suppress(Unprovable):
            start = (prover := cls(loop, at_start=True)).numbers.start
            prover.prove(Claim(start, start, np.zeros(0)))
            if prover.trusted(start, start, start):
                return prover
        return cls(loop, at_start=False)

    def trusted(self, centre: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
        if self.model is None:
            return 1.0
        box: Numbers = np.stack([centre, lower, upper])
        return float(trusted_share(self.model, self.plant, self.numbers._replace(operands=[]), box))

    def largest_box(
        self, centre: np.ndarray, scale: np.ndarray, bound: np.ndarray
    ) -> tuple[float, Claim]:
        size = self.largest(lambda size: self.around(centre, size * scale, bound))
        if not (size := size * self.trusted(centre, centre - size * scale, centre + size * scale)):
            raise Unprovable(_OTHER_ROOT)
        return size, self.around(centre, size * scale, bound)


def prove_region(
    loop: ClosedLoop,
    starts: Box | Literal["largest"] | None,
    disturbance_bound: Numbers | Literal["largest"],
    scale: Numbers,
) -> dict[str, Any]:
    """The fields of a `Certificate`. Bad arguments raise, and the statement has other causes."""
    is_open = _is_largest("disturbance_bound", disturbance_bound)
    if is_open and _is_largest("starts", starts):
        raise ValueError("Only one of starts and disturbance_bound can be 'largest'.")
    metric = ProvenSize(
        disturbance_bound=float(is_open) if is_open else disturbance_bound, scale=scale
    )
    bound, given_scale = map(np.asarray, sized_for(metric, loop))
    corners = _corners(starts, loop)
    if corners is not None:  # the point of rest is sought from the middle of the box
        x0, u0 = np.split(corners.mean(axis=0), [loop.plant.nx])
        loop = loop.replace({"x0": x0, "u0": u0})
    try:
        prover, size = LoopProver.of(loop), np.nan
        scale = np.where(np.isnan(given_scale), prover.scale, given_scale)
        if corners is None and not is_open:
            size, claim = prover.largest_box(prover.rest, scale, bound)
        else:
            claim = _as_given(
                prover, [prover.rest] * 2 if corners is None else corners, bound, is_open
            )
        always, eventually, forgets_start = prover.prove(claim)
    except Unprovable as failure:
        return {"statement": f"Nothing is certified: {failure}."}
    own = prover.numbers.start
    is_inside = np.all((claim.lower <= own) & (own <= claim.upper))
    holds_start = corners is not None or bool(is_inside and prover.trusted(own, own, own))
    lines = [
        _claimed(loop, prover, claim, size, forgets_start),
        *_table(loop, prover.rest, starts=claim[:2], always=always, eventually=eventually),
        *[f"The loop's own start is {'' if holds_start else 'not '}in the box."]
        * (corners is None),
        _assumed(loop, prover),
    ]
    wrapped = (line if line[0] == " " else textwrap.fill(line, 100) for line in lines)
    return {
        "statement": "\n".join(wrapped),
        "starts": Box(claim.lower, claim.upper),
        "always": Box(*always),
        "eventually": Box(*eventually),
        "size": size,
        "scale": scale,
        "disturbance_bound": claim.bound
        if np.ndim(disturbance_bound)
        else float(claim.bound.max(initial=0.0)),
        "_holds_start": holds_start,
    }


def _is_largest(name: str, value: object) -> bool:
    return isinstance(value, str) and bool(as_choice(name, value, ["largest"]))


def _corners(starts: object, loop: ClosedLoop) -> np.ndarray | None:
    if starts is None or _is_largest("starts", starts):
        return None
    nx, nu = loop.plant.nx, loop.plant.nu
    if not isinstance(starts, Box):
        raise TypeError(f"starts must be a Box over (x, u), but is {starts!r:.80}.")
    if starts.size not in (None, nx + nu):
        raise ValueError(
            f"starts must have {nx + nu} entries, for {nx} states and then {nu} inputs, but has "
            f"{starts.size}."
        )
    if signals_in(starts) or not np.isfinite(np.append(starts.lower, starts.upper)).all():
        raise ValueError("The corners of starts must be finite numbers.")
    starts.check_values()
    return np.array([as_vector("starts", end, nx + nu) for end in (starts.lower, starts.upper)])


def _as_given(prover: LoopProver, corners: Numbers, bound: np.ndarray, is_open: bool) -> Claim:
    claim = Claim(corners[0], corners[1], bound)
    if is_open:
        unit = prover.disturbance_unit(len(bound)) * bound
        size = prover.largest(lambda size: claim._replace(bound=size * unit))
        claim = claim._replace(bound=size * unit)
    if prover.trusted(np.mean(corners, axis=0), claim.lower, claim.upper) < 1:
        prover.prove(claim)  # whose own failure says more
        raise Unprovable(_OTHER_ROOT)
    return claim


def _claimed(
    loop: ClosedLoop, prover: Prover, claim: Claim, size: float, forgets_start: bool
) -> str:
    nw, numbers = loop.plant.nw, prover.numbers
    text = f"At tau = {float(loop.tau):g}, "
    text += "the loop is proven from the box of starts below" + f", of size {size:.3g}" * (size > 0)
    if not (numbers.spread.any() or claim.bound.any()):
        return f"{text}. It keeps its bounds, between the samples too, and converges to its rest."
    reach = prover.disturbances(claim)
    ranges = [
        f"{name} within {_listed(reach[own])} of {_listed(numbers.w[own])}"
        for name, own in (("w", slice(nw)), ("noise", slice(nw, None)))
        if reach[own].any()
    ]
    moving = "both come" if len(ranges) > 1 else "that comes"
    where = "at any such value" if forgets_start else "in the middle of that range"
    return (
        f"{text}, for any {' and any '.join(ranges)}. It keeps its bounds, between the samples "
        f"too, and comes to rest if {moving} to stay {where}."
    )


def _listed(values: np.ndarray) -> str:
    text = ", ".join(f"{value:.4g}" for value in values[:4]) + ", ..." * (len(values) > 4)
    return text if len(values) == 1 else f"({text})"


def _table(loop: ClosedLoop, rest: np.ndarray, **boxes: Numbers) -> list[str]:
    """The boxes as distances from rest, which keep their digits beside a large offset."""
    names = [*loop.plant.names.x, *loop.plant.names.u]
    rows = [["", "rest", *boxes]] + [
        [
            name,
            f"{rest[i]:.6g}",
            *(f"{a[i] - rest[i]:+.3g} to {b[i] - rest[i]:+.3g}" for a, b in boxes.values()),
        ]
        for i, name in enumerate(names[:_MOST_ROWS])
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines + [f"  and {len(names) - _MOST_ROWS} more"] * (len(names) > _MOST_ROWS)


def _assumed(loop: ClosedLoop, prover: LoopProver) -> str:
    parts = ["the plant follows its equations exactly"]
    if prover.model:
        parts.append("each search of the model finds the steady state next to its last")
    if isinstance(loop.controller, JosephyNewton):
        parts.append("each QP is solved exactly")
    return f"The proof assumes that {', and that '.join(parts)}."
