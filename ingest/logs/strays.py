"""Finds the few rows that are dated far past all the others. Only all the logs together can show them."""

import time
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..tables.limits import CLOCK_ALLOWANCE_SECONDS
from .rejects import REJECT_SCHEMA

DAY = 86_400 * 10**6
# Traffic that resumes after an outage soon passes this share of what the silence would have held.
MAX_SHARE_OF_SILENCE = 0.01


class Day(NamedTuple):
    """Some of the impressions of one day."""

    first_time: int
    last_time: int
    rows: int
    are_slates: bool


def days_of(times: np.ndarray, are_slates: bool = False) -> list[Day]:
    # Logs are mostly in order already, which the stable sort makes use of.
    days = np.split(times := np.sort(times, kind="stable"), np.flatnonzero(np.diff(times // DAY)) + 1)
    return [Day(int(day[0]), int(day[-1]), len(day), are_slates) for day in days if len(day)]


def end_before_strays(days: Iterable[Day]) -> int | None:
    """When the logs end, if any rows are strays.

    Strays follow a silence of over a day. They are far fewer than as long a time held before it, or else
    they are the lesser part of the logs and the silence reaches from the past into the future.
    """
    first, last, rows, are_slates = np.array(sorted(days), np.int64).reshape(-1, 4).T
    last, before = np.maximum.accumulate(last), np.append(0, rows.cumsum())
    tomorrow, end, kept = (time.time() + CLOCK_ALLOWANCE_SECONDS) * 1e6, None, before[-1]
    silences = first[1:] - last[:-1]
    # Our server has a sound clock, and its first slates may come years after the logs of its first model.
    silences[: np.flatnonzero(are_slates & (first <= tomorrow)).max(initial=0)] = 0
    for at in np.flatnonzero(silences > CLOCK_ALLOWANCE_SECONDS * 10**6)[::-1]:
        earlier, later = before[at + 1], kept - before[at + 1]
        usual = earlier - before[np.searchsorted(last, last[at] - silences[at])]
        if later <= MAX_SHARE_OF_SILENCE * usual or (
            last[at] <= tomorrow < first[at + 1] and later < earlier
        ):
            end, kept = int(last[at]), earlier
    return end


def reject_strays(path: str, rows: np.ndarray, times: np.ndarray, end: int) -> pa.Table:
    """`rows` are the numbers, in their file, of the impressions with those `times`."""
    (strays,) = np.nonzero(times > end)
    strays = strays[np.argsort(rows[strays], kind="stable")]
    *dates, ending = np.append(times[strays], end).astype("datetime64[us]").astype("datetime64[m]")
    reasons = [
        f"its time, {date}Z, is far past the rest of the logs, which end at {ending}Z" for date in dates
    ]
    return pa.table([[path] * len(strays), rows[strays], reasons], schema=REJECT_SCHEMA)
