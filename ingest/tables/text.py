"""Delimited text. Its header is the line that names most of the columns that are wanted."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...common.errors import InputError
from .cells import Cells, is_among, is_empty, tidy, to_mask
from .duck import arrays_of
from .files import FORMATS, NotATableError, read_lines
from .limits import MAX_ROW_CHARACTERS, MAX_TEXT_COLUMNS
from .names import fold
from .nesting import HOLDS_RECORDS, Field, decoded, json_of, leaves, shape_of, within_text

Likeness = Callable[[Sequence[str]], int]
"""How many of the wanted columns a line names."""

_TITLE_LINES, _ROWS_WITH_JSON = 50, 500
_DELIMITERS = (",", "\t", ";", "|", "::", " ")
_UNCLOSED = "has a quote that is never closed"

csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_ROW_CHARACTERS))


@dataclass(frozen=True)
class Text:
    path: str
    encoding: str
    delimiter: str
    header: tuple[str, ...]
    lines_before_data: int
    first_rows: tuple[list[str], ...]
    shapes: dict[int, pa.DataType]  # of the columns whose cells hold records
    is_growing: bool = False  # so that a last row that is cut short is not yet a row
    parts = (None,)

    @classmethod
    def open(
        cls, path: str, start: str, encoding: str, likeness: Likeness, delimiter: str | None, names: list[str]
    ) -> "Text":
        if "\0" in start.partition("\n")[0] or start.count("\0", 0, 4096) > 4:
            raise NotATableError(f"{path} is not {FORMATS}. If it is text, set logs.encoding.")
        if len(start) > MAX_ROW_CHARACTERS and "\n" not in start:
            raise NotATableError(
                f"{path} starts with a line of over {MAX_ROW_CHARACTERS:,} bytes. Is it CSV?"
            )
        lines = start.split("\n")
        skipped, delimiter, header = _header(path, lines[:_TITLE_LINES], likeness, delimiter, names)
        rows = [row for line in lines[skipped:][:_TITLE_LINES] if any(row := _split(line, delimiter))]
        if not names and rows and all(len(row) == len(header) + 1 for row in rows):
            # Some exporters end each row with a delimiter, and R starts it with a number, but not the header.
            is_numbered = len(rows) > 1 and all(row[0] == str(number) for number, row in enumerate(rows, 1))
            header = [""] * is_numbered + header + [""] * (not is_numbered and not any(x[-1] for x in rows))
        if len(header) > MAX_TEXT_COLUMNS:
            raise InputError(
                f"{path} has {len(header):,} columns, and the limit is {MAX_TEXT_COLUMNS:,}. "
                "Check its line ends, or export fewer columns."
            )
        shapes = _shapes(lines[skipped:], delimiter, len(header)) if "{" in start else {}
        rows = [row for row in rows if len(row) == len(header)]
        return cls(path, encoding, delimiter, tuple(header), skipped, tuple(rows), shapes)

    @property
    def columns(self) -> list[Field]:
        return [
            Field(name, place, self.shapes.get(place, pa.string())) for place, name in enumerate(self.header)
        ]

    def fields(self) -> Iterator[Field]:
        yield from (replace(column, kind=pa.string()) for column in self.columns)
        for place in self.shapes:
            yield from leaves(replace(self.columns[place], is_entry=True))

    def read(self, fields: Sequence[Field], _: None = None) -> Iterator[Cells]:
        """Rows are numbered as a spreadsheet shows them: titles, the header and blank rows all count."""
        places = sorted({field.column for field in fields} or {0})
        next_row, pending = self.lines_before_data + 1, ""
        blocks = read_lines(self.path, self.encoding, self.lines_before_data)
        for block, following in itertools.pairwise(itertools.chain(blocks, [None])):
            assert block is not None
            text = pending + block.removesuffix("\n").replace(self.delimiter, _mark(self.delimiter))
            columns, uneven, pending = self._parse(text, places, is_last=following is None)
            count = len(columns[0]) + len(uneven)
            rows, next_row = np.delete(np.arange(count), list(uneven)) + next_row, next_row + count
            broken = {next_row - count + index: reason for index, reason in uneven.items() if reason}
            cells = Cells(dict(zip(map(str, places), columns, strict=True)), rows, broken)
            if len(pending) > MAX_ROW_CHARACTERS:
                raise InputError(
                    f"{self.path}, row {next_row}, is over {MAX_ROW_CHARACTERS:,} characters long. "
                    "Look there for a quote that is never closed."
                )
            if not block.endswith("\n"):
                cells = self._ended(cells, next_row - 1, block.endswith(self.delimiter))
            yield within_text(cells.filter(~self._are_headers(cells)), fields, self.shapes)

    def _ended(self, cells: Cells, last_row: int, lacks_last_field: bool) -> Cells:
        if self.is_growing:
            cells.broken.pop(last_row, None)
            return cells.filter((cells.rows != last_row) | (not lacks_last_field))
        if last_row in cells.broken:
            raise InputError(
                f"{self.path} looks cut off: it ends in the middle of row {last_row}, which "
                f"{cells.broken[last_row]}. Export it again, or delete that row."
            )
        return cells

    def _parse(
        self, text: str, places: list[int], is_last: bool
    ) -> tuple[list[pa.Array], dict[int, str], str]:
        """The columns, by index the other rows with their fault ("" if blank), and an open last row."""
        mark, width, uneven = _mark(self.delimiter), len(self.header), dict[int, str]()

        def note(index: int, cells: int, is_blank: bool) -> str:
            uneven[index] = "" if is_blank else f"has {cells} fields where the header has {width}"
            return "skip"

        # Arrow is fast, and right where each line is a row. A blank one at the end shows an open quote.
        data, names = f"{text}\n\n".encode(), list(map(str, range(width)))
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            # It knows row numbers only on one thread.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=mark,
                ignore_empty_lines=False,
                invalid_row_handler=lambda x: note(
                    x.number - 1, x.actual_columns, not x.text.strip(f"{mark} \t")
                ),
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=[names[place] for place in places],
                column_types={names[place]: pa.string() for place in places},
                check_utf8=False,
            ),
        )
        columns, pending = [tidy(values) for values in arrays_of(table[:-1])], ""
        has_odd_quotes = '"' in text and (
            bool(uneven) or re.search(f'{re.escape(mark)} +"', text) is not None
        )
        if len(table) + len(uneven) == data.count(b"\n") and not has_odd_quotes:
            if (is_blank := np.logical_and.reduce(list(map(is_empty, columns)))).any():
                # A row is blank only if the columns that are not wanted are empty too.
                lines, indexes = text.split("\n"), np.delete(np.arange(data.count(b"\n") - 1), list(uneven))
                is_blank[is_blank] = [not lines[at].strip(f'{mark} \t"') for at in indexes[is_blank]]
                uneven |= dict.fromkeys(indexes[is_blank].tolist(), "")
                columns = [values.filter(pa.array(~is_blank)) for values in columns]
        else:
            rows, pending = _rows(text.split("\n"), mark, width, is_last)
            uneven.clear()
            for index, row in enumerate(rows):
                if row is None:
                    uneven[index] = _UNCLOSED
                elif (is_blank := not "".join(row).strip()) or len(row) != width:
                    note(index, len(row), is_blank)
            whole = [row for index, row in enumerate(rows) if row and index not in uneven]
            columns = [tidy(pa.array([row[place] for row in whole], pa.string())) for place in places]
        if mark != self.delimiter:  # It may stand inside quotes.
            columns = [pc.replace_substring(values, mark, self.delimiter) for values in columns]
        return columns, uneven, pending

    def _are_headers(self, cells: Cells) -> np.ndarray:
        """Joined files keep their headers.

        One in another order would swap the columns of all that follows.
        """
        # One cell, or cells that are numbers, may equal the header's by chance.
        found = np.full(len(cells.rows), len(cells.columns) > 1)
        for values in cells.columns.values():
            if found.any():
                found &= is_among(values, (name for name in self.header if any(map(str.isalpha, name))))
        for place, values in cells.columns.items() if found.any() else ():
            if (moved := found & to_mask(pc.not_equal(values, self.header[int(place)]))).any():
                raise InputError(
                    f"{self.path}, row {cells.rows[moved.argmax()]}, is a header with the columns in another "
                    "order. Keep files that differ apart, in one folder."
                )
        return found


def _rows(lines: list[str], mark: str, width: int, is_last: bool) -> tuple[list[list[str] | None], str]:
    """Where cells may span lines. A stray quote must not take the rows after it, so its own is None."""
    rows: list[list[str] | None] = []
    at, lines = 0, [*lines, ""]
    while at < len(lines) - 1:
        reader = _reader((f"{lines[number]}\n" for number in range(at, len(lines))), mark)
        row, spanned = next(reader), lines[at : at + reader.line_num]
        if (is_open := at + len(spanned) == len(lines)) and not is_last:
            return rows, "\n".join(spanned)
        are_rows = width > 2 and all(line.count(mark) == width - 1 for line in spanned if line)
        is_stray = len(spanned) > 1 and (is_open or len(row) != width or are_rows)
        if mark == "\t" and (is_stray or len(row) != width):  # Most writers of such text quote nothing.
            rows.append(lines[at].split(mark))
            at += 1
        elif is_stray:
            rows.append(None)
            at += 1
        else:
            rows.append(row)
            at += len(spanned)
    return rows, ""


def _header(
    path: str, lines: list[str], likeness: Likeness, delimiter: str | None, names: list[str]
) -> tuple[int, str, list[str]]:
    """The number of lines before the data, the delimiter, and the names."""
    candidates = [
        (number, mark, cells)
        for number, line in enumerate(lines, 1)
        for mark in ([delimiter] if delimiter else _DELIMITERS)
        if any(cells := _split(line, mark))
    ]
    if not candidates:
        raise NotATableError(f"{path} has no header in its first {_TITLE_LINES} lines. Is it CSV?")
    widths = collections.Counter((mark, len(cells)) for _, mark, cells in candidates)

    def rank(line: tuple[int, str, list[str]]) -> tuple[int, ...]:
        _, mark, cells = line
        if names:  # A file that has a header of these names after all is read in its own order.
            is_header = sorted(map(fold, cells)) == sorted(map(fold, names))
            return (
                len(cells) == len(names),
                is_header,
                len(cells) > 1,
                widths[mark, len(cells)] - (mark == " "),
            )
        named = likeness(cells[:MAX_TEXT_COLUMNS])
        if mark == " ":  # Prose has spaces too, and may well mention a timestamp.
            return (named if named >= 2 and named >= len(cells) / 3 else -1), 0, 0
        return named, widths[mark, len(cells)] * (len(list(filter(None, cells))) > 1), len(cells)

    number, mark, cells = best = max(candidates, key=rank)
    if names and len(cells) != len(names):
        raise NotATableError(f"{path} has {len(cells)} columns, but logs.column_names has {len(names)}.")
    return (number - 1, mark, names) if names and not rank(best)[1] else best


def _shapes(lines: list[str], delimiter: str, width: int) -> dict[int, pa.DataType]:
    records, mark = collections.defaultdict(list), _mark(delimiter)
    rows = _reader((f"{line.replace(delimiter, mark)}\n" for line in lines), mark)
    for row in itertools.islice((row for row in rows if "{" in "".join(row)), _ROWS_WITH_JSON):
        for place, cell in enumerate(row[:width]):
            if re.match(HOLDS_RECORDS, cell := cell.replace(mark, delimiter)):
                records[place].append(decoded(cell) or decoded(json_of(cell) or ""))
    shapes = {place: shape_of(values) for place, values in records.items()}
    return {place: shape for place, shape in shapes.items() if "struct" in str(shape)}


def _mark(delimiter: str) -> str:
    """Both parsers split at one character, so a rare one takes the place of several."""
    return delimiter if len(delimiter) == 1 else "\x18"


def _reader(lines: Iterator[str], mark: str) -> Any:
    # Python 3.10 refuses NUL. Its stand-in damages an id just as well.
    return csv.reader(
        (x.replace("\0", "\ufffd") for x in lines), delimiter=mark, skipinitialspace=mark != " "
    )


def _split(line: str, delimiter: str) -> list[str]:
    mark = _mark(delimiter)
    cells: list[str] = next(_reader(io.StringIO(line.replace(delimiter, mark)), mark), [])
    return [cell.replace(mark, delimiter).strip() for cell in cells]
