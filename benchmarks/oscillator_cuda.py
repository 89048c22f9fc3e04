"""The steps of `oscillator.tsit5_across_batch` in Numba's CUDA, with a thread per point."""

import math

from numba import cuda
from oscillator import _WEIGHTS, LIMIT, STEPS, _force, _sum

a = tuple(map(tuple, _WEIGHTS.tolist()))
force, total = (cuda.jit(device=True)(own.py_func) for own in (_force, _sum))


@cuda.jit
def kernel(cubic, taus, gammas, substeps, result):
    i, j = divmod(cuda.grid(1), len(gammas))
    if i >= len(taus):
        return
    h, x, v, u, squares = taus[i] / substeps, 0.0, 0.0, 0.0, 0.0
    for _ in range(STEPS):
        for _ in range(substeps):
            p0, q0 = v, force(cubic, x, v, u)
            p1 = v + h * a[0][0] * q0
            q1 = force(cubic, x + h * a[0][0] * p0, p1, u)
            p2 = v + h * (a[1][0] * q0 + a[1][1] * q1)
            q2 = force(cubic, x + h * (a[1][0] * p0 + a[1][1] * p1), p2, u)
            p3 = v + h * total(a[2], q0, q1, q2, 0.0, 0.0, 0.0)
            q3 = force(cubic, x + h * total(a[2], p0, p1, p2, 0.0, 0.0, 0.0), p3, u)
            p4 = v + h * total(a[3], q0, q1, q2, q3, 0.0, 0.0)
            q4 = force(cubic, x + h * total(a[3], p0, p1, p2, p3, 0.0, 0.0), p4, u)
            p5 = v + h * total(a[4], q0, q1, q2, q3, q4, 0.0)
            q5 = force(cubic, x + h * total(a[4], p0, p1, p2, p3, p4, 0.0), p5, u)
            x += h * total(a[5], p0, p1, p2, p3, p4, p5)
            v += h * total(a[5], q0, q1, q2, q3, q4, q5)
        u = min(max(u - gammas[j] * (x - 1), -LIMIT), LIMIT)
        squares += (x - 1) ** 2
    result[i, j] = math.sqrt(squares / STEPS)


def tracking_errors(taus, gammas, cubic=0.1, substeps=16):
    result = cuda.device_array((len(taus), len(gammas)))
    given = cuda.to_device(taus), cuda.to_device(gammas)
    kernel[-(-result.size // 64), 64](cubic, *given, substeps, result)
    return result.copy_to_host()
