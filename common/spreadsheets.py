"""Keeps users' text in a CSV file from being run as a formula, in a way that can be undone."""

import re

# A spreadsheet set to another delimiter starts a cell after each semicolon or tab too.
_CELL_START = r"(^|[;\t\r\n])"
# With the apostrophes, so that text which already has one is not taken for escaped.
_FORMULA = "(['\" \f\v]*[-=+@－＝＋＠])"
ESCAPE = (_CELL_START + _FORMULA, r"\1'\2")
"""A pattern and its replacement, for `re` and for Arrow."""
UNESCAPE = (f"{_CELL_START}'{_FORMULA}", r"\1\2")

_ESCAPED = re.compile(ESCAPE[0])
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def as_text(cell: str) -> str:
    """With an apostrophe before each formula. A negative number, as half of all hashed ids are, is none."""
    if not _ESCAPED.search(cell) or _NEGATIVE_NUMBER.fullmatch(cell):
        return cell
    return _ESCAPED.sub(ESCAPE[1], cell)
