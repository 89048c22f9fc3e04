"""Numerical building blocks: linear algebra, roots, loops and batching."""
