"""Finds where the rows of delimited text end, and keeps a stray quote from taking other rows with it."""

import functools
import re

import pyarrow as pa

from ..cells import matches

# Stands in for a line with a stray quote. One field is always too few, so Arrow reports its row number.
STRAY_QUOTE = "\0stray quote"
_INSIDE = '[^"]*(?:""[^"]*)*'


def whole_rows(text: str, delimiter: str, final: bool) -> tuple[str, str]:
    """The rows, as Arrow can be trusted with them, and the unfinished last one."""
    end = text.rfind("\n") + 1
    row, open_row = _grammar(delimiter)
    if '"' not in text or matches(pa.array([text[:end]]), f"(?:{row})*")[0]:
        return _unpadded(text[:end], delimiter), text[end:]
    some_rows, still_open = re.compile(f"(?:{row}){{1,256}}"), re.compile(open_row)
    pieces, position = [], 0
    while position < end:
        if good := some_rows.match(text, position, end):
            pieces.append(good[0])
            position = good.end()
        elif not final and still_open.fullmatch(text, position, end):
            break
        else:
            pieces.append(STRAY_QUOTE + "\n")
            position = text.index("\n", position) + 1
    return _unpadded("".join(pieces), delimiter), text[position:]


def free_swallowed_rows(rows: str, delimiter: str, width: int) -> str:
    """Two stray quotes pass for one cell of many lines, but then each of the lines is as wide as a row."""

    def free(row: re.Match[str]) -> str:
        lines = row[0].split("\n")[:-1]
        if len(lines) < 2 or width < 3 or any(line and line.count(delimiter) != width - 1 for line in lines):
            return row[0]
        return STRAY_QUOTE + "\n" + whole_rows(row[0].partition("\n")[2], delimiter, final=True)[0]

    return re.sub(_grammar(delimiter)[0], free, rows)


@functools.cache
def _grammar(delimiter: str) -> tuple[str, str]:
    """Patterns for a well-quoted row, and for one whose last quote is still open."""
    mark = f"\\x{ord(delimiter):02x}"
    padding = "" if delimiter == " " else " *"
    bare, after_quote = f'[^" {mark}\\n][^{mark}\\n]*', f'[^"{mark}\\n][^{mark}\\n]*'
    field = f'{padding}(?:{bare}|"{_INSIDE}"|"[^"\\n]*(?:""[^"\\n]*)*"{after_quote}|)'
    return f"{field}(?:{mark}{field})*\\n", f'(?:{field}{mark})*{padding}"{_INSIDE}'


def _unpadded(rows: str, delimiter: str) -> str:
    """After a space, Arrow would take a quote for part of the cell."""
    # The search for one character is far quicker, and most files have no quotes.
    if delimiter == " " or '"' not in rows or ' "' not in rows:
        return rows
    return re.sub(f'(^|[{re.escape(delimiter)}\\n]) *("{_INSIDE}")', r"\1\2", rows)
