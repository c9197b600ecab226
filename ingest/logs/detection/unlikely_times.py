"""Notices numbers that read as times without complaint, but most likely as the wrong ones."""

import re
import time
from datetime import datetime, timezone

import numpy as np
import pyarrow as pa

from ....common.errors import InputError
from ..cells import matches
from ..values.dates import NO_TIME, parse_pattern
from ..values.ids import parse_ids
from ..values.times import UNIT_RANGES, TimeRule
from .advice import setting

_YEAR = 31_557_600
_FROM_1990, _FROM_1995, _FROM_2100 = 631_152_000, 788_918_400, 4_102_444_800
_FIELDS = {
    "%y": r"[1-3]\d",
    "%Y": r"(?:199\d|20[0-3]\d)",
    "%m": r"(?:0[1-9]|1[0-2])",
    "%d": r"(?:0[1-9]|[12]\d|3[01])",
    "%H": r"(?:[01]\d|2[0-3])",
    "%M": r"[0-5]\d",
    "%S": r"[0-5]\d",
    "%f": r"\d{3}",
}
_PATTERNS = [
    *(date + clock for date in ("%y%m%d", "%d%m%Y", "%m%d%Y") for clock in ("", "%H", "%H%M", "%H%M%S")),
    *("%y%m%d%H%M%S%f", "%d%m%y", "%m%d%y", "%Y%m"),
]


def compact_patterns(values: pa.Array) -> list[str]:
    """The ways in which the numbers spell dates, with the one that keeps them closest together first."""
    text, spans = parse_ids(values)[0], {}
    lengths = set(map(len, text[:20].to_pylist()))
    for pattern in _PATTERNS:
        if lengths.isdisjoint(
            (digits := len(pattern) + 2 * pattern.count("Y") + pattern.count("f"), digits - 1)
        ):
            continue
        # As a number, a date has lost any zero in front.
        spelling = re.sub("%.", lambda field: _FIELDS[field[0]], pattern).replace(
            "(?:0[", "(?:0?[", pattern[1] in "dm"
        )
        if matches(text[:20], spelling).mean() > 0.5 and matches(text, spelling).mean() >= 0.95:
            times = parse_pattern(text, pattern, "UTC")
            if (times != NO_TIME).any():
                spans[pattern] = np.ptp(times[times != NO_TIME])
    return sorted(spans, key=spans.__getitem__)


def check_epoch(where: str, sample: pa.Array, typical: float, unit: str) -> None:
    """Asks where the numbers spell dates, or where as `unit` since 1970 they would lie past 2100."""
    seconds = typical / 1000 ** list(UNIT_RANGES).index(unit)
    is_likely = 1e9 <= seconds < time.time() + _YEAR
    if is_likely and unit != "s":
        return
    text = parse_ids(sample)[0]
    # A few epoch times may spell dates by chance, but not many that lie hours apart.
    is_wide = len(text.unique()) >= 30 and len({cell[:6] for cell in text.to_pylist()}) >= 3
    patterns = compact_patterns(sample) if is_wide or not is_likely else []
    if not patterns and seconds < _FROM_2100:
        return
    example = sorted(text.to_pylist())[len(text) // 2]
    readings = {
        pattern: parse_pattern(pa.array([example]), pattern, "UTC")[0] / 1e6 for pattern in patterns
    } | {
        name: typical / 1000**power for power, name in enumerate(UNIT_RANGES) if name == unit or not patterns
    }
    options = (
        f"\n  {setting('logs.time_format', name)} for {_day(value)}"
        for name, value in readings.items()
        if 0 <= value < 8000 * _YEAR
    )
    what = "may be dates without separators" if patterns else f"as a time since 1970 would be {_day(seconds)}"
    raise InputError(
        f"{where} holds numbers like {example}, which {what}. Say how to read them, or export the times as "
        f"ISO 8601:{''.join(options)}"
    )


def doubt_about_times(name: str, times: np.ndarray, rule: TimeRule) -> str | None:
    """Of a unit that was detected. Times that count from the start of an experiment raise no doubt."""
    seconds = times[times != NO_TIME] / 1e6
    if rule.format not in UNIT_RANGES or not len(seconds):
        return None
    low, typical, high = np.quantile(seconds, [0.01, 0.5, 0.99])
    # .NET's ticks pass for the nanoseconds of 1990.
    if (_FROM_1990 if rule.format == "s" else _FROM_1995) <= typical < time.time() + 5 * _YEAR or low < max(
        high - low, 10_000
    ):
        return None
    return (
        f"Read as {rule.describe()}, column {name!r} holds unlikely times, around {_day(typical)}. If they "
        f"are right, say so: --set logs.time_format={rule.format}. If not, give their unit or pattern there, "
        "or name another column in columns.timestamp."
    )


def _day(seconds: float) -> str:
    moment = datetime.fromtimestamp(min(seconds, 8000 * _YEAR), timezone.utc)
    return f"{moment:%Y-%m-%d %H:%M}"
