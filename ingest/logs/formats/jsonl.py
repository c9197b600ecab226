"""Streams the cells of a JSON Lines file, and reads the JSON that cells of delimited text may hold."""

import ast
import io
import json
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import orjson
import pyarrow as pa
import pyarrow.compute as pc

from ....common.errors import InputError
from ..cells import Cells
from ..files import decompressed, open_file
from ..limits import MAX_ROW_CHARACTERS
from ..values.nulls import NULLS
from .decoding import FileStart
from .records import Field, Record, find_fields, to_cells

BLOCK_CHARACTERS = 1 << 21
_MAX_PYTHON_CHARACTERS = 1 << 19  # Python's parser needs some hundred bytes for each
TOO_DEEP = "is JSON that is nested too deeply: the limit is about 1,000 levels"
HOLDS_RECORDS = r"""\[?\s*\{\s*["']"""
# orjson is several times faster than the standard parser, but rounds integers past 64 bits.
_HUGE_INTEGER = r"[:,\[]\s*(?:\d{20}|-\d{19})"
# Python writes NaN where pandas has a missing value, even among text.
_EXACT = json.JSONDecoder(parse_constant=lambda word: None if word == "NaN" else float(word), strict=False)


@dataclass(frozen=True)
class JsonLines:
    encoding: str
    fields: dict[str, Field]
    estimated_rows: int
    decimal: str = "."  # of numbers that are written as strings


def detect_keys(path: str, start: FileStart) -> JsonLines:
    """The columns are the keys that occur in the start of the file."""
    lines = start.text.split("\n")
    records, _, broken = _parse(lines, 1, exact=False)
    if not records:
        _check_length(path, 1, lines[0])
        if TOO_DEEP in broken.values():
            raise InputError(f"{path} {TOO_DEEP}. Write flatter objects, one to a line.")
        raise InputError(
            f"{path} has no line that is a whole JSON object. If it is cut off, export it again."
        )
    fields = {field.name: field for field in find_fields(records)}
    return JsonLines(start.encoding, fields, start.estimated_lines)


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
            if broken.get(last_row, TOO_DEEP) != TOO_DEEP and not block.endswith("\n"):
                raise InputError(
                    f"{path} looks cut off: it ends in the middle of row {last_row}. "
                    "Export it again, or delete that row."
                )
            fields = {name: source.fields[name] for name in names}
            yield to_cells(records, fields, rows, broken, source.decimal)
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
            broken[row] = TOO_DEEP if record is RecursionError else "is not a JSON object"
    return records, rows, broken


def _loads_exactly(line: str) -> Any:
    """None for what is no JSON, and RecursionError for what is too deep to tell."""
    try:
        # Files that were joined end to end keep their byte-order marks.
        return _EXACT.decode(line.strip("\x1a\ufeff"))
    except ValueError:
        return None
    except RecursionError:
        return RecursionError


def fields_in_cells(name: str, cells: Sequence[str]) -> list[Field]:
    """The columns within a column of text, as a warehouse or pandas writes nested data to CSV."""
    records = [{name: _load_cell(cell)} for cell in cells if re.match(HOLDS_RECORDS, cell)]
    return [Field(field.keys, field.lists, True) for field in find_fields(records) if len(field.keys) > 1]


def with_inner_columns(cells: Cells, fields: Mapping[str, Field], decimal: str) -> Cells:
    """`cells` hold the columns that the fields lie in."""
    outer = list({field.keys[0] for field in fields.values()})
    loaded = (map(_load_cell, cells.columns[name].to_pylist()) for name in outer)
    records = [dict(zip(outer, row, strict=True)) for row in zip(*loaded, strict=True)]
    inner = to_cells(records, fields, cells.rows, cells.broken, decimal)
    faults = dict.fromkeys(inner.faults, f"{' or '.join(sorted(outer))} is not JSON that is nested as before")
    return Cells(cells.columns | inner.columns, cells.rows, cells.broken, faults)


def _load_cell(text: str) -> Any:
    """JSON, or what Python prints for it. Other text stays text."""
    if not text or text in NULLS:
        return None
    if isinstance(value := _loads_exactly(text), dict | list):
        return value
    if len(text) > _MAX_PYTHON_CHARACTERS or text[0] not in "[{":
        return text
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python warns of an unknown escape, and keeps it.
            # NumPy prints an array of records without commas, and pandas a missing value as nan.
            value = ast.literal_eval(re.sub(r": nan(?=[,}])", ": None", text.replace("}\n {", "}, {")))
        return orjson.loads(orjson.dumps(value))
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
