"""Tsit5 with its stages written out, as a solver for diffrax."""

from collections.abc import Callable
from typing import Any, ClassVar, final

import diffrax
import jax

from ._tsit5 import stages


@final
class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """Tsitouras' 5(4) method as a diffrax solver for `ODETerm`s, as straight-line code.

    It takes the same steps as `diffrax.Tsit5`, which loops over its stages. Written out, they fuse
    into a few kernels over the batch. Dense output is linear between steps.

    >>> import diffrax
    >>> term, solver = diffrax.ODETerm(lambda t, x, _: -x), fes.integrators.UnrolledTsit5()
    >>> round(float(diffrax.diffeqsolve(term, solver, 0, 1, 0.1, 1.0).ys[0]), 6)
    0.367879
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        """The state is the rate at the start of the step, which the step before has computed."""
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        if made_jump is not False:
            solver_state = jax.lax.cond(
                made_jump, lambda: terms.vf(t0, y0, args), lambda: solver_state
            )
        y1, error, rates = stages(
            lambda t, y: terms.vf(t, y, args), t0, t1 - t0, y0, solver_state, terms.contr(t0, t1)
        )
        return y1, error, {"y0": y0, "y1": y1}, rates[-1], diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)
