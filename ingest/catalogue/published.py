"""Reads when each item appeared, with the code that reads the times of the logs."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ...models.data.trajectory import UNDATED
from ..logs.settings import LogSettings
from ..tables.cells import is_list, matches
from ..values.dates import NO_TIME
from ..values.time_rules import time_rule
from ..values.times import TimeRule, parse_times
from .cells import MISSING

_YEAR = r"(?:19|20)\d\d"
# A smaller number is a flag, a count or a code.
_SMALL_NUMBER = r"[-+]?\d{1,7}(?:\.\d+)?"


def read_published(values: pa.Array, options: LogSettings, where: str) -> np.ndarray:
    """Epoch milliseconds, or UNDATED for an empty cell. A bare year is its first day."""
    advice = "Write dates such as 2024-03-09, or name another column in catalogue.published."
    if is_list(values):
        raise InputError(f"{where} holds lists. {advice}")
    is_missing = matches(values, f"{MISSING}|nat|0")
    values = pc.if_else(matches(values, _YEAR), pc.binary_join_element_wise(values, "-01-01", ""), values)
    values = pc.if_else(is_missing, "", values)
    if (is_bad := matches(values, _SMALL_NUMBER)).any():
        raise InputError(f"{where} holds {values[is_bad.argmax()].as_py()!r}, which is no date. {advice}")
    # The logs' own format says nothing of the catalogue's.
    try:
        rule = time_rule(where, iter([values]), TimeRule("", options.timezone, options.day_first))
    except InputError as error:
        if "logs.time_format" not in str(error):
            raise
        raise InputError(f"{str(error).split('. ')[0]}. {advice}") from None
    times = parse_times(values, rule)
    if (is_bad := (times == NO_TIME) & ~is_missing).any():
        raise InputError(
            f"{where} holds {values[is_bad.argmax()].as_py()[:60]!r}, which is no date. {advice}"
        )
    return np.where(is_missing, UNDATED, times // 1000)
