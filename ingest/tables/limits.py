"""Sizes far above real use. What passes one is the wrong file or the wrong column, so reading stops."""

import numpy as np

from ...common.errors import InputError

MAX_ROW_CHARACTERS = 1 << 22  # bytes, for a TFRecord's record
MAX_VALUE_BYTES = 1 << 13
MAX_LIST_VALUES = 10_000
MAX_TEXT_COLUMNS = 10_000
MAX_NESTING = 16  # levels of records in the way to a column
MAX_NESTED_LISTS = 2  # lists of records in that way, such as a session's pages and their items
MAX_POSITION = 1_000_000
MAX_SQL_CHARACTERS = 20_000
MAX_ARCHIVE_FILES = 1000
MAX_ARCHIVE_RATIO = 200  # of its unpacked size to its own, unless that is small
SMALL_ARCHIVE_BYTES = 1 << 26
MAX_DELTA_FILES = 1_000_000
MAX_DELTA_LOG_BYTES = 1 << 28  # of the commits since the last checkpoint but one
# A time that is further ahead than this comes from a wrong clock.
CLOCK_ALLOWANCE_SECONDS = 86_400


def check_sizes(path: str, name: str, rows: np.ndarray, sizes: np.ndarray, limit: int, unit: str) -> None:
    if (over := sizes > limit).any():
        raise InputError(
            f"{path}, row {rows[over.argmax()]}: column {name!r} holds {sizes[over.argmax()]:,} {unit}, and "
            f"the limit is {limit:,}. Check that it is the right column, or delete that row."
        )
