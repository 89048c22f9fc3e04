"""Proofs of stability. docs/proofs.md derives them."""
