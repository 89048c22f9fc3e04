"""Equilibria, linearisation, metrics and certificates."""
