"""One call that says whether to believe a loop's results."""

import numpy as np

from .._arguments.convert import as_count
from .._compile.jax_internals import at_top_level
from .._compile.scopes import call_scope
from ..analysis._reached import frozen
from ..simulation._loop import ClosedLoop
from ..simulation._record import with_flat_states
from ..simulation._simulate import simulate
from ._along_run import check_derivatives, check_run, check_steps, check_sweep
from ._at_rest import check_equilibrium, check_radius, check_sensitivity, claims_of
from ._replay import Replay
from ._report import CrossCheck


@call_scope()
def cross_check(loop: ClosedLoop, steps: int = 20) -> CrossCheck:
    """Compute the loop's answers again by other means, and compare.

    - `"run"`: each period of `simulate`, against SciPy at a tight tolerance. If w is a plain
      function, SciPy takes 2,000 steps per period, so as to meet pulses that fesjax has missed.
    - `"controller"`: each input, against the controller's step called by hand.
    - `"derivatives"`: JAX's slopes of f, g and the cost, against finite differences.
    - `"sensitivity"`: ∇ᵤh, against finite differences of the steady output.
    - `"equilibrium"`: where the loop should rest, against a long run.
    - `"radius"`: ρ, against the eigenvalues of a Jacobian from finite differences through SciPy.
    - `"sweep"`: the code that large sweeps use, against `simulate` and `spectral_radius`.

    It checks that the model which you wrote was computed correctly, at this τ and these gains. It
    cannot know whether that model is your plant's.

    Args:
        steps: The periods of the run. Let it include the disturbance's events.

    >>> report = fes.cross_check(fes.scenarios.siso())
    >>> report.passed, report["radius"].note
    (True, 'ρ = 0.447925, by finite differences of a period in SciPy.')
    """
    if not at_top_level():
        raise TypeError("cross_check calls SciPy, so it cannot run under jit, vmap or grad.")
    run, claims = with_flat_states(simulate(loop, as_count("steps", steps))), claims_of(loop)
    replay, still = Replay(loop), frozen(loop)
    x, u = np.vstack([run.x, claims.rest.x]), np.vstack([run.u, claims.rest.u])
    finite = np.isfinite(np.c_[x, u]).all(axis=1) | (np.arange(len(x)) == 0)
    sizes = replay.state_sizes(x[finite], u[finite])
    rest, long = check_equilibrium(still, claims)
    checks = (
        check_run(run, replay, sizes),
        check_steps(run, replay),
        check_derivatives(run, replay, sizes),
        check_sensitivity(run, claims),
        rest,
        check_radius(Replay(still), claims, run, long, sizes),
        check_sweep(run, sizes, claims.radius),
    )
    return CrossCheck(checks)
