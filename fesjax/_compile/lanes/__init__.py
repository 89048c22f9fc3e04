"""Batches of loops on tiny arrays, written out in scalars for the SIMD lanes of a CPU."""
