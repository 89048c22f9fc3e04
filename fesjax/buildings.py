"""Resistance-capacitance models of buildings, by the rules of the BRCM toolbox. Units are SI."""

from .plants.buildings._building import Building
from .plants.buildings._parts import (
    AirHandler,
    Construction,
    Element,
    Layer,
    Material,
    Window,
    Zone,
)

__all__ = [
    "AirHandler",
    "Building",
    "Construction",
    "Element",
    "Layer",
    "Material",
    "Window",
    "Zone",
]
