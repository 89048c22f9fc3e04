"""The supply chain with 3 to 3,000 producers, for one year: compilation, time and memory."""

import harness
import jax

import fesjax as fes

STEPS = 52


def measure(producers):
    loop = fes.scenarios.supply_chain(producers=producers, gamma=0.1, gamma_c=1 / (producers + 5))
    run = jax.jit(lambda loop: fes.simulate(loop, STEPS).u)
    timing = harness.timed(lambda: run(loop))
    memory = run.lower(loop).compile().memory_analysis()
    size = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return timing.compilation, timing.seconds / STEPS, size


harness.heading(__doc__)
measure(2)  # so that the first size does not pay for starting JAX
results = {producers: measure(producers) for producers in (3, 30, 300, 3000)}
for producers, (compilation, seconds, size) in results.items():
    print(
        f"  N = {producers:<6}compilation {compilation:4.1f} s   {seconds * 1e6:8,.1f} µs per step"
        f"   {size / 2**20:8.2f} MiB"
    )
harness.target(
    "compilation over that of N = 3", max(r[0] for r in results.values()) / results[3][0], at_most=2
)
for index, name in ((1, "time"), (2, "memory")):
    growth = max(results[n][index] / results[3][index] / (n / 3) ** 2 for n in (30, 300, 3000))
    harness.target(f"{name} over N², against N = 3", growth, at_most=1)
    print(f"  {name} from N = 300 to 3,000: {results[3000][index] / results[300][index]:.0f} times")
harness.finish()
