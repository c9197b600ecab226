"""Decides once for a file how its times are written, or asks for the setting that would say."""

import itertools
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....common.errors import InputError
from ..cells import is_empty, matches, spread_sample
from ..settings import LogSettings
from ..values.dates import NO_TIME, parse_dates, parse_pattern, to_utc
from ..values.ids import parse_ids
from ..values.numerals import detect_decimal, parse_numbers
from ..values.times import UNIT_RANGES, TimeRule
from .unlikely_times import check_epoch

_COMPACT_DATE = (
    r"(?:199\d|20\d\d)(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d(?:[0-5]\d(?:\.\d+|\d{3}|\d{6})?)?)?)?"
)
_YEAR_LAST = r"\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)(?:\D.*)?"
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049


def check_time_settings(options: LogSettings) -> None:
    try:
        to_utc(np.zeros(1, np.int64), options.timezone)
    except (KeyError, ValueError, IndexError):
        raise InputError(
            f"logs.timezone={options.timezone!r} is not a zone name like Europe/Paris."
        ) from None
    if options.time_format and "%" in options.time_format:
        try:
            parse_pattern(pa.array(["0"]), options.time_format, "UTC")
        except Exception as error:  # pandas lets the errors of its regular expressions through
            raise InputError(f"logs.time_format={options.time_format!r} is not a pattern: {error}") from None


def detect_time_rule(where: str, batches: Iterator[pa.Array], options: LogSettings) -> TimeRule:
    """Reads past the first batch only while the column is empty or its day and month are in doubt."""
    filled = (values for batch in batches if len(values := batch.filter(pa.array(~is_empty(batch)))))
    first = next(filled, None)
    if first is None:
        return TimeRule("s")
    if pa.types.is_timestamp(first.type) or pa.types.is_date(first.type):
        return TimeRule("native", options.timezone)
    if pa.types.is_temporal(first.type) or pa.types.is_boolean(first.type):
        raise InputError(f"{where} holds {first.type}, not dates. Name another with --set columns.timestamp=")
    sample = spread_sample(first)
    if pa.types.is_float32(first.type) and (np.abs(parse_numbers(sample, None)) > 2**24).any():
        raise InputError(
            f"{where} holds 32-bit floats, which round a calendar time to minutes. Write times as integers."
        )
    decimal = options.decimal_mark or detect_decimal([sample])
    if options.time_format:
        return TimeRule(options.time_format, options.timezone, decimal=decimal)

    numbers = parse_numbers(sample, decimal)
    numbers = np.abs(numbers[np.isfinite(numbers)])
    if len(numbers) <= len(sample) / 2:
        day_first = options.day_first
        if day_first is None and matches(parse_ids(sample)[0], _YEAR_LAST).any():
            day_first = _detect_day_first(where, itertools.chain([first], filled))
        return TimeRule("text", options.timezone, day_first)
    if matches(parse_ids(sample)[0], _COMPACT_DATE).sum() >= 0.9 * len(numbers):
        return TimeRule("text", options.timezone)
    if _SPREADSHEET_DAYS[0] <= numbers.min() and numbers.max() < _SPREADSHEET_DAYS[1]:
        raise InputError(
            f"{where} holds numbers like {numbers[0]:g}, which may be a spreadsheet's days or seconds. "
            "Say which: --set logs.time_format=excel or --set logs.time_format=s"
        )
    # Zero is the usual placeholder for a missing time, so it has no vote.
    typical = np.median(numbers[numbers > 0]) if numbers.any() else 0
    unit = next(unit for unit, (_, high) in UNIT_RANGES.items() if typical < high)
    check_epoch(where, sample, float(typical), unit)
    low, high = UNIT_RANGES[unit]
    # Among calendar times, a small number is a placeholder or cut short. In a count from zero it is a time.
    return TimeRule(unit, decimal=decimal, bounds=(max(low, 1e8) if typical >= 1e8 else low, high))


def _detect_day_first(where: str, batches: Iterator[pa.Array]) -> bool | None:
    in_doubt = None
    for batch in batches:
        text = parse_ids(batch)[0]
        dates = text.filter(pa.array(matches(text, _YEAR_LAST))).unique()
        as_day, as_month = (parse_dates(dates, day_first, "UTC") for day_first in (True, False))
        _check_year_is_last(where, dates, as_day, as_month)
        only_day = (as_day != NO_TIME) & (as_month == NO_TIME)
        only_month = (as_month != NO_TIME) & (as_day == NO_TIME)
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
    return True  # Either order gives the same times.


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
