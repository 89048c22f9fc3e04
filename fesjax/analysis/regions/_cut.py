"""A loop, cut exactly into a linear one and the remainders that drive it."""

import functools
from collections.abc import Callable, Sequence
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

    @property
    def residuals(self) -> list[int]:
        return [node for system in self.systems for node in system]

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

    rest: np.ndarray  # of ξ, and then of v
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
    is_rough: bool,
) -> Cut:
    """About `rest`, which need not be exact. v begins with `guess`.

    If it `is_rough`, Newton's method first seeks the point of rest from there.
    """
    results, flat = Results.of(formula), [np.ravel(operand) for operand in operands]
    n, nx = len(rest), len(results.rates)
    point = np.concatenate([rest, guess, np.zeros(len(results.residuals) - len(guess))])
    first = 1 + len(point)

    def started() -> Tape:
        moving = [Form.of(value, 1 + i) for i, value in enumerate([*point, *w])]
        operands = moving[:n], moving[len(point) :], moving[n : len(point)], *flat
        return Tape(formula, operands, first, first + len(w))

    def solve(own: slice, residuals: Callable[[Tape], list[Form]]) -> bool:
        """Newton's method, in these entries of the point."""
        peak = abs(point)
        for _ in range(_NEWTON_STEPS):
            values, errors = as_matrices(residuals(tape := started()), tape.width)
            slopes = values[:, 1:first]
            if np.all(abs(values[:, 0]) <= errors[:, 0] + EPS * abs(slopes) @ peak):
                return True
            point[own] -= _inverse(slopes[:, own]) @ values[:, 0]
            peak = np.maximum(abs(point), 1e-3 * peak)
        return False

    def all_residuals(tape: Tape) -> list[Form]:
        moves = map(Form.__sub__, tape.forms(results.following[nx:]), tape.operands[0][nx:])
        return [*tape.forms(results.rates), *moves, *tape.forms(results.residuals)]

    done = n
    for system in results.systems:
        solve(
            slice(done, done := done + len(system)), functools.partial(Tape.forms, results=system)
        )
    if is_rough and not solve(slice(None), all_residuals):
        raise Unprovable("no point of rest was found")
    return _eliminated(started(), results, point, slice(1 + n, first))


def _eliminated(tape: Tape, results: Results, point: np.ndarray, columns: slice) -> Cut:
    """Multiples of the residuals, which are zero, take v out of every form."""
    (states, _, v), rest = tape.operands[:3], point[: columns.start - 1]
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
    residuals = tape.forms(results.residuals)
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
    return Cut(point, *linear, remainders, flowing, unknowns, resets, offsets)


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
            "the equations at rest are singular, as when the limits that bind are dependent"
        )
    return columns[:, None] * np.linalg.inv(scaled) * rows
