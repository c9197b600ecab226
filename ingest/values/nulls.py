"""How exports spell a missing value."""

import hashlib

import pyarrow as pa
import pyarrow.compute as pc

from ..tables.cells import is_among, is_text

# No real id is spelt so. The hashes are of empty text.
NO_ID = (
    *("NULL", "\\N", "(not set)", "(null)", "<NA>", "00000000-0000-0000-0000-000000000000", "0" * 32),
    *(hashlib.new(name, usedforsecurity=False).hexdigest() for name in ("md5", "sha1", "sha256")),
)
# Unlike a user or an item, no session or request is ever called by a word.
NO_PAGE = ("null", "None", "undefined", "unknown", "nan", "NaN", "NA", "N/A", "-1", "-")
# No number, time or event is spelt so.
NULLS = ("NULL", "Null", "null", "None", "\\N", "(not set)", "(null)", "<NA>")
# R and pandas write these for a missing number, and for a failed computation too.
NOT_AVAILABLE = ("NA", "N/A", "n/a", "#N/A", "NaN", "nan", "-")


def blank(values: pa.Array, spellings: tuple[str, ...] = NULLS) -> pa.Array:
    if not (spellings and is_text(values) and (found := is_among(values, spellings)).any()):
        return values
    return pc.if_else(found, "", values)
