"""Gives a catalogue's column its meaning: categories, bands of a number, or a vector."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..logs.cells import is_empty, is_list, is_text, matches, spread_sample
from ..logs.values.ids import parse_ids
from ..logs.values.numerals import PLAIN, detect_decimal, parse_numbers
from .settings import Kind

BANDS = 16
MAX_CODES = 32
MOSTLY = 0.95
MISSING = r"(?i)|nan|na|n/a|null|none|\\N"
_SEPARATORS = "|,;"
_LIST = rf"(?s).*[{_SEPARATORS}].*|\[.*\]"
_THOUSANDS, _DECIMAL_COMMA = r"-?\d{1,3}(,\d{3})+(\.\d+)?", r"-?\d+(\.\d{3})*,\d+"
_NAMES_AN_ID = re.compile(r"(^|[^a-zA-Z])(id|ID|Id)s?$|[a-z]I[dD]s?$")

Entries = tuple[np.ndarray, pa.Array]
"""The row that each entry is in, and the entries."""


def guess_kind(name: str, values: pa.Array) -> Kind:
    filled = values if is_list(values) else values.filter(pa.array(~matches(values, MISSING)))
    if not len(filled):
        return "category"
    sample = spread_sample(filled)
    if is_text(sample):
        is_code = _NAMES_AN_ID.search(name) or len(pc.unique(filled)) <= MAX_CODES
        if not is_code and _is_mostly_numbers(sample):
            return "number"
        if matches(sample, PLAIN).all():
            return "category"
    rows, entries = _split(sample, spaces=True)
    numbers, lengths = _numbers(entries), set(np.bincount(rows)) - {0}
    if len(lengths) == 1 and min(lengths) > 1 and not np.isnan(numbers).any() and (numbers % 1).any():
        return "vector"
    return "categories" if is_list(sample) or matches(sample, _LIST).any() else "category"


def _is_mostly_numbers(sample: pa.Array) -> bool:
    """A few cells that are not are then errors. `3,12` beside `3` is taken for a list of tags."""
    if matches(sample, _DECIMAL_COMMA).all() or matches(sample, f"{PLAIN}|{_THOUSANDS}").all():
        return True
    is_plain = matches(sample, PLAIN)
    return is_plain.mean() >= MOSTLY and not matches(sample, _LIST).any()


def tokens_of(values: pa.Array, kind: Kind, where: str) -> Entries:
    """An empty cell has none. `where` names the column, for errors."""
    if kind == "categories":
        rows, entries = _split(values, spaces=False)
        return rows, parse_ids(entries)[0]
    if is_list(values):
        raise InputError(f"{where} holds lists. Make it `categories` or `vector` in catalogue.features.")
    if kind == "category":
        (rows,) = np.nonzero(~is_empty(values))
        return rows, values.take(rows)
    numbers = parse_numbers(values, detect_decimal([values]) or ".")
    _check_numbers(values, np.isnan(numbers) & ~matches(values, MISSING), where)
    (rows,) = np.nonzero(~np.isnan(numbers))
    # Bands of equal size need no scale, and no outlier upsets them.
    bands = np.searchsorted(np.sort(numbers[rows]), numbers[rows]) * BANDS // max(len(rows), 1)
    return rows, pa.array(bands).cast(pa.string())


def vectors_of(values: pa.Array, where: str) -> np.ndarray:
    """Centred, with a mean square length of 1. An empty cell gives zeros."""
    rows, entries = _split(values, spaces=True)
    numbers, lengths = _numbers(entries), np.bincount(rows, minlength=len(values))
    _check_numbers(entries, ~np.isfinite(numbers), where)
    if len(sizes := sorted(set(lengths.tolist()) - {0})) > 1:
        raise InputError(
            f"{where} has vectors of {sizes[0]} and of {sizes[-1]} numbers. Give all one length."
        )
    vectors = np.zeros((len(values), sum(sizes)), np.float32)
    if sizes:
        given = numbers.reshape(-1, sizes[0])
        given = given - given.mean(axis=0, dtype=np.float64).astype(given.dtype)
        vectors[lengths > 0] = given / (np.linalg.norm(given) / np.sqrt(len(given)) or 1)
    return vectors


def _split(values: pa.Array, spaces: bool) -> Entries:
    """Lists, or text such as `a|b`, `a, b` or `['a', 'b']`."""
    if not is_list(values):
        text = pc.utf8_trim(pc.if_else(matches(values, MISSING), "", values), "[]{} ")
        values = pc.split_pattern_regex(text, "[" + _SEPARATORS + r"\s" * spaces + "]")
    rows, entries = pc.list_parent_indices(values).to_numpy(), values.flatten()
    if not is_text(entries):
        return rows, entries
    entries = pc.utf8_trim(entries, "'\" ")
    kept = ~is_empty(entries)
    return rows[kept], entries.filter(pa.array(kept))


def _numbers(entries: pa.Array) -> np.ndarray:
    return parse_numbers(entries, ".") if is_text(entries) else entries.to_numpy(zero_copy_only=False)


def _check_numbers(values: pa.Array, bad: np.ndarray, where: str) -> None:
    if bad.any():
        example = str(values[int(bad.argmax())].as_py())[:60]
        raise InputError(
            f"{where} holds {example!r}, which is no number. Fix it, or set its kind in catalogue.features."
        )
