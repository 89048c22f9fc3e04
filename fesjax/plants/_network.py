"""Many small linear systems that interact only through their inputs."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._arguments.checks import finite
from .._arguments.convert import as_array, as_matrix
from .._arguments.status import Outcome
from .._numerics.linalg import affine, matmul, matvec
from .._numerics.solve import solve
from .._numerics.types import Disturbance, Gain, Input, Numbers, Output, State
from ._base import LinearPart
from ._linear import AbstractLinearPlant, LinearPlant
from ._names import Names, as_names
from ._settling import Settled
from ._steady import AbstractSteadyModel


@final
class LinearNetwork(AbstractLinearPlant):
    """N blocks xᵢ' = Aᵢ xᵢ + Bᵢ vᵢ + Bwᵢ wᵢ, yᵢ = Cᵢ xᵢ, driven by v = mixing · u.

    A period costs one product with `mixing` and N tiny ones, where the same `LinearPlant` would
    need the exponential of all states together. x, y and w hold the blocks one after another.

    Args:
        A, B, C, Bw: Shapes (N, n, n), (N, n, m), (N, p, n) and (N, n, q).
        mixing: Shape (N m, nu).

    >>> lags = fes.LinearNetwork(-np.ones((2, 1, 1)), np.ones((2, 1, 1)), np.ones((2, 1, 1)),
    ...                          mixing=[[1, 2], [3, 4]])
    >>> lags.steady_output([1, 1]).tolist()
    [3.0, 7.0]
    """

    A: Float[Array, "N n n"]
    B: Float[Array, "N n m"]
    C: Float[Array, "N p n"]
    Bw: Float[Array, "N n q"]
    mixing: Float[Array, "N*m nu"]
    names: Names = eqx.field(static=True, repr=False)

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        C: Numbers,
        Bw: Numbers = None,
        *,
        mixing: Numbers,
        names: Mapping[str, Any] | Names | None = None,
    ) -> None:
        self.A, self.B, self.C = as_array("A", A), as_array("B", B), as_array("C", C)
        if self.A.ndim != 3 or self.A.shape[1] != self.A.shape[2]:
            raise ValueError(f"A must have shape (N, n, n), but has shape {self.A.shape}.")
        count, n, _ = self.A.shape
        self.Bw = as_array("Bw", np.zeros((count, n, 0)) if Bw is None else Bw)
        for name, blocks, axis in (("B", self.B, 1), ("C", self.C, 2), ("Bw", self.Bw, 1)):
            if blocks.ndim != 3 or (len(blocks), blocks.shape[axis]) != (count, n):
                wanted = f"({count}, {n}, any)" if axis == 1 else f"({count}, any, {n})"
                raise ValueError(f"{name} must have shape {wanted}, but has shape {blocks.shape}.")
        self.mixing = as_matrix("mixing", mixing)
        if len(self.mixing) != count * self.B.shape[2]:
            raise ValueError(
                f"mixing must have {count * self.B.shape[2]} rows to match B {self.B.shape}, "
                f"but has shape {self.mixing.shape}."
            )
        sizes = {"x": count * n, "y": count * self.C.shape[1], "w": count * self.Bw.shape[2]}
        self.names = as_names(names, u=self.mixing.shape[1], **sizes)

    def check_values(self) -> Outcome:
        return finite(A=self.A, B=self.B, C=self.C, Bw=self.Bw, mixing=self.mixing)

    def output(self, x: State, w: Disturbance) -> Output:
        return matvec(self.C, self.linear_part().by_block(x)).ravel()

    def linear_part(self) -> LinearPart:
        def drive(u: Input) -> Float[Array, "N m"]:
            return matvec(self.mixing, u).reshape(len(self.A), -1)

        return LinearPart(self.A, self.B, self.Bw, drive)

    def as_linear(self) -> LinearPlant:
        A, B, C, Bw = (block_diag(*blocks) for blocks in (self.A, self.B, self.C, self.Bw))
        return LinearPlant(A, matmul(B, self.mixing), C, Bw, names=self.names)

    def steady_model(self) -> AbstractSteadyModel:
        gains = -jax.vmap(solve)(self.A, jnp.concatenate([self.B, self.Bw], axis=2))
        by_drive, by_disturbance = jnp.split(gains, [self.B.shape[2]], axis=2)
        mixing = self.mixing.reshape(len(self.A), 1, -1, self.nu)
        gain = jnp.sum(matmul(self.C, by_drive)[..., None] * mixing, axis=2)
        return _NetworkSteadyModel(self, by_drive, by_disturbance, gain.reshape(self.ny, self.nu))


class _NetworkSteadyModel(AbstractSteadyModel):
    plant: LinearNetwork
    by_drive: Float[Array, "N n m"]
    by_disturbance: Float[Array, "N n q"]
    gain: Gain

    def state(self, u: Input, w: Disturbance, found: Settled | None) -> State:
        part = self.plant.linear_part()
        drive, disturbances = part.drive(u), part.by_block(w)
        return affine(None, (self.by_drive, drive), (self.by_disturbance, disturbances)).ravel()

    def output(self, u: Input, w: Disturbance, found: Settled | None) -> Output:
        return self.plant.output(self.state(u, w, found), w)

    def linearised(self, u: Input, w: Disturbance, found: Settled | None) -> tuple[Output, Gain]:
        return self.output(u, w, found), self.gain
