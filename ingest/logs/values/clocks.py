"""Joins a column of dates to one of the time of day."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..cells import is_empty, matches
from .dates import CLOCK_AND_ZONE, NO_TIME, parse_dates
from .ids import parse_ids

DAY = 86_400 * 10**6


def clock_digits(clocks: pa.Array) -> int:
    """2 for hours, 4 with minutes and 6 with seconds. Numbers lose their zeros, so the longest decides."""
    text = parse_ids(clocks)[0]
    longest = pc.max(pc.binary_length(text.filter(pa.array(matches(text, r"\d{1,6}"))))).as_py() or 2
    return int(longest + longest % 2)


def are_clocks(values: pa.Array) -> np.ndarray:
    """Those that could be nothing else."""
    return matches(parse_ids(values)[0], rf"(?i){CLOCK_AND_ZONE}") & ~matches(parse_ids(values)[0], r"[\d.]+")


def at_time_of_day(dates: np.ndarray, clocks: pa.Array, digits: int, timezone: str) -> np.ndarray:
    """`dates` are read as if they were in UTC. NO_TIME where either cannot be read."""
    is_known = (dates != NO_TIME) & ~is_empty(clocks)
    days = pa.array((np.where(is_known, dates, 0) // DAY).astype(np.int32), pa.date32()).cast(pa.string())
    text = parse_ids(clocks)[0]
    if (is_number := matches(text, rf"\d{{1,{digits}}}")).any():
        padded = pc.utf8_rpad(pc.utf8_lpad(text, digits, "0"), 6, "0")
        text = pc.if_else(is_number, pc.replace_substring_regex(padded, r"(..)(..)(..)", r"\1:\2:\3"), text)
    return np.where(
        is_known, parse_dates(pc.binary_join_element_wise(days, text, " "), None, timezone), NO_TIME
    )
