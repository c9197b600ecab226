"""Turns records, whose keys and types may change from one to the next, into columns."""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..cells import Cells, tidy
from ..detection.names import fold

Record = dict[str, Any]
_ARROW_TYPES = {
    frozenset({str}): pa.string(),
    frozenset({int}): pa.int64(),
    frozenset({bool}): pa.bool_(),
    frozenset({float}): pa.float64(),
    frozenset({np.float32}): pa.float32(),
    frozenset({int, float}): pa.float64(),
}


def values_at(records: Sequence[Record], keys: Sequence[str]) -> list[Any]:
    """Follows `keys` into nested records. None where one is missing."""
    key, *deeper = keys
    try:
        values = [record[key] for record in records]
    except KeyError:
        # A producer that renamed `reward` to `Reward` halfway must not be read as earning nothing.
        spellings = [key, *sorted(other for other in set().union(*records) if fold(other) == fold(key))]
        values = [next((record[name] for name in spellings if name in record), None) for record in records]
    if not deeper:
        return values
    inner = values_at([value if isinstance(value, dict) else {} for value in values], deeper)
    # Anything else in place of the record must be rejected, as an empty record is, and not read as missing.
    return [
        {} if outer and not isinstance(outer, dict) else leaf
        for outer, leaf in zip(values, inner, strict=True)
    ]


def to_cells(
    columns: Mapping[str, list[Any]], rows: Sequence[int], broken: dict[int, str], decimal: str = "."
) -> Cells:
    """`decimal` is the mark of the file's text, which numbers take on when they share a column with it."""
    arrays, faults = {}, {}
    for name, values in columns.items():
        if not _kinds(values) & {list, dict}:
            arrays[name] = _array(values, decimal)
            continue
        lists = [value if isinstance(value, list) else [] if value is None else [value] for value in values]
        for index, members in enumerate(lists):
            if not {list, dict}.isdisjoint(map(type, members)):
                faults[rows[index]] = f"{name} is nested otherwise than a plain value or a list of them"
                lists[index] = []
        offsets = pa.array(np.cumsum([0, *map(len, lists)]), pa.int32())
        arrays[name] = pa.ListArray.from_arrays(offsets, _array(list(itertools.chain(*lists)), decimal))
    return Cells(arrays, np.array(rows, np.int64), broken, faults)


def _kinds(values: list[Any]) -> frozenset[type]:
    return frozenset(map(type, values)) - {type(None)}


def _array(values: list[Any], decimal: str) -> pa.Array:
    """Of the values' own type if they share one that holds them exactly, and otherwise text."""
    if (kind := _ARROW_TYPES.get(_kinds(values))) is not None:
        with contextlib.suppress(OverflowError, UnicodeEncodeError, pa.ArrowInvalid):
            return tidy(pa.array(values, kind))
    return tidy(pa.array([cell_text(value, decimal) for value in values], pa.string()))


def cell_text(value: Any, decimal: str) -> str:
    if isinstance(value, str):
        # JSON can spell half of a surrogate pair, which becomes the mark of damaged text.
        return value.encode(errors="surrogatepass").decode(errors="replace")
    if isinstance(value, float | np.float32):
        exact_below, value = 2**53 if isinstance(value, float) else 2**24, float(value)
        if math.isfinite(value) and abs(value) >= exact_below:
            return f"{value!r}\ufffd"  # No longer exact, so it must not pass as an id.
        return str(int(value)) if value.is_integer() else repr(value).replace(".", decimal)
    return "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
