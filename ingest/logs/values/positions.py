"""Reads each impression's place on its page."""

import numpy as np

from ..cells import Cells, is_empty
from ..limits import MAX_POSITION
from ..rejects import RejectedRows
from .nulls import blank
from .numerals import parse_numbers

UNKNOWN_POSITION = -1


def read_positions(cells: Cells, rejected: RejectedRows, name: str | None, decimal: str | None) -> np.ndarray:
    """From the column, or else from the order of a page's list. An empty or negative one is unknown."""
    if name is None:
        places = np.full(len(cells.rows), UNKNOWN_POSITION) if cells.places is None else cells.places
        return places.astype(np.int32)
    values = blank(cells.columns[name])
    numbers = np.where(is_empty(values), UNKNOWN_POSITION, parse_numbers(values, decimal))
    is_valid = np.isfinite(numbers) & (numbers == np.floor(numbers)) & (numbers <= MAX_POSITION)
    rejected.add(~is_valid, name, f"is not a whole number up to {MAX_POSITION:,} (check columns.position)")
    return np.where(is_valid, np.maximum(numbers, UNKNOWN_POSITION), UNKNOWN_POSITION).astype(np.int32)
