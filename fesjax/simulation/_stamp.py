"""What every dataset that fesjax writes says about itself."""

import enum
import re
from typing import Any

import jax
import numpy as np

from .. import __version__
from .._numerics.precision import float_type

FORMAT_VERSION = 1


def stamp(kind: str) -> dict[str, Any]:
    return {
        "fesjax_format": FORMAT_VERSION,
        "fesjax_kind": kind,
        "fesjax_version": __version__,
        "jax_version": jax.__version__,
        "precision": float_type().name,
    }


def flags(codes: type[enum.IntEnum]) -> dict[str, Any]:
    """The CF convention's attributes for a variable of codes, which readers without fesjax need."""
    return {
        "flag_values": np.array([int(code) for code in codes], dtype=np.int8),
        "flag_meanings": " ".join(code.name.lower() for code in codes),
    }


def units_attributes(units: str) -> dict[str, str]:
    """xarray reads "hours" as a timedelta and "... since ..." as a date. Their synonyms it leaves.

    The words that were given then stand in `units_as_given`.
    """
    plain = re.sub(r"^(day|hour|minute|(?:milli|micro|nano)?second)s$", r"\1", units)
    plain = plain.replace("since", "after")
    return {"units": plain} | ({} if plain == units else {"units_as_given": units})
