"""Reads cells that hold lists: as the format's own, as JSON or Python text, or split at a separator."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..tables.cells import is_empty, is_list, is_text, list_sizes, matches, tidy, to_mask
from ..tables.duck import select

_BARE = r"(?:[-+]?[\d.]+(?:[eE][-+]?\d+)?|[Tt]rue|[Ff]alse|null|None|nan|NaN)"
# Wider than what is read, and narrow enough to spare ids such as [deleted] or a {GUID}.
_LIST_LIKE = (
    rf"(?s:\[\s*{_BARE}?\s*\]|\[[^\]]*[,;|][^\]]*\]?|\[\s*['\"\[{{].*|\[[^\]]*\d\s[^\]]*\d\s*\]"
    rf"""|\[\s*{_BARE}(?:\s+{_BARE})+\s*\]|\{{.*,.*\}}|\(\s*(?:{_BARE}|'.*'|".*")\s*,.*\))"""
)
_MEMBERS = r"""
WITH cells AS (
    -- PostgreSQL's arrays and Python's tuples have other brackets, which only a comma vouches for.
    SELECT if($mark = ',', regexp_replace(x, '^[{(](.*?),?[})]$', '[\1]', 's'), x) AS x FROM t
), literals AS (
    SELECT x, CASE
        WHEN x[1] <> '[' OR x[-1] <> ']' OR regexp_matches(x, '\s\.\.\.\s') THEN NULL  -- NumPy left some out.
        WHEN regexp_full_match(x, $numpy) THEN regexp_extract_all(x, '[^\s\[\]]+')
        WHEN contains(x, '\') AND json_valid(x) THEN json_transform(x, '["VARCHAR"]')
        WHEN $mark IN ('', ',') OR regexp_matches(x, '[''",]')
        THEN try_cast(regexp_replace(regexp_replace(x, '''\s+''', ''',''', 'g'), ',\s*\]$', ']') AS VARCHAR[])
    END AS members FROM cells
)
SELECT CASE
    WHEN members IS NOT NULL THEN
        list_transform(members, lambda m: if(m IN ('None', 'nan', 'NaN'), '', replace(m, '.', $decimal)))
    WHEN x = '' THEN []
    WHEN x[1] = '[' AND ($mark = '' OR x[-1] <> ']' OR regexp_matches(x, '[''"]|\s\.\.\.\s')) THEN NULL
    WHEN $mark = '' THEN [x]
    ELSE regexp_split_to_array(
        regexp_replace(x, '^\[\s*(.*?)\s*\]$|^(.*?)(?:' || $split || ')$', '\1\2'), $split)
END FROM literals
"""


@dataclass(frozen=True)
class ListRule:
    in_text: bool = False  # whether text cells are read as lists
    separator: str | None = None
    are_ids: bool = False  # whether the settings say that text is never a list
    in_records: bool = False  # whether items lie in lists of records, which many events have none of
    parallel: tuple[str, ...] = ()  # the other columns whose text holds a value for each item
    are_sessions: bool = False  # whether each item has its own time, so that its place is no position


@dataclass(frozen=True)
class Lists:
    values: pa.Array  # of all the cells, end to end
    sizes: np.ndarray
    unreadable: np.ndarray

    def pick(self, cell: np.ndarray, position: np.ndarray) -> pa.Array:
        """Empty where the cell has no such position."""
        indices = (np.cumsum(self.sizes) - self.sizes)[cell] + position
        return tidy(self.values.take(pa.array(indices, mask=position >= self.sizes[cell])))


AS_STORED = ListRule()


def look_like_lists(values: pa.Array) -> np.ndarray:
    characters = bytes(values.buffers()[2] or b"") if is_text(values) else b""
    if not any(bracket in characters for bracket in (b"[", b"{", b"(")):
        return np.zeros(len(values), bool)
    return matches(values, _LIST_LIKE)


def to_lists(cells: pa.Array, rule: ListRule = AS_STORED, decimal: str = ".") -> Lists:
    """A plain value is a list of one, and an empty cell a list of none. Bare numbers take on `decimal`."""
    unreadable = np.zeros(len(cells), bool)
    if rule.in_text and is_text(cells):
        mark = rule.separator or ""
        parameters = {
            "mark": mark,
            "split": r"\s+" if mark == " " else re.escape(mark or ","),
            "decimal": decimal,
        }
        parameters["numpy"] = rf"\[\s*{_BARE}(?:\s+{_BARE})*\s*\]"
        (cells,) = select(_MEMBERS, parameters, t=pa.table({"x": cells}))
        unreadable = to_mask(cells.is_null())
    if is_list(cells):
        return Lists(tidy(cells.flatten()), list_sizes(cells), unreadable)
    filled = ~is_empty(cells)
    return Lists(cells.filter(pa.array(filled)), filled.astype(np.int64), unreadable)
