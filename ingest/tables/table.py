"""Gives every format one face: the names of a file's columns, and its cells by name."""

import contextlib
import io
import json
import re
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol
from urllib.parse import unquote

import pyarrow as pa

from ...common.errors import InputError
from .cells import Cells, flat_lists, is_list, tidy
from .files import FORMATS, NotATableError, decompressed, open_stream, read_errors
from .folders import FoundFile
from .jsonl import JsonLines
from .limits import MAX_NESTING, MAX_ROW_CHARACTERS, MAX_TEXT_COLUMNS
from .names import fold
from .nesting import Field
from .parquet import Parquet
from .text import Likeness, Text
from .tfrecord import Examples, starts_with_record

# Passing over logs in another format would train on part of the data, so these stop a folder too.
_OTHER_LOGS = {
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"ARROW1": "an Arrow IPC file",
    rb"PAR1": "a Parquet file inside a compressed one",
    rb"\xfd7zXZ": "an xz archive",
    rb"(?s)..[\x00-\x3f]\x00{5}....\x0a": "a TFRecord file with a wrong checksum",
}
_OTHER_FILES = {
    rb"(?s)PK\x03\x04.*?(\[Content_Types\]\.xml|xl/work|mimetypeapplication/)": "an Excel workbook",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"(?s).{257}ustar[\x00 ]": "a tar archive",
    rb"SQLite format 3": "an SQLite database",
    rb"(\[\s*){%d}" % MAX_NESTING: "JSON lists that are nested too deeply",
    rb'(\xef\xbb\xbf)?\s*(\[\s*\{\s*"|\{[ \t\r]*\n\s*")': "JSON, but not JSON Lines (see jq -c '.[]')",
}


class Source(Protocol):
    @property
    def columns(self) -> Sequence[Field]:
        """As they are stored."""

    @property
    def parts(self) -> Sequence[Any]:
        """They can be read independently."""

    def fields(self) -> Iterator[Field]: ...

    def read(self, fields: Sequence[Field], part: Any) -> Iterator[Cells]: ...


class Computed(Protocol):
    @property
    def inputs(self) -> Sequence[str]: ...

    def __call__(self, cells: Cells) -> Cells: ...


class TextSettings(NamedTuple):
    encoding: str | None
    delimiter: str | None
    column_names: tuple[str, ...]


@dataclass(frozen=True)
class Table:
    path: str
    source: Source
    stored: list[str]  # the names of the columns in the file, of which some may be alike
    fields: dict[str, Field]
    in_path: Mapping[str, str]  # the columns that only its folders or its lake name, and their values
    computed: Mapping[str, Computed] = field(default_factory=dict)

    @classmethod
    def of(cls, path: str, source: Source, partition: Mapping[str, str]) -> "Table":
        found = list(source.fields())
        for keys in [each for each in found if each.to_values]:
            first = next(source.read([keys], source.parts[0]), None) if source.parts else None
            names = tidy(flat_lists(first.columns[keys.name]).flatten()).unique() if first else pa.array([])
            found += map(keys.entry, filter(None, names[:MAX_TEXT_COLUMNS].to_pylist()))
        fields = {each.name: each for each in reversed(found)}
        stored = [each.name for each in found if not each.steps or fields[each.name] is each]
        taken = set(map(fold, stored))
        return cls(path, source, stored, fields, {x: v for x, v in partition.items() if fold(x) not in taken})

    @property
    def header(self) -> list[str]:
        return [*self.stored, *self.in_path]

    @property
    def text(self) -> Text | None:
        return self.source if isinstance(self.source, Text) else None

    def list_of(self, name: str) -> str | None:
        """The name of the records that the column is a field of, if they lie in a list."""
        if name in self.computed:
            return next(filter(None, map(self.list_of, self.computed[name].inputs)), None)
        return self.fields[name].list_of if name in self.fields else None

    def is_entry(self, name: str) -> bool:
        return name in self.fields and self.fields[name].is_entry

    def expecting(self, names: Iterable[str]) -> "Table":
        """With the columns that lie within a list that the start of a JSON Lines file leaves empty."""
        if not isinstance(self.source, JsonLines) or not (absent := sorted(set(names) - set(self.fields))):
            return self
        return Table.of(self.path, self.source.expecting(absent), self.in_path)

    def read(self, names: Sequence[str], parts: Sequence[Any] | None = None) -> Generator[Cells, None, None]:
        """Each column holds plain values, or lists of them."""
        inputs = [
            x for name in names for x in (self.computed[name].inputs if name in self.computed else [name])
        ]
        with read_errors(self.path):
            for cells in self.read_stored(list(dict.fromkeys(inputs)), parts):
                yield self._completed(cells, names)

    def first(self, name: str) -> pa.Array:
        """The first batch of a column that may have no role, and so no cells if it cannot be read."""
        with contextlib.suppress(InputError, StopIteration), contextlib.closing(self.read([name])) as batches:
            return next(batches).columns[name]
        return pa.array([], pa.string())

    def read_stored(self, names: Sequence[str], parts: Sequence[Any] | None = None) -> Iterator[Cells]:
        fields = [self.fields[name] for name in names if name not in self.in_path]
        with read_errors(self.path):
            for part in self.source.parts if parts is None else parts:
                for cells in self.source.read(fields, part):
                    for name in self.in_path.keys() & names:
                        cells.columns[name] = pa.repeat(self.in_path[name], len(cells.rows))
                    if len(cells.rows) or cells.broken:
                        yield cells

    def _completed(self, cells: Cells, names: Sequence[str]) -> Cells:
        for name in names:
            cells = self.computed[name](cells) if name in self.computed else cells
            values = cells.columns[name]
            most = 1 + (name in self.computed or isinstance(self.source, Examples))
            for _ in range(most + (self.fields[name].steps.count("each") if name in self.fields else 0)):
                values = values.flatten() if is_list(values) else values
            if pa.types.is_nested(values.type):
                raise InputError(
                    f"{self.path}: column {name!r} holds {cells.columns[name].type}, which is nested too "
                    "deeply. Write each of its fields as a column of plain values, or of lists of them."
                )
        return replace(cells, columns={name: cells.columns[name] for name in names})


def open_table(file: FoundFile, likeness: Likeness, settings: TextSettings) -> Table:
    """The format is told from the first bytes. `likeness` finds the header of delimited text."""
    folders = (folder.partition("=") for folder in file.path.split("/")[:-1])
    # Folders such as tab=3, escaped as Hive and Spark write them. The innermost of a name wins.
    partition = {
        unquote(name): unquote(value).strip().replace("__HIVE_DEFAULT_PARTITION__", "")
        for name, equals, value in folders
        if name and equals
    }
    with read_errors(file.path):
        return Table.of(file.path, _source(file.path, likeness, settings), partition | dict(file.partition))


def _source(path: str, likeness: Likeness, settings: TextSettings) -> Source:
    with open_stream(path) as stream:
        if stream.read(4) == b"PAR1":
            return Parquet.open(path)
    with decompressed(path) as stream:
        data = stream.read(MAX_ROW_CHARACTERS + 1)
    if starts_with_record(data):
        return Examples.open(path, "", settings.encoding or "utf-8")
    for formats, error in ((_OTHER_LOGS, InputError), (_OTHER_FILES, NotATableError)):
        for magic, name in formats.items():
            if re.match(magic, data):
                raise error(f"{path} is {name}, which is not supported. Save it as {FORMATS}.")
    if data.startswith(b"PK\x03\x04"):
        raise NotATableError(
            f"{path} is a zip archive among other files, and is read only if it is named, alone or as *.zip. "
            "One inside another archive must be unpacked."
        )
    unicode = json.detect_encoding(data)
    encoding = settings.encoding or unicode if unicode == "utf-8" else unicode
    if not (start := io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace").read()).strip():
        raise NotATableError(f"{path} is empty. Export it again.")
    # A piece of a split file starts in the middle of a line, so the first line alone does not decide.
    opens = [
        bool(re.match(r'\s*\{\s*"', line)) for line in start.lstrip().split("\n", 20)[:20] if line.strip()
    ]
    if opens[0] or 2 * sum(opens) >= len(opens):
        return JsonLines.open(path, start, encoding)
    return Text.open(path, start, encoding, likeness, settings.delimiter, list(settings.column_names))
