"""The items and context values that a model knows."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import tensorflow as tf

from ...common import storage

UNKNOWN = -1


@dataclass(frozen=True)
class Vocabulary:
    items: pa.Table
    """`value`, and over the training split `impressions`, `reward` and `trend`, most shown first.

    `trend` is the impressions again, with each one's weight halving as it ages. Any `last_shown` is the
    end of the last window that showed the item, in epoch microseconds.
    """
    contexts: dict[str, pa.Table]
    """The same without `trend`, for each context column."""

    @property
    def item_ids(self) -> list[str]:
        return self.items["value"].to_pylist()

    @property
    def item_counts(self) -> np.ndarray:
        return self.items["impressions"].to_numpy()

    @property
    def context_size(self) -> int:
        return sum(len(table) for table in self.contexts.values())

    def with_unshown(self, ids: pa.Array | pa.ChunkedArray) -> "Vocabulary":
        """With more items, which the logs do not show."""
        zeros = [pa.repeat(pa.scalar(0, field.type), len(ids)) for field in list(self.items.schema)[1:]]
        added = pa.table([ids, *zeros], schema=self.items.schema)
        return Vocabulary(pa.concat_tables([self.items, added]), self.contexts)

    def save(self, folder: str) -> None:
        for position, (name, table) in enumerate([("item", self.items), *self.contexts.items()]):
            sink = pa.BufferOutputStream()
            pq.write_table(table.replace_schema_metadata({"column": name}), sink)
            storage.write_bytes(_path(folder, position), sink.getvalue().to_pybytes())

    @classmethod
    def load(cls, folder: str) -> "Vocabulary":
        tables: list[pa.Table] = []
        while not tables or storage.exists(_path(folder, len(tables))):
            tables.append(pq.read_table(pa.BufferReader(storage.read_bytes(_path(folder, len(tables))))))
        return cls(tables[0], {table.schema.metadata[b"column"].decode(): table for table in tables[1:]})


def rows_in(old: pa.ChunkedArray, new: pa.ChunkedArray) -> np.ndarray:
    """For each new value, the old row that has it, or UNKNOWN."""
    return pc.index_in(new, value_set=old).fill_null(UNKNOWN).to_numpy()


def _path(folder: str, position: int) -> str:
    return f"{folder}/context-{position}.parquet" if position else f"{folder}/items.parquet"


class Lookup(tf.Module):
    """Turns raw ids into embedding rows, the same way in training and in serving."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        super().__init__()
        self._items = _rows_by_id(vocabulary.items["value"])
        self._contexts = []
        first_row = 0
        for column in vocabulary.contexts.values():
            self._contexts.append(_rows_by_id(column["value"], first_row))
            first_row += len(column)

    @property
    def context_columns(self) -> int:
        return len(self._contexts)

    def items(self, ids: tf.Tensor) -> tf.Tensor:
        """Text of any shape to rows, with UNKNOWN for padding and strangers."""
        return self._items.lookup(ids)

    def contexts(self, values: tf.Tensor) -> tf.Tensor:
        """Text [..., columns] to rows [..., columns] of one table that all columns share."""
        if not self._contexts:
            return tf.zeros(tf.shape(values), tf.int32)[..., :0]
        return tf.stack([table.lookup(values[..., i]) for i, table in enumerate(self._contexts)], axis=-1)


def _rows_by_id(ids: pa.ChunkedArray, first_row: int = 0) -> tf.lookup.StaticHashTable:
    """The arguments `True` and `7.0` arrive as "true" and "7", which a text log may have spelt otherwise."""
    keys = ids.to_pylist()
    rows = dict(zip(keys, range(first_row, first_row + len(keys)), strict=True))
    for key in ids.filter(pc.match_substring_regex(ids, r"(?i)^(true|false|-?\d+\.0)$")).to_pylist():
        rows.setdefault(key.lower().removesuffix(".0"), rows[key])
    return rows_by_key(list(rows), list(rows.values()))


def rows_by_key(keys: list[str], rows: list[int] | None = None) -> tf.lookup.StaticHashTable:
    # Padding is always a key, because TensorFlow refuses an empty table.
    values = np.append(rows or np.arange(len(keys)), UNKNOWN).astype(np.int32)
    return tf.lookup.StaticHashTable(tf.lookup.KeyValueTensorInitializer([*keys, ""], values), UNKNOWN)
