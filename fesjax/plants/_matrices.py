"""Conversion and checks of state-space matrices."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._arguments.checks import require
from .._arguments.convert import as_array, as_matrix
from .._arguments.status import Outcome, Status
from .._numerics.expm import is_hurwitz, is_schur
from .._numerics.precision import epsilon
from .._numerics.scaling import is_singular
from .._numerics.solve import solve
from .._numerics.structure import is_traced
from .._numerics.types import Flag, Matrix, Numbers, Scalar


def as_state_space(
    A: Numbers,
    B: Numbers,
    C: Numbers,
    Bw: Numbers,
    Dw: Numbers,
    nw: int = 0,
    may_be_static: bool = False,
) -> tuple[Matrix, Matrix, Matrix, Matrix, Matrix]:
    """The five matrices, with zeros for those left out; `nw` counts if Bw and Dw both are."""
    A = as_matrix("A", A)
    nx = len(A)
    if A.shape != (nx, nx) or nx == 0 and not may_be_static:
        raise ValueError(f"A must be square and not empty, but has shape {A.shape}.")
    B, C = as_matrix("B", B, flat=(-1, 1)), as_matrix("C", C, flat=(1, -1))
    match_axis("B", B, 0, "A", A, 0)
    match_axis("C", C, 1, "A", A, 1)
    for name, matrix, signals in (("B", B, B.shape[1]), ("C", C, len(C))):
        if signals == 0:
            raise ValueError(f"{name} must not be empty, but has shape {matrix.shape}.")
    if Dw is not None:
        Dw = as_matrix("Dw", Dw, flat=(1, -1) if len(C) == 1 else (-1, 1))
        nw = Dw.shape[1]
    Bw = as_matrix("Bw", np.zeros((nx, nw)) if Bw is None else Bw, flat=(-1, 1))
    Dw = as_array("Dw", np.zeros((len(C), Bw.shape[1]))) if Dw is None else Dw
    if len(Bw) != nx and Bw.shape == (len(C), B.shape[1]):
        raise ValueError(
            f"Bw must have {nx} rows to match A {A.shape}, but has shape {Bw.shape}. It is the "
            "disturbance's matrix, and not the feedthrough D; pass that as D=."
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
    if A.size == 0:
        return Status.OK
    if is_traced(A):
        return require(is_hurwitz(A), str, Status.UNSTABLE_PLANT)
    eigenvalues = np.linalg.eigvals(np.asarray(A, dtype=float)).ravel()
    worst = eigenvalues[np.argmax(eigenvalues.real)]
    rounding = 4 * A.shape[-1] * epsilon() * np.abs(eigenvalues).max()

    def message() -> str:
        cause = (
            "A has the eigenvalue 0, as an integrator or a conserved total gives it"
            if abs(worst) <= rounding
            else f"A has the eigenvalue {np.real_if_close(worst):.4g}, whose real part is not "
            "clearly negative"
        )
        return (
            f"The plant is unstable: {cause}. If that pole cancels, take a minimal realisation, as "
            "control.minreal does. Else stabilise it with an inner feedback first: see "
            "prestabilise."
        )

    # A slow mode that stands apart is exact, but a zero that rounding has moved is not.
    is_clear = worst.real < -epsilon() * np.abs(eigenvalues).max()
    return require(is_clear and (abs(worst) > rounding or not _is_singular(A)), message)


def check_schur(A: Array) -> Outcome:
    if A.size == 0:
        return Status.OK
    if is_traced(A):
        return require(is_schur(A), str, Status.UNSTABLE_PLANT)
    eigenvalues = np.linalg.eigvals(np.asarray(A, dtype=float))
    worst = eigenvalues[np.argmax(np.abs(eigenvalues))]
    return require(
        abs(worst) < 1 - 4 * len(A) * epsilon()
        and not _is_singular(np.eye(len(A)) - np.asarray(A)),
        lambda: (
            f"The plant is unstable: A has the eigenvalue {np.real_if_close(worst):.6g}, which is "
            "not clearly inside the unit circle. If that pole cancels, take a minimal realisation. "
            "Else stabilise it with an inner feedback first: see prestabilise."
        ),
    )


def has_pole_at_rest(A: Matrix, dt: Scalar | None) -> Flag:
    """Whether rounding could make the rates' A singular. A discrete plant's is (A - I) / dt."""
    A = lax.stop_gradient(A)
    terms = jnp.abs(A) if dt is None else jnp.abs(A) + jnp.eye(len(A)) / dt
    return is_singular(16 * terms, solve(A, jnp.eye(len(A))))


def _is_singular(A: Numbers) -> bool:
    matrix = np.asarray(A, float)
    try:
        return bool(is_singular(matrix, np.linalg.inv(matrix)))
    except np.linalg.LinAlgError:
        return True


def as_feedthrough(D: Numbers, ny: int, nu: int) -> Matrix:
    """A bare 0 stands for zeros, as it does in other libraries."""
    if not is_traced(D) and as_array("D", D).shape == () and D == 0:
        D = np.zeros((ny, nu))
    matrix = as_matrix("D", D, flat=(1, -1) if ny == 1 else (-1, 1))
    if matrix.shape != (ny, nu):
        raise ValueError(f"D must have shape (ny, nu) = {ny, nu}, but has shape {matrix.shape}.")
    return matrix


def unless_zero(name: str, value: Numbers) -> Array | None:
    """None for numbers that are missing or known to be zero, so that they cost nothing."""
    array = None if value is None else as_array(name, value)
    return array if array is None or is_traced(array) or np.asarray(array).any() else None
