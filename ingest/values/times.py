"""Turns a column of times into microseconds since the epoch, by a rule fixed for the whole file."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import is_empty, is_text, matches, try_cast
from .dates import NO_TIME, at_time_of_day, parse_dates, parse_pattern, to_utc
from .ids import parse_ids
from .numerals import parse_numbers, to_plain

# The sizes at which each unit gives dates from 1973 to 5138. Smaller numbers are seconds.
UNIT_RANGES = {"s": (-1e11, 1e11), "ms": (1e11, 1e14), "us": (1e14, 1e17), "ns": (1e17, np.inf)}
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1, "excel": 86_400 * 10**9}
_EXCEL_EPOCH = -25_569 * 86_400 * 10**6
# The years 1900 to 9998: what lies outside is a placeholder or a slip.
_EARLIEST, _LATEST = -2_208_988_800 * 10**6, 253_370_764_800 * 10**6
# A spreadsheet saves 1700000123456 as 1.7E+12, which is months wide.
ROUNDED = r"\d(?:[.,]\d{1,5})?E\+(?:09|1\d)"
_DESCRIPTIONS = {
    "s": "epoch seconds",
    "ms": "epoch milliseconds",
    "us": "epoch microseconds",
    "ns": "epoch nanoseconds",
    "excel": "spreadsheet day numbers",
    "native": "timestamps",
    "text": "dates",
}


@dataclass(frozen=True)
class TimeRule:
    format: str  # a key of _DESCRIPTIONS, or a strptime pattern
    timezone: str = "UTC"
    day_first: bool | None = None
    decimal: str | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of the numbers that a detected unit accounts for
    clock_digits: int = 2  # of a time of day that is written as a number, in a column of its own
    is_order_known: bool = False  # whether a date has shown if the day or the month comes first

    def describe(self) -> str:
        text = _DESCRIPTIONS.get(self.format, f"dates like {self.format}")
        if self.day_first is not None:
            text += ", day first" if self.day_first else ", month first"
        return text if self.format in UNIT_RANGES else f"{text}, in {self.timezone} unless they name a zone"


def parse_times(values: pa.Array, rule: TimeRule, clocks: pa.Array | None = None) -> np.ndarray:
    """int64, with NO_TIME where a cell cannot be read. `clocks` give the time of day to `values`' dates."""
    if clocks is not None:
        dates = parse_times(values, replace(rule, timezone="UTC"))
        times = at_time_of_day(dates, clocks, rule.clock_digits, rule.timezone)
    elif rule.format == "native":
        times = _from_timestamps(values, rule.timezone)
    elif rule.format in _NANOSECONDS:
        times = _from_numbers(values, rule)
    elif rule.format == "text":
        times = parse_dates(parse_ids(values)[0], rule.day_first, rule.timezone)
    else:
        times = parse_pattern(parse_ids(values)[0], rule.format, rule.timezone)
    return np.where((times >= _EARLIEST) & (times < _LATEST) & ~is_empty(values), times, NO_TIME)


def _from_timestamps(values: pa.Array, timezone: str) -> np.ndarray:
    times = values.to_numpy(zero_copy_only=False).astype("datetime64[us]").astype(np.int64)
    return times if getattr(values.type, "tz", None) else to_utc(times, timezone)


def _from_numbers(values: pa.Array, rule: TimeRule) -> np.ndarray:
    whole, fraction = _whole_and_fraction(values, rule.decimal)
    nanoseconds = _NANOSECONDS[rule.format]
    numbers, (low, high) = whole + fraction, rule.bounds
    valid = (numbers >= low) & (numbers < high) & (np.abs(numbers) * nanoseconds < _LATEST * 1e3)
    if not valid.all():
        whole, fraction = np.where(valid, whole, 0), np.where(valid, fraction, 0)
    times = whole // 1000 if rule.format == "ns" else whole * (nanoseconds // 1000)
    if fraction.any():
        times = times + np.rint(fraction * nanoseconds / 1000).astype(np.int64)
    if rule.format == "excel":  # whose days are good to the millisecond
        times = to_utc((times + 500) // 1000 * 1000 + _EXCEL_EPOCH, rule.timezone)
    return np.where(valid, times, NO_TIME)


def _whole_and_fraction(values: pa.Array, decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Kept apart because a float cannot hold epoch nanoseconds. The fraction is NaN for a bad cell."""
    if pa.types.is_integer(values.type) or (is_text(values) and pc.all(pc.ascii_is_decimal(values)).as_py()):
        integers = try_cast(values, pa.int64())
        if integers is not None:
            return integers.fill_null(0).to_numpy(), np.where(is_empty(values), np.nan, 0)
    if is_text(values):
        rounded = matches(values, ROUNDED)
        if decimal == "," or try_cast(values, pa.float64()) is None:
            values = to_plain(values, decimal)
        numbers = np.where(rounded, np.nan, parse_numbers(values, "."))
    else:
        numbers = parse_numbers(values, ".")
    numbers = np.where(np.abs(numbers) < 9e18, numbers, np.nan)
    whole = np.floor(np.nan_to_num(numbers)).astype(np.int64)
    fraction = numbers - whole
    if is_text(values) and (exact := matches(values, r"[1-8]\d{18}|\d{16,18}")).any():
        whole[exact] = values.filter(pa.array(exact)).cast(pa.int64()).to_numpy()
    return whole, fraction
