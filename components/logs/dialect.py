"""Works out how a text file was saved: its encoding, its delimiter and where its header is."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from .columns import count_matches
from .files import decompressed, open_file
from .formats import NotALogError
from .settings import ColumnSettings, LogSettings

MAX_ROW_CHARACTERS = 1 << 22
_MAX_TITLE_LINES = 50
_DELIMITERS = ",\t;| "
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    header: tuple[str, ...]
    lines_before_data: int
    estimated_rows: int


def detect_dialect(path: str, columns: ColumnSettings, options: LogSettings) -> Dialect:
    with open_file(path) as file:
        stream = decompressed(file)
        start = stream.read(MAX_ROW_CHARACTERS + 1)
        share_read = file.tell() / max(file.size(), 1)
    encoding = _encoding(start, options)
    text = io.TextIOWrapper(io.BytesIO(start), encoding, errors="replace").read()
    if not text.strip():
        raise NotALogError(f"{path} is empty. Export it again.")
    if "\0" in text.partition("\n")[0] or text.count("\0", 0, 4096) > 4:
        raise NotALogError(f"{path} is neither CSV nor Parquet. If it is text, set logs.encoding.")
    if len(start) > MAX_ROW_CHARACTERS and "\n" not in text:
        raise NotALogError(f"{path} starts with a line of over {MAX_ROW_CHARACTERS:,} bytes. Is it CSV?")

    lines = text.split("\n", 2 * _MAX_TITLE_LINES)[: 2 * _MAX_TITLE_LINES]
    candidates = list(_candidate_headers(lines[:_MAX_TITLE_LINES], options.delimiter or _DELIMITERS))
    if not candidates:
        raise NotALogError(f"{path} has no header in its first {_MAX_TITLE_LINES} lines. Is it CSV?")
    if options.column_names:
        header = options.column_names
        number, delimiter, cells = max(candidates, key=lambda line: len(line[2]) == len(header))
        if len(cells) != len(header):
            raise NotALogError(f"{path} has {len(cells)} columns, but logs.column_names has {len(header)}.")
        skipped = number + (cells == header)
    else:
        number, delimiter, header = max(candidates, key=lambda line: _likeness(line[1], line[2], columns))
        skipped = number + 1
        # Some exporters end every row with the delimiter, but not the header.
        rows = [_split(line, delimiter) for line in lines[skipped:] if line.strip()]
        if rows and all(row[len(header) :] == [""] for row in rows):
            header = [*header, ""]
    line_count = text.count("\n") + (not text.endswith("\n"))
    return Dialect(
        encoding, delimiter, tuple(header), skipped, max(int(line_count / share_read) - skipped, 0)
    )


def _encoding(start: bytes, options: LogSettings) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if options.encoding:
        return options.encoding
    # Without a mark, UTF-16 shows as a zero beside each ASCII character.
    even, odd = start[0:256:2], start[1:256:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return "utf-8"


def _candidate_headers(lines: list[str], delimiters: str) -> Iterator[tuple[int, str, list[str]]]:
    for (number, line), delimiter in itertools.product(enumerate(lines), delimiters):
        if any(cells := _split(line, delimiter)):
            yield number, delimiter, cells


def _likeness(delimiter: str, cells: list[str], columns: ColumnSettings) -> tuple[int, int]:
    """Ranks candidate headers. Where none names a wanted column, the widest makes the best message."""
    matches = count_matches(cells, columns)
    if delimiter == " ":  # Prose has spaces too, and may well mention a timestamp.
        return (matches if matches >= 2 and matches >= len(cells) / 3 else -1), 0
    return matches, len(cells)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
