"""Writes slates, or the requests for them, as they come. Each function returns for how many users."""

import csv
from collections.abc import Iterable
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import tensorflow as tf

from ...common.spreadsheets import as_text
from .slates import SLATE_SCHEMA


def write_slates(tables: Iterable[pa.Table], path: str) -> int:
    """As Parquet if the name says so, and otherwise as CSV."""
    users = 0

    def counted() -> Iterable[pa.Table]:
        nonlocal users
        for table in tables:
            users += pc.count_distinct(table["user_id"]).as_py()
            yield table

    (_write_parquet if path.lower().endswith((".parquet", ".pq")) else _write_csv)(counted(), path)
    return users


def write_requests(examples: Iterable[bytes], path: str) -> int:
    users = 0
    with tf.io.TFRecordWriter(path, "GZIP" if path.endswith(".gz") else "") as writer:
        for example in examples:
            writer.write(example)
            users += 1
    return users


def _write_parquet(tables: Iterable[pa.Table], path: str) -> None:
    with pq.ParquetWriter(path, SLATE_SCHEMA) as writer:
        for table in tables:
            writer.write_table(table)


def _write_csv(tables: Iterable[pa.Table], path: str) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        # The csv module quotes a carriage return only if it is part of the line ending.
        writer = csv.writer(SimpleNamespace(write=lambda line: file.write(f"{line[:-2]}\n")))
        writer.writerow(SLATE_SCHEMA.names)
        for table in tables:
            users, ranks, items, *numbers = (column.to_numpy().tolist() for column in table.columns)
            texts = ([f"{number:.7g}" for number in column] for column in numbers)
            writer.writerows(zip(map(as_text, users), ranks, map(as_text, items), *texts, strict=True))
