"""Streams the cells of a CSV or TSV file."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ....common.errors import InputError
from ..cells import Cells, is_empty, tidy, to_mask
from ..files import decompressed, open_file
from ..limits import MAX_ROW_CHARACTERS
from .dialect import Dialect
from .quoting import STRAY_QUOTE, free_swallowed_rows, whole_rows

BLOCK_CHARACTERS = 1 << 22


def read_text(path: str, dialect: Dialect, names: Sequence[str]) -> Iterator[Cells]:
    """Rows are numbered as a spreadsheet shows them: titles, the header and blank rows all count."""
    next_row, pending, mark = dialect.lines_before_data + 1, "", dialect.mark
    with open_file(path) as file:
        stream = io.TextIOWrapper(decompressed(file), dialect.encoding, errors="replace")
        for _ in range(dialect.lines_before_data):
            stream.readline()
        while True:
            block = stream.read(BLOCK_CHARACTERS)
            unterminated = not block and not pending.endswith("\n")
            if unterminated:
                pending = pending.rstrip("\x1a")  # DOS's end-of-file mark
            # Files that were joined end to end keep their byte-order marks.
            text = (pending + (block or "\n")).replace("\n\ufeff", "\n").removeprefix("\ufeff")
            whole, pending = whole_rows(text.replace(dialect.delimiter, mark), mark, final=not block)
            if whole:
                cells, row_count = _parse(path, whole, dialect, names, next_row)
                next_row += row_count
                if unterminated and dialect.is_growing:
                    cells = _without_cut_row(cells, next_row - 1, whole.endswith(f"{mark}\n"))
                elif unterminated and next_row - 1 in cells.broken:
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


def _without_cut_row(cells: Cells, last_row: int, lacks_last_field: bool) -> Cells:
    broken = {row: reason for row, reason in cells.broken.items() if row != last_row}
    is_cut = lacks_last_field and last_row in cells.rows[-1:]
    return replace(cells.slice(0, len(cells.rows) - is_cut), broken=broken)


def _parse(path: str, text: str, dialect: Dialect, names: Sequence[str], first_row: int) -> tuple[Cells, int]:
    data = text.encode()
    positions = [dialect.header.index(name) for name in names]
    columns, uneven = _split(data, dialect, positions)
    if len(columns[0]) + len(uneven) < text.count("\n"):
        freed = free_swallowed_rows(text, dialect.mark, len(dialect.header))
        if freed != text:
            return _parse(path, freed, dialect, names, first_row)
    row_count = len(columns[0]) + len(uneven)
    rows = np.delete(np.arange(row_count), list(uneven)) + first_row
    if np.logical_and.reduce([is_empty(column) for column in columns]).any():
        # A row is blank only if the columns that are not wanted are empty too.
        everything, _ = _split(data, dialect, range(len(dialect.header)))
        filled = ~np.logical_and.reduce([is_empty(column) for column in everything])
        columns, rows = [column.filter(pa.array(filled)) for column in columns], rows[filled]
    if (headers := _repeated_headers(path, dialect, dict(zip(names, columns, strict=True)), rows)).any():
        columns, rows = [column.filter(pa.array(~headers)) for column in columns], rows[~headers]
    broken = {first_row + index: reason for index, reason in uneven.items() if reason}
    return Cells(dict(zip(names, columns, strict=True)), rows, broken), row_count


def _repeated_headers(
    path: str, dialect: Dialect, columns: dict[str, pa.Array], rows: np.ndarray
) -> np.ndarray:
    """Joined files keep their headers. One in another order would swap the columns of all that follows."""
    # One cell, or cells that are numbers, may equal the header's by chance.
    found = np.full(len(rows), len(columns) > 1)
    spellings = pa.array([name for name in dialect.header if any(map(str.isalpha, name))], pa.string())
    for values in columns.values():
        if found.any():
            found &= to_mask(pc.is_in(values, value_set=spellings))
    for name, values in columns.items() if found.any() else ():
        if (moved := found & to_mask(pc.not_equal(values, name))).any():
            raise InputError(
                f"{path}, row {rows[moved.argmax()]}, is a header with the columns in another order. "
                "Keep files that differ apart, in one folder."
            )
    return found


def _split(data: bytes, dialect: Dialect, positions: Sequence[int]) -> tuple[list[pa.Array], dict[int, str]]:
    """The columns, and by index the rows with another number of fields: why, or "" if they are blank."""
    uneven: dict[int, str] = {}

    def note(row: csv.InvalidRow) -> str:
        reason = f"has {row.actual_columns} fields where the header has {row.expected_columns}"
        if row.text == STRAY_QUOTE:
            reason = "has a quote that is never closed"
        uneven[row.number - 1] = reason if row.text.replace(dialect.mark, "").strip() else ""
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
            delimiter=dialect.mark,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=note,
        ),
        csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string()), check_utf8=False
        ),
    )
    columns = [tidy(pa.concat_arrays(column.chunks or [pa.array([], pa.string())])) for column in table]
    if dialect.mark != dialect.delimiter:  # It may stand inside quotes.
        columns = [pc.replace_substring(column, dialect.mark, dialect.delimiter) for column in columns]
    return columns, uneven
