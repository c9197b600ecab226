"""Settles once for a file how its times are written, or asks for the setting that would say."""

import itertools
import re
import time
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...common.errors import InputError
from ..tables.cells import is_empty, matches, spread_sample
from ..tables.names import setting
from .dates import NO_TIME, iso_time, parse_dates, parse_pattern
from .ids import ROUNDED, parse_ids
from .numerals import detect_decimal, parse_numbers
from .times import UNIT_RANGES, TimeRule

_YEAR = 31_557_600
_COMPACT_DATE = (
    r"(?:199\d|20\d\d)(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d(?:[0-5]\d(?:\.\d+|\d{3}|\d{6})?)?)?)?"
)
_COMPACT_PATTERNS = [
    *(date + clock for date in ("%y%m%d", "%d%m%Y", "%m%d%Y") for clock in ("", "%H", "%H%M", "%H%M%S")),
    *("%y%m%d%H%M%S%f", "%d%m%y", "%m%d%y", "%Y%m"),
]
_YEAR_LAST = r"\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)(?:\D.*)?"
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049


def time_rule(where: str, batches: Iterator[pa.Array], given: TimeRule) -> TimeRule:
    """`given` has what the settings say.

    It reads on only while the column is empty, or the order in doubt.
    """
    filled = (values for batch in batches if len(values := batch.filter(pa.array(~is_empty(batch)))))
    if (first := next(filled, None)) is None:
        return TimeRule("s")
    if pa.types.is_timestamp(first.type) or pa.types.is_date(first.type):
        return TimeRule("native", given.timezone)
    if pa.types.is_temporal(first.type) or pa.types.is_boolean(first.type):
        raise InputError(f"{where} holds {first.type}, not dates. Name another with --set columns.timestamp=")
    sample = spread_sample(first)
    text, decimal = parse_ids(sample)[0], given.decimal or detect_decimal([sample])
    numbers = parse_numbers(sample, decimal)
    numbers = np.abs(numbers[np.isfinite(numbers)])
    if (
        len(numbers)
        and numbers.max() > 2**24
        and (pa.types.is_float32(first.type) or (matches(text, ROUNDED).all() and (numbers % 64 == 0).all()))
    ):
        raise InputError(
            f"{where} holds times that were rounded to minutes or more, as 32-bit floats and spreadsheets "
            "round them. Write them as integers or as dates."
        )
    if given.format:
        return TimeRule(given.format, given.timezone, decimal=decimal)
    if len(numbers) <= len(sample) / 2:
        if given.day_first is not None or not matches(text, _YEAR_LAST).any():
            return TimeRule("text", given.timezone, given.day_first)
        day_first = _day_first(where, itertools.chain([first], filled))
        return TimeRule("text", given.timezone, day_first is not False, is_order_known=day_first is not None)
    if matches(text, _COMPACT_DATE).sum() >= 0.9 * len(numbers):
        return TimeRule("text", given.timezone)
    # Zero is the usual placeholder for a missing time, so it has no vote.
    typical = np.median(numbers[numbers > 0]) if numbers.any() else 0
    unit = next(unit for unit, (_, high) in UNIT_RANGES.items() if typical < high)
    _check_epoch(where, text, numbers, unit)
    low, high = UNIT_RANGES[unit]
    # Among calendar times, a small number is a placeholder or cut short. In a count from zero it is a time.
    return TimeRule(unit, decimal=decimal, bounds=(max(low, 1e8) if typical >= 1e8 else low, high))


def compact_readings(text: pa.Array) -> dict[str, np.ndarray]:
    """The patterns by which the numbers spell recent dates.

    That which keeps them closest together is first.
    """
    found: dict[str, np.ndarray] = {}
    for pattern in _COMPACT_PATTERNS:
        digits = len(pattern) + 2 * pattern.count("Y") + pattern.count("f")
        if len(text) and matches(text, rf"\d{{{digits - (pattern[1] in 'dm')},{digits}}}").mean() >= 0.95:
            times = parse_pattern(text, pattern, "UTC")
            is_recent = (times >= (20 if "Y" in pattern else 40) * _YEAR * 1e6) & (times < 70 * _YEAR * 1e6)
            found |= {pattern: times[is_recent]} if is_recent.mean() >= 0.95 else {}
    return dict(sorted(found.items(), key=lambda pair: np.ptp(pair[1])))


def _check_epoch(where: str, text: pa.Array, numbers: np.ndarray, unit: str) -> None:
    """Numbers are read without a setting only if they give likely dates, or count from the start."""
    scales = {name: 1000.0**power for power, name in enumerate(UNIT_RANGES)}
    low, high = np.quantile(numbers, [0.01, 0.99]) / scales[unit]
    typical = np.median(numbers[numbers > 0] if numbers.any() else numbers) / scales[unit]
    # .NET's ticks pass for the nanoseconds of 1990.
    is_likely = (20 if unit == "s" else 25) * _YEAR <= typical < 130 * _YEAR
    # A few epoch times may spell dates by chance, but not many that lie hours apart.
    is_wide = len(text.unique()) >= 30 and len(pc.utf8_slice_codeunits(text, 0, 6).unique()) >= 3
    readings = {}
    if (unit == "s" and is_wide) or not (is_likely and 1e9 <= typical < time.time() + _YEAR):
        readings = {pattern: np.median(times) / 1e6 for pattern, times in compact_readings(text).items()}
    if _SPREADSHEET_DAYS[0] <= numbers.min() and numbers.max() < _SPREADSHEET_DAYS[1]:
        readings["excel"] = (typical - 25_569) * 86_400
    # A day of the month or an hour is small too.
    is_part = re.search(r"(?i)(?<![a-z])(day|dd|date|month|year|hour|week)s?['\"]$", where)
    counts_from_zero = low < max(high - low, 10_000) and typical < 130 * _YEAR and not is_part
    if readings or not (is_likely or counts_from_zero):
        units = {name: typical * scales[unit] / scales[name] for name in ([unit] if readings else scales)}
        choices = (
            f"\n  {setting('logs.time_format', name)} for {iso_time(int(seconds) * 10**6)[:16]}"
            for name, seconds in (readings | units).items()
            if 0 <= seconds < 8000 * _YEAR
        )
        raise InputError(
            f"{where} holds numbers like {text[len(text) // 2]}, which may be no times since 1970. If they "
            "are part of a date, name all its columns in columns.timestamp, as in year + month + day. "
            f"Otherwise say how to read them:{''.join(choices)}"
        )


def _day_first(where: str, batches: Iterator[pa.Array]) -> bool | None:
    """None if either order gives the same times."""
    in_doubt = None
    for batch in batches:
        text = parse_ids(batch)[0]
        dates = text.filter(pa.array(matches(text, _YEAR_LAST))).unique()
        as_day, as_month = (parse_dates(dates, day_first, "UTC") for day_first in (True, False))
        _check_year_is_last(where, dates, as_day, as_month)
        only_day, only_month = (
            (x != NO_TIME) & (y == NO_TIME) for x, y in itertools.permutations([as_day, as_month])
        )
        if only_day.any() and only_month.any():
            raise InputError(
                f"{where} mixes day-first dates ({dates[only_day.argmax()]}) with month-first ones "
                f"({dates[only_month.argmax()]}). Export it again with ISO 8601 times, or reject one kind "
                "with --set logs.day_first=true or false"
            )
        if only_day.any() or only_month.any():
            return bool(only_day.any())
        if in_doubt is None and (differ := as_day != as_month).any():
            in_doubt = dates[differ.argmax()].as_py()
    if in_doubt is not None:
        raise InputError(
            f"{where} holds dates like {in_doubt!r}, and none shows whether the day or the month comes "
            "first. Say which: --set logs.day_first=true or --set logs.day_first=false"
        )
    return None


def _check_year_is_last(where: str, dates: pa.Array, *readings: np.ndarray) -> None:
    """24-03-14 and 24-03-15 are a day apart with the year first, and a year apart with it last."""
    if not len(dates) or not matches(dates, r"\d\d[-/.]\d\d[-/.]\d\d(?:\D.*)?").all():
        return
    year_first = parse_dates(pc.binary_join_element_wise("20", dates, ""), None, "UTC")
    spans = [np.ptp(times) for times in readings if (times != NO_TIME).all()]
    if (year_first != NO_TIME).all() and np.ptp(year_first) < min(spans, default=np.inf):
        raise InputError(
            f"{where} holds dates like {dates[0].as_py()!r}, which may start with the year. If so, give a "
            "pattern such as --set 'logs.time_format=%y-%m-%d %H:%M'. If not, set logs.day_first."
        )
