"""Plants from other libraries' models."""

import functools
import inspect
from collections.abc import Sequence
from typing import Any, overload

import numpy as np
import scipy

from .._arguments.convert import as_array, as_choice, as_count, unmasked
from .._numerics.structure import namespace
from .._numerics.types import Numbers
from ._base import AbstractPlant
from ._delayed import with_delays
from ._discrete import DiscreteLinearPlant
from ._linear import LinearPlant
from ._matrices import unless_zero
from ._nlsys import from_nlsys
from ._polynomials import from_polynomials
from ._term import from_term, require_ode
from ._zeros_poles import Matrices, from_zeros_and_poles

Chosen = Sequence[str | int] | str | int

_NLSYS_OPTIONS = "guess", "scale", "names", "periodic"


@overload
def as_plant(
    system: Any, disturbances: Chosen = (), *, delays: None = None
) -> LinearPlant | DiscreteLinearPlant: ...
@overload
def as_plant(
    system: Any, disturbances: Chosen = (), *, delays: Numbers = None, **options: Any
) -> AbstractPlant: ...
def as_plant(
    system: Any, disturbances: Chosen = (), *, delays: Numbers = None, **options: Any
) -> AbstractPlant:
    """A `diffrax.ODETerm`, a linear model of python-control or SciPy, or python-control's `nlsys`.

    Signal names carry over, and a discrete-time model keeps its `dt`. A model that reads t is
    refused, since time enters a plant through w.

    A term needs the keywords `state`, an example of its PyTree; `args(u, w)`, which builds its
    arguments; `output(state, w)`, which gives y; and `nu`. A loop's `x0` may then be such a tree,
    and a run's `x` is one, with time first in each leaf.

    Args:
        disturbances: The model's inputs that are w instead of u, by name or by position.
        delays: The dead time of each entry of the transfer matrix, shape (ny, nu); or one per
            input, or one for all. Their path is `"plant.delays"`, and the matrices are then at
            `"plant.undelayed"`. With this argument, `system` may also be a fesjax plant.
        options: A term also takes `nw`, `guess`, `scale`, `names`, `feedthrough` and `periodic`, as
            in `Plant`. `guess` and `scale` may be trees, and the keys of `periodic` paths such as
            `"angle"`. An `nlsys` takes `guess`, `scale`, `names` and `periodic`.

    >>> import diffrax, scipy.signal
    >>> fes.as_plant(scipy.signal.lti([3], [1, 2])).sensitivity(0.0).tolist()
    [[1.5]]
    >>> term = diffrax.ODETerm(lambda t, x, flow: {"level": flow - 2 * x["level"]})
    >>> tank = fes.as_plant(
    ...     term, state={"level": 0.0}, args=lambda u, w: u[0], output=lambda x, w: x["level"], nu=1
    ... )
    >>> tank.names.x, tank.sensitivity(0.0).round(9).tolist()
    (('level',), [[0.5]])
    """
    if hasattr(system, "vf") or "state" in options:
        if disturbances != ():
            raise ValueError("A term takes no disturbances=. Give nw=, and pass w on in args.")
        plant: AbstractPlant = from_term(system, **_term_options(system, options))
        return plant if delays is None else with_delays(plant, delays)
    is_nonlinear = hasattr(system, "updfcn") and not hasattr(system, "A")
    for name in options:
        if not is_nonlinear or name not in _NLSYS_OPTIONS:
            raise TypeError(f"as_plant takes no {name}= with a {type(system).__name__}.")
    if isinstance(system, AbstractPlant) and delays is not None:
        if disturbances != () or system.dead_times():
            raise ValueError(
                "A fesjax plant keeps its own disturbances, and takes delays only once."
            )
        return with_delays(system, delays)
    if is_nonlinear and not system.ninputs:
        raise ValueError("system has no inputs. Give nlsys its inputs=.")
    matrices = None if is_nonlinear else _state_space(system)
    count = system.ninputs if matrices is None else matrices[1].shape[1]
    inputs = list(getattr(system, "input_labels", map(str, range(count))))
    chosen = [disturbances] if isinstance(disturbances, str | int) else disturbances
    w = [
        inputs.index(as_choice("input", choice, inputs))
        if isinstance(choice, str)
        else as_count("disturbances", choice, 0)
        for choice in chosen
    ]
    u = sorted(set(range(len(inputs))) - set(w))
    if not u or len(u) + len(w) != len(inputs):
        raise ValueError(
            f"disturbances must be some of the {len(inputs)} inputs, each once, but not all."
        )
    names: dict[str, Any] = {}
    nx = system.nstates if matrices is None else len(matrices[0])
    if hasattr(system, "input_labels"):
        names = {
            "u": [inputs[i] for i in u],
            "w": [inputs[i] for i in w],
            "y": system.output_labels,
        }
        if len(getattr(system, "state_labels", None) or ()) == nx:
            names["x"] = system.state_labels
    if matrices is None:
        plant = from_nlsys(system, u, w, names, options)
    else:
        (A, B, C, D), dt = matrices, getattr(system, "dt", None)
        kind = functools.partial(DiscreteLinearPlant, dt=dt) if dt else LinearPlant
        direct = unless_zero("D", D[:, u])
        plant = kind(A, B[:, u], C, Bw=B[:, w], Dw=D[:, w], names=names, D=direct)
    if delays is None:
        return plant
    delays = as_array("delays", delays)
    if w and delays.shape[-1:] == (len(inputs),):  # with columns for the disturbances too
        if unless_zero("delays", delays[..., np.array(w)]) is not None:
            raise ValueError("A disturbance cannot have a dead time. Shift its signal instead.")
        delays = namespace(delays).asarray(delays)[..., u]
    return with_delays(plant, delays)


def _term_options(term: Any, options: dict[str, Any]) -> dict[str, Any]:
    require_ode(term)
    for name in options:
        as_choice("keyword", name, list(inspect.signature(from_term).parameters)[1:])
    if missing := [name for name in ("state", "args", "output", "nu") if name not in options]:
        raise TypeError(
            f"A term needs {', '.join(missing)}, as in as_plant(term, state=example, "
            "args=lambda u, w: ..., output=lambda state, w: ..., nu=1)."
        )
    return options


def _state_space(system: Any) -> Matrices:
    """A, B, C and D."""
    is_discrete = bool(getattr(system, "dt", None))
    if all(hasattr(system, name) for name in "ABCD"):
        A, B, C, D = (np.atleast_2d(unmasked(getattr(system, name))) for name in "ABCD")
        if A.size == 0:
            return np.zeros((0, 0)), D[:0], D[:, :0], D
        return A, B, C, D
    if hasattr(system, "num") and hasattr(system, "input_labels"):
        return _entry_by_entry(system, is_discrete)
    if hasattr(system, "num") and hasattr(system, "den"):
        return from_polynomials(system.num, system.den, is_discrete)
    if hasattr(system, "zeros") and hasattr(system, "gain"):
        return _output_by_output(system, is_discrete)
    kind = type(system).__name__
    raise TypeError(
        f"system must be a model of python-control or SciPy, or a diffrax.ODETerm, not a {kind}."
    )


def _output_by_output(system: Any, is_discrete: bool) -> Matrices:
    rows = np.atleast_2d(system.zeros)
    gains = np.broadcast_to(np.ravel(system.gain), len(rows))
    parts = [
        from_zeros_and_poles(zeros, system.poles, complex(gain), is_discrete)
        for zeros, gain in zip(rows, gains, strict=True)
    ]
    A, B, C, D = zip(*parts, strict=True)
    return scipy.linalg.block_diag(*A), np.vstack(B), scipy.linalg.block_diag(*C), np.vstack(D)


def _entry_by_entry(system: Any, is_discrete: bool) -> Matrices:
    """Each entry gets its own states, which needs no Slycot and keeps every pole."""
    D = np.zeros((system.noutputs, system.ninputs))
    blocks, inlets, outlets = [np.zeros((0, 0))], [D[:0]], [D[:, :0]]
    for i, j in np.ndindex(D.shape):
        numerator, denominator = system.num[i][j], system.den[i][j]
        if len(denominator) == len(numerator) == 1 or not np.any(numerator):
            D[i, j] = numerator[0] / denominator[0]
            continue
        a, b, c, d = from_polynomials(numerator, denominator, is_discrete)
        D[i, j] = d.item()
        blocks.append(a)
        inlets.append(b * np.eye(system.ninputs)[j])
        outlets.append(np.eye(system.noutputs)[:, [i]] * c)
    return scipy.linalg.block_diag(*blocks), np.vstack(inlets), np.hstack(outlets), D
