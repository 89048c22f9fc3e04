"""Columns that a table may lack, or leave empty."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pandas import DataFrame


def column(table: "DataFrame", name: str, default: float) -> np.ndarray:
    if name not in table:
        return np.full(len(table), default)
    values = table[name].to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def stated(table: "DataFrame", name: str, default: float) -> np.ndarray:
    """Only a table without that column gets the default, and not an empty cell."""
    return column(table, name, np.nan if name in table else default)


def limits(table: "DataFrame", name: str) -> np.ndarray:
    return np.c_[column(table, f"min_{name}", -np.inf), column(table, f"max_{name}", np.inf)]
