"""The items, contexts and users' attributes that a model knows."""

import itertools
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import tensorflow as tf

from ...common import storage
from ..features.lookup import UNKNOWN, FeatureLookup, Terms, rows_by_id


@dataclass(frozen=True)
class Vocabulary:
    items: pa.Table
    """`value`, and over the training split `impressions`, `reward` and `trend`, most shown first.

    `trend` is the impressions again, with each one's weight halving as it ages. Any `last_shown` is the
    end of the last window that showed the item, in epoch microseconds.
    """
    contexts: dict[str, pa.Table]
    """The same without `trend`, for each context column. A table's metadata has the kind of its column."""
    attributes: dict[str, pa.Table] = field(default_factory=dict)
    """The `value` of each term that enough users share."""

    @property
    def item_ids(self) -> list[str]:
        return self.items["value"].to_pylist()

    @property
    def item_counts(self) -> np.ndarray:
        return self.items["impressions"].to_numpy()

    @property
    def context_size(self) -> int:
        return sum(len(table) for table in self.contexts.values())

    @property
    def attribute_size(self) -> int:
        return sum(len(table) for table in self.attributes.values())

    def with_unshown(self, ids: pa.Array | pa.ChunkedArray) -> "Vocabulary":
        """With more items, which the logs do not show."""
        zeros = [pa.repeat(pa.scalar(0, each.type), len(ids)) for each in list(self.items.schema)[1:]]
        added = pa.table([ids, *zeros], schema=self.items.schema)
        return replace(self, items=pa.concat_tables([self.items, added]))

    def save(self, folder: str) -> None:
        _save(self.items, "item", f"{folder}/items.parquet")
        for prefix, columns in (("context", self.contexts), ("attribute", self.attributes)):
            for number, (name, table) in enumerate(columns.items(), 1):
                _save(table, name, f"{folder}/{prefix}-{number}.parquet")

    @classmethod
    def load(cls, folder: str) -> "Vocabulary":
        columns = (_load_columns(f"{folder}/{prefix}") for prefix in ("context", "attribute"))
        return cls(_load(f"{folder}/items.parquet"), *columns)


def rows_in(old: pa.ChunkedArray, new: pa.ChunkedArray) -> np.ndarray:
    """For each new value, the old row that has it, or UNKNOWN."""
    return pc.index_in(new, value_set=old).fill_null(UNKNOWN).to_numpy()


def _save(table: pa.Table, name: str, path: str) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(table.replace_schema_metadata((table.schema.metadata or {}) | {b"column": name}), sink)
    storage.write_bytes(path, sink.getvalue().to_pybytes())


def _load(path: str) -> pa.Table:
    return pq.read_table(pa.BufferReader(storage.read_bytes(path)))


def _load_columns(prefix: str) -> dict[str, pa.Table]:
    paths = itertools.takewhile(storage.exists, (f"{prefix}-{n}.parquet" for n in itertools.count(1)))
    return {table.schema.metadata[b"column"].decode(): table for table in map(_load, paths)}


class Lookup(tf.Module):
    """Turns raw ids into embedding rows, the same way in training and in serving."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        super().__init__()
        self._items, self.context_columns = rows_by_id(vocabulary.items["value"]), len(vocabulary.contexts)
        self._contexts, self._attributes = (
            FeatureLookup(vocabulary.contexts),
            FeatureLookup(vocabulary.attributes),
        )

    def items(self, ids: tf.Tensor) -> tf.Tensor:
        """Text of any shape to rows, with UNKNOWN for padding and strangers."""
        return self._items.lookup(ids)

    def contexts(self, values: tf.Tensor) -> tf.Tensor:
        return self._contexts.rows(tf.convert_to_tensor(values))

    def attributes(self, pairs: tf.Tensor) -> Terms:
        return self._attributes.terms(pairs)
