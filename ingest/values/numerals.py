"""Reads numbers and truth values, however a locale spells them."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import is_text, matches, try_cast

PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# 1,234 is a thousand times more in London than in Paris.
AMBIGUOUS = r"[-+]?[1-9]\d{0,2},\d{3}"
_SPACE = r"[ '’\x{a0}\x{202f}]"
_WITH_POINT = rf"{PLAIN}|[-+]?[1-9]\d{{0,2}}(?:,\d\d)*(?:(?:,|{_SPACE})\d{{3}})+(?:\.\d*)?"
_WITH_COMMA = (
    rf"[-+]?(?:\d+,?\d*|,\d+)(?:[eE][-+]?\d+)?|[-+]?[1-9]\d{{0,2}}(?:(?:\.|{_SPACE})\d{{3}})+(?:,\d*)?"
)
_WORDS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}


def detect_decimal(columns: Iterable[pa.Array]) -> str | None:
    """The decimal mark that more cells prove, or None if they prove neither."""
    lead_of_point = 0
    for values in filter(is_text, columns):
        lead_of_point += matches(values, _WITH_POINT).sum() - matches(values, _WITH_COMMA).sum()
    return None if lead_of_point == 0 else "." if lead_of_point > 0 else ","


def parse_numbers(values: pa.Array, decimal: str | None) -> np.ndarray:
    """float64, with NaN for a cell that is empty or is not a number. A duration is in seconds."""
    if not is_text(values):
        if pa.types.is_duration(values.type):
            return np.asarray(values.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
        if pa.types.is_temporal(values.type):
            return np.full(len(values), np.nan)
        return _to_floats(values)
    if decimal != "," and (numbers := try_cast(values, pa.float64())) is not None:
        return _to_floats(numbers)
    # Rewards repeat, so each distinct spelling is read once.
    encoded = values.dictionary_encode()
    spellings = encoded.dictionary
    word = pc.index_in(pc.utf8_lower(spellings), value_set=pa.array(list(_WORDS)))
    truths = _to_floats(pa.array(list(_WORDS.values())).take(word))
    numbers = np.where(np.isnan(truths), _to_floats(to_plain(spellings, decimal)), truths)
    return np.asarray(numbers[encoded.indices.to_numpy()])


def to_plain(values: pa.Array, decimal: str | None) -> pa.Array:
    """Respells numbers with a point and no grouping; null where a cell is no number or is ambiguous."""
    values = pc.replace_substring(values, "−", "-")
    point, comma = matches(values, _WITH_POINT), matches(values, _WITH_COMMA)
    if decimal is None:
        point &= ~matches(values, AMBIGUOUS)
        comma &= ~matches(values, AMBIGUOUS) & ~point
    else:
        point, comma = point & (decimal == "."), comma & (decimal == ",")
    from_point = pc.replace_substring_regex(values, rf"^\+|,|{_SPACE}", "")
    from_comma = pc.replace_substring(pc.replace_substring_regex(values, rf"^\+|\.|{_SPACE}", ""), ",", ".")
    return pc.if_else(point, from_point, pc.if_else(comma, from_comma, pa.scalar(None, pa.string())))


def _to_floats(values: pa.Array) -> np.ndarray:
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
