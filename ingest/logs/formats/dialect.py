"""Works out how a text file was saved: its delimiter and where its header is."""

import collections
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from ....common.errors import InputError
from ..detection.names import fold
from ..limits import MAX_ROW_CHARACTERS, MAX_TEXT_COLUMNS
from ..settings import LogSettings
from .decoding import FileStart
from .jsonl import HOLDS_RECORDS, fields_in_cells
from .records import Field
from .sniffing import FORMATS, NotALogError

_MAX_TITLE_LINES = 50
_DELIMITERS = (",", "\t", ";", "|", "::", " ")
_ROWS_WITH_JSON = 500
_TIME = r"\d{9}|\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4} \d"
_Line = tuple[int, str, list[str]]  # its number, a delimiter, and its cells under that delimiter


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    header: tuple[str, ...]
    lines_before_data: int
    estimated_rows: int
    is_growing: bool = False  # so that a last row that is cut short is not yet a row
    fields: dict[str, Field] = field(default_factory=dict)  # the columns within cells that hold JSON
    decimal: str = "."  # of numbers that are written as strings there
    first_rows: tuple[list[str], ...] = ()  # a few, to judge the header by

    @property
    def mark(self) -> str:
        return _mark(self.delimiter)

    @property
    def has_time_in_header(self) -> bool:
        """Above more times, it shows that the file has no header, and that this is its first row."""
        return any(
            all(re.match(_TIME, cell) for cell in (name, *(row[place] for row in self.first_rows[:3])))
            for place, name in enumerate(self.header)
        )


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
    delimiters = [options.delimiter] if options.delimiter else _DELIMITERS
    candidates = list(_candidate_headers(lines[:_MAX_TITLE_LINES], delimiters))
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
    rows = (_split(line, delimiter) for line in lines[skipped:])
    return Dialect(
        start.encoding,
        delimiter,
        tuple(header),
        skipped,
        rows_left,
        fields=_inner_fields(text, skipped, delimiter, header),
        first_rows=tuple(row for row in rows if len(row) == len(header) and any(row)),
    )


def _inner_fields(text: str, skipped: int, delimiter: str, header: list[str]) -> dict[str, Field]:
    if "{" not in text or not re.search(r"""\{\s*["']""", text):
        return {}
    cells: dict[str, list[str]] = collections.defaultdict(list)
    mark = _mark(delimiter)
    lines = itertools.islice(io.StringIO(text.replace(delimiter, mark)), skipped, None)
    with contextlib.suppress(csv.Error):
        rows = csv.reader(
            (line for line in lines if len(line) < csv.field_size_limit()),
            delimiter=mark,
            skipinitialspace=mark != " ",
        )
        for row in itertools.islice((row for row in rows if "{" in "".join(row)), _ROWS_WITH_JSON):
            for name, cell in zip(header, row, strict=False):
                if re.match(HOLDS_RECORDS, cell):
                    cells[name].append(cell.replace(mark, delimiter))
    found = (field for name, texts in cells.items() for field in fields_in_cells(name, texts))
    return {field.name: field for field in found if field.name not in header}


def _candidate_headers(lines: list[str], delimiters: Sequence[str]) -> Iterator[_Line]:
    for (number, line), delimiter in itertools.product(enumerate(lines), delimiters):
        # Every delimiter that a line lacks leaves it as one cell, so the first of them is enough.
        if delimiter not in line and delimiter != next(each for each in delimiters if each not in line):
            continue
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
    # One line may have the right width by chance. Prose and lists have spaces, so those are the last resort.
    counts = collections.Counter(delimiter for _, delimiter, _ in fitting)
    number, delimiter, _ = max(fitting, key=lambda line: (counts[line[1]] - (line[1] == " "), -line[0]))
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


def _mark(delimiter: str) -> str:
    """Arrow and the csv module split at one character, so a rare one takes the place of several."""
    return delimiter if len(delimiter) == 1 else "\x18"


def _split(line: str, delimiter: str) -> list[str]:
    mark = _mark(delimiter)
    try:
        cells = next(
            csv.reader([line.replace(delimiter, mark)], delimiter=mark, skipinitialspace=mark != " ")
        )
    except csv.Error:
        return []
    return [cell.replace(mark, delimiter).strip() for cell in cells]
