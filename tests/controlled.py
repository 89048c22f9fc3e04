"""One loop under each controller."""

import numpy as np
from oracles import to_one

import fesjax as fes
from fesjax.scenarios import building, regulation, siso, supply_chain

PLANT = fes.LinearPlant(-np.eye(8) + np.eye(8, k=-1), np.eye(8, 7), np.eye(7, 8))
GAIN = np.tril(np.ones((7, 7)))


def total(y, u):
    return (y * y).sum()


def under(make):
    limited = fes.NLP(total, fes.Box(-1, 1), outputs=fes.Box(upper=1.0))
    return lambda: fes.ClosedLoop(PLANT, make(fes.NLP(total, fes.Box(-1, 1)), limited), 1.0)


LOOPS = {
    "ProximalGradient": lambda: regulation(PLANT),
    "JosephyNewton": under(lambda _, limited: fes.JosephyNewton(limited, GAIN)),
    "PrimalDual": under(lambda _, limited: fes.PrimalDual(limited, GAIN, gamma=0.1, gamma_c=0.1)),
    "SafeGradient": under(lambda _, limited: fes.SafeGradient(limited, GAIN, gamma=0.1)),
    "ModelFree": under(lambda plain, _: fes.ModelFree(plain, gamma=0.1, dither=0.1)),
    "LearnedSensitivity": under(
        lambda plain, _: fes.ProximalGradient(plain, fes.LearnedSensitivity(GAIN, dither=0.1), 0.1)
    ),
    "Governor": under(
        lambda plain, _: fes.Governor(
            fes.ProximalGradient(plain, GAIN, 0.1), PLANT, fes.Box(upper=1.0), 0.2
        )
    ),
    "MixedInteger": under(
        lambda plain, _: fes.MixedInteger(fes.ProximalGradient(plain, GAIN, 0.02), [6], dwell=3)
    ),
    "BestResponse": lambda: fes.ClosedLoop(
        siso().plant, fes.BestResponse(fes.Game([to_one]), [[1]], 0.5), 1.0
    ),
    "ForwardBackward": supply_chain,
    "DistributedForwardBackward": lambda: supply_chain(graph="ring", loss=0.2, sleep=0.2),
    "Thermostat": lambda: building(controller="thermostat"),
}
