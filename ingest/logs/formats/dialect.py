"""Works out how a text file was saved: its delimiter and where its header is."""

import collections
import csv
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from ....common.errors import InputError
from ..detection.names import fold
from ..limits import MAX_ROW_CHARACTERS, MAX_TEXT_COLUMNS
from ..settings import LogSettings
from .decoding import FileStart
from .sniffing import FORMATS, NotALogError

_MAX_TITLE_LINES = 50
_DELIMITERS = ",\t;| "
_Line = tuple[int, str, list[str]]  # its number, a delimiter, and its cells under that delimiter


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    header: tuple[str, ...]
    lines_before_data: int
    estimated_rows: int
    is_growing: bool = False  # so that a last row that is cut short is not yet a row


def detect_dialect(
    path: str, start: FileStart, likeness: Callable[[Sequence[str]], int], options: LogSettings
) -> Dialect:
    text = start.text
    if not text.strip():
        raise NotALogError(f"{path} is empty. Export it again.")
    if "\0" in text.partition("\n")[0] or text.count("\0", 0, 4096) > 4:
        raise NotALogError(f"{path} is not {FORMATS}. If it is text, set logs.encoding.")
    if len(start.data) > MAX_ROW_CHARACTERS and "\n" not in text:
        raise NotALogError(f"{path} starts with a line of over {MAX_ROW_CHARACTERS:,} bytes. Is it CSV?")

    lines = text.split("\n", 2 * _MAX_TITLE_LINES)[: 2 * _MAX_TITLE_LINES]
    candidates = list(_candidate_headers(lines[:_MAX_TITLE_LINES], options.delimiter or _DELIMITERS))
    if not candidates:
        raise NotALogError(f"{path} has no header in its first {_MAX_TITLE_LINES} lines. Is it CSV?")
    if options.column_names:
        (number, delimiter, header), has_header = _named_header(path, candidates, options.column_names)
        skipped = number + has_header
    else:
        number, delimiter, header = _best_header(candidates, likeness)
        skipped = number + 1
        header = _widened(header, [_split(line, delimiter) for line in lines[skipped:] if line.strip()])
    if len(header) > MAX_TEXT_COLUMNS:
        raise InputError(
            f"{path} has {len(header):,} columns, and the limit is {MAX_TEXT_COLUMNS:,}. "
            "Check its line ends, or export fewer columns."
        )
    rows_left = max(start.estimated_lines - skipped, 0)
    return Dialect(start.encoding, delimiter, tuple(header), skipped, rows_left)


def _candidate_headers(lines: list[str], delimiters: str) -> Iterator[_Line]:
    for (number, line), delimiter in itertools.product(enumerate(lines), delimiters):
        if any(cells := _split(line, delimiter)):
            yield number, delimiter, cells


def _widened(header: list[str], rows: list[list[str]]) -> list[str]:
    """Some exporters end each row with a delimiter, and R starts it with a number, but not the header."""
    if not rows or any(len(row) != len(header) + 1 for row in rows):
        return header
    if not any(row[-1] for row in rows):
        return [*header, ""]
    is_numbered = len(rows) > 1 and all(row[0] == str(number) for number, row in enumerate(rows, 1))
    return ["", *header] if is_numbered else header


def _named_header(path: str, candidates: list[_Line], names: list[str]) -> tuple[_Line, bool]:
    """A file that has a header of the given names after all is read in its own order."""
    fitting = [line for line in candidates if len(line[2]) == len(names)]
    if not fitting:
        width = len(_best_header(candidates, lambda _: 0)[2])
        raise NotALogError(f"{path} has {width} columns, but logs.column_names has {len(names)}.")
    for line in fitting:
        if sorted(map(fold, line[2])) == sorted(map(fold, names)):
            return line, True
    number, delimiter, _ = fitting[0]
    return (number, delimiter, names), False


def _best_header(candidates: list[_Line], likeness: Callable[[Sequence[str]], int]) -> _Line:
    """The line that names most columns. Where none names any, the first of the file's usual width."""
    widths = collections.Counter((delimiter, len(cells)) for _, delimiter, cells in candidates)

    def rank(line: _Line) -> tuple[int, int, int]:
        _, delimiter, cells = line
        matches = likeness(cells[:MAX_TEXT_COLUMNS])
        if delimiter == " ":  # Prose has spaces too, and may well mention a timestamp.
            return (matches if matches >= 2 and matches >= len(cells) / 3 else -1), 0, 0
        is_table = not matches and sum(map(bool, cells)) > 1
        return matches, widths[delimiter, len(cells)] if is_table else 0, len(cells)

    return max(candidates, key=rank)


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
