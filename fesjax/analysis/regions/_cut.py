"""A loop, cut exactly into a linear one and the remainders that drive it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kernel.formula import Formula
from ..certificates._reading import Unprovable
from ._forms import EPS, SLACK, Form, as_matrices
from ._remainders import Remainders
from ._tape import Tape

_NEWTON_STEPS = 16  # for each system of unknowns


class Results(NamedTuple):
    """The nodes of a loop's formula, whose first operands are ξ, w and the unknowns v."""

    rates: Sequence[int]  # of x
    following: Sequence[int]  # ξ after a sample
    first: Sequence[int]  # the rest of the controller's state, as its first step finds it
    pivots: Sequence[int]  # of a Hessian that must stay positive definite
    systems: Sequence[Sequence[int]]  # the residuals of v. Each depends on earlier ones alone.

    @classmethod
    def of(cls, formula: Formula) -> "Results":
        return cls(*formula.results[:4], formula.results[4:])  # type: ignore[call-arg, arg-type]


class Affine(NamedTuple):
    """on_state ξ + on_remainders q, to within `error` times the sizes of (1, ξ, v, q)."""

    on_state: np.ndarray
    on_remainders: np.ndarray
    error: np.ndarray


class Cut(NamedTuple):
    """ξ' = M ξ + E q between samples, ξ⁺ = J ξ + H q at them, and z = C ξ + D q.

    ξ is how far (x, u, the rest of the controller's state) is from rest. z begins with ξ, and q
    with the deviation of w.
    """

    flow: Affine
    jump: Affine
    arguments: Affine
    remainders: Remainders
    flowing: int  # the entries of z that count between the samples too
    unknowns: list[int]  # those that are v
    resets: list[int]  # those that the first step puts into ξ
    offsets: np.ndarray  # and where it puts them, if they are zero


def cut(
    formula: Formula,
    operands: Sequence[np.ndarray],
    rest: np.ndarray,
    w: np.ndarray,
    guess: np.ndarray,
) -> Cut:
    """About `rest` and `w`, neither of which needs to be exact. v begins with `guess`."""
    results, n = Results.of(formula), len(rest)
    v = np.pad(guess, (0, sum(map(len, results.systems)) - len(guess)))
    columns, first = slice(1 + n, 1 + n + len(v)), 1 + n + len(v)
    flat = [np.ravel(operand) for operand in operands]

    def started() -> Tape:
        moving = [
            [Form.of(value, start + i) for i, value in enumerate(values)]
            for values, start in ((rest, 1), (w, first), (v, columns.start))
        ]
        return Tape(formula, [*moving, *flat], first, first + len(w))

    done = 0
    for system in results.systems:
        own, done = slice(done, done + len(system)), done + len(system)
        for _ in range(_NEWTON_STEPS):
            residuals, errors = as_matrices((tape := started()).forms(system), tape.width)
            slopes = residuals[:, columns][:, own]
            if np.all(abs(residuals[:, 0]) <= errors[:, 0] + EPS * abs(slopes) @ abs(v[own])):
                break
            v[own] -= _inverse(slopes) @ residuals[:, 0]
    return _eliminated(started(), results, rest, columns)


def _eliminated(tape: Tape, results: Results, rest: np.ndarray, columns: slice) -> Cut:
    """Multiples of the residuals, which are zero, take v out of every form."""
    states, _, v = tape.operands[:3]
    for state in states:
        tape.row(state)
    rates = tape.forms(results.rates) + [Form.of(0)] * (len(rest) - len(results.rates))
    flowing, unknowns = len(tape.rows), list(map(tape.row, v))
    pairs = zip(tape.forms(results.following), rest, strict=True)
    following = [form - Form.of(at_rest) for form, at_rest in pairs]
    first = tape.forms(results.first)
    resets = list(map(tape.row, first))
    for pivot in tape.forms(results.pivots):
        tape.keep_sign(pivot, "the Hessian may stop being positive definite", positive=True)
    residuals = [form for system in results.systems for form in tape.forms(system)]
    zeros, zeros_error = as_matrices(residuals, tape.width)
    inverse = _inverse(zeros[:, columns])

    def affine(forms: list[Form]) -> Affine:
        terms, error = as_matrices(forms, tape.width)
        multiples = terms[:, columns] @ inverse
        terms = terms - multiples @ zeros
        rounding = (len(zeros) + 1) * EPS * abs(zeros)
        error = error + abs(multiples) @ (zeros_error + rounding) + EPS * abs(terms)
        error[:, 0] += abs(terms[:, 0])
        error[:, columns] += abs(terms[:, columns])
        if not np.isfinite(terms + error).all():
            raise Unprovable(_why_not_finite(tape))
        return Affine(terms[:, 1 : columns.start], terms[:, columns.stop :], error * (1 + SLACK))

    linear = affine(rates), affine(following), affine(tape.rows)
    remainders = Remainders(tape.width - columns.stop, tape.unaries, tape.products, tape.guards)
    offsets = np.array([form.at_rest for form in first]) - rest[len(rest) - len(first) :]
    return Cut(*linear, remainders, flowing, unknowns, resets, offsets)


def _why_not_finite(tape: Tape) -> str:
    on_edge = (f"at rest, {own.otherwise}" for own in tape.guards if not abs(own.centre) > 0)
    return next(on_edge, "the loop's equations have no finite slope at rest")


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Of one whose rows and columns have units of their own."""
    rows, columns = np.ones((2, len(matrix)))
    for _ in range(8):
        scaled = abs(matrix) * rows[:, None] * columns
        rows = rows / np.sqrt(scaled.max(axis=1, initial=0.0))
        columns = columns / np.sqrt(scaled.max(axis=0, initial=0.0))
    scaled = matrix * rows[:, None] * columns
    if not np.isfinite(scaled).all() or len(scaled) and np.linalg.slogdet(scaled)[0] == 0:
        raise Unprovable(
            "the model's steady state or the step of a QP is not unique at rest, as when the "
            "limits that bind are dependent"
        )
    return columns[:, None] * np.linalg.inv(scaled) * rows
