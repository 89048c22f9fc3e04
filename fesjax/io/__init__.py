"""Readers for users' files. None of them unpickles or evaluates anything."""

from ._plant import read_plant

__all__ = ["read_plant"]
