"""Readers for users' files. None of them unpickles or evaluates anything."""

from ._brcm import read_brcm, read_building
from ._grid import read_grid
from ._plant import read_plant
from ._weather import Weather, read_weather
from .logs._signal import read_signal

__all__ = [
    "Weather",
    "read_brcm",
    "read_building",
    "read_grid",
    "read_plant",
    "read_signal",
    "read_weather",
]
