"""Each solver and adjoint that diffrax exports is served, or refused when it is chosen."""

import inspect

import diffrax
import pytest

import fesjax as fes

SERVED = """Bosh3 Dopri5 Dopri8 Euler Heun ImplicitEuler Kvaerno3 Kvaerno4 Kvaerno5 Midpoint Ralston
Tsit5 DirectAdjoint ForwardMode RecursiveCheckpointAdjoint""".split()


def exported(base):
    kinds = (kind for kind in vars(diffrax).values() if inspect.isclass(kind))
    return [kind for kind in kinds if issubclass(kind, base) and "Abstract" not in kind.__name__]


def test_only_those_that_solve_a_damped_ode_are_accepted():
    choices = [(kind, "solver") for kind in exported(diffrax.AbstractSolver)]
    choices += [(kind, "adjoint") for kind in exported(diffrax.AbstractAdjoint)]
    for kind, role in choices:
        chosen = kind(diffrax.KenCarp4()) if kind is diffrax.HalfSolver else kind()
        options = {"solver": diffrax.Tsit5(), role: chosen}
        if kind.__name__ in SERVED:
            fes.integrators.Diffrax(**options)
        else:
            with pytest.raises(ValueError, match="[Tt]ake diffrax"):
                fes.integrators.Diffrax(**options)
