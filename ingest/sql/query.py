"""`logs.query`: one SELECT over all the files, whose result is read as one file."""

import contextlib
import functools
import hashlib
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...common import storage
from ...common.errors import InputError
from ..tables.cells import Cells, flat_lists, is_empty, is_list, tidy
from ..tables.duck import connect, first_line, register
from ..tables.folders import FoundFile
from ..tables.names import fold, list_names, spellings_of
from ..tables.nesting import Field
from ..tables.parquet import BATCH_ROWS, Parquet
from ..tables.table import Table, TextSettings, open_table
from ..tables.text import Likeness
from ..values.ids import parse_ids
from .syntax import Content, Node, content_of, nodes_in, parse, references, unparse, with_casts

RESULT = "the result of logs.query"


def as_one_file(files: Sequence[FoundFile]) -> FoundFile:
    """It changes whenever one of them does."""
    members = tuple(file for file in files if not file.is_paperwork)
    checksum = int(hashlib.sha256(ascii(members).encode()).hexdigest()[:16], 16)
    return FoundFile(RESULT, sum(file.size for file in members), 0, True, checksum=checksum, members=members)


@dataclass(frozen=True)
class Query:
    """Whichever process reads it runs it, once."""

    statement: str
    files: tuple[FoundFile, ...]
    text: TextSettings
    decimal: str | None
    zone: str
    parts = (None,)

    @property
    def columns(self) -> list[Field]:
        return _result(self).parquet.columns

    def fields(self) -> Iterator[Field]:
        return _result(self).parquet.fields()

    def read(self, fields: Sequence[Field], _: None = None) -> Iterator[Cells]:
        result = _result(self)
        broken = dict(result.broken)
        for part in result.parquet.parts:
            for cells in result.parquet.read(fields, part):
                yield replace(cells, broken=broken)
                broken = {}


class _Result:
    parquet: Parquet

    def __init__(self, query: Query) -> None:
        stack = contextlib.ExitStack()
        weakref.finalize(self, stack.close)
        scratch = stack.enter_context(storage.scratch_folder())
        self.broken: dict[tuple[str, int], str] = {}
        self._contents: dict[str, Content] = {}
        self._header: list[str] = []
        try:
            tree = parse(query.statement)
        except InputError as error:
            raise InputError(f"logs.query cannot be used: {error}.") from None
        with connect(temp_directory=f"{scratch}/spilled", memory_limit="1GB") as connection:
            connection.execute("SET TimeZone = ?", [query.zone])
            self._load(connection, query, tree)
            try:
                batches = self._run(connection, tree)
                with pq.ParquetWriter(f"{scratch}/result", batches.schema, version="2.6") as writer:
                    for batch in batches:
                        writer.write_batch(batch)
            except (duckdb.Error, pa.ArrowException, OSError) as error:
                raise InputError(
                    f"logs.query failed. {first_line(error)}.\n  It may read only the table `logs`, which "
                    f"has: {list_names(self._header)}. Where a cell may be no number, use try_cast(NAME AS "
                    "DOUBLE)."
                ) from None
        self.parquet = Parquet.open(f"{scratch}/result")

    def _load(self, connection: duckdb.DuckDBPyConnection, query: Query, tree: Node) -> None:
        """Into the table `logs`.

        Files that lack a column which the query names would give it silent nulls.
        """
        named = {fold(name) for node in references(tree) for name in node["column_names"]}
        has_star = any(node.get("class") == "STAR" for node in nodes_in(tree))
        tables = _open(query, lambda header: len(named.intersection(map(fold, header))))
        first = max(tables, key=lambda table: len(named.intersection(map(fold, _stored(table)))))
        self._header = _stored(first)
        names = [name for name in self._header if has_star or fold(name) in named] or self._header[:1]
        for table in sorted(tables, key=lambda table: table is not first):
            found = {name: spellings_of(name, _stored(table))[:1] for name in names}
            if absent := [name for name in names if not found[name] and fold(name) in named]:
                raise InputError(
                    f"{table.path} has no column {absent[0]!r}, which logs.query reads. Give only the files "
                    "that the query is for."
                )
            whole = replace(table, fields={column.name: column for column in table.source.columns})
            for cells in whole.read_stored([each[0] for each in found.values() if each]):
                self.broken |= {(table.path, row): reason for row, reason in cells.broken.items()}
                self.broken |= {(table.path, row): f"cannot be used: {x}" for row, x in cells.faults.items()}
                cells = cells.filter(~np.isin(cells.rows, list(cells.faults)))
                self._insert(
                    connection, table, {x: cells.columns[y[0]] for x, y in found.items() if y}, query
                )
        if not self._contents:
            raise InputError(f"There are no rows in {first.path}. Check the path and the export.")

    def _insert(self, connection: Any, table: Table, columns: dict[str, pa.Array], query: Query) -> None:
        statement = (
            "INSERT INTO logs BY NAME FROM batch" if self._contents else "CREATE TABLE logs AS FROM batch"
        )
        if not self._contents:
            self._note_contents(columns, query.decimal)
        register(connection, "batch", pa.table({name: _as_text(values) for name, values in columns.items()}))
        try:
            connection.execute(statement)
        except duckdb.Error as error:
            raise InputError(
                f"{table.path} differs from the other files of logs.query. {first_line(error)}."
            ) from None
        connection.unregister("batch")

    def _note_contents(self, columns: dict[str, pa.Array], decimal: str | None) -> None:
        for name, values in columns.items():
            self._contents.setdefault(name.lower(), content_of(tidy(values), decimal))
            members = flat_lists(values).flatten() if is_list(values) else values
            if pa.types.is_struct(members.type):
                self._note_contents(
                    dict(zip((x.name for x in members.type), members.flatten(), strict=True)), decimal
                )

    def _run(self, connection: duckdb.DuckDBPyConnection, tree: Node) -> pa.RecordBatchReader:
        def run(others: Content | None) -> pa.RecordBatchReader:
            cast = with_casts(tree, lambda node: self._contents.get(node["column_names"][-1].lower(), others))
            return connection.execute(unparse(cast)).to_arrow_reader(BATCH_ROWS)

        try:
            return run(None)
        except duckdb.BinderException:  # A name of the query's own may stand for cells of text too.
            return run("number")


_result = functools.lru_cache(maxsize=1)(_Result)


def _open(query: Query, likeness: Likeness) -> list[Table]:
    if not (tables := [open_table(file, likeness, query.text) for file in query.files if file.size]):
        raise InputError("logs.query has no rows to read. Check the path.")
    return tables


def _stored(table: Table) -> list[str]:
    """SQL tells no cases apart."""
    names = [*(column.name for column in table.source.columns), *table.in_path]
    return [name for name in {name.lower(): name for name in names}.values() if name]


def _as_text(values: pa.Array) -> pa.Array:
    """So that the files' formats may differ. An empty cell is null."""
    if pa.types.is_nested(values.type) or pa.types.is_temporal(values.type):
        return values
    return pc.if_else(is_empty(text := parse_ids(values)[0]), None, text)
