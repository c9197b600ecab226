"""Gives every format one face: the names of a file's columns, and its cells by name."""

from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

import pyarrow as pa

from ..cells import Cells
from ..detection.names import fold
from ..settings import LogSettings
from .decoding import read_start
from .dialect import Dialect, detect_dialect
from .jsonl import JsonLines, detect_keys, read_jsonl, with_inner_columns
from .parquet import RowGroups, read_parquet, read_row_groups
from .records import Field
from .sniffing import detect_format, is_parquet
from .text import read_text
from .tfrecord import Examples, detect_features, read_examples

Source = Dialect | JsonLines | Examples | RowGroups
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Layout:
    stored: Sequence[str]  # the columns in the file
    sources: Sequence[Source]
    in_path: Mapping[str, str]  # the columns that only its folders name, and their values
    fields: Mapping[str, Field]  # the way to each column that may be nested

    @property
    def header(self) -> list[str]:
        return [*self.stored, *self.in_path]

    @property
    def dialect(self) -> Dialect | None:
        """Of delimited text."""
        return next((source for source in self.sources[:1] if isinstance(source, Dialect)), None)

    def expecting(self, names: Iterable[str]) -> "Layout":
        """With the columns that lie within a list that the start of a JSON Lines file leaves empty."""
        empty = [field for field in self.fields.values() if field.is_empty]
        added = {
            name: Field((*field.keys, *name.removeprefix(f"{field.name}.").split(".")), field.lists + 1)
            for name in names
            for field in empty
            if name.startswith(f"{field.name}.") and name not in self.fields
        }
        if not added or not isinstance(lines := self.sources[0], JsonLines):
            return self
        fields = {**self.fields, **added}
        return replace(self, stored=list(fields), sources=[replace(lines, fields=fields)], fields=fields)

    def list_of(self, name: str) -> str | None:
        """The name of the records that the column is a field of, if they lie in a list."""
        field = self.fields.get(name)
        return ".".join(field.keys[:-1]) if field and field.lists else None


def read_layout(path: str, likeness: Callable[[Sequence[str]], int], options: LogSettings) -> Layout:
    """`likeness` counts the wanted columns that a line names, to find the header of a text file."""
    stored: Sequence[str]
    sources: Sequence[Source]
    if is_parquet(path):
        found, sources = read_row_groups(path)
        stored, fields = [field.name for field in found], {field.name: field for field in found}
    elif (kind := detect_format(path, start := read_start(path, options))) == "tfrecord":
        examples = detect_features(path, start, options.encoding)
        stored, sources, fields = list(examples.fields), [examples], examples.fields
    elif kind == "jsonl":
        lines = detect_keys(path, start)
        stored, sources, fields = list(lines.fields), [lines], lines.fields
    else:
        dialect = detect_dialect(path, start, likeness, options)
        stored, sources, fields = [*dialect.header, *dialect.fields], [dialect], dialect.fields
    taken = set(map(fold, stored))
    in_path = {name: value for name, value in _partitions(path).items() if fold(name) not in taken}
    return Layout(stored, sources, in_path, fields)


def read_cells(
    path: str, source: Source, names: Sequence[str], in_path: Mapping[str, str]
) -> Generator[Cells, None, None]:
    stored = [name for name in names if name not in in_path]
    if isinstance(source, Dialect):
        inner = {name: source.fields[name] for name in stored if name in source.fields}
        outer = dict.fromkeys(inner[name].keys[0] if name in inner else name for name in stored)
        batches = read_text(path, source, list(outer or source.header[:1]))
        if inner:
            batches = (with_inner_columns(cells, inner, source.decimal) for cells in batches)
    elif isinstance(source, JsonLines):
        batches = read_jsonl(path, source, stored)
    elif isinstance(source, Examples):
        batches = read_examples(path, source, stored)
    else:
        batches = read_parquet(path, source, stored)
    for cells in batches:
        if len(cells.rows) or cells.broken:
            columns = {
                name: pa.repeat(in_path[name], len(cells.rows)) if name in in_path else cells.columns[name]
                for name in names
            }
            yield replace(cells, columns=columns)


def _partitions(path: str) -> dict[str, str]:
    """Folders such as tab=3, escaped as Hive and Spark write them. The innermost of a name wins."""
    folders = (folder.partition("=") for folder in path.split("/")[:-1])
    return {
        unquote(name): "" if value == _NULL_PARTITION else unquote(value).strip()
        for name, equals, value in folders
        if name and equals
    }
