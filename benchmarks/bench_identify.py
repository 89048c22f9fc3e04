"""How often `identify` is right about 100 random plants with dead times, from noisy cold starts."""

import sys
import time
from pathlib import Path

import harness
import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from logged import judged

harness.heading(__doc__)
rows, seconds = [], []
for seed in range(1000, 1100):
    start = time.perf_counter()
    try:
        rows.append(judged(seed))
    except ValueError as refusal:
        print(f"  seed {seed}: {refusal}")
        rows.append((False, False, np.inf))
    seconds.append(time.perf_counter() - start)
covered, close, errors = np.transpose(rows)
harness.target("errors that cover the true gains", covered.sum(), at_least=95)
harness.target("the median error, %", 100 * np.median(errors), at_most=5)
harness.target("radii within 0.03", close.sum(), at_least=90)
small, large = np.median(seconds[::4]), np.median(seconds[3::4])
print(f"  median seconds: {small:.1f} for 1 x 1, and {large:.1f} for 2 x 2")
harness.finish()
