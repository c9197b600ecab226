"""Reads cells that hold lists: as the format's own, as JSON or Python text, or split at a separator."""

import ast
import re
import warnings
from dataclasses import dataclass

import numpy as np
import orjson
import pyarrow as pa

from ..cells import is_empty, is_list, is_text, list_sizes, matches, tidy

_NULLS = ("null", "None", "nan", "NaN")
_QUOTED = r""""[^"\\]*(?:\\.[^"\\]*)*"|'[^'\\]*(?:\\.[^'\\]*)*'"""
_BARE = rf"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?|[Tt]rue|[Ff]alse|{'|'.join(_NULLS)}"
_MEMBER = f"(?:{_QUOTED}|{_BARE})"
# NumPy prints its arrays with spaces in place of the commas.
_MEMBERS = rf"\s*(?:{_MEMBER}(?:(?:\s*,\s*{_MEMBER})*(?:\s*,)?|(?:\s+{_MEMBER})*)\s*)?"
_TOKEN = re.compile(rf"{_QUOTED}|[^\s,]+")
# Wider than what is read, and narrow enough to spare ids such as [deleted] or a {GUID}.
_LIST_LIKE = (
    rf"(?s:\[{_MEMBERS}\]|\[[^\]]*[,;|][^\]]*\]?|\[\s*['\"\[{{].*|\[[^\]]*\d\s[^\]]*\d\s*\]"
    rf"|\{{.*,.*\}}|\(\s*{_MEMBER}\s*,{_MEMBERS}\))"
)


@dataclass(frozen=True)
class ListRule:
    in_text: bool = False  # whether text cells are read as lists
    separator: str | None = None
    are_ids: bool = False  # whether the settings say that text is never a list
    in_records: bool = False  # whether items lie in lists of records, which many events have none of
    parallel: tuple[str, ...] = ()  # the other columns whose text holds a value for each item
    are_sessions: bool = False  # whether each item has its own time, so that its place is no position

    @property
    def separator_name(self) -> str:
        """As logs.list_separator takes it."""
        return "space" if self.separator == " " else str(self.separator)


@dataclass(frozen=True)
class Lists:
    values: pa.Array  # of all the cells, end to end
    sizes: np.ndarray
    unreadable: np.ndarray

    def pick(self, cell: np.ndarray, position: np.ndarray) -> pa.Array:
        """Empty where the cell has no such position."""
        indices = (np.cumsum(self.sizes) - self.sizes)[cell] + position
        return tidy(self.values.take(pa.array(indices, mask=position >= self.sizes[cell])))


def look_like_lists(values: pa.Array) -> np.ndarray:
    characters = bytes(values.buffers()[2] or b"") if is_text(values) else b""
    if not any(bracket in characters for bracket in (b"[", b"{", b"(")):
        return np.zeros(len(values), bool)
    return matches(values, _LIST_LIKE)


def to_lists(cells: pa.Array, rule: ListRule, decimal: str = ".") -> Lists:
    """A plain value is a list of one, and an empty cell a list of none. Bare numbers take on `decimal`."""
    readable = np.zeros(len(cells), bool)
    if is_list(cells):
        return Lists(tidy(cells.flatten()), list_sizes(cells), readable)
    if not (rule.in_text and is_text(cells)):
        filled = ~is_empty(cells)
        return Lists(cells.filter(pa.array(filled)), filled.astype(np.int64), readable)
    # PostgreSQL's arrays and Python's tuples have other brackets, which only a comma vouches for.
    opening, closing = (r"[\[{(]", r"[\]})]") if rule.separator == "," else (r"\[", r"\]")
    literal = matches(cells, f"{opening}{_MEMBERS}{closing}")
    bracketed = matches(cells, rf"""{opening}[^\[\]{{}}()'"]*{closing}""")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Python warns of an unknown escape, and keeps it.
        lists = [
            _literal(text, decimal) if is_literal else _separated(text, rule.separator, has_brackets)
            for text, is_literal, has_brackets in zip(cells.to_pylist(), literal, bracketed, strict=True)
        ]
    return Lists(
        tidy(pa.array([value for members in lists for value in members or ()], pa.string())),
        np.array([len(members or ()) for members in lists], np.int64),
        np.array([members is None for members in lists], bool),
    )


def _literal(text: str, decimal: str) -> list[str] | None:
    """Numbers stay as they are written, so that long ids are exact."""
    try:
        return [
            _unquote(token) if token[0] in "'\"" else "" if token in _NULLS else token.replace(".", decimal)
            for token in _TOKEN.findall(text, 1, len(text) - 1)
        ]
    except (ValueError, SyntaxError):
        return None


def _unquote(token: str) -> str:
    if "\\" not in token:
        return token[1:-1]
    try:
        return str(orjson.loads(token))
    except orjson.JSONDecodeError:
        return str(ast.literal_eval(token).encode().decode())  # Half of a surrogate pair fails here.


def _separated(text: str, separator: str | None, has_brackets: bool) -> list[str] | None:
    if text.startswith("[") and not (separator and has_brackets):
        return None
    if separator is None:
        return [text] if text else []
    inside = (text[1:-1] if has_brackets else text).strip()
    if separator == " " and "..." in inside.split():
        return None  # NumPy has left out the middle of a long array.
    return inside.removesuffix(separator).split(None if separator == " " else separator) if inside else []
