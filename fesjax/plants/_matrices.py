"""Conversion and checks of state-space matrices."""

import numpy as np
from jaxtyping import Array

from .._arguments.checks import require
from .._arguments.convert import as_array, as_matrix
from .._arguments.status import Outcome, Status
from .._numerics.expm import is_hurwitz
from .._numerics.precision import epsilon
from .._numerics.structure import is_traced
from .._numerics.types import Matrix, Numbers


def as_state_space(
    A: Numbers, B: Numbers, C: Numbers, Bw: Numbers, Dw: Numbers, nw: int = 0
) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
    """The five matrices, with zeros for those left out; `nw` counts if Bw and Dw both are."""
    A = as_matrix("A", A)
    nx = len(A)
    if A.shape != (nx, nx) or nx == 0:
        raise ValueError(f"A must be square and not empty, but has shape {A.shape}.")
    B, C = as_matrix("B", B, flat=(-1, 1)), as_matrix("C", C, flat=(1, -1))
    match_axis("B", B, 0, "A", A, 0)
    match_axis("C", C, 1, "A", A, 1)
    for name, matrix in (("B", B), ("C", C)):
        if matrix.size == 0:
            raise ValueError(f"{name} must not be empty, but has shape {matrix.shape}.")
    if Dw is not None:
        Dw = as_matrix("Dw", Dw, flat=(1, -1) if len(C) == 1 else (-1, 1))
        nw = Dw.shape[1]
    Bw = as_matrix("Bw", np.zeros((nx, nw)) if Bw is None else Bw, flat=(-1, 1))
    Dw = as_array("Dw", np.zeros((len(C), Bw.shape[1]))) if Dw is None else Dw
    if len(Bw) != nx and Bw.shape == (len(C), B.shape[1]):
        raise ValueError(
            f"Bw must have {nx} rows to match A {A.shape}, but has shape {Bw.shape}. It is the "
            "disturbance's matrix, and not the feedthrough D; leave out a D of zeros."
        )
    match_axis("Bw", Bw, 0, "A", A, 0)
    match_axis("Dw", Dw, 0, "C", C, 0)
    match_axis("Dw", Dw, 1, "Bw", Bw, 1)
    return A, B, C, Bw, Dw


def match_axis(
    name: str, matrix: Array, axis: int, other_name: str, other: Array, its: int
) -> None:
    wanted = other.shape[its]
    if matrix.shape[axis] != wanted:
        noun = ("column" if axis in (1, -1) else "row") + ("" if wanted == 1 else "s")
        raise ValueError(
            f"{name} must have {wanted} {noun} to match {other_name} {other.shape}, "
            f"but has shape {matrix.shape}."
        )


def check_hurwitz(A: Array) -> Outcome:
    if is_traced(A):
        return require(is_hurwitz(A), str, Status.UNSTABLE_PLANT)
    eigenvalues = np.linalg.eigvals(np.asarray(A, dtype=float)).ravel()
    worst = eigenvalues[np.argmax(eigenvalues.real)]
    return require(
        worst.real < -epsilon() * np.abs(eigenvalues).max(),
        lambda: (
            f"The plant is unstable: A has the eigenvalue {np.real_if_close(worst):.4g}, whose "
            "real part is not clearly negative. Stabilise it with an inner feedback first: see "
            "prestabilise."
        ),
    )


def require_no_feedthrough(D: Numbers) -> None:
    if np.any(np.asarray(as_array("D", D)) != 0):
        raise ValueError(
            "D is not zero, but a plant's output y = g(x, w) cannot depend on u directly. "
            "Put a fast lag, such as the actuator's or the sensor's, in series with the model."
        )
