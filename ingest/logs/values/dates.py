"""Reads dates written as text, a column at a time and whatever the machine's locale or zone."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..cells import to_mask, try_cast

NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
_MONTH_NAME = rf"(?P<month>{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r"[\s\x{a0}\x{202f}]*(?:(?P<half>[ap])\.?m\.?)?"
)
# After an offset, Go, Java and JavaScript each name the zone too, and Go may add a monotonic reading.
_ZONE_NAME = r"(?: [a-z]{3,5}| [-+]\d{2,4}|\[[\w/+-]+\]| \([^()]+\))?(?: m=[-+][\d.]+)?"
_ZONE = (
    r"\s*(?P<utc>z|utc|gmt)?(?:\[utc\])?\s*"
    rf"(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?{_ZONE_NAME})?"
)
CLOCK_AND_ZONE = _CLOCK + _ZONE
_TIME = rf"(?:(?:t|_|,?\s+(?:at\s+)?){_CLOCK}{_ZONE})?"
_SPELLINGS = [
    rf"(?P<year>\d{{4}})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)[.日]?{_TIME}",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"
    rf"(?:[t _]?(?P<hour>\d\d):?(?P<minute>\d\d)?:?(?P<second>\d\d)?"
    rf"(?:\.(?P<fraction>\d{{1,6}})\d*)?{_ZONE})?",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)"
    rf"(?P<fraction>\d{{3}}|\d{{6}}){_ZONE}",
    rf"{_WEEKDAY}{_DAY}[-/ ]?{_MONTH_NAME}[-/, ]*{_YEAR}(?:(?::|,?\s+(?:at\s+)?){_CLOCK}{_ZONE})?",
    rf"{_WEEKDAY}{_MONTH_NAME}[- ]+{_DAY}[-, ]+{_YEAR}{_TIME}",
    rf"{_WEEKDAY}{_MONTH_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>\d{{4}})",
]
_DAY_FIRST = rf"(?P<day>\d\d?)[-/.] ?(?P<month>\d\d?)[-/.] ?{_YEAR}{_TIME}"
_MONTH_FIRST = rf"(?P<month>\d\d?)[-/.] ?(?P<day>\d\d?)[-/.] ?{_YEAR}{_TIME}"


def parse_dates(values: pa.Array, day_first: bool | None, timezone: str) -> np.ndarray:
    """Microseconds since the epoch, or NO_TIME. Dates like 01/02/2024 are read only if the order is given."""
    if (zoned := try_cast(values, pa.timestamp("us", "UTC"))) is not None:
        return np.asarray(zoned.cast(pa.int64()).to_numpy())
    if (local := try_cast(values, pa.timestamp("us"))) is not None:
        return to_utc(local.cast(pa.int64()).to_numpy(), timezone)
    times = np.full(len(values), NO_TIME)
    unread, values = np.arange(len(values)), pc.ascii_lower(values)
    local_order = [] if day_first is None else [_DAY_FIRST if day_first else _MONTH_FIRST]
    for spelling in local_order + _SPELLINGS:
        fields = pc.extract_regex(values, f"^{spelling}$")
        found = to_mask(fields.is_valid())
        if found.any():
            times[unread[found]] = _assemble(fields.filter(pa.array(found)), timezone)
            unread, values = unread[~found], values.filter(pa.array(~found))
    return times


def parse_pattern(values: pa.Array, pattern: str, timezone: str) -> np.ndarray:
    """Through pandas, because Arrow's strptime has no fractions and turns 30 February into March."""
    if re.fullmatch(r"%[dmy](%[dmyYHMS])+", pattern):
        # As a number, 01032024 has lost its zero, and would pass for the 10th.
        digits = len(pattern) + 2 * pattern.count("Y")
        values = pc.replace_substring_regex(values, rf"^(\d{{{digits - 1}}})$", r"0\1")
    parsed = pd.to_datetime(values.to_pandas(), format=pattern, errors="coerce", utc=True)
    times = parsed.to_numpy("datetime64[ns]").astype("datetime64[us]").astype(np.int64)
    return times if "%z" in pattern.lower() else to_utc(times, timezone)


def to_utc(local: np.ndarray, timezone: str) -> np.ndarray:
    """An hour that the clocks repeat is taken as the first; one that they skip moves an hour on."""
    if timezone == "UTC":
        return local
    in_range = (local > -9e15) & (local < 9e15)  # of pandas's nanoseconds
    index = pd.DatetimeIndex(np.where(in_range, local, 0) * 1000)
    zoned = index.tz_localize(
        timezone, ambiguous=np.ones(len(local), bool), nonexistent=pd.Timedelta(hours=1)
    )
    return np.where(in_range, zoned.asi8 // 1000, NO_TIME)


def _assemble(fields: pa.StructArray, timezone: str) -> np.ndarray:
    text = dict(zip((field.name for field in fields.type), fields.flatten(), strict=True))

    def number(name: str) -> np.ndarray:
        return np.asarray(pc.utf8_lpad(text[name], 1, "0").cast(pa.int64()).to_numpy())

    def equals(name: str, value: str) -> np.ndarray:
        return to_mask(pc.equal(text[name], value)) if name in text else np.zeros(len(fields), bool)

    named = pc.index_in(text["month"], value_set=pa.array(_MONTHS))
    month = number("month") if named.null_count else named.to_numpy() + 1
    year, day, hour, minute, second = map(number, ("year", "day", "hour", "minute", "second"))
    short = pc.binary_length(text["year"]).to_numpy() == 2
    year = year + short * np.where(year < 69, 2000, 1900)
    morning, afternoon = equals("half", "a"), equals("half", "p")
    valid = (hour <= np.where(morning | afternoon, 12, 23)) & (minute < 60) & (second <= 60)
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)

    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    dates = months.astype("datetime64[D]") + (day - 1)
    valid &= (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    seconds = ((dates.astype(np.int64) * 24 + hour) * 60 + minute) * 60 + second
    local = seconds * 10**6 + pc.utf8_rpad(text["fraction"], 6, "0").cast(pa.int64()).to_numpy()

    offset = (number("zone_hour") * 60 + number("zone_minute")) * np.where(equals("sign", "-"), -1, 1)
    valid &= np.abs(offset) <= 14 * 60
    zoneless = equals("utc", "") & equals("sign", "")
    times = np.where(zoneless, to_utc(local, timezone), local - offset * 60 * 10**6)
    return np.where(valid, times, NO_TIME)
