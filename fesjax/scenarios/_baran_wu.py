"""Baran and Wu's feeder."""

import numpy as np

import fesjax as fes

_KV, _MVA = 12.66, 10.0
# For the buses 2 to 33: the bus that feeds it, that line's r and x in ohms, and the load in kW and
# kvar. M. E. Baran and F. F. Wu, IEEE Transactions on Power Delivery 4(2), 1989.
_BUSES = [
    (1, 0.0922, 0.047, 100, 60), (2, 0.493, 0.2511, 90, 40), (3, 0.366, 0.1864, 120, 80),
    (4, 0.3811, 0.1941, 60, 30), (5, 0.819, 0.707, 60, 20), (6, 0.1872, 0.6188, 200, 100),
    (7, 0.7114, 0.2351, 200, 100), (8, 1.03, 0.74, 60, 20), (9, 1.044, 0.74, 60, 20),
    (10, 0.1966, 0.065, 45, 30), (11, 0.3744, 0.1238, 60, 35), (12, 1.468, 1.155, 60, 35),
    (13, 0.5416, 0.7129, 120, 80), (14, 0.591, 0.526, 60, 10), (15, 0.7463, 0.545, 60, 20),
    (16, 1.289, 1.721, 60, 20), (17, 0.732, 0.574, 90, 40), (2, 0.164, 0.1565, 90, 40),
    (19, 1.5042, 1.3554, 90, 40), (20, 0.4095, 0.4784, 90, 40), (21, 0.7089, 0.9373, 90, 40),
    (3, 0.4512, 0.3083, 90, 50), (23, 0.898, 0.7091, 420, 200), (24, 0.896, 0.7011, 420, 200),
    (6, 0.203, 0.1034, 60, 25), (26, 0.2842, 0.1447, 60, 25), (27, 1.059, 0.9337, 60, 20),
    (28, 0.8042, 0.7006, 120, 70), (29, 0.5075, 0.2585, 200, 600), (30, 0.9744, 0.963, 150, 70),
    (31, 0.3105, 0.3619, 210, 100), (32, 0.341, 0.5302, 60, 40),
]  # fmt: skip


def baran_wu() -> fes.grids.Grid:
    """The radial 12.66 kV feeder of 33 buses, with 3.715 MW of load and limits of 0.95 to 1.05.

    >>> fes.scenarios.baran_wu()
    Grid(33 buses, 32 branches, 33 devices)
    """
    upstream, r, x, p, q = np.transpose(_BUSES)
    bus, branch = np.zeros((33, 13)), np.zeros((32, 11))
    bus[:, 0], bus[:, 1], bus[:, 11:] = np.arange(1, 34), [3] + [1] * 32, (1.05, 0.95)
    bus[1:, 2:4] = np.c_[p, q] / 1000
    branch[:, :4], branch[:, 10] = np.c_[upstream, bus[1:, 0], np.c_[r, x] * _MVA / _KV**2], 1
    source = [1, 0, 0, np.inf, -np.inf, 1, _MVA, 1, np.inf, -np.inf]
    return fes.grids.from_matpower({"baseMVA": _MVA, "bus": bus, "gen": source, "branch": branch})
