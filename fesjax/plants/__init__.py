"""Continuous-time plants and their steady states."""
