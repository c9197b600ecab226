"""Turns a column of ids into text, as `id_text` does one, so that 7 in Parquet is the same id as 7 in CSV."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.ids import exact_below, id_text
from ..tables.cells import is_text, matches, to_mask

ROUNDED = r"-?\d(?:[.,]\d+)?E\+\d\d"


def parse_ids(values: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The ids, "" where there is none, and a mask of those that were damaged before they reached us."""
    if is_text(values):
        return values, _undecodable(values)
    if pa.types.is_floating(values.type):
        return _from_floats(values)
    if pa.types.is_decimal(values.type) or pa.types.is_duration(values.type):
        values = pa.array(map(id_text, values.to_pylist()), pa.string())
    return values.cast(pa.string()).fill_null(""), np.zeros(len(values), bool)


def were_rounded(ids: pa.Array) -> np.ndarray:
    """As a spreadsheet saves a long id as 1.23457E+15, which many others become too."""
    return matches(ids, ROUNDED) if b"+" in bytes(ids.buffers()[2] or b"") else np.zeros(len(ids), bool)


def _undecodable(values: pa.Array) -> np.ndarray:
    """Marks NUL, and the replacement character: it would merge ids that differ in the lost letters."""
    characters = bytes(values.buffers()[2] or b"")
    if b"\xef" not in characters and b"\0" not in characters:
        return np.zeros(len(values), bool)
    return to_mask(pc.match_substring_regex(values, r"[\x00\x{fffd}]"))


def _from_floats(values: pa.Array) -> tuple[pa.Array, np.ndarray]:
    numbers = values.to_numpy(zero_copy_only=False)
    rounded = np.abs(numbers) >= exact_below(numbers.dtype)
    whole = ~rounded & (numbers == np.floor(numbers))
    text = pa.array(np.where(whole, numbers, 0).astype(np.int64)).cast(pa.string())
    if not whole.all():
        text = pc.if_else(whole, text, pa.array(numbers, from_pandas=True).cast(pa.string()))
    return text.fill_null(""), rounded
