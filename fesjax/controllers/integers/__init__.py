"""Inputs that take whole numbers."""
