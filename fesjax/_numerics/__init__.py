"""Numerical building blocks: linear algebra, roots, loops, batching and compiled programs."""
