"""Proofs of stability. docs/certificates.md derives them."""
