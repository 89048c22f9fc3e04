"""Proofs for nonlinear loops, from a box of starts. docs/proofs.md derives them."""
