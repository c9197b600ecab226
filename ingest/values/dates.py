"""Reads dates written as text, a column at a time and whatever the machine's locale or zone."""

import contextlib
import functools
import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import is_empty, matches, to_mask, try_cast
from .ids import parse_ids

NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT
DAY = 86_400 * 10**6
_EPOCH = datetime(1970, 1, 1)
# Of a date whose words and numbers are set apart by single spaces.
_DAYS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y", "%Y %b %d")
_LOCAL_DAYS = {None: (), True: ("%d %m %Y", "%d %m %y"), False: ("%m %d %Y", "%m %d %y")}
_CLOCK = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r"[\s\x{a0}\x{202f}]*(?:(?P<half>[ap])\.?m\.?)?"
)
# After an offset, Go, Java and JavaScript each name the zone too, and Go may add a monotonic reading.
_ZONE = (
    r"\s*(?P<utc>z|utc|gmt)?(?:\[utc\])?\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?"
    r"(?: [a-z]{3,5}| [-+]\d{2,4}|\[[\w/+-]+\]| \([^()]+\))?(?: m=[-+][\d.]+)?)?"
)
_SPELLINGS = (
    r"(?P<day>\d{8})[t _]?(?P<hour>\d\d):?(?P<minute>\d\d)?:?(?P<second>\d\d)?\.?(?P<fraction>\d{0,6})\d*"
    rf"(?P<half>){_ZONE}(?P<year>)",
    rf"(?P<day>.{{5,40}}?)(?:(?:t|_|:|,?\s+(?:at\s+)?){_CLOCK}{_ZONE}(?P<year> \d{{4}})?)?",
)


def parse_dates(values: pa.Array, day_first: bool | None, timezone: str) -> np.ndarray:
    """Microseconds since the epoch, or NO_TIME. Dates like 01/02/2024 are read only if the order is given."""
    if (zoned := try_cast(values, pa.timestamp("us", "UTC"))) is not None:
        return np.asarray(zoned.cast(pa.int64()).to_numpy())
    if (local := try_cast(values, pa.timestamp("us"))) is not None:
        return to_utc(local.cast(pa.int64()).to_numpy(), timezone)
    encoded = pc.ascii_lower(values).dictionary_encode()
    times = np.full(len(encoded.dictionary), NO_TIME)
    for spelling in _SPELLINGS:
        (unread,) = np.nonzero(times == NO_TIME)
        fields = pc.extract_regex(encoded.dictionary.take(unread), f"^{spelling}$")
        if (found := to_mask(fields.is_valid())).any():
            times[unread[found]] = _assemble(fields.filter(pa.array(found)), day_first, timezone)
    return np.asarray(times[encoded.indices.to_numpy()])


def parse_pattern(values: pa.Array, pattern: str, timezone: str) -> np.ndarray:
    """Through pandas, because Arrow's strptime has no fractions and turns 30 February into March."""
    if re.fullmatch(r"%[dmy](%[dmyYHMS])+", pattern):
        # As a number, 01032024 has lost its zero, and would pass for the 10th.
        digits = len(pattern) + 2 * pattern.count("Y")
        values = pc.replace_substring_regex(values, rf"^(\d{{{digits - 1}}})$", r"0\1")
    parsed = pd.to_datetime(values.to_pandas(), format=pattern, errors="coerce", utc=True)
    times = parsed.dt.tz_localize(None).to_numpy().astype("datetime64[us]").astype(np.int64)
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


def iso_time(microseconds: int) -> str:
    return (_EPOCH + timedelta(microseconds=microseconds)).isoformat() + "+00:00"


def hold_clocks(values: pa.Array) -> bool:
    """Times of day that could be nothing else."""
    text = parse_ids(values[:100])[0]
    return bool(2 * (matches(text, f"(?i){_CLOCK}{_ZONE}") & ~matches(text, r"[\d.]+")).sum() > len(text))


def clock_digits(clocks: pa.Array) -> int:
    """2 for hours, 4 with minutes and 6 with seconds. Numbers lose their zeros, so the longest decides."""
    text = parse_ids(clocks)[0]
    longest = pc.max(pc.binary_length(text.filter(pa.array(matches(text, r"\d{1,6}"))))).as_py() or 2
    return int(longest + longest % 2)


def at_time_of_day(dates: np.ndarray, clocks: pa.Array, digits: int, timezone: str) -> np.ndarray:
    """`dates` are read as if they were in UTC. NO_TIME where either cannot be read."""
    is_known, text = (dates != NO_TIME) & ~is_empty(clocks), parse_ids(clocks)[0]
    days = pa.array((np.where(is_known, dates, 0) // DAY).astype(np.int32), pa.date32()).cast(pa.string())
    if (is_number := matches(text, rf"\d{{1,{digits}}}")).any():
        padded = pc.utf8_rpad(pc.utf8_lpad(text, digits, "0"), 6, "0")
        text = pc.if_else(is_number, pc.replace_substring_regex(padded, r"(..)(..)(..)", r"\1:\2:\3"), text)
    return np.where(
        is_known, parse_dates(pc.binary_join_element_wise(days, text, " "), None, timezone), NO_TIME
    )


@functools.lru_cache(maxsize=1 << 14)
def _midnight(text: str, day_first: bool | None) -> int:
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)|(?<=[a-z]{3})[a-z]+", " ", text)
    text = " ".join(re.findall(r"\d+|[a-z]+|:", text))
    for pattern in (*_LOCAL_DAYS[day_first], *_DAYS):
        with contextlib.suppress(ValueError):
            if " " in text or len(text) == 8:
                return (datetime.strptime(text, pattern) - _EPOCH).days * DAY
    return NO_TIME


def _assemble(fields: pa.StructArray, day_first: bool | None, timezone: str) -> np.ndarray:
    """Logs have few distinct days, and so `strptime` can read each."""
    text = dict(zip((field.name for field in fields.type), fields.flatten(), strict=True))
    days = pc.binary_join_element_wise(text["day"], text["year"], "").dictionary_encode()
    midnight = np.array([_midnight(day, day_first) for day in days.dictionary.to_pylist()])[days.indices]
    hour, minute, second, zone_hour, zone_minute = (
        pc.utf8_lpad(text[name], 1, "0").cast(pa.int64()).to_numpy()
        for name in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    has_half, offset = ~is_empty(text["half"]), zone_hour * 60 + zone_minute
    valid = (hour <= np.where(has_half, 12, 23)) & (minute < 60) & (second <= 60) & (offset <= 14 * 60)
    hour = np.where(has_half, hour % 12 + 12 * matches(text["half"], "p"), hour)
    local = midnight + ((hour * 60 + minute) * 60 + second) * 10**6
    local += pc.utf8_rpad(text["fraction"], 6, "0").cast(pa.int64()).to_numpy()
    zoned = local - offset * np.where(matches(text["sign"], "-"), -60, 60) * 10**6
    times = np.where(is_empty(text["utc"]) & is_empty(text["sign"]), to_utc(local, timezone), zoned)
    return np.where(valid & (midnight != NO_TIME), times, NO_TIME)
