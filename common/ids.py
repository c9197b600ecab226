"""The text of an id or a context, whatever its type. It needs only NumPy, as the client does."""

import datetime
import decimal
import re
from typing import Any

import numpy as np

DAMAGED = "\ufffd"
"""In the text of a value that was mangled before it reached us, and so might stand for several."""
_FRACTION_LENGTHS = {"s": 0, "ms": 4, "us": 7, "ns": 10}


def id_text(value: Any) -> str:
    """Empty for a missing value. `parse_ids` gives the same for a whole column, at Arrow's speed."""
    if isinstance(value, str):
        # JSON can spell half of a surrogate pair.
        return (value if value.isascii() else id_text(value.encode(errors="surrogatepass"))).strip()
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if is_missing(value):
        return ""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(datetime.timedelta(seconds=seconds_of(value)))
    if isinstance(value, int | np.integer):
        return str(int(value))
    if isinstance(value, float | np.floating):
        return _float_text(value)
    if isinstance(value, decimal.Decimal):
        # A database's NUMBER(38, 9) column writes 7 as 7.000000000.
        return re.sub(r"\.0+$", "", f"{value:f}")
    if isinstance(value, datetime.datetime):
        # As many digits as its column has.
        unit = getattr(value, "unit", "ns" if hasattr(value, "nanosecond") else "us")
        fraction = f".{value:%f}{getattr(value, 'nanosecond', 0):03}"[: _FRACTION_LENGTHS[unit]]
        zone = "Z" if str(value.tzinfo) == "UTC" else f"{value:%z}"
        return f"{value:%Y-%m-%d %H:%M:%S}{fraction}{zone}"
    if isinstance(value, datetime.time):
        return f"{value:%H:%M:%S.%f}"
    return (str(value).replace("T", " ") if isinstance(value, np.datetime64) else str(value)).strip()


def is_missing(value: Any) -> bool:
    """None, or what does not equal itself: NaN, NaT and pandas' NA."""
    return value is None or str(value == value) in ("False", "<NA>", "--")


def seconds_of(duration: datetime.timedelta | np.timedelta64) -> float:
    return float(np.timedelta64(duration) / np.timedelta64(1, "s"))


def exact_below(dtype: Any) -> float:
    """Past the mantissa, neighbouring ids were rounded to one float."""
    return float(2.0 ** (np.finfo(dtype).nmant + 1))


def _float_text(number: Any) -> str:
    """pandas stores integer ids as floats as soon as one is missing."""
    if abs(number) >= exact_below(number.dtype if isinstance(number, np.floating) else float):
        return f"{number}{DAMAGED}"
    if number == int(number):
        return str(int(number))
    if 1e-6 <= abs(number) < 1e10:
        return np.format_float_positional(number)
    return np.format_float_scientific(number, trim="-", exp_digits=1)
