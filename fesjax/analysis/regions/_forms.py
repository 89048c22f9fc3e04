"""Affine forms that carry a bound on their own rounding."""

import numpy as np

EPS = 2.0**-50  # eight roundings, for one operation
SLACK = 2.0**-44  # 512 of them, for a function of a library or a few products of matrices


class Form:
    """The real number Σ t[j] m[j] + δ, with |δ| <= Σ e[j] |m[j]|, where terms[j] is (t[j], e[j]).

    m[0] is one. The other entries of m are deviations from rest, and remainders.
    """

    __slots__ = ("terms",)

    def __init__(self, terms: dict[int, tuple[float, float]]) -> None:
        self.terms = terms

    @classmethod
    def of(cls, at_rest: float, column: int | None = None) -> "Form":
        """The number, plus that entry of m."""
        return cls({0: (float(at_rest), 0.0)} | ({} if column is None else {column: (1.0, 0.0)}))

    @property
    def at_rest(self) -> float:
        return self.terms[0][0]

    @property
    def rounding(self) -> float:
        return self.terms[0][1]

    def deviation(self) -> "Form":
        return Form(self.terms | {0: (0.0, self.rounding)})

    def __add__(self, other: "Form") -> "Form":
        terms = self.terms | other.terms
        for j in self.terms.keys() & other.terms.keys():
            (a, a_error), (b, b_error) = self.terms[j], other.terms[j]
            terms[j] = a + b, a_error + b_error + (EPS * abs(a + b) if a and b else 0.0)
        return Form(terms)

    def __neg__(self) -> "Form":
        return Form({j: (-t, e) for j, (t, e) in self.terms.items()})

    def __sub__(self, other: "Form") -> "Form":
        return self + -other

    def times(self, factor: float) -> "Form":
        """The bound also covers a factor that is itself a rounded quotient."""
        factor = float(factor)
        size = abs(factor)
        return Form(
            {j: (factor * t, size * (e + EPS * abs(t))) for j, (t, e) in self.terms.items()}
        )


def as_matrices(forms: list[Form], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and their errors, with a row for each form."""
    both = np.zeros((len(forms), width, 2))
    for row, form in zip(both, forms, strict=True):
        row[list(form.terms)] = list(form.terms.values())
    return both[..., 0], both[..., 1]
