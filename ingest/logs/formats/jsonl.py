"""Streams the cells of a JSON Lines file."""

import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from ....common.errors import InputError
from ..cells import Cells
from ..files import decompressed, open_file
from ..limits import MAX_ROW_CHARACTERS
from .decoding import FileStart
from .records import Record, to_cells, values_at

BLOCK_CHARACTERS = 1 << 21
_MAX_DEPTH = 4
# orjson is several times faster than the standard parser, but rounds integers past 64 bits.
_HUGE_INTEGER = r"[:,\[]\s*(?:\d{20}|-\d{19})"
# Python writes NaN where pandas has a missing value, even among text.
_EXACT = json.JSONDecoder(parse_constant=lambda word: None if word == "NaN" else float(word), strict=False)


@dataclass(frozen=True)
class JsonLines:
    encoding: str
    keys: dict[str, tuple[str, ...]]  # the way to each column, through nested objects
    estimated_rows: int
    decimal: str = "."  # of numbers that are written as strings


def detect_keys(path: str, start: FileStart) -> JsonLines:
    """The columns are the keys that occur in the start of the file."""
    lines = start.text.split("\n")
    records, _, _ = _parse(lines, 1, exact=False)
    if not records:
        _check_length(path, 1, lines[0])
        raise InputError(
            f"{path} has no line that is a whole JSON object. If it is cut off, export it again."
        )
    return JsonLines(start.encoding, dict(_leaves(records, ())), start.estimated_lines)


def read_jsonl(path: str, source: JsonLines, names: Sequence[str]) -> Iterator[Cells]:
    """Rows are numbered by line."""
    next_row = 1
    with open_file(path) as file:
        stream = io.TextIOWrapper(decompressed(file), source.encoding, errors="replace")
        while block := stream.read(BLOCK_CHARACTERS):
            block += stream.readline(MAX_ROW_CHARACTERS + 1)
            lines = block.removesuffix("\n").split("\n")
            last_row = next_row + len(lines) - 1
            _check_length(path, last_row, lines[-1])
            exact = pc.match_substring_regex(pa.array([block]), _HUGE_INTEGER)[0].as_py()
            records, rows, broken = _parse(lines, next_row, exact)
            if last_row in broken and not block.endswith("\n"):
                raise InputError(
                    f"{path} looks cut off: it ends in the middle of row {last_row}. "
                    "Export it again, or delete that row."
                )
            columns = {name: values_at(records, source.keys[name]) for name in names}
            yield to_cells(columns, rows, broken, source.decimal)
            next_row = last_row + 1


def _check_length(path: str, row: int, line: str) -> None:
    if len(line) > MAX_ROW_CHARACTERS:
        raise InputError(
            f"{path}, row {row}, is over {MAX_ROW_CHARACTERS:,} characters long. Write one object to a line."
        )


def _parse(lines: list[str], first_row: int, exact: bool) -> tuple[list[Record], list[int], dict[int, str]]:
    records, rows, broken = [], [], {}
    loads = _loads_exactly if exact else orjson.loads
    for row, line in enumerate(lines, first_row):
        try:
            record = loads(line)
        except orjson.JSONDecodeError:
            record = _loads_exactly(line)
        if isinstance(record, dict):
            records.append(record)
            rows.append(row)
        elif line.strip("\x1a\ufeff").strip():
            broken[row] = "is not a JSON object"
    return records, rows, broken


def _loads_exactly(line: str) -> Any:
    try:
        # Files that were joined end to end keep their byte-order marks.
        return _EXACT.decode(line.strip("\x1a\ufeff"))
    except (ValueError, RecursionError):
        return None


def _leaves(records: list[Record], parents: tuple[str, ...]) -> Iterator[tuple[str, tuple[str, ...]]]:
    nested: dict[str, list[Record]] = {}
    plain: dict[str, None] = {}
    for record in records:
        for key, value in record.items():
            if isinstance(value, dict) and len(parents) < _MAX_DEPTH:
                nested.setdefault(key, []).append(value)
            else:
                plain[key] = None
    for key in plain:
        yield ".".join((*parents, key)), (*parents, key)
    for key, children in nested.items():
        yield from _leaves(children, (*parents, key))
