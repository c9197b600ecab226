"""Streams the cells of a CSV or TSV file."""

import functools
import io
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv

from ...models.errors import InputError
from .cells import Cells, is_empty, matches, tidy
from .dialect import Dialect
from .files import decompressed, open_file
from .limits import MAX_ROW_CHARACTERS

BLOCK_CHARACTERS = 1 << 22
# Stands in for a line with a stray quote. One field is always too few, so Arrow reports its row number.
_STRAY_QUOTE = "\0stray quote"


def read_text(path: str, dialect: Dialect, names: Sequence[str]) -> Iterator[Cells]:
    """Rows are numbered as a spreadsheet shows them: titles, the header and blank rows all count."""
    next_row, pending = dialect.lines_before_data + 1, ""
    with open_file(path) as file:
        stream = io.TextIOWrapper(decompressed(file), dialect.encoding, errors="replace")
        for _ in range(dialect.lines_before_data):
            stream.readline()
        while True:
            block = stream.read(BLOCK_CHARACTERS)
            unterminated = not block and not pending.endswith("\n")
            if unterminated:
                pending = pending.rstrip("\x1a")  # DOS's end-of-file mark
            text = pending + (block or "\n")
            whole, pending = _whole_rows(text, dialect.delimiter, final=not block)
            if whole:
                cells, row_count = _parse(whole, dialect, names, next_row)
                next_row += row_count
                if unterminated and next_row - 1 in cells.broken:
                    raise InputError(
                        f"{path} looks cut off: it ends in the middle of row {next_row - 1}, which "
                        f"{cells.broken[next_row - 1]}. Export it again, or delete that row."
                    )
                yield cells
            if len(pending) > MAX_ROW_CHARACTERS:
                raise InputError(
                    f"{path}, row {next_row}, is over {MAX_ROW_CHARACTERS:,} characters long. "
                    "Look there for a quote that is never closed."
                )
            if not block:
                return


@functools.cache
def _grammar(delimiter: str) -> tuple[str, str]:
    """Patterns for a well-quoted row, and for one whose last quote is still open."""
    mark = f"\\x{ord(delimiter):02x}"
    bare = f'[^"{mark}\\n][^{mark}\\n]*'
    inside = '[^"]*(?:""[^"]*)*'
    field = f'(?:{bare}|"{inside}"|"[^"\\n]*(?:""[^"\\n]*)*"{bare}|)'
    return f"{field}(?:{mark}{field})*\\n", f'(?:{field}{mark})*"{inside}'


def _whole_rows(text: str, delimiter: str, final: bool) -> tuple[str, str]:
    """Splits off the unfinished last row, and defuses stray quotes: Arrow lets one swallow later rows."""
    end = text.rfind("\n") + 1
    row, open_row = _grammar(delimiter)
    if '"' not in text or matches(pa.array([text[:end]]), f"(?:{row})*")[0]:
        return text[:end], text[end:]
    some_rows, still_open = re.compile(f"(?:{row}){{1,256}}"), re.compile(open_row)
    pieces, position = [], 0
    while position < end:
        if good := some_rows.match(text, position, end):
            pieces.append(good[0])
            position = good.end()
        elif not final and still_open.fullmatch(text, position, end):
            break
        else:
            pieces.append(_STRAY_QUOTE + "\n")
            position = text.index("\n", position) + 1
    return "".join(pieces), text[position:]


def _parse(text: str, dialect: Dialect, names: Sequence[str], first_row: int) -> tuple[Cells, int]:
    data = text.encode()
    positions = [dialect.header.index(name) for name in names]
    columns, uneven = _split(data, dialect, positions)
    row_count = len(columns[0]) + len(uneven)
    rows = np.delete(np.arange(row_count), list(uneven)) + first_row
    if np.logical_and.reduce([is_empty(column) for column in columns]).any():
        # A row is blank only if the columns that are not wanted are empty too.
        everything, _ = _split(data, dialect, range(len(dialect.header)))
        filled = ~np.logical_and.reduce([is_empty(column) for column in everything])
        columns, rows = [column.filter(pa.array(filled)) for column in columns], rows[filled]
    broken = {first_row + index: reason for index, reason in uneven.items() if reason}
    return Cells(dict(zip(names, columns, strict=True)), rows, broken), row_count


def _split(data: bytes, dialect: Dialect, positions: Sequence[int]) -> tuple[list[pa.Array], dict[int, str]]:
    """The columns, and by index the rows with another number of fields: why, or "" if they are blank."""
    uneven: dict[int, str] = {}

    def note(row: csv.InvalidRow) -> str:
        reason = f"has {row.actual_columns} fields where the header has {row.expected_columns}"
        if row.text == _STRAY_QUOTE:
            reason = "has a quote that is never closed"
        uneven[row.number - 1] = reason if row.text.replace(dialect.delimiter, "").strip() else ""
        return "skip"

    wanted = [str(position) for position in positions]
    table = csv.read_csv(
        pa.BufferReader(data),
        # Arrow knows row numbers only on one thread; files are read side by side instead.
        csv.ReadOptions(
            column_names=[str(position) for position in range(len(dialect.header))],
            use_threads=False,
            block_size=len(data) + 1,
        ),
        csv.ParseOptions(
            delimiter=dialect.delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=note,
        ),
        csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string()), check_utf8=False
        ),
    )
    return [tidy(pa.concat_arrays(column.chunks or [pa.array([], pa.string())])) for column in table], uneven
